"""Statistics of the counts themselves, without a model."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fastumed._arguments import as_floats, check_nan_policy, require
from fastumed._cells import umeds_of
from fastumed._inputs import adapt
from fastumed._inputs.base import Input, LazyInput
from fastumed._kernels.statistics import mid_medians, tally_cells, uniform_quantiles
from fastumed._kernels.tally import Tally
from fastumed._layouts.base import Layout
from fastumed._placement import AlongAxes
from fastumed._result import result_shape
from fastumed._threads import Runner
from fastumed._typing import Array, Axis, Floats, Integers, NanPolicy, Span
from fastumed._unanswered import Unanswered


def statistic_of(
    layout: Layout, read: Callable[[Tally], Floats] | None, rows: int, runner: Runner
) -> Floats:
    """`rows` statistics of each stream, which `read` gives; umed if that is None."""
    result = np.empty((rows, layout.size))

    def fill(span: Span) -> Unanswered:
        block, unanswered = result[:, slice(*span)], Unanswered()
        if read is None:
            cells = layout.cells(span, runner)
            block[0] = umeds_of(cells)
        else:
            tally = layout.tally(span, runner)
            block[:] = read(tally).T
        if np.isnan(block).any():
            unanswered.add_cells(cells if read is None else tally_cells(tally))
            if read is not None:
                too_large = np.isnan(block).any(axis=0) & (tally_cells(tally)[:, 2] > 0)
                unanswered["with a quantile of 2**64 or more"] += int(too_large.sum())
        return unanswered

    total = Unanswered()
    for unanswered in layout.run(fill, runner, tallied=read is not None):
        total.update(unanswered)
    total.warn(layout.size)
    return result


def _reduce(
    data: Input,
    read: Callable[[Tally], Floats] | None,
    rows: int,
    placement: AlongAxes,
    nan_policy: str,
    runner: Runner,
) -> Floats:
    check_nan_policy(nan_policy)
    layout = data.layout(placement.axes, nan_policy)
    flat = statistic_of(layout, read, rows, runner)
    shape = result_shape(layout.grid.shape, placement)
    if rows == 1:
        return layout.grid.unflatten(flat[0]).reshape(1, *shape)
    return np.array([layout.grid.unflatten(row) for row in flat]).reshape(rows, *shape)


def umed(
    x: Any,
    *,
    axis: Axis = 0,
    nan_policy: NanPolicy = "propagate",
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
    data, runner = adapt(x), Runner(workers, progress)
    placement = AlongAxes(data.axes(axis), keepdims)
    if isinstance(data, LazyInput):
        from fastumed._dask.arrays import umed_lazily

        check_nan_policy(nan_policy)
        result = umed_lazily(data, placement, nan_policy)
    else:
        result = _reduce(data, None, 1, placement, nan_policy, runner)[0, ...]
    return data.labels.reduced(placement.axes, keepdims).attach(result, "umed")


def uquantile(
    x: Any,
    q: ArrayLike,
    *,
    axis: Axis = 0,
    nan_policy: NanPolicy = "propagate",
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
    data, runner = adapt(x), Runner(workers, progress)
    placement = AlongAxes(data.axes(axis), keepdims)
    flat_levels = levels.flatten()
    result = _reduce(
        data,
        lambda tally: uniform_quantiles(tally, flat_levels),
        levels.size,
        placement,
        nan_policy,
        runner,
    )
    labels = data.labels.reduced(placement.axes, keepdims).with_levels(levels)
    return labels.attach(result.reshape(levels.shape + result.shape[1:]), "uquantile")


def mid_median(
    x: Any,
    *,
    axis: Axis = 0,
    nan_policy: NanPolicy = "propagate",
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
    data, runner = adapt(x), Runner(workers, progress)
    placement = AlongAxes(data.axes(axis), keepdims)
    result = _reduce(data, mid_medians, 1, placement, nan_policy, runner)[0, ...]
    return data.labels.reduced(placement.axes, keepdims).attach(result, "mid_median")


class EmpiricalCDF(NamedTuple):
    values: Array
    counts: Integers
    cdf: Floats


def ecdf(
    x: Any, *, nan_policy: NanPolicy = "propagate", workers: int | None = None
) -> EmpiricalCDF:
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
    check_nan_policy(nan_policy)
    data, runner = adapt(x), Runner(workers)
    if len(data.shape) != 1:
        raise ValueError(f"ecdf takes one flat sample, not shape {data.shape}; pass x.ravel()")
    layout = data.layout((0,), nan_policy)
    [tally] = layout.run(lambda span: layout.tally(span, runner), runner, tallied=True)
    if tally.clipped.any():
        raise ValueError("ecdf takes values under 2**64 only")
    values, counts = (array.copy() for array in tally.entries)
    if not values.size or values[-1] < 2**63:
        values = values.view(np.int64)
    total = np.nan if tally.missing.any() else counts.sum()
    return EmpiricalCDF(values, counts, np.cumsum(counts) / total)
