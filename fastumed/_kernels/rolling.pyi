from fastumed._kernels.source import Source
from fastumed._typing import Cells, Floats

def rolling_cells(
    source: Source, start: int, stop: int, window: int, min_count: int, with_spreads: bool
) -> tuple[Cells, Floats]: ...
