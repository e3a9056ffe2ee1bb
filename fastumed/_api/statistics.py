"""Statistics of the counts themselves, without a model."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fastumed._inputs.adapters import adapt
from fastumed._inputs.base import Input
from fastumed._inputs.lazy import LazyInput
from fastumed._kernels.counting.statistics import mid_medians, uniform_quantiles
from fastumed._results.running import Call
from fastumed._scoring.alignment import AlongAxes
from fastumed._streams.quantiles import statistic_of
from fastumed._util.arguments import as_floats, require
from fastumed._util.types import Array, Axis, Floats, Integers, NanPolicy


def _reduce(data: Input, read: Any, rows: int, alignment: AlongAxes, call: Call) -> Floats:
    layout = data.layout(alignment.axes, call.nan_policy)
    flat, grid = statistic_of(layout, read, rows, call.runner), layout.grid
    if rows == 1:
        return grid.unflatten(flat[0]).reshape(1, *alignment.shape(grid))
    return np.array([grid.unflatten(row) for row in flat]).reshape(rows, *alignment.shape(grid))


def umed(
    x: Any,
    *,
    axis: Axis = 0,
    nan_policy: NanPolicy = "omit",
    keepdims: bool = False,
    workers: int | None = None,
    progress: bool = False,
) -> Any:
    """The uniform median: the median once each count is spread evenly over its unit cell.

    With ``k`` the lower median, it is ``k + (above - below) / (2 * equal)``, where those
    count the values over, under and at ``k``.

    Parameters
    ----------
    x, axis, nan_policy, keepdims, workers, progress
        As for `fit`.

    Returns
    -------
    float or array_like
        Labelled if `x` is, and lazy if it is.

    Examples
    --------
    >>> print(fu.umed([0, 0, 0, 0, 1, 70]))
    0.25
    """
    data, call = adapt(x), Call(nan_policy, workers, progress)
    alignment = AlongAxes(data.axes(axis), keepdims)
    if isinstance(data, LazyInput):
        from fastumed._dask.graphs import umed_lazily

        result = umed_lazily(data.array, alignment, nan_policy)
    else:
        result = _reduce(data, None, 1, alignment, call)[0, ...]
    return data.labels.reduced(alignment.axes, keepdims).attach(result, "umed")


def uquantile(
    x: Any,
    q: ArrayLike,
    *,
    axis: Axis = 0,
    nan_policy: NanPolicy = "omit",
    keepdims: bool = False,
    workers: int | None = None,
    progress: bool = False,
) -> Any:
    """Uniform quantiles: those of the counts once each is spread over its unit cell.

    Parameters
    ----------
    x : array_like
        As for `fit`, but not lazy.
    q : float or array_like
        Levels from 0 to 1. Level 0 gives the least count less 1/2, and level 1 the
        greatest plus 1/2.
    axis, nan_policy, keepdims, workers, progress
        As for `fit`.

    Returns
    -------
    float or array_like
        The axes of `q` come first, as in `numpy.quantile`. A labelled input keeps its
        labels where its library has a container with the result's dimensions.

    Examples
    --------
    >>> fu.uquantile([0, 0, 1, 1, 1, 1, 2, 70], [0.25, 0.5, 0.625])
    array([0.5 , 1.  , 1.25])
    """
    levels = as_floats("q", q)
    require("q", levels, (levels >= 0) & (levels <= 1), "from 0 to 1")
    data, call = adapt(x), Call(nan_policy, workers, progress)
    alignment = AlongAxes(data.axes(axis), keepdims)
    read = partial(uniform_quantiles, levels=levels.flatten())
    result = _reduce(data, read, levels.size, alignment, call)
    labels = data.labels.reduced(alignment.axes, keepdims).with_levels(levels)
    return labels.attach(result.reshape(levels.shape + result.shape[1:]), "uquantile")


def mid_median(
    x: Any,
    *,
    axis: Axis = 0,
    nan_policy: NanPolicy = "omit",
    keepdims: bool = False,
    workers: int | None = None,
    progress: bool = False,
) -> Any:
    """Ma, Genton and Parzen's median, which interpolates between the observed values.

    It joins the points ``(F(v) - p(v) / 2, v)`` by straight lines and reads off 1/2.
    Unlike `umed`, it can follow an outlier that is the median's nearest neighbour.

    Parameters
    ----------
    x, axis, nan_policy, keepdims, workers, progress
        As for `fit`, but `x` may not be lazy.

    Returns
    -------
    float or array_like

    Examples
    --------
    >>> print(fu.mid_median([0, 1, 1, 2, 2, 2, 3, 7]))
    1.8
    """
    data, call = adapt(x), Call(nan_policy, workers, progress)
    alignment = AlongAxes(data.axes(axis), keepdims)
    result = _reduce(data, mid_medians, 1, alignment, call)[0, ...]
    return data.labels.reduced(alignment.axes, keepdims).attach(result, "mid_median")


class EmpiricalCDF(NamedTuple):
    """What `ecdf` returns."""

    values: Array
    counts: Integers
    cdf: Floats


def ecdf(x: Any, *, nan_policy: NanPolicy = "omit", workers: int | None = None) -> EmpiricalCDF:
    """The empirical distribution of one sample, by counting sort.

    Parameters
    ----------
    x : array_like
        Flat counts.
    nan_policy, workers
        As for `fit`. A missing value that propagates makes ``cdf`` NaN.

    Returns
    -------
    values : ndarray
        The distinct values, ascending: int64, or uint64 if one needs it.
    counts : ndarray
        How often each occurs.
    cdf : ndarray
        The share of the sample at or under each.

    Examples
    --------
    >>> values, counts, cdf = fu.ecdf([3, 0, 3, 900])
    >>> values.tolist(), counts.tolist(), cdf.tolist()
    ([0, 3, 900], [1, 2, 1], [0.25, 0.75, 1.0])
    """
    data, runner = adapt(x), Call(nan_policy, workers).runner
    if len(data.shape) != 1:
        raise ValueError(f"ecdf takes one flat sample, not shape {data.shape}; pass x.ravel()")
    layout = data.layout((0,), nan_policy)
    [tally] = layout.run(lambda span: layout.tally(span, runner), runner, tallied=True)
    if tally.clipped.any():
        raise ValueError("ecdf takes values under 2**64 only; mask the larger ones in x")
    values, counts = (array.copy() for array in tally.entries)
    if not values.size or values[-1] < 2**63:
        values = values.view(np.int64)
    total = np.nan if tally.missing.any() else counts.sum()
    return EmpiricalCDF(values, counts, np.cumsum(counts) / total)
