"""Numbering an Arrow column of very many different strings.

Once its table outgrows the cache, Arrow's dictionary encoding waits for memory. With it, a fit of a
million keys takes twice as long.
"""

from typing import Any

import numpy as np

from fastumed._inputs.columns import arrow_chunks
from fastumed._kernels.counting.groups import Numbering, pad_strings
from fastumed._streams.counting_sort import PIECE
from fastumed._streams.grouped import Codes
from fastumed._util.threads import spans

_PROBED = 2**15  # rows, which say whether the keys are many
_MOST_EXPECTED = 2**20 - 1  # keys, as a table in order has no repeats at first
_MOST_WORDS = 8  # in a padded string, past which padding costs more than it saves


def number_many_strings(keys: Any) -> Codes | None:
    """Codes for short strings that are mostly distinct at first, and else None."""
    kind = {"string": np.int32, "large_string": np.int64}.get(str(keys.type))
    distinct = 0 if kind is None or keys.null_count else len(keys[:_PROBED].unique())
    if distinct <= _PROBED // 2:
        return None
    pieces = []
    for chunk in filter(len, arrow_chunks(keys)):
        _, offsets, text = chunk.buffers()
        offsets = np.frombuffer(offsets, kind, chunk.offset + len(chunk) + 1)[chunk.offset :]
        text = np.frombuffer(text or b"", np.uint8)
        pieces += [(offsets[start : stop + 1], text) for start, stop in spans(len(chunk), PIECE)]
    words = max(int(np.diff(offsets).max()) for offsets, _ in pieces) // 8 + 1
    if words > _MOST_WORDS:
        return None
    # The repeats among the first rows say how many keys to make room for, as birthdays would.
    expected = min(_PROBED**2 // (2 * (_PROBED - distinct) + 1), len(keys), _MOST_EXPECTED)
    numbering, numbers, done = Numbering(words, expected), np.empty(len(keys), np.int64), 0
    for offsets, text in pieces:
        rows = np.empty((len(offsets) - 1, words), np.uint64)
        pad_strings(offsets.astype(np.int64, copy=False), text, rows.view(np.uint8))
        numbering.number(rows, numbers[done : done + len(rows)])
        done += len(rows)
    return Codes(numbers, numbering.size, np.asarray)
