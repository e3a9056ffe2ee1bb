"""Fitting the groups of a long table, and flagging its rows."""

from functools import partial
from typing import Any, NamedTuple

from fastumed._inputs.groups import grouped_layout
from fastumed._inputs.keys import as_labels
from fastumed._inputs.labels import Labels
from fastumed._inputs.libraries import table_of
from fastumed._inputs.long import LongTable, Roles
from fastumed._results.fit import Fit, columns_of, hits_of
from fastumed._results.running import Call
from fastumed._scoring.alignment import Alignment, ByKey, EndToEnd, by_code
from fastumed._scoring.scorer import Question
from fastumed._streams.base import Layout
from fastumed._streams.counting_sort import stretches
from fastumed._streams.grouped import Codes
from fastumed._util.libraries import library_of
from fastumed._util.threads import Runner
from fastumed._util.types import Integers, Span

SCORES = "expected", "pvalue"  # the columns that flagged rows gain


class Groups(NamedTuple):
    """A stream for each key of a table, in the order of the keys."""

    layout: Layout
    codes: Codes  # of the rows
    used: Integers  # the streams' codes
    keys: dict[Any, Any]  # a column for each name


def group_rows(call: Call, table: LongTable, roles: Roles) -> Groups:
    """Number the keys, and move the counts so that each key's lie together."""
    codes, expose = table.codes(roles.keys, call.runner), None
    if roles.exposure is not None:
        expose = partial(call.exposure, given=table.column(roles.exposure))
    counts = table.counts(roles.counts)
    layout, used = grouped_layout(counts, codes, call.nan_policy, call.runner, expose=expose)
    return Groups(layout, codes, used, table.keys(roles.keys, codes, used))


def alignment_of(call: Call, keys: dict[Any, Any]) -> Alignment:
    """Return an alignment, which names the streams only if the family's parameter has labels."""
    if call.estimator.model.labelled is None:
        return EndToEnd()
    return ByKey(as_labels(list(keys.values())), "key")


def fit_streams(call: Call, layout: Layout, keys: dict[Any, Any]) -> Fit[Any]:
    return call.fit(layout, Labels(), alignment_of(call, keys))


def table_of_fits(keys: dict[Any, Any], result: Fit[Any], level: float | None) -> Any:
    library = library_of(next(iter(keys.values())))
    return table_of(keys | columns_of(result, level), str(library))


def flagged_rows(
    result: Fit[Any],
    question: Question,
    table: LongTable,
    roles: Roles,
    codes: Codes,
    streams: Integers,
    runner: Runner,
) -> Any:
    """Return the rows that are outliers. `streams` has the fit's stream for each code, then -1."""
    exposure = None if roles.exposure is None else table.column(roles.exposure)
    new = by_code(table.counts(roles.counts), codes, streams, runner)
    hits = hits_of(result, new, exposure, question, runner)

    def rows_of(stretch: Span) -> Any:
        scores = {name: part[slice(*stretch)] for name, part in zip(SCORES, hits[2:], strict=True)}
        return table.library.rows_with(table.frame, hits.positions[0][slice(*stretch)], scores)

    parts = runner.map(rows_of, stretches(len(hits.counts), runner))
    return table.library.concat(parts) if len(parts) > 1 else parts[0]


def flag_groups(call: Call, question: Question, table: LongTable, roles: Roles) -> Any:
    layout, codes, used, keys = group_rows(call, table, roles)
    result = fit_streams(call, layout, keys)
    return flagged_rows(result, question, table, roles, codes, codes.lookup(used), call.runner)
