from typing import final

from fastumed._util.types import Floats

@final
class Distributions:
    size: int
    def __init__(
        self, name: str, theta: Floats, parameter: Floats, weight: Floats, dof: Floats
    ) -> None: ...
