from collections.abc import Mapping
from typing import final

from fastumed._util.types import Array, Floats, Integers

LANES: int
STREAM_ROWS: int
SEASON_ROWS: int
RING_ROWS: int
SEEN_ROW: int
SIDE_ROW: int
SEASONS: int

@final
class Run:
    def __init__(
        self,
        constants: Mapping[str, float],
        sizes: Integers,
        widths: Array,
        boxes: Integers,
        offsets: Array,
        counts: Floats,
        exposures: Floats | None,
        rows: Integers,
        columns: Integers | None,
        fill: float,
    ) -> None: ...
    def advance(
        self,
        before: Array,
        after: Array,
        rings: Array,
        start: int,
        stop: int,
        trace: Array | None = None,
    ) -> bytes: ...
