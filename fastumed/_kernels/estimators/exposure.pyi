import numpy as np

from fastumed._util.types import Array, Floats, Integers

BULK: np.dtype[np.void]
FIT_COLUMNS: tuple[int, int, int, int]
BULK_ORDERS: int
TABLE_DEGREE: int
QUARTERED_CELLS: int

def fit_exposed(
    name: str,
    method: str,
    values: Floats,
    exposure: Floats,
    offsets: Integers,
    dispersion: Floats,
    table: Floats,
    bulk: Array | None,
) -> Floats: ...
def add_powers(
    rows: Integers, columns: Integers, values: Floats, powers: Floats, sums: Floats
) -> None: ...
