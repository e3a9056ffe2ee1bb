"""Fits of long tables."""

from collections.abc import Sequence
from importlib.util import find_spec
from typing import Any

from fastumed._estimators.base import Method
from fastumed._families.family import Family
from fastumed._inputs.groups import with_levels_as_columns
from fastumed._results.running import Call
from fastumed._results.tables import column_names
from fastumed._util.arguments import as_probability
from fastumed._util.libraries import is_instance
from fastumed._util.types import NanPolicy


def fit_frame(
    frame: Any,
    column: str,
    family: str | Family = "poisson",
    *,
    by: str | Sequence[str],
    exposure: str | None = None,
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
        The key columns, or levels of a pandas index. Rows with a missing key are
        dropped.
    exposure : str, optional
        The column of exposures; see `fit`. A Dask DataFrame is then shuffled by key, and each
        key's rows must fit in one worker.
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
    import narwhals.stable.v2 as nw

    call = Call(nan_policy, workers, progress, family, method, exposure)
    if not isinstance(exposure, str | int | None):
        raise TypeError(f"exposure must be a column's name, not {type(exposure).__name__}")
    if confidence_level is not None:
        as_probability("confidence_level", confidence_level)
    keys: list[Any] = list(by) if isinstance(by, list | tuple) else [by]
    used = [column] if exposure is None else [column, exposure]
    frame = with_levels_as_columns(frame, [*keys, *used])
    taken = column_names(call.estimator, confidence_level)
    if is_instance(frame, "dask.dataframe", "DataFrame"):
        from fastumed._results.partitions import fit_partitions

        _check_names(list(frame.columns), used, keys, taken)
        call = Call(nan_policy, 1, False, family, method, exposure)
        return fit_partitions(frame, column, keys, exposure, call, confidence_level)
    table = nw.from_native(frame, pass_through=True)
    if not isinstance(table, nw.DataFrame | nw.LazyFrame):
        raise TypeError(f"frame must be a DataFrame or a Table, not {type(frame).__name__}")
    _check_names(table.collect_schema().names(), used, keys, taken)
    lazy = isinstance(table, nw.LazyFrame)
    if is_instance(frame, "duckdb", "DuckDBPyRelation") and not find_spec("pyarrow"):
        raise ImportError("DuckDB hands its results over through Arrow: pip install pyarrow")
    if isinstance(table, nw.LazyFrame):
        table = table.select(list(dict.fromkeys([*keys, *used]))).collect()
    result = call.fit_keys(*call.group_rows(table, column, keys), confidence_level)
    return (result.lazy() if lazy else result).to_native()


def _check_names(names: list[str], used: list[Any], keys: list[Any], taken: list[str]) -> None:
    if not keys or len(set(keys)) < len(keys):
        raise ValueError(f"by must name one or more different columns, not {keys}")
    for name in [*used, *keys]:
        if name not in names:
            raise ValueError(f"the frame has no column {name!r}; it has {names}")
    for name in set(keys).intersection(taken):
        raise ValueError(f"the key column {name!r} has the name of a result column; rename it")
