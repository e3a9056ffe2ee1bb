"""Fits and flags of long tables."""

from collections.abc import Sequence
from typing import Any

from fastumed._estimators.base import Method
from fastumed._families.family import Family
from fastumed._inputs.long import (
    LongTable,
    Roles,
    is_dask_frame,
    place_of,
    with_index_as_column,
)
from fastumed._results.frames import (
    SCORES,
    fit_streams,
    flag_groups,
    streams_of,
    table_of_fits,
)
from fastumed._results.running import Call
from fastumed._results.tables import column_names
from fastumed._scoring.scorer import Question
from fastumed._util.arguments import as_probability
from fastumed._util.types import Alternative, NanPolicy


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
        Of pandas, polars, Arrow, DuckDB or Dask. A LazyFrame or a relation has the columns in
        use collected at once; a Dask DataFrame stays lazy.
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
        Of the same kind, or of Arrow for DuckDB, and sorted by key: the keys, ``estimate``,
        ``stderr``, ``umed`` and ``n``, and ``dispersion`` if it was estimated.

    Examples
    --------
    >>> import pandas as pd
    >>> errors = pd.DataFrame({"host": list("baabaa"), "count": [9, 1, 2, 8, 2, 70]})
    >>> fu.fit_frame(errors, "count", by="host").round(2)
      host  estimate  stderr  umed  n
    0    a      2.16    0.82   2.0  4
    1    b      8.67    2.60   8.5  2
    """
    roles, call = _checked(
        frame, column, by, exposure, family, method, nan_policy, workers, progress
    )
    if confidence_level is not None:
        as_probability("confidence_level", confidence_level)
    _check_free(roles.keys, column_names(call.estimator, confidence_level))
    if is_dask_frame(frame):
        from fastumed._results.partitions import fit_partitions

        return fit_partitions(_with_columns(frame, roles), roles, call, confidence_level)
    layout, keys, table = streams_of(call, frame, roles)
    return table.as_given(table_of_fits(keys, fit_streams(call, layout, keys), confidence_level))


def flag_frame(
    frame: Any,
    column: str,
    family: str | Family = "poisson",
    *,
    by: str | Sequence[str],
    exposure: str | None = None,
    alpha: float = 1e-4,
    alternative: Alternative = "greater",
    predictive: bool = False,
    method: str | Method = "umed",
    nan_policy: NanPolicy = "propagate",
    workers: int | None = None,
    progress: bool = False,
) -> Any:
    """Find the rows of a long table whose count is an outlier for their key.

    Parameters
    ----------
    frame : DataFrame or Table
        Of pandas, polars, Arrow, DuckDB or Dask. A LazyFrame or a relation is collected whole;
        a Dask DataFrame stays lazy, and is read twice.
    column, family, by, exposure
        As for `fit_frame`.
    alpha, alternative, predictive
        As for `Fit.outliers`.
    method, nan_policy, workers, progress
        As for `fit`. So a key with a missing count has no flags, unless `nan_policy` is ``"omit"``.

    Returns
    -------
    DataFrame or Table
        Of the same kind, or of Arrow for DuckDB: the flagged rows in their order, with all their
        columns and then ``expected`` and ``pvalue``.

    Examples
    --------
    >>> import pandas as pd
    >>> errors = pd.DataFrame({"host": list("baabaa"), "count": [9, 1, 2, 8, 2, 12]})
    >>> fu.flag_frame(errors, "count", by="host").round({"expected": 2, "pvalue": 7})
      host  count  expected    pvalue
    5    a     12      2.16  0.000003
    """
    roles, call = _checked(
        frame, column, by, exposure, family, method, nan_policy, workers, progress
    )
    question = Question(alternative, predictive, alpha)
    if is_dask_frame(frame):
        from fastumed._results.partitions import flag_partitions

        _check_free(list(frame.columns), SCORES)
        return flag_partitions(_with_columns(frame, roles), roles, call, question)
    table = LongTable(frame)
    _check_free(table.names, SCORES)
    return table.as_given(flag_groups(call, question, table, roles))


def _checked(
    frame: Any,
    column: Any,
    by: Any,
    exposure: Any,
    family: Any,
    method: Any,
    nan_policy: str,
    workers: int | None,
    progress: bool,
) -> tuple[Roles, Call]:
    """The arguments that both functions take."""
    call = Call(nan_policy, workers, progress, family, method, exposure)
    roles = Roles.of(column, by, exposure)
    if not roles.keys:
        raise ValueError(f"by must name one or more columns, not {by!r}")
    if is_dask_frame(frame):  # whose scheduler has the threads
        call = Call(nan_policy, 1, False, family, method, exposure)
    return roles, call


def _check_free(names: Sequence[Any], added: Sequence[str]) -> None:
    for name in set(names).intersection(added):
        raise ValueError(f"the column {name!r} has the name of a result column; rename it")


def _with_columns(frame: Any, roles: Roles) -> Any:
    """A Dask DataFrame, checked now rather than when it is computed."""
    frame = with_index_as_column(frame, roles.used)
    for name in roles.used:
        place_of(name, list(frame.columns))
    return frame
