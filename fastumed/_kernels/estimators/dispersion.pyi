from typing import final

from fastumed._util.types import Array, Cells, Floats

def fit_dispersions(
    quartiles: Cells, mean: Floats, dispersion: Floats, known: KnownFits | None
) -> None: ...

@final
class KnownFits: ...

def plainly_pass(quartiles: Cells, values: Floats, reach: float, lower: bool) -> Array: ...

FARTHEST_MEAN: int
HARMLESS_DISPERSION: int
STEP_DOWN: float
