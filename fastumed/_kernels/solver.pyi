from fastumed._typing import Array, Cells, Floats

TABLE_LIMIT: int

def solutions(name: str, k: Floats, offset: Floats, parameter: Floats) -> tuple[Floats, int]: ...

class Memo:
    @property
    def pays(self) -> bool: ...

class Inverse:
    limit: int
    def __init__(self, name: str, parameter: float, limit: int) -> None: ...
    def invert(self, cells: Cells, out: Floats) -> tuple[int, int]: ...
    def invert_remembering(
        self, cells: Cells, out: Floats, words: Array, memo: Memo
    ) -> tuple[int, int]: ...
