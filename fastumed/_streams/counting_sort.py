"""Moving rows so that those with one code lie together, in the order of the codes."""

from collections.abc import Callable, Sequence

import numpy as np

from fastumed._kernels.counting.groups import claim_places, count_codes, scatter
from fastumed._util.threads import Runner, spans
from fastumed._util.types import Array, Integers, Span

PIECE = 2**16  # rows at a time, so that their temporary arrays stay in the cache
_FEWEST_PIECES = 2  # which repay the start of a thread
# With more codes, the places being written to outgrow the cache, and two rounds are quicker.
_MOST_CODES = 2**14
_BUCKETS = 256  # at most, in the first round


def stretches(size: int, runner: Runner) -> list[Span]:
    """Cut some rows into a stretch for each thread that they are worth."""
    worth = size // (_FEWEST_PIECES * PIECE)
    threads = min(runner.workers, worth) if worth > 1 else 1
    return [(size * thread // threads, size * (thread + 1) // threads) for thread in range(threads)]


def pieces(stretch: Span) -> list[Span]:
    first, last = stretch
    return [(first + start, first + stop) for start, stop in spans(last - first, PIECE)]


def computed(function: Callable[[Span], Array], size: int, dtype: type, runner: Runner) -> Array:
    """Return an array whose pieces are made by `function`, on all the threads."""
    result: Array = np.empty(size, dtype)

    def fill(piece: Span) -> None:
        result[slice(*piece)] = function(piece)

    runner.map(fill, spans(size, PIECE), small=size < 2 * _FEWEST_PIECES * PIECE)
    return result


def extremes(integers: Array, runner: Runner) -> tuple[int, int]:
    """Return the least and the greatest of some integers, or 0 and -1 if there are none."""
    parts = [integers[slice(*span)] for span in spans(len(integers), 4 * PIECE)]
    found = runner.map(lambda part: (int(part.min()), int(part.max())), parts)
    return min((low for low, _ in found), default=0), max((high for _, high in found), default=-1)


def sort_by_code(
    codes_of: Callable[[Span], Integers],
    n_codes: int,
    sources: Sequence[Array],
    targets: Sequence[Array],
    runner: Runner,
) -> Integers:
    """Copy each source, sorted, to the start of its target, and return each code's number of rows.

    `codes_of` gives a new array of some rows' codes, and a row with a negative one is dropped.
    A code's rows keep their order on any number of threads, as that decides a sum's last digits.
    """
    if n_codes <= _MOST_CODES:
        return _sort(codes_of, n_codes, sources, targets, runner)
    # The rows go into buckets by their codes' high bits, and then each bucket is sorted in place.
    shift = ((n_codes - 1) // _BUCKETS).bit_length()
    low_bits = np.empty(len(sources[0]), np.min_scalar_type(2**shift - 1))
    sizes = _sort(codes_of, _BUCKETS, sources, targets, runner, shift, low_bits)
    ends, totals = np.cumsum(sizes), np.zeros((_BUCKETS, 2**shift), np.int64)

    def sort_bucket(bucket: int) -> None:
        rows = slice(ends[bucket] - sizes[bucket], ends[bucket])
        codes = np.bitwise_and(low_bits[rows], 2**shift - 1, dtype=np.int64)
        count_codes(codes, totals[bucket])
        claim_places(codes, np.cumsum(totals[bucket]) - totals[bucket])
        for target in targets:
            _move(codes, target[rows].copy(), target[rows])

    runner.map(sort_bucket, np.flatnonzero(sizes).tolist(), small=ends[-1] < PIECE)
    return totals.reshape(-1)[:n_codes]


def _move(places: Integers, source: Array, target: Array) -> None:
    scatter(places, np.ascontiguousarray(source).view(np.uint8), target.view(np.uint8))


def _sort(
    codes_of: Callable[[Span], Integers],
    n_codes: int,
    sources: Sequence[Array],
    targets: Sequence[Array],
    runner: Runner,
    shift: int = 0,
    low_bits: Array | None = None,
) -> Integers:
    """Sort by the codes without their last `shift` bits, which are moved to `low_bits`."""
    shares = stretches(len(sources[0]), runner)
    # Each thread has a stretch of rows and its own cursors, so no two write to the same place.
    cursors = np.zeros((len(shares), n_codes), np.int64)

    def for_each_piece(step: Callable[[Span, Integers], None]) -> None:
        def run(thread: int) -> None:
            runner.map(lambda rows: step(rows, cursors[thread]), pieces(shares[thread]), small=True)

        runner.map(run, range(len(shares)))

    def move(piece: Span, next_places: Integers) -> None:
        places = codes_of(piece)
        moves = [(s[slice(*piece)], target) for s, target in zip(sources, targets, strict=True)]
        if low_bits is not None:
            moves.append((places.astype(low_bits.dtype), low_bits))
        claim_places(places, next_places, shift)
        for source, target in moves:
            _move(places, source, target)

    for_each_piece(lambda piece, counts: count_codes(codes_of(piece), counts, shift))
    totals = cursors.sum(axis=0)
    # The counts become cursors: each thread starts a code where the one before it ends.
    cursors[:] = np.cumsum(cursors, axis=0) - cursors + (np.cumsum(totals) - totals)
    for_each_piece(move)
    return totals
