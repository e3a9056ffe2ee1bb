from fastumed._util.types import Floats, Integers

def outward_exposed(
    values: Floats,
    exposure: Floats,
    offsets: Integers,
    given: Floats,
    trials: bool,
    z: float,
    unknown: int = 0,
) -> Floats: ...
