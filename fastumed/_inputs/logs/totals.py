"""The column whose values are summed, and the sums for each period and key."""

from typing import Any

import numpy as np

from fastumed._inputs.adapters import adapt
from fastumed._inputs.exposure import as_reals
from fastumed._inputs.long import LongTable
from fastumed._kernels.counting.groups import add_up_periods
from fastumed._streams.counting_sort import sort_by_code
from fastumed._streams.grouped import Codes
from fastumed._util.threads import Runner
from fastumed._util.types import Array, Integers, Span


def not_numbers(name: Any, what: Any) -> TypeError:
    return TypeError(f"column {name!r} must hold numbers, not {what}")


def totals_of(table: LongTable, name: Any) -> Array:
    """Integers, or floats with NaN for a missing value."""
    column = table.column(name)
    try:
        return as_reals(adapt(column).counts())
    except TypeError:
        raise not_numbers(name, getattr(column, "type", None) or column.dtype) from None


def check_totals(name: Any, least: float, total: float) -> None:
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
    """A sparse matrix with a column for each key that has a row, ascending, and those keys' codes.

    A row whose period is -1 is left out. Without `totals`, each row counts 1.
    """
    from scipy.sparse import csc_array

    order, ranks = codes.order(), None if codes.sorter is None else codes.ranks()
    leaves_some_out = periods.min(initial=0) < 0

    def columns_of(span: Span) -> Integers:
        columns = codes.piece(span) if ranks is None else ranks.take(codes.piece(span))
        if leaves_some_out:
            columns[periods[slice(*span)] < 0] = -1
        return columns

    sources = [periods] if totals is None else [periods, totals]
    moved = [np.empty(len(periods), source.dtype) for source in sources]
    lengths = sort_by_code(columns_of, len(order), sources, moved, runner)
    ends = np.cumsum(lengths[lengths > 0])
    rows, *given = (array[: lengths.sum()] for array in moved)
    sums = given[0] if given else np.ones(len(rows), np.int64)
    if given:
        check_totals(name, sums.min(initial=0), sums.sum(dtype=np.float64))
    sums = sums.astype(np.float64 if sums.dtype.kind == "f" else np.int64, copy=False)
    size = add_up_periods(rows, sums, ends, n_periods)
    rows, sums = (part if size == len(periods) else part[:size].copy() for part in (rows, sums))
    starts = np.r_[0, ends].astype(np.int32 if size < 2**31 else np.int64)
    return csc_array((sums, rows, starts), (n_periods, len(ends))), order[lengths > 0]
