"""Numbering short Arrow strings, several times as fast as Arrow does when keys are many."""

from typing import Any

import numpy as np

from fastumed._inputs.columns import arrow_chunks
from fastumed._kernels.counting.groups import Numbering
from fastumed._streams.counting_sort import PIECE
from fastumed._util.threads import spans
from fastumed._util.types import Array, Integers

_OFFSETS = {"string": np.int32, "large_string": np.int64}
_LONGEST = 63


def number_strings(keys: Any) -> tuple[Integers, int] | None:
    """Each string's number and how many there are; None unless all are short strings."""
    if str(keys.type) not in _OFFSETS or keys.null_count or not len(keys):
        return None
    chunks = [_buffers(chunk) for chunk in arrow_chunks(keys) if len(chunk)]
    longest = max(int(np.diff(offsets).max()) for offsets, _ in chunks)
    if longest > _LONGEST:
        return None
    # A string becomes whole words: its bytes, zeros, and its length in the last byte.
    width = longest // 8 * 8 + 8
    kept = (np.arange(width) < np.arange(width)[:, None]) * np.uint8(255)
    numbering, numbers, done = Numbering(width // 8), np.empty(len(keys), np.int64), 0
    for offsets, data in chunks:
        for start, stop in spans(len(offsets) - 1, PIECE):
            edges = offsets[start : stop + 1]
            text = np.concatenate([data[edges[0] : edges[-1]], np.zeros(width, np.uint8)])
            rows = np.lib.stride_tricks.sliding_window_view(text, width)[edges[:-1] - edges[0]]
            lengths = np.diff(edges)
            rows &= kept.take(lengths, axis=0)
            rows[:, -1] = lengths
            numbering.number(rows.view(np.uint64), numbers[done : done + len(rows)])
            done += len(rows)
    return numbers, numbering.size


def _buffers(chunk: Any) -> tuple[Array, Array]:
    _, offsets, data = chunk.buffers()
    edges = np.frombuffer(offsets, _OFFSETS[str(chunk.type)], chunk.offset + len(chunk) + 1)
    return edges[chunk.offset :], np.frombuffer(data or b"", np.uint8)
