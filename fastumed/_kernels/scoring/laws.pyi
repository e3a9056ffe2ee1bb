from typing import final

from fastumed._util.types import Floats

@final
class Laws:
    size: int
    def __init__(
        self, name: str, theta: Floats, parameter: Floats, weight: Floats, freedom: Floats
    ) -> None: ...
