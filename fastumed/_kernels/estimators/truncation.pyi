from fastumed._util.types import Floats, Integers

def kept_sums(
    name: str,
    values: Floats,
    exposure: Floats,
    offsets: Integers,
    theta: Floats,
    dispersion: Floats,
    alpha: float,
) -> Floats: ...
def weighted_exposures(
    values: Floats, exposure: Floats, offsets: Integers, theta: Floats, dispersion: Floats
) -> Floats: ...
