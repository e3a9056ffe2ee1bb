from fastumed._util.types import Array, Floats, Integers

LEAST_TELLING_SUM: float
SHARES: tuple[float, float]

def pair_bins(values: Floats, exposure: Floats | None, partners: Integers, out: Array) -> None: ...
def pool_bins(
    bins: Array, starts: Integers, stops: Integers, share: float, pairs_a_unit: float, out: Floats
) -> None: ...
