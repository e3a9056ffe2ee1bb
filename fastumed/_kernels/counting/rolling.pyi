from fastumed._kernels.counting.source import Source
from fastumed._util.types import Array

def rolling_cells(
    source: Source,
    start: int,
    stop: int,
    window: int,
    min_count: int,
    cells: Array,
    bits: int = 0,
) -> bool: ...
