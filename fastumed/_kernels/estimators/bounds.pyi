from fastumed._util.types import Floats, Integers

UNDER_MEDIAN: float
OVER_MEDIAN: float
EFFICIENCY: float

def window_bounds(
    values: Floats,
    exposure: Floats,
    lead: int,
    width: int,
    fewest: int,
    dispersion: float,
    trials: bool,
    out: Floats,
) -> None: ...
def member_bounds(
    values: Floats, exposure: Floats, members: Integers, trials: bool, out: Floats
) -> None: ...
