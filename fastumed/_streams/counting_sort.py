"""Moving rows so that those with one code lie together, in the order of the codes."""

from collections.abc import Callable, Sequence

import numpy as np

from fastumed._kernels.counting.groups import claim_places, count_codes, scatter
from fastumed._util.threads import Runner, spans
from fastumed._util.types import Array, Integers, Span

PIECE = 2**16  # rows at a time, so that their temporary arrays stay in the cache
# A thread repays its start and its cursors with this many rows for each code, and as many pieces.
_FEWEST_ROWS = 4


def sort_by_code(
    codes_of: Callable[[Span], Integers],
    n_codes: int,
    sources: Sequence[Array],
    targets: Sequence[Array],
    runner: Runner,
) -> Integers:
    """Copy each source, sorted, to the start of its target. Returns how many rows each code has.

    `codes_of` gives a new array of some rows' codes, and a row with a negative one is dropped.
    A code's rows keep their order on any number of threads, as that decides a sum's last digits.
    """
    size = len(sources[0])
    pieces = spans(size, PIECE)
    threads = max(min(runner.workers, size // (_FEWEST_ROWS * max(n_codes, PIECE))), 1)
    # Each thread has a stretch of rows and its own cursors, so no two write to the same place.
    cursors = np.zeros((threads, n_codes), np.int64)

    def for_each_piece(step: Callable[[Span, Integers], None]) -> None:
        def run_stretch(thread: int) -> None:
            first, stop = (len(pieces) * end // threads for end in (thread, thread + 1))
            runner.map(lambda piece: step(piece, cursors[thread]), pieces[first:stop], small=True)

        runner.map(run_stretch, range(threads))

    def move(piece: Span, next_places: Integers) -> None:
        places = codes_of(piece)
        claim_places(places, next_places)
        for source, target in zip(sources, targets, strict=True):
            rows = np.ascontiguousarray(source[slice(*piece)])
            scatter(places, rows.view(np.uint8), target.view(np.uint8))

    for_each_piece(lambda piece, counts: count_codes(codes_of(piece), counts))
    totals = cursors.sum(axis=0)
    # The counts become cursors: each thread starts a code where the one before it ends.
    starts = np.cumsum(totals) - totals
    for counts in cursors:
        counts[:], starts = starts, starts + counts
    for_each_piece(move)
    return totals
