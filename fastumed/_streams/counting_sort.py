"""Moving rows so that those with one code lie together, in the order of the codes."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from fastumed._kernels.counting.groups import claim_places, count_codes, scatter
from fastumed._util.threads import Runner, spans
from fastumed._util.types import Array, Integers, Span

PIECE = 2**16  # rows at a time, so that their temporary arrays stay in the cache
# With more codes, writing to all their places at once misses the cache at every row.
_MOST_AT_ONCE = 2**16

# A new array of some rows' codes; a row with a negative one is dropped.
CodesOf = Callable[[Span], Integers]


def sort_by_code(
    codes_of: CodesOf,
    n_codes: int,
    sources: Sequence[Array],
    targets: Sequence[Array],
    runner: Runner,
) -> Integers:
    """Copy each source, sorted, to the start of its target. Returns how many rows each code has."""
    size = len(sources[0])

    def rows_of(span: Span) -> list[Array]:
        return [source[slice(*span)] for source in sources]

    if min(n_codes, size) <= _MOST_AT_ONCE:
        return _sort_once(codes_of, n_codes, rows_of, targets, runner)

    # The codes' high bits choose a bucket, which is then sorted by the low ones.
    bits = min(n_codes.bit_length() // 2 + 1, 16)
    width, lows = 1 << bits, np.empty(size, np.uint16)
    buckets = _sort_once(
        lambda span: codes_of(span) >> bits,
        -(-n_codes // width),
        lambda span: [*rows_of(span), codes_of(span).astype(np.uint16) & (width - 1)],
        [*targets, lows],
        runner,
    )
    edges = [0, *np.cumsum(buckets).tolist()]
    totals = np.empty((len(buckets), width), np.int64)

    def sort_bucket(bucket: int) -> None:
        rows = slice(edges[bucket], edges[bucket + 1])
        bucket_lows, parts = lows[rows], [target[rows] for target in targets]
        totals[bucket] = sort_by_code(
            lambda span: bucket_lows[slice(*span)].astype(np.int64),
            width,
            [part.copy() for part in parts],
            parts,
            runner,
        )

    runner.map(sort_bucket, range(len(buckets)))
    return totals.reshape(-1)[:n_codes]


def _sort_once(
    codes_of: CodesOf,
    n_codes: int,
    rows_of: Callable[[Span], list[Array]],
    targets: Sequence[Array],
    runner: Runner,
) -> Integers:
    """One counting sort of the rows into `targets`. Returns how many each code has."""
    size = len(targets[0])
    pieces = spans(size, PIECE)
    # Each lane has its own cursors, so threads never write to the same place.
    lanes = max(min(runner.workers, size // max(4 * n_codes, 4 * PIECE)), 1)
    cursors = np.zeros((lanes, n_codes), np.int64)

    def by_lanes(step: Callable[[int, Span], Any]) -> None:
        def run_lane(lane: int) -> None:
            runner.map(lambda piece: step(lane, piece), pieces[lane::lanes], small=True)

        runner.map(run_lane, range(lanes))

    def move(lane: int, span: Span) -> None:
        places = codes_of(span)
        claim_places(places, cursors[lane])
        for rows, target in zip(rows_of(span), targets, strict=True):
            scatter(places, np.ascontiguousarray(rows).view(np.uint8), target.view(np.uint8))

    by_lanes(lambda lane, span: count_codes(codes_of(span), cursors[lane]))
    totals = cursors.sum(axis=0)
    position = np.cumsum(totals) - totals
    for lane_cursors in cursors:
        lane_cursors[:], position = position, position + lane_cursors
    by_lanes(move)
    return totals
