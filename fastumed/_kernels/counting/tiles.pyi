from typing import final

from fastumed._kernels.counting.source import Source

@final
class Tiles:
    def __init__(self, source: Source, start: int, stop: int, keeps: bool = False) -> None: ...
