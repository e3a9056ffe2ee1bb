"""Task graphs that fit and flag Dask DataFrames."""

from functools import partial
from typing import Any

import dask.dataframe as dd
import numpy as np
from dask import config, delayed

from fastumed._estimators.dispersion.across_streams import (
    AcrossStreamsEstimator,
    Evidence,
    sampled_streams,
    share_dispersion,
)
from fastumed._estimators.solution import Solution
from fastumed._inputs.labels import Labels
from fastumed._inputs.libraries import library_named, table_of
from fastumed._inputs.libraries.engines import merge_in_tree, selected
from fastumed._inputs.long import LongTable, Roles
from fastumed._results.fit import Fit
from fastumed._results.frames import (
    SCORES,
    alignment_of,
    fit_streams,
    flagged_rows,
    group_rows,
    table_of_fits,
)
from fastumed._results.lazy_fit import solve_block
from fastumed._results.running import Call
from fastumed._results.tables import column_names
from fastumed._scoring.alignment import EndToEnd
from fastumed._scoring.per_stream import stream_parameter
from fastumed._scoring.scorer import Question
from fastumed._streams.base import Grid, Layout
from fastumed._streams.grouped import Codes
from fastumed._streams.shards import Shards
from fastumed._util.threads import Runner
from fastumed._util.types import Integers

_ROW_BITS = 40  # more than any partition's rows need
Keys = dict[Any, Any]  # a pandas column for each name, in the order of the streams


def _frame_of(partitions: list[Any], meta: Any) -> Any:
    with config.set({"dataframe.convert-string": False}):  # or dates and decimals would become text
        return dd.from_delayed(partitions, meta=meta, verify_meta=False)


def _size(keys: Keys) -> int:
    return len(next(iter(keys.values())))


def _joined(parts: list[Keys]) -> LongTable:
    return LongTable(library_named("pandas").concat([table_of(part, "pandas") for part in parts]))


def _distinct(parts: list[Keys]) -> Keys:
    """Return the keys of all the parts, once each and in order."""
    table = _joined(parts)
    codes = table.codes(table.names, Runner(1))
    order = codes.order()
    return table.keys(table.names, codes, order[codes.rows_of(order) >= 0])


def _places(known: Keys, keys: Keys) -> Integers:
    """Return the place of each of some keys among the known ones."""
    table = _joined([known, keys])
    return table.codes(table.names, Runner(1), sort=False).places_among_first(_size(known))


def _keys(roles: Roles, partition: Any) -> Keys:
    return {name: LongTable(partition).column(name) for name in roles.keys}


def _tally(call: Call, roles: Roles, partition: Any) -> tuple[Keys, Shards]:
    groups = group_rows(call, LongTable(partition), roles)
    return groups.keys, Shards.of(groups.layout, Runner(1))


def _merge(parts: list[tuple[Keys, Shards]]) -> tuple[Keys, Shards]:
    all_keys = _distinct([keys for keys, _ in parts])
    total = Shards((size := _size(all_keys),))
    for keys, shards in parts:
        total = total.merged(shards.moved(_places(all_keys, keys), size), Runner(1))
    return all_keys, total


def _fit_tallies(call: Call, total: tuple[Keys, Shards]) -> tuple[Keys, Fit[Any]]:
    return total[0], fit_streams(call, total[1], total[0])


def _numbered(roles: Roles, all_keys: Keys, number: int, partition: Any) -> Any:
    """Return a partition with its keys as integers, and its rows' order among all partitions."""
    table = LongTable(partition)
    columns = {
        "stream": _places(all_keys, _keys(roles, partition)),
        "row": (number << _ROW_BITS) + np.arange(len(partition)),
        "count": table.column(roles.counts),
        "exposure": table.column(roles.exposure),
    }
    return table_of(columns, "pandas")


def _streams(call: Call, partition: Any) -> tuple[Layout, Integers]:
    """Return those of a numbered partition that has all its keys' rows, and their numbers."""
    # The order of a sum decides its last digits, and a shuffle keeps none.
    table = LongTable(partition.sort_values("row"))
    groups = group_rows(call, table, Roles("count", ["stream"], "exposure", None))
    return groups.layout, np.asarray(groups.keys["stream"])


