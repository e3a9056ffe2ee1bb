from fastumed._kernels.counting.source import Source
from fastumed._kernels.counting.tiles import Tiles
from fastumed._util.types import Array

LONGEST_COLUMN: int

def columns_abreast(source: Source) -> int: ...
def median_cells(
    source: Source, start: int, stop: int, out: Array, bits: int = 0, again: Tiles | None = None
) -> bool: ...
