from typing import final

from fastumed._util.types import Array, Floats, Integers

MASK_CODES: tuple[int, int, int, int]

class Refused(Exception): ...

@final
class Source:
    size: int
    def __init__(
        self,
        values: Array,
        mask: Array | None,
        mask_is_missing: bool,
        n_across: int,
        nan_policy: str,
        starts: Integers | None = None,
        stops: Integers | None = None,
    ) -> None: ...
    def length(self, index: int) -> int: ...
    def write_floats(self, out: Floats) -> None: ...
    def first_refused(self, start: int, stop: int) -> int: ...

def instruction_sets() -> list[str]: ...
def instruction_set() -> str: ...
def use_instruction_set(name: str) -> None: ...

@final
class Scratch: ...
