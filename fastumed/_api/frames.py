"""Fits and flags of long tables."""

from collections.abc import Sequence
from typing import Any

from fastumed._estimators.base import Method
from fastumed._families.family import Family
from fastumed._inputs.libraries.engines import as_given, is_partitioned, selected
from fastumed._inputs.long import LongTable, Roles
from fastumed._results.frames import SCORES, fit_streams, flag_groups, group_rows, table_of_fits
from fastumed._results.running import Call
from fastumed._results.tables import column_names
from fastumed._scoring.scorer import Question
from fastumed._util.arguments import as_probability
from fastumed._util.threads import Runner
from fastumed._util.types import Alternative, NanPolicy


def fit_frame(
    frame: Any,
    column: str,
    family: str | Family | None = None,
    *,
    by: str | Sequence[str],
    exposure: str | None = None,
    confidence_level: float | None = None,
    method: str | Method | None = None,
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
    family : str or Family, optional
        As for `fit`. An array of parameters follows the sorted keys.
    by : str or sequence of str
        The key columns, or levels of a pandas index. Rows with a missing key are a stream of their
        own, sorted last.
    exposure : str, optional
        The column of exposures; see `fit`. A Dask DataFrame is then shuffled by key, and each
        key's rows must fit in one worker.
    confidence_level : float, optional
        Adds the columns ``low`` and ``high``, and needs a named family.
    method, nan_policy, workers, progress
        As for `fit`.

    Returns
    -------
    DataFrame or Table
        Of the same kind, or of Arrow for DuckDB, and sorted by key: the keys, ``estimate``,
        ``stderr``, ``umed`` and ``n``, and ``dispersion`` or ``correlation`` if it was estimated.

    Examples
    --------
    >>> import pandas as pd
    >>> errors = pd.DataFrame({"host": list("baabaa"), "count": [9, 1, 2, 8, 2, 70]})
    >>> fu.fit_frame(errors, "count", by="host").round(2)
      host  estimate  stderr  umed  n
    0    a      2.16    0.82   2.0  4
    1    b      8.67    2.60   8.5  2
    """
    call = Call(nan_policy, workers, progress, family, method, exposure)
    roles = _roles(frame, call, column, by, exposure)
    if confidence_level is not None:
        as_probability("confidence_level", confidence_level)
        call.estimator.check_named()
    _check_free(roles.keys, column_names(call.estimator, confidence_level))
    if is_partitioned(frame):
        from fastumed._results.partitions import fit_partitions

        return fit_partitions(selected(frame, roles.used), roles, call, confidence_level)
    layout, _, _, keys = group_rows(call, LongTable(frame, roles.used), roles)
    return as_given(table_of_fits(keys, fit_streams(call, layout, keys), confidence_level), frame)


def flag_frame(
    frame: Any,
    column: str,
    family: str | Family = "negative-binomial",
    *,
    by: str | Sequence[str],
    exposure: str | None = None,
    alpha: float = 1e-4,
    alternative: Alternative = "greater",
    predictive: bool | None = None,
    method: str | Method | None = None,
    nan_policy: NanPolicy = "omit",
    workers: int | None = None,
    progress: bool = False,
) -> Any:
    """Find the rows of a long table whose count is an outlier for their key.

    Parameters
    ----------
    frame : DataFrame or Table
        Of pandas, polars, Arrow, DuckDB or Dask. A LazyFrame or a relation is collected whole;
        a Dask DataFrame stays lazy, and is read twice.
    column, by, exposure
        As for `fit_frame`.
    family : str or Family
        As for `fit_frame`. The default measures how much each key's counts vary.
    alpha, alternative, predictive
        As for `Fit.outliers`.
    method, nan_policy, workers, progress
        As for `fit`.

    Returns
    -------
    DataFrame or Table
        Of the same kind, or of Arrow for DuckDB: the flagged rows in their order, with all their
        columns and then ``expected`` and ``pvalue``.

    Examples
    --------
    >>> import pandas as pd
    >>> errors = pd.DataFrame({"host": ["db", "web"] * 30, "count": [1, 90, 2, 80, 3, 99] * 10})
    >>> errors.loc[40, "count"] = 80
    >>> fu.flag_frame(errors, "count", by="host")[["host", "count"]]
       host  count
    40   db     80
    """
    call = Call(nan_policy, workers, progress, family, method, exposure)
    roles = _roles(frame, call, column, by, exposure)
    call.estimator.check_named()
    question = Question(alternative, predictive, alpha)
    if is_partitioned(frame):
        from fastumed._results.partitions import flag_partitions

        _check_free(list(frame.columns), SCORES)
        return flag_partitions(frame, roles, call, question)
    table = LongTable(frame)
    _check_free(table.names, SCORES)
    return as_given(flag_groups(call, question, table, roles), frame)


def _roles(frame: Any, call: Call, column: Any, by: Any, exposure: Any) -> Roles:
    roles = Roles.of(column, by, exposure)
    if not roles.keys:
        raise ValueError(f"by must name one or more columns, not {by!r}")
    if is_partitioned(frame):  # whose scheduler has the threads
        call.workers, call.runner = 1, Runner(1)
    return roles


def _check_free(names: Sequence[Any], added: Sequence[str]) -> None:
    for name in set(names).intersection(added):
        raise ValueError(f"the column {name!r} has the name of a result column; rename it")
