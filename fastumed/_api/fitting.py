"""Fits of streams that lie along the axes of an array."""

from typing import Any, Literal

import numpy as np

from fastumed._api.lengths import window_steps
from fastumed._api.typed import typed_by_input
from fastumed._estimators.base import Method
from fastumed._families.family import Family
from fastumed._inputs.adapters import adapt
from fastumed._inputs.exposure import refuse_exposure
from fastumed._inputs.frequencies import table_values
from fastumed._inputs.lazy import LazyInput
from fastumed._results.fit import Fit
from fastumed._results.lazy_fit import fit_lazily
from fastumed._results.running import Call, fit_short_stream
from fastumed._scoring.alignment import AlongAxes, Trailing
from fastumed._streams.frequencies import Frequencies
from fastumed._streams.rolling import Rolling
from fastumed._util.arguments import as_integer
from fastumed._util.types import Axis, NanPolicy


@typed_by_input
def fit(
    x: Any,
    family: str | Family | None = None,
    *,
    axis: Axis = 0,
    exposure: Any = None,
    method: str | Method | None = None,
    nan_policy: NanPolicy = "omit",
    keepdims: bool = False,
    workers: int | None = None,
    progress: bool = False,
) -> Fit[Any]:
    """Estimate the rate of each stream of counts, without being thrown by outliers.

    Parameters
    ----------
    x : array_like
        Non-negative whole numbers, of any integer, bool or float dtype: a NumPy, masked,
        SciPy sparse, Arrow or Dask array, a pandas or polars Series or DataFrame, or a
        DataArray. Masked entries are left out.
    family : str or Family, optional
        ``"negative-binomial"`` measures how much each stream's counts vary, and
        ``"beta-binomial"`` does so for successes among trials. ``"poisson"``, ``"binomial"``,
        ``"geometric"``, ``"zero-truncated-poisson"`` and a `Family` such as ``Binomial(trials)``
        assume it. The default is the paper's Poisson fit, which then gives estimates and standard
        errors, but no intervals, p-values or flags.
    axis : int, str, tuple or None
        The axes along which each stream lies; None makes one stream of everything. A
        labelled input takes the names of its dimensions too.
    exposure : array_like, optional
        Each value's denominator, such as requests, depth or time: any finite number of 0 or
        more, or for a binomial or beta-binomial the trials. A flat one lies along `axis`, and
        any other has the dimensions of `x` and broadcasts to it. A value whose exposure is 0 or
        masked is left out. The estimate is then the rate for one unit of exposure, and durations
        are taken as seconds.
    method : str, Reweighted, Hampel, QuasiLikelihood or MT, optional
        ``"umed"`` has the least bias. ``"reweighted"`` is nearly as precise as the mean, and
        ignores far outliers. The default is the second where a dispersion is estimated and for
        the beta-binomial, and else the first. For Poisson there are also ``"ql"``, ``"mt"``,
        `Hampel`, and ``"mle"``, which is the mean. With `exposure`, other families take ``"mle"``
        too.
    nan_policy : {"omit", "propagate", "raise"}
        Whether a NaN or null is left out, makes its stream's result NaN, or is an error.
    keepdims : bool
        Keep the stream axes in the results, with length 1.
    workers : int, optional
        The number of threads; -1 is every CPU that the process may use. The default is
        that too, capped by ``OMP_NUM_THREADS``. Results do not depend on it.
    progress : bool
        Show a progress bar, which needs tqdm.

    Returns
    -------
    Fit
        For a Dask array, a `LazyFit`.

    Raises
    ------
    ValueError
        For a negative, fractional or infinite value, with its position.
    TypeError
        For text, dates and complex numbers.

    Warns
    -----
    RuntimeWarning
        Once, if any streams are empty or have a umed beyond the family's range. Their
        results are NaN.

    Examples
    --------
    >>> x = [[2, 3, 3, 4, 5, 900], [0, 0, 0, 1, 0, 0]]
    >>> fu.fit(x, axis=1).estimate.round(3)
    array([3.672, 0.182])
    """
    flat = type(x) is np.ndarray and x.ndim == 1 and type(axis) is int and -1 <= axis <= 0
    if flat and exposure is None and not (keepdims or progress):
        result = fit_short_stream(x, family, method, nan_policy, workers)
        if result is not None:
            return result
    call = Call(nan_policy, workers, progress, family, method, exposure)
    data = adapt(x, exposure, call.runner)
    axes = data.axes(axis)
    call.step = data.step(axes[0]) if len(axes) == 1 and data.labels.indexes else None
    labels, alignment = data.labels.reduced(axes, keepdims), AlongAxes(axes, keepdims)
    if isinstance(data, LazyInput):
        return fit_lazily(data, axes, call, labels, alignment)
    return call.fit(call.layout(data, axes), labels, alignment)


