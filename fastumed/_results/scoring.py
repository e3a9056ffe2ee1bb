"""Tail probabilities and outlier flags of values under a fitted model."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from fastumed._families.base import Family
from fastumed._inputs.base import Input
from fastumed._inputs.lazy import LazyInput
from fastumed._inputs.sparse import SparseInput
from fastumed._streams.counts import Counts
from fastumed._streams.distinct import map_distinct
from fastumed._util.threads import Runner, spans
from fastumed._util.types import Array, Floats, Span

ALTERNATIVES = ("greater", "less", "two-sided")


def score(
    function: Callable[..., Array], values: Input | Counts, arrays: list[Floats], dtype: type
) -> Any:
    """`function(counts, *arrays)` on checked values; lazily for a Dask array."""
    if isinstance(values, LazyInput):
        return values.map_blocks(function, arrays, dtype)
    if isinstance(values, Input):
        values.check("omit")
        values = values.counts()
    return np.asarray(function(values, *arrays))


def tail_probabilities(
    family: Family,
    alternative: str,
    workers: int | None,
    counts: Counts,
    theta: Floats,
    parameter: Floats,
) -> Floats:
    result = np.empty(counts.values.shape)
    arrays = [np.broadcast_to(array, result.shape) for array in (counts.floats(), theta, parameter)]

    def fill(span: Span) -> None:
        k, theta, parameter = (array.flat[slice(*span)] for array in arrays)
        below, at, above = family._mass(np.minimum(k, np.float64(1e300)), theta, parameter)
        if alternative == "two-sided":
            tail = 2 * (at + np.minimum(below, above))
        else:
            tail = at + (above if alternative == "greater" else below)
        result.reshape(-1)[slice(*span)] = np.minimum(tail, 1)

    Runner(workers).map(fill, spans(result.size, 2**14))
    return result


def thresholds(
    family: Family, theta: Floats, parameter: Floats, alpha: float, alternative: str, runner: Runner
) -> list[Floats]:
    """The least and the greatest value that are not flagged; NaN flags nothing."""
    level = alpha / 2 if alternative == "two-sided" else alpha
    columns = [theta.reshape(-1), np.broadcast_to(parameter, theta.shape).reshape(-1)]
    lower = upper = np.full(theta.size, np.nan)
    if alternative != "greater":
        lower = map_distinct(partial(family._quantile, np.nextafter(level, 1)), columns, runner)
    if alternative != "less":
        upper = map_distinct(partial(family._quantile, level, upper=True), columns, runner)
    return [lower.reshape(theta.shape), upper.reshape(theta.shape)]


def flag(counts: Counts, lower: Floats, upper: Floats) -> Array:
    values = counts.values
    flags = values > _comparable(upper, values.dtype, np.inf)
    if np.any(lower > 0):
        flags |= values < _comparable(lower, values.dtype, 0)
    return flags if counts.mask is None else flags & ~np.isnan(counts.floats())


def _comparable(limit: Floats, dtype: np.dtype[Any], never: float) -> Array:
    """In the values' own dtype where it fits, as NumPy compares that much faster."""
    if dtype.kind not in "iu":
        return limit
    top = np.iinfo(dtype).max
    if np.any((limit > min(top, 2**53)) | (limit < 0)):
        return limit
    known = ~np.isnan(limit)
    return np.where(known, np.where(known, limit, 0).astype(dtype), dtype.type(min(never, top)))


def flag_sparse(data: SparseInput, upper: Floats) -> Any:
    """The stored entries over their limit; a zero never is."""
    if len(data.shape) != 2:
        raise TypeError("outliers takes a sparse array of two dimensions only")
    data.check("omit")
    entries = data.matrix.tocoo()
    over = entries.data > np.broadcast_to(upper, data.shape)[entries.row, entries.col]
    return type(entries)((over[over], (entries.row[over], entries.col[over])), data.shape).tocsr()
