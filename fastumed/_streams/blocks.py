"""Cutting an array into blocks that are quick to read and have few streams."""

import itertools
import math
from collections.abc import Sequence

from fastumed._util.threads import spans
from fastumed._util.types import Place

_RUN = 2048  # values that are worth reading together
_MOST_STREAMS = 2**16


def cut_up(
    shape: Sequence[int], order: Sequence[int], along: Sequence[int], size: int
) -> list[Place]:
    """Blocks of about `size` values. `order` has the axes from the outermost in memory."""
    extents = [1] * len(shape)

    def grow(axes: Sequence[int], most: int) -> None:
        for axis in reversed(order):
            if axis in axes:
                others = math.prod(extents) // extents[axis]
                extents[axis] = max(min(shape[axis], most // others), extents[axis])

    grow(order, min(_RUN, size))
    grow(along, size)
    grow(order, min(size, _MOST_STREAMS * math.prod(extents[axis] for axis in along)))
    parts = [[slice(*span) for span in spans(shape[axis], extents[axis])] for axis in order]
    places = sorted(range(len(order)), key=order.__getitem__)
    return [tuple(block[place] for place in places) for block in itertools.product(*parts)]
