from collections.abc import Sequence

from fastumed._kernels.counting.source import Source
from fastumed._kernels.counting.tally import Tally
from fastumed._kernels.counting.tiles import Tiles
from fastumed._util.types import Cells, Floats

def outward_tiles(
    tiles: Tiles, fewest: int, z: float, cells: Cells, arrays: Sequence[Floats]
) -> bool: ...
def outward_tally(tally: Tally, z: float, cells: Cells, arrays: Sequence[Floats]) -> None: ...
def outward_windows(
    source: Source,
    start: int,
    stop: int,
    window: int,
    min_count: int,
    z: float,
    cells: Cells,
    arrays: Sequence[Floats],
) -> bool: ...
