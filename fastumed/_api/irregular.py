"""Fits of streams that differ in length."""

from typing import Any

from fastumed._api.typed import typed_by_input
from fastumed._estimators.base import Method
from fastumed._families.family import Family
from fastumed._inputs.adapters import adapt
from fastumed._inputs.groups import KeyColumns, grouped_layout
from fastumed._inputs.labels import Labels
from fastumed._inputs.ragged import RaggedInput
from fastumed._results.fit import Fit
from fastumed._results.running import Call
from fastumed._scoring.alignment import ByKey, EndToEnd
from fastumed._util.libraries import library_of
from fastumed._util.types import Floats, NanPolicy


@typed_by_input
def fit_ragged(
    streams: Any,
    family: str | Family | None = None,
    *,
    offsets: Any = None,
    exposure: Any = None,
    method: str | Method | None = None,
    nan_policy: NanPolicy = "omit",
    workers: int | None = None,
    progress: bool = False,
) -> Fit[Any]:
    """Fit streams of different lengths.

    Parameters
    ----------
    streams : sequence of array_like, list column or array_like
        A sequence of flat arrays; an Arrow, polars or pandas column of lists; or, with
        `offsets`, all the values end to end. A null list is an empty stream.
    family : str or Family, optional
        As for `fit`.
    offsets : array_like of int, optional
        Stream ``i`` is ``streams[offsets[i]:offsets[i + 1]]``. They run from 0 to the
        number of values.
    exposure : array_like, optional
        As for `fit`, and laid out as the values are.
    method, nan_policy, workers, progress
        As for `fit`.

    Returns
    -------
    Fit

    Examples
    --------
    >>> fu.fit_ragged([[1, 2, 2, 70], [9, 8]]).estimate.round(2)
    array([2.16, 8.67])
    >>> fu.fit_ragged([1, 2, 2, 70, 9, 8], offsets=[0, 4, 6]).n
    array([4, 2])
    """
    call = Call(nan_policy, workers, progress, family, method, exposure)
    data = RaggedInput(streams, offsets)
    if exposure is None:
        return call.fit(data.layout(nan_policy), data.labels, EndToEnd())
    lined_up = call.exposure(data.flat(), given=data.flat_exposure(exposure))
    return call.fit(data.exposed_layout(lined_up, nan_policy), data.labels, EndToEnd())


def fit_groups(
    values: Any,
    by: Any,
    family: str | Family | None = None,
    *,
    exposure: Any = None,
    method: str | Method | None = None,
    nan_policy: NanPolicy = "omit",
    workers: int | None = None,
    progress: bool = False,
) -> Fit[Floats]:
    """Fit the values of each key.

    Parameters
    ----------
    values : array_like
        Flat counts.
    by : array_like or table
        The key of each value, by position and in any order: integers, strings, dates or
        categoricals. A table has several key columns, and the keys are then tuples. Rows with a
        missing key are a stream of their own, sorted last, and those with a masked one are left
        out. For a pandas Series of values, it may name a level of the index.
    family : str or Family, optional
        As for `fit`. An array of parameters follows the sorted keys.
    exposure : array_like, optional
        As for `fit`, and laid out as the values are.
    method, nan_policy, workers, progress
        As for `fit`.

    Returns
    -------
    Fit
        With plain arrays that follow its sorted ``keys``. Categoricals sort as their
        library sorts them.

    Examples
    --------
    >>> result = fu.fit_groups([9, 1, 2, 8, 2, 70], by=[7, 3, 3, 7, 3, 3])
    >>> result.keys, result.estimate.round(2)
    (array([3, 7]), array([2.16, 8.67]))
    """
    call = Call(nan_policy, workers, progress, family, method, exposure)
    columns = KeyColumns(values, by, exposure)
    codes = columns.codes(call.runner)
    expose = None if exposure is None else call.exposure
    layout, used = grouped_layout(adapt(values), codes, nan_policy, call.runner, expose=expose)
    labels = Labels()
    labels.library = library_of(values) or library_of(columns.columns[0])
    keys, native = columns.keys(codes, used)
    name = "key" if columns.name in (None, "") else columns.name
    return call.fit(layout, labels, ByKey(keys, name, native))
