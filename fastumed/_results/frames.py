"""Fitting the groups of a long table, and flagging its rows."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from fastumed._inputs.adapters import adapt
from fastumed._inputs.groups import grouped_layout
from fastumed._inputs.keys import encode_columns
from fastumed._inputs.labels import Labels
from fastumed._inputs.long import LongTable, Roles, listed_by_duckdb
from fastumed._inputs.native import table_of
from fastumed._results.fit import Fit, columns_of, hits_of
from fastumed._results.running import Call
from fastumed._scoring.alignment import Alignment, ByKey, EndToEnd, by_code
from fastumed._scoring.scorer import Question
from fastumed._streams.base import Layout
from fastumed._streams.grouped import Codes
from fastumed._streams.in_memory import Ragged
from fastumed._util.libraries import library_of
from fastumed._util.threads import Runner
from fastumed._util.types import Integers

SCORES = "expected", "pvalue"  # the columns that flagged rows gain


class Groups(NamedTuple):
    """A stream for each key of a table, in the order of the keys."""

    layout: Layout
    codes: Codes  # of the rows
    used: Integers  # the streams' codes
    keys: dict[Any, Any]  # a column for each name


def group_rows(call: Call, table: LongTable, roles: Roles) -> Groups:
    """Numbers the keys, and moves the counts so that each key's lie together."""
    codes, expose = table.codes(roles.keys, call.runner), None
    if roles.exposure is not None:
        expose = partial(call.exposure, given=table.column(roles.exposure))
    counts = table.counts(roles.counts)
    layout, used = grouped_layout(counts, codes, call.nan_policy, call.runner, expose=expose)
    return Groups(layout, codes, used, table.keys_at(roles.keys, codes.rows_of(used)))


def streams_of(call: Call, frame: Any, roles: Roles) -> tuple[Layout, dict[Any, Any], LongTable]:
    """A stream for each key of any frame but Dask's, those keys, and the table that was read."""
    lists = listed_by_duckdb(frame, roles.keys, roles.counts) if roles.exposure is None else None
    if lists is None:
        table = LongTable(frame, roles.used)
        groups = group_rows(call, table, roles)
        return groups.layout, groups.keys, table
    codes, column = lists.codes(roles.keys, call.runner), lists.column(roles.counts)
    rows = codes.rows_of(codes.order())
    rows = rows[rows >= 0]
    column = column.combine_chunks()
    ends = np.asarray(column.offsets, np.int64)
    layout = Ragged(adapt(column.values).counts(), ends[rows], ends[rows + 1], call.nan_policy)
    # An error must name a row of the frame, and not a place in a list.
    layout.checked_by(lambda: group_rows(call, LongTable(frame, roles.used), roles).layout.check())
    return layout, lists.keys_at(roles.keys, rows), lists


def alignment_of(call: Call, keys: dict[Any, Any]) -> Alignment:
    """It names the streams only if the family's parameter has labels, which must agree."""
    if call.estimator.model.labelled is None:
        return EndToEnd()
    codes = encode_columns(list(keys.values()), Runner(1), sort=False)
    return ByKey(codes.label(codes.piece((0, len(codes.numbers)))), "key")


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
    """`streams` has the fit's stream for each of the rows' codes, and then -1."""
    exposure = None if roles.exposure is None else table.column(roles.exposure)
    new = by_code(table.counts(roles.counts), codes, streams)
    hits = hits_of(result, new, exposure, question, runner)
    return table.rows_with(hits.positions[0], dict(zip(SCORES, hits[2:], strict=True)))


def flag_groups(call: Call, question: Question, table: LongTable, roles: Roles) -> Any:
    layout, codes, used, keys = group_rows(call, table, roles)
    result = fit_streams(call, layout, keys)
    return flagged_rows(result, question, table, roles, codes, codes.lookup(used), call.runner)
