from fastumed._util.types import Array, Floats

IN_DOUBT: int
LEAST_TRIED_ALPHA: float

def screen(
    values: Floats,
    exposure: Floats,
    arrays: tuple[Floats, ...],
    alternative: str,
    alpha: float,
    trials: bool,
    predictive: bool,
    is_costly: bool,
    out: Array,
) -> None: ...