@typed_by_input
def fit_rolling(
    x: Any,
    window: Any,
    family: str | Family | None = None,
    *,
    axis: int | str = 0,
    exposure: Any = None,
    min_count: int | None = None,
    method: str | Method | None = None,
    nan_policy: Literal["omit", "raise"] = "omit",
    workers: int | None = None,
    progress: bool = False,
) -> Fit[Any]:
    """Fit the trailing window that ends at each value.

    Parameters
    ----------
    x : array_like
        Counts, as for `fit`, but not a bare sparse matrix. A Dask array gives a `LazyFit`.
    window : int, str or timedelta
        The number of entries in a window, the current one included. If `x` has regular times,
        it may be a duration such as ``"1h"`` or ``"1mo"``.
    family : str or Family, optional
        As for `fit`. An array of parameters broadcasts against `x`.
    axis : int or str
        The axis along which the window moves.
    exposure : array_like, optional
        As for `fit`. Flags stay quick, but each window's estimate is then solved anew.
    min_count : int, optional
        A window with fewer values than this, not counting missing and masked ones, gives
        NaN and no warning. The default is `window`, or the shortest one if months differ.
    method : str or method, optional
        As for `fit`. Any but ``"umed"`` and ``"reweighted"`` reads each window anew, which is slow.
    nan_policy : {"omit", "raise"}
        Whether a missing value is left out, and so counts against `min_count`, or is an error.
    workers, progress
        As for `fit`.

    Returns
    -------
    Fit
        With fields shaped and labelled like `x`.

    Examples
    --------
    >>> fu.fit_rolling([2, 3, 500, 2, 3], window=3).estimate.round(2)
    array([ nan,  nan, 3.16, 3.16, 3.16])
    """
    if nan_policy not in ("omit", "raise"):
        raise ValueError(
            f"nan_policy={nan_policy!r} is not offered for windows; drop it. With the default "
            "min_count, a window that holds a missing value gives NaN."
        )
    call = Call(nan_policy, workers, progress, family, method, exposure)
    data = adapt(x, exposure)
    number = data.axis(axis)
    lengths = window_steps(window, data, number)
    shortest = int(np.min(lengths))
    min_count = shortest if min_count is None else as_integer("min_count", min_count)
    if not 1 <= min_count <= shortest:
        raise ValueError(f"min_count must be from 1 to the window, {shortest}, not {min_count}")
    if isinstance(data, LazyInput):
        windows = number, lengths, min_count
        return fit_lazily(data, (number,), call, data.labels, Trailing(number), windows=windows)
    layout = Rolling(call.counts(data, number), number, lengths, min_count)
    layout.checked_by(lambda: data.check("omit"))
    if nan_policy == "raise":
        data.check(nan_policy)
    return call.fit(layout, data.labels, Trailing(number))


@typed_by_input
def fit_frequencies(
    frequencies: Any,
    family: str | Family | None = None,
    *,
    values: Any = None,
    axis: int | str = 0,
    exposure: None = None,
    method: str | Method | None = None,
    nan_policy: NanPolicy = "omit",
    keepdims: bool = False,
    workers: int | None = None,
    progress: bool = False,
) -> Fit[Any]:
    """Fit streams given as tables of how often each value occurred.

    Parameters
    ----------
    frequencies : array_like
        Non-negative whole numbers. Each stream's must total less than 2**62.
    family : str or Family, optional
        As for `fit`.
    values : array_like, optional
        The count that each entry along `axis` stands for, in any order; repeats are
        summed. The default is 0, 1, 2, ..., and a table whose labels say otherwise is refused.
    axis : int or str
        The axis along which each table lies.
    exposure : None
        Not offered, as a table does not say which exposure each value had.
    method, nan_policy, keepdims, workers, progress
        As for `fit`.

    Returns
    -------
    Fit

    Examples
    --------
    >>> deaths_by_horse_kick = [109, 65, 22, 3, 1]
    >>> print(f"{fu.fit_frequencies(deaths_by_horse_kick).estimate:.3f}")
    0.607
    """
    refuse_exposure(exposure, "a table of frequencies")
    call = Call(nan_policy, workers, progress, family, method)
    data = adapt(frequencies)
    number = data.axis(axis)
    layout = Frequencies(data.counts(), number, table_values(data, number, values), nan_policy)
    layout.checked_by(lambda: data.check(nan_policy))
    labels = data.labels.reduced((number,), keepdims)
    return call.fit(layout, labels, AlongAxes((number,), keepdims))
