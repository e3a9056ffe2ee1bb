"""Streams without an answer: counted by reason, and reported in one warning."""

import sys
import warnings
from collections import Counter
from types import FrameType
from typing import Any

import numpy as np

from fastumed._util.types import Cells

# What a cell with equal == 0 holds in place of `below`.
EMPTY, MISSING, CLIPPED = 0, 1, 2

_REASONS = {
    EMPTY: "empty (no values, or only missing ones)",
    CLIPPED: "with a median of 2**64 or more",
}


class Unanswered(Counter[str]):
    """A missing value that propagates is not counted: the caller asked for that."""

    note = ""  # anything else that the warning must say

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (dict(self),), vars(self)

    def add_cells(self, cells: Cells) -> None:
        reasons = cells[cells[:, 2] == 0, 1]
        for code, reason in _REASONS.items():
            self[reason] += int(np.count_nonzero(reasons == code))

    def forget_empty(self) -> None:
        self.pop(_REASONS[EMPTY], None)

    def warn(self, size: int) -> None:
        reasons = "; ".join(f"{count:,} {why}" for why, count in sorted(self.items()) if count)
        counted = f"NaN for {self.total():,} of {size:,} streams: {reasons}" if reasons else ""
        if reasons and self.total() == self[_REASONS[EMPTY]]:
            counted += ". Drop those streams from the input, or filter this warning"
        elif reasons:
            counted += ". Find them with numpy.isnan, and check that the family suits their counts"
        if not (counted or self.note):
            return
        level = 1
        frame: FrameType | None = sys._getframe()
        while frame and frame.f_globals.get("__name__", "").startswith("fastumed."):
            frame, level = frame.f_back, level + 1
        warnings.warn(". ".join(filter(None, [counted, self.note])), RuntimeWarning, level)
