from typing import final

from fastumed._util.types import Array, Cells, Floats

TABLE_LIMIT: int

@final
class Memo: ...

@final
class Inverse:
    limit: int
    def __init__(self, name: str, parameter: float, limit: int) -> None: ...
    def invert(self, cells: Cells, out: Floats) -> tuple[int, int]: ...
    def invert_packed(
        self, words: Array, bits: int, out: Floats, memo: Memo | None
    ) -> tuple[int, int]: ...
