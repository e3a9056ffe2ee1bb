"""Fits of long tables."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fastumed._api.irregular import grouped_layout
from fastumed._arguments import as_probability, check_nan_policy
from fastumed._families.base import Family
from fastumed._inputs.columns import is_instance
from fastumed._inputs.keys import combine_keys, encode_keys
from fastumed._inputs.labels import Labels
from fastumed._layouts.base import Layout
from fastumed._layouts.grouped import Codes
from fastumed._methods import Method
from fastumed._placement import ByKey, EndToEnd, Placement
from fastumed._result import Recipe
from fastumed._threads import Runner
from fastumed._typing import NanPolicy


def fit_frame(
    frame: Any,
    column: str,
    family: str | Family = "poisson",
    *,
    by: str | Sequence[str],
    confidence_level: float | None = None,
    method: str | Method = "umed",
    nan_policy: NanPolicy = "omit",
    workers: int | None = None,
    progress: bool = False,
) -> Any:
    """Fit one column of a long table, for each key.

    Parameters
    ----------
    frame : DataFrame or Table
        Of pandas, polars, Arrow or Dask. A polars LazyFrame has the columns in use
        collected at once; a Dask DataFrame stays lazy.
    column : str
        The column of counts.
    family : str or Family
        As for `fit`. An array of parameters follows the sorted keys.
    by : str or sequence of str
        The key columns. Rows with a missing key are dropped.
    confidence_level : float, optional
        Adds the columns ``low`` and ``high``.
    method, nan_policy, workers, progress
        As for `fit`, except that missing values are left out by default.

    Returns
    -------
    DataFrame or Table
        Of the same kind, sorted by key: the keys, ``estimate``, ``stderr``, ``umed`` and
        ``n``, and ``dispersion`` if it was estimated.

    Examples
    --------
    >>> import pandas as pd
    >>> errors = pd.DataFrame({"host": list("baabaa"), "count": [9, 1, 2, 8, 2, 70]})
    >>> fu.fit_frame(errors, "count", by="host").round(2)
      host  estimate  stderr  umed  n
    0    a      2.16    0.82   2.0  4
    1    b      8.67    2.60   8.5  2
    """
    import narwhals as nw

    recipe, runner = Recipe.of(family, method, workers), Runner(workers, progress)
    check_nan_policy(nan_policy)
    if confidence_level is not None:
        as_probability("confidence_level", confidence_level)
    keys: list[Any] = list(by) if isinstance(by, list | tuple) else [by]
    if is_instance(frame, "dask.dataframe", "DataFrame"):
        from fastumed._dask.frames import fit_partitions

        _check_names(list(frame.columns), column, keys, recipe, confidence_level)
        return fit_partitions(frame, column, keys, recipe, confidence_level, nan_policy)
    table = nw.from_native(frame, pass_through=True)
    if not isinstance(table, nw.DataFrame | nw.LazyFrame):
        raise TypeError(f"frame must be a DataFrame or a Table, not {type(frame).__name__}")
    _check_names(table.collect_schema().names(), column, keys, recipe, confidence_level)
    lazy = isinstance(table, nw.LazyFrame)
    if isinstance(table, nw.LazyFrame):
        table = table.select(list(dict.fromkeys([*keys, column]))).collect()
    layout, key_table = group_table(table, column, keys, nan_policy, runner)
    result = fit_table(layout, key_table, recipe, confidence_level, runner)
    return (result.lazy() if lazy else result).to_native()


def _check_names(
    names: list[str], column: str, keys: list[Any], recipe: Recipe, confidence_level: float | None
) -> None:
    if not keys or len(set(keys)) < len(keys):
        raise ValueError(f"by must name one or more different columns, not {keys}")
    for name in [column, *keys]:
        if name not in names:
            raise ValueError(f"the frame has no column {name!r}; it has {names}")
    for name in set(keys).intersection(recipe.column_names(confidence_level)):
        raise ValueError(f"the key column {name!r} has the name of a result column; rename it")


def table_codes(table: Any, keys: list[Any]) -> Codes:
    return combine_keys([encode_keys(table.get_column(key).to_native()) for key in keys])


def key_rows(table: Any, keys: list[Any], rows: Any) -> Any:
    import narwhals as nw

    places = [table.columns.index(key) for key in keys]
    return nw.maybe_reset_index(table[:, places][rows, :] if len(rows) else table[:0, places])


def group_table(
    table: Any, column: str, keys: list[Any], nan_policy: str, runner: Runner
) -> tuple[Layout, Any]:
    """A stream for each key of a narwhals table, and a table of those keys."""
    codes = table_codes(table, keys)
    try:
        layout, used = grouped_layout(
            table.get_column(column).to_native(), codes, nan_policy, runner
        )
    except TypeError as error:
        raise TypeError(f"column {column!r} holds no counts: {error}") from None
    return layout, key_rows(table, keys, codes.rows_of(used))


def fit_table(
    layout: Layout, key_table: Any, recipe: Recipe, confidence_level: float | None, runner: Runner
) -> Any:
    import narwhals as nw

    placement: Placement = EndToEnd()
    if recipe.family._labelled is not None:  # so that its labels are checked against the keys
        keys = [row if len(row) > 1 else row[0] for row in key_table.rows()]
        placement = ByKey(np.fromiter(keys, object, len(keys)), "key")
    columns = recipe.fit(layout, Labels(), placement, runner)._columns(confidence_level)
    backend = key_table.implementation
    return key_table.with_columns(
        nw.new_series(name, np.asarray(values), backend=backend) for name, values in columns.items()
    )
