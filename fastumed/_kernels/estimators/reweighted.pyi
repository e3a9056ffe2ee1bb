from fastumed._kernels.counting.tally import Tally
from fastumed._kernels.counting.tiles import Tiles
from fastumed._util.types import Floats, Integers

def reweight_tiles(
    tiles: Tiles, rules: Floats, numbers: Integers, most: float, out: Floats
) -> bool: ...
def reweight_tally(
    tally: Tally, rules: Floats, numbers: Integers, most: float, out: Floats
) -> None: ...
def reweight_windows(
    values: Floats, window: int, rules: Floats, numbers: Integers, most: float, out: Floats
) -> None: ...
