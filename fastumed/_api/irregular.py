"""Fits of streams that differ in length."""

from typing import Any

from fastumed._estimators.base import Method
from fastumed._families.base import Family
from fastumed._inputs.columns import is_instance, library_of
from fastumed._inputs.groups import grouped_layout
from fastumed._inputs.keys import encode_keys
from fastumed._inputs.labels import Labels
from fastumed._inputs.ragged import RaggedInput
from fastumed._results.call import Call
from fastumed._results.fit import Fit
from fastumed._results.placement import ByKey, EndToEnd
from fastumed._util.types import NanPolicy


def fit_ragged(
    streams: Any,
    family: str | Family = "poisson",
    *,
    offsets: Any = None,
    method: str | Method = "umed",
    nan_policy: NanPolicy = "propagate",
    workers: int | None = None,
    progress: bool = False,
) -> Fit:
    """Fit streams of different lengths.

    Parameters
    ----------
    streams : sequence of array_like, list column or array_like
        A sequence of flat arrays; an Arrow, polars or pandas column of lists; or, with
        `offsets`, all the values end to end. A null list is an empty stream.
    family : str or Family
        As for `fit`.
    offsets : array_like of int, optional
        Stream ``i`` is ``streams[offsets[i]:offsets[i + 1]]``. They run from 0 to the
        number of values.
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
    call = Call(nan_policy, workers, progress, family, method)
    data = RaggedInput(streams, offsets)
    return call.fit(data.layout(nan_policy), data.labels, EndToEnd())


def fit_groups(
    values: Any,
    by: Any,
    family: str | Family = "poisson",
    *,
    method: str | Method = "umed",
    nan_policy: NanPolicy = "propagate",
    workers: int | None = None,
    progress: bool = False,
) -> Fit:
    """Fit the values of each key.

    Parameters
    ----------
    values : array_like
        Flat counts.
    by : array_like
        The key of each value, by position and in any order: integers, strings, dates or
        categoricals. Rows with a missing key are dropped.
    family : str or Family
        As for `fit`. An array of parameters follows the sorted keys.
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
    call = Call(nan_policy, workers, progress, family, method)
    both_indexed = all(is_instance(column, "pandas", "Series") for column in (values, by))
    if both_indexed and len(values) == len(by) and not values.index.equals(by.index):
        raise ValueError("values and by have different indexes; align them, or pass plain arrays")
    codes = encode_keys(by)
    layout, used = grouped_layout(values, codes, nan_policy, call.runner)
    labels = Labels()
    labels.library = library_of(values) or library_of(by)
    placement = ByKey(codes.label(used), getattr(by, "name", None) or "key")
    return call.fit(layout, labels, placement)
