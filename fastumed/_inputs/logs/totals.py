"""The column whose values are summed, and the sums for each period and key."""

from itertools import pairwise
from typing import Any

import numpy as np

from fastumed._inputs.adapters import adapt
from fastumed._inputs.exposure import as_reals
from fastumed._inputs.libraries import plain
from fastumed._inputs.long import LongTable
from fastumed._kernels.counting.groups import add_up_periods
from fastumed._streams.counting_sort import PIECE, sort_by_code
from fastumed._streams.grouped import Codes
from fastumed._util.threads import Runner
from fastumed._util.types import Array, Integers, Span

_BLOCK = 4 * PIECE  # rows that a thread adds up at once


def totals_of(table: LongTable, name: Any) -> Array:
    """Return integers, or floats with NaN for a missing value."""
    column = plain(table.column(name))
    kind = getattr(column, "type", None)
    try:  # Decimals with a fraction would be read one by one.
        return as_reals(
            adapt(column.cast("double") if getattr(kind, "scale", 0) else column).counts()
        )
    except TypeError:
        raise TypeError(f"column {name!r} must hold numbers, not {kind or column.dtype}") from None


def _check_totals(name: Any, least: float, total: float) -> None:
    if total != total:
        raise ValueError(f"column {name!r} has missing values; drop those rows, or fill them")
    if least < 0 or total >= 2**63:
        raise ValueError(
            f"column {name!r} must hold numbers of 0 or more that sum to under 2**63, but "
            f"its least is {least:g} and its sum {total:g}"
        )


def sum_by_period_and_key(
    totals: Array | None, name: Any, periods: Array, n_periods: int, codes: Codes, runner: Runner
) -> tuple[Any, Integers]:
    """Return a sparse matrix with a column for each key that has a row, and those keys' codes.

    The keys ascend. A row whose period is -1 is left out. Without `totals`, each row counts 1.
    """
    from scipy.sparse import csc_array

    order, ranks = codes.order(), None if codes.sorter is None else codes.ranks()

    def columns_of(span: Span) -> Integers:
        columns = codes.piece(span) if ranks is None else ranks.take(codes.piece(span))
        if periods[slice(*span)].min() < 0:
            columns[periods[slice(*span)] < 0] = -1
        return columns

    sources = [periods] if totals is None else [periods, totals]
    rows, *given = moved = [np.empty(len(periods), source.dtype) for source in sources]
    lengths = sort_by_code(columns_of, len(order), sources, moved, runner)
    starts = np.r_[0, np.cumsum(lengths[lengths > 0])]
    dtype = np.float64 if given and given[0].dtype.kind == "f" else np.int64
    sums = given[0] if given and given[0].dtype == dtype else np.empty(starts[-1], dtype)

    def add_up(keys: Span) -> tuple[Integers, float, float]:
        """Return how many periods each of some keys has, and their totals' least and sum."""
        block = slice(*starts[list(keys)])
        values = given[0][block] if given else np.ones((), dtype)
        least, total = values.min(initial=0), values.sum(dtype=np.float64)
        sums[block], ends = values, starts[keys[0] + 1 : keys[1] + 1] - block.start
        add_up_periods(rows[block], sums[block], ends, n_periods)
        return np.diff(ends, prepend=0), least, total

    cuts = np.unique(np.searchsorted(starts, [*range(0, starts[-1], _BLOCK), starts[-1]])).tolist()
    sizes, least, total = zip(*runner.map(add_up, list(pairwise(cuts)) or [(0, 0)]), strict=True)
    _check_totals(name, min(least), sum(total))
    indptr = np.cumsum(np.concatenate([[0], *sizes]))

    def close_gaps(array: Array) -> Array:
        for first, stop in pairwise(cuts):
            size, start = indptr[stop] - indptr[first], starts[first]
            array[indptr[first] : indptr[stop]] = array[start : start + size]
        return array[: indptr[-1]]

    arrays = runner.map(close_gaps, [sums, rows], small=len(cuts) <= 2)
    indptr = indptr.astype(np.int32 if indptr[-1] < 2**31 else np.int64)
    return csc_array((*arrays, indptr), (n_periods, len(starts) - 1)), order[lengths > 0]
