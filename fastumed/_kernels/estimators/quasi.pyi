from fastumed._kernels.counting.tally import Tally
from fastumed._kernels.counting.tiles import Tiles
from fastumed._util.types import Cells, Floats

TERMS: int
REACH: float

def rates_in_tiles(table: Floats, c: float, tiles: Tiles, cells: Cells, out: Floats) -> bool: ...
def rates_in_tally(table: Floats, c: float, tally: Tally, cells: Cells, out: Floats) -> None: ...
