from fastumed._util.types import Floats, Integers

GUIDES_PER_COUNT: int

def kept_sums(
    name: str,
    values: Floats,
    exposure: Floats,
    offsets: Integers,
    theta: Floats,
    dispersion: Floats,
    alpha: float,
    table: Floats,
    guide: Integers,
) -> Floats: ...
def weighted_exposures(
    values: Floats, exposure: Floats, offsets: Integers, theta: Floats, dispersion: Floats
) -> Floats: ...
