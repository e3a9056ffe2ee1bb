from fastumed._kernels.counting.source import Source
from fastumed._util.types import Cells

def tiled_quartiles(source: Source, start: int, stop: int, out: Cells) -> bool: ...
