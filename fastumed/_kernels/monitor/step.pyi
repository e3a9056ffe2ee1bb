from collections.abc import Mapping
from typing import Any, final

import numpy as np

from fastumed._util.types import Array, Floats, Integers

TILE_WIDTH: int
SEASONS: int
GENERATIONS: int
BOX_ROWS: tuple[int, int]
BOX_VISITS: tuple[int, int]
EVENT: np.dtype[np.void]
KIND_CODES: dict[str, int]
OUTCOME_CODES: dict[str, int]
FIRST_OUTCOME: int
TROUBLED: int
NEW_PEAK: int
DRIFTED: int
WEEKS_KEPT: int
STREAM_FIELDS: list[str]
SEASONAL_FIELDS: list[str]
SEASON_FIELDS: list[str]
CONSTANT_TABLE: list[tuple[str, str, str, str]]

@final
class TickRun:
    def __init__(
        self,
        watch: Mapping[str, float],
        box_steps: Array,
        ticks: Any,
        rings: list[list[Array]],
        counts: Floats,
        exposures: Floats | None,
        columns: Integers | None,
        fill: float,
    ) -> None: ...
    def advance(
        self,
        before: Array,
        after: Array,
        start: int,
        stop: int,
        newcomers: Array,
        bands: Floats | None = None,
        first_states: Array | None = None,
    ) -> bytes: ...