def _evidence(call: Call, all_keys: Keys, partition: Any) -> Evidence:
    estimator: Any = call.estimator
    (layout, places), sampled = _streams(call, partition), sampled_streams([_size(all_keys)])
    numbers = np.flatnonzero(np.isin(places, sampled))
    return estimator.evidence(layout, places[numbers], numbers, len(sampled), Runner(1))


def _solve(call: Call, all_keys: Keys, shared: Any, partition: Any) -> tuple[Integers, Solution]:
    layout, places = _streams(call, partition)
    grid, alignment = Grid((_size(all_keys),)), alignment_of(call, all_keys)
    parameter = stream_parameter(call.estimator.model, grid, Labels(), alignment)
    parameter = parameter[places] if parameter.ndim else parameter
    return places, solve_block(call.estimator, parameter, layout, shared)


def _assemble(call: Call, all_keys: Keys, parts: list[Any]) -> tuple[Keys, Fit[Any]]:
    (places, solutions), size = zip(*parts, strict=True), _size(all_keys)
    solution = Solution.joined(solutions, places, size)
    solution.unanswered.warn(size)
    return all_keys, Fit(solution, call.context(Grid((size,)), Labels(), EndToEnd()))


def _fit_shuffled(frame: Any, roles: Roles, call: Call) -> Any:
    """Send each key's rows to one partition and fit them, as exposures cannot be tallied."""
    parts, meta = frame.to_delayed(), frame._meta
    keys = delayed(partial(_keys, roles))
    all_keys = merge_in_tree(_distinct, [delayed(_distinct)([keys(part)]) for part in parts])
    parts = [delayed(partial(_numbered, roles))(all_keys, *pair) for pair in enumerate(parts)]
    numbered = _frame_of(parts, _numbered(roles, _keys(roles, meta), 0, meta))
    partitions, shared = numbered.shuffle(on="stream", ignore_index=True).to_delayed(), None
    if isinstance(call.estimator, AcrossStreamsEstimator):
        evidence = delayed(partial(_evidence, call))
        shared = delayed(share_dispersion)([evidence(all_keys, part) for part in partitions])
    parts = [delayed(partial(_solve, call))(all_keys, shared, part) for part in partitions]
    return delayed(partial(_assemble, call))(all_keys, parts)


def _delayed_fit(frame: Any, roles: Roles, call: Call) -> Any:
    """Return a task that gives the keys and their `Fit`."""
    if roles.exposure is not None:
        return _fit_shuffled(frame, roles, call)
    partitions = frame.optimize().to_delayed(optimize_graph=False)
    tallies = list(map(delayed(partial(_tally, call, roles)), partitions))
    return delayed(partial(_fit_tallies, call))(merge_in_tree(_merge, tallies))


def _table(level: float | None, fitted: tuple[Keys, Fit[Any]]) -> Any:
    return table_of_fits(*fitted, level)


def fit_partitions(frame: Any, roles: Roles, call: Call, level: float | None) -> Any:
    meta = frame._meta[roles.keys].reset_index(drop=True)
    for name in column_names(call.estimator, level):
        meta[name] = np.empty(0, np.int64 if name == "n" else float)
    table = delayed(partial(_table, level))(_delayed_fit(frame, roles, call))
    return _frame_of([table], meta)


def _flag(question: Question, roles: Roles, fitted: tuple[Keys, Fit[Any]], partition: Any) -> Any:
    (keys, result), table = fitted, LongTable(partition)
    codes = Codes(_places(keys, _keys(roles, partition)), _size(keys))
    return flagged_rows(result, question, table, roles, codes, np.arange(codes.span), Runner(1))


def flag_partitions(frame: Any, roles: Roles, call: Call, question: Question) -> Any:
    """Return a lazy frame of flagged rows. They keep their order, as the frame is read twice."""
    flag = delayed(partial(_flag, question, roles))
    fitted = _delayed_fit(selected(frame, roles.used), roles, call)
    if frame.index.name in roles.used and frame.index.name not in frame.columns:
        frame = frame.reset_index()
    meta = frame._meta.assign(**{name: np.empty(0) for name in SCORES})
    parts = [flag(fitted, partition) for partition in frame.to_delayed()]
    return _frame_of(parts, meta)
