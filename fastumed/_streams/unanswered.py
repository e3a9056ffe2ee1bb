"""Streams without an answer: counted by reason, and reported in one warning."""

import sys
import warnings
from collections import Counter
from collections.abc import Sequence
from types import FrameType
from typing import Any

import numpy as np

from fastumed._streams.base import Layout
from fastumed._streams.cells import BELOW, EQUAL
from fastumed._streams.counts import CLIPPED
from fastumed._util.types import Cells

_EMPTY = 0
_REASONS = {
    _EMPTY: "empty (no values, or only missing ones)",
    CLIPPED: "with a median of 2**64 or more",
}


class Unanswered(Counter[str]):
    """How many streams lack an answer for each reason.

    A missing value that propagates is not counted, as the caller asked for that.
    """

    note = ""  # anything else that the warning must say

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (dict(self),), vars(self)

    def add_cells(self, cells: Cells) -> None:
        reasons = cells[cells[:, EQUAL] == 0, BELOW]
        for code, reason in _REASONS.items():
            self[reason] += int(np.count_nonzero(reasons == code))

    def expect_short_streams(self, layout: Layout) -> None:
        """Too few values are no surprise in a window, or where `min_count` was given."""
        if layout.moving or layout.fewest > 1:
            self.pop(_REASONS[_EMPTY], None)

    def warn(self, size: int, notes: Sequence[str] = ()) -> None:
        reasons = "; ".join(f"{count:,} {why}" for why, count in sorted(self.items()) if count)
        counted = f"NaN for {self.total():,} of {size:,} streams: {reasons}" if reasons else ""
        if reasons and self.total() == self[_REASONS[_EMPTY]]:
            counted += ". Drop those streams from the input, or filter this warning"
        elif reasons:
            counted += ". Find them with numpy.isnan, and check that the family suits their counts"
        warn_once([counted, self.note, *notes])


def warn_once(sentences: Sequence[str]) -> None:
    """One warning with all that there is to say, placed at the caller's line."""
    if not any(sentences):
        return
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame and frame.f_globals.get("__name__", "").startswith("fastumed."):
        frame, level = frame.f_back, level + 1
    warnings.warn(". ".join(filter(None, sentences)), RuntimeWarning, level)
