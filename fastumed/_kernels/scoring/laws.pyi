from fastumed._util.types import Floats

class Laws:
    size: int
    def __init__(
        self, name: str, theta: Floats, parameter: Floats, weight: Floats, freedom: Floats
    ) -> None: ...
