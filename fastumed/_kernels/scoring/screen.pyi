from fastumed._util.types import Array, Floats

IS_UNDECIDED: int

def screen(
    values: Floats,
    exposure: Floats,
    arrays: tuple[Floats, ...],
    alternative: str,
    alpha: float,
    trials: bool,
    predictive: bool,
    of_medians: bool,
    is_costly: bool,
    out: Array,
) -> None: ...
