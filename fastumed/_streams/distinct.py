"""Costly functions of a few numbers, computed once for each distinct set of them."""

from collections.abc import Callable, Sequence
from threading import get_ident

import numpy as np

from fastumed._kernels.counting.groups import Numbering
from fastumed._streams.alike import number_rows
from fastumed._streams.cells import STREAMS_AT_ONCE
from fastumed._util.threads import Runner, spans
from fastumed._util.types import Array, Floats, Integers


def map_distinct(
    function: Callable[..., Array], columns: Sequence[Array], runner: Runner, block: int = 2048
) -> Floats:
    """`function(*columns)`, for flat columns of 8-byte numbers; it gives a row for each."""
    if len(columns[0]) <= 1:
        return function(*columns)
    parts = [
        _map_batch(function, [column[start:stop] for column in columns], runner, block)
        for start, stop in spans(len(columns[0]), 4 * STREAMS_AT_ONCE)
    ]
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


def _map_batch(
    function: Callable[..., Array], columns: Sequence[Array], runner: Runner, block: int
) -> Floats:
    """Call the function once for each distinct row of the columns."""
    numbers = np.empty(len(columns[0]), np.int64)
    rows = number_rows(np.stack([column.view(np.uint64) for column in columns], 1), numbers, 1)
    distinct = [column.take(rows) for column in columns]
    results = runner.map(
        lambda span: function(*(column[slice(*span)] for column in distinct)),
        spans(len(rows), block),
    )
    return np.concatenate(results).take(numbers, axis=0)


class Remembered:
    """A function of streams that depends on a key alone, computed once a key on each thread.

    Without it, the benchmark of reweighted Poisson fits takes 2.4 times as long.
    """

    def __init__(self, function: Callable[[Integers], Floats]) -> None:
        self._function = function
        self._known: dict[int, tuple[Numbering, Floats]] = {}

    def __call__(self, keys: Array, streams: slice | Integers) -> Floats:
        """Return the function's rows for `streams`, which have these keys."""
        rows, numbers = self.numbered(keys, streams)
        return rows.take(numbers, axis=0)

    def numbered(self, keys: Array, streams: slice | Integers) -> tuple[Floats, Integers]:
        """Return rows, and the number of each stream's."""
        numbering, rows = self._known.pop(get_ident(), (Numbering(1), np.empty(0)))
        numbers, known = np.empty(len(keys), np.int64), numbering.size
        numbering.number(keys[:, None], numbers)
        if numbering.size > known:
            fresh = np.flatnonzero(numbers >= known)
            new = np.empty(numbering.size - known, np.int64)  # a stream for each new key
            new[numbers[fresh] - known] = fresh
            found = self._function(
                new + streams.start if isinstance(streams, slice) else streams[new]
            )
            if len(rows) < numbering.size:
                rows = np.resize(rows, (2 * numbering.size, *found.shape[1:]))
            rows[known : numbering.size] = found
        if numbering.size <= STREAMS_AT_ONCE:
            self._known[get_ident()] = numbering, rows
        return rows[: numbering.size], numbers
