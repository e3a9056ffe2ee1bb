from collections.abc import Sequence
from typing import Any, final

from fastumed._util.types import Array, Integers

@final
class ByteStrings:
    size: int
    def __init__(
        self,
        layout: str,
        entries: Array,
        width: int,
        nulls: Array | None = None,
        buffers: Sequence[Any] = (),
    ) -> None: ...

@final
class KeyTable:
    def number(self, strings: ByteStrings, start: int, out: Array) -> None: ...
    def absorb(self, later: KeyTable) -> Array: ...
    def first_rows(self) -> Integers: ...

def renumber(numbers: Array, new: Array) -> None: ...
