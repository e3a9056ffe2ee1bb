from typing import final

from fastumed._kernels.counting.source import Source
from fastumed._util.types import Cells, Integers

@final
class WindowSearch:
    def __init__(self, source: Source, index: int) -> None: ...
    def count(self, start: int, stop: int) -> Integers: ...
    def settle(self, slots: Integers, out: Cells) -> bool: ...
