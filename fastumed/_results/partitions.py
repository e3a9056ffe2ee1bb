"""Task graphs that fit and flag Dask DataFrames."""

from functools import partial
from typing import Any, NamedTuple

import dask.dataframe as dd
import numpy as np
from dask import delayed

from fastumed._dask.graphs import merge_in_tree
from fastumed._estimators.dispersion.across_streams import (
    AcrossStreamsEstimator,
    Evidence,
    sampled_streams,
    share_dispersion,
)
from fastumed._estimators.solution import Solution
from fastumed._inputs.labels import Labels
from fastumed._inputs.long import LongTable, Roles
from fastumed._inputs.native import table_of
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
from fastumed._streams.shards import Shards
from fastumed._util.threads import Runner
from fastumed._util.types import Integers

_ROW = "__fastumed_row"
_ROW_BITS = 40  # more than any partition's rows need
Keys = dict[Any, Any]  # a pandas column for each name, in the order of the streams


def _size(keys: Keys) -> int:
    return len(next(iter(keys.values())))


def _united(parts: list[Keys]) -> tuple[Keys, list[Integers]]:
    """The distinct keys in order, and the place of each part's among them, or -1 for a null."""
    # Unlike pandas', Dask's concat unites categoricals whose categories differ.
    frames = [table_of(part, "pandas") for part in parts]
    table = LongTable(dd.dispatch.concat(frames, ignore_index=True))
    codes = table.codes(table.names, Runner(1))
    ranks = codes.ranks()[codes.piece((0, len(table.frame)))]
    distinct, rows, places = np.unique(ranks, return_index=True, return_inverse=True)
    nulls = np.count_nonzero(distinct < 0)
    ends = np.cumsum([len(frame) for frame in frames])
    return table.keys_at(table.names, rows[nulls:]), np.split(places - nulls, ends[:-1])


def _places_among(all_keys: Keys, keys: Keys) -> Integers:
    """Categories sort as they come, so the order of the union is not taken for granted."""
    united, (known, wanted) = _united([all_keys, keys])
    streams = np.full(_size(united) + 1, -1)
    streams[known] = np.arange(len(known))
    return streams[wanted]


class _Tallies(NamedTuple):
    """Those of some partitions."""

    keys: Keys
    shards: Shards


def _tally(call: Call, roles: Roles, partition: Any) -> _Tallies:
    groups = group_rows(call, LongTable(partition), roles)
    return _Tallies(groups.keys, Shards.of(groups.layout, Runner(1)))


def _merge(parts: list[_Tallies]) -> _Tallies:
    keys, places = _united([part.keys for part in parts])
    size = _size(keys)
    total = Shards((size,))
    for part, streams in zip(parts, places, strict=True):
        total = total.merged(part.shards.moved(streams, size), Runner(1))
    return _Tallies(keys, total)


def _fit_tallies(call: Call, total: _Tallies) -> tuple[Keys, Fit[Any]]:
    return total.keys, fit_streams(call, total.shards, total.keys)


def _numbered(partition: Any, partition_info: Any = None) -> Any:
    """With a column that gives the order of the rows across all partitions."""
    first = (partition_info or {"number": 0})["number"] << _ROW_BITS
    return partition.assign(**{_ROW: first + np.arange(len(partition))})


def _distinct_keys(parts: list[Any]) -> Keys:
    return _united([dict(part.items()) for part in parts])[0]


def _streams(call: Call, roles: Roles, all_keys: Keys, partition: Any) -> tuple[Layout, Integers]:
    """Those of a partition that has all the rows of its keys, and their places among all."""
    # The order of a sum decides its last digits, and a shuffle keeps none.
    groups = group_rows(call, LongTable(partition.sort_values(_ROW)), roles)
    return groups.layout, _places_among(all_keys, groups.keys)


def _evidence(estimator: Any, read: Any, all_keys: Keys, partition: Any) -> Evidence:
    (layout, places), sampled = read(all_keys, partition), sampled_streams([_size(all_keys)])
    numbers = np.flatnonzero(np.isin(places, sampled))
    return estimator.evidence(layout, places[numbers], numbers, len(sampled), Runner(1))


def _solve(
    call: Call, read: Any, all_keys: Keys, shared: Any, partition: Any
) -> tuple[Integers, Solution]:
    layout, places = read(all_keys, partition)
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
    """Values with exposure cannot be tallied, so each key's rows are sent to one partition."""
    keys = [delayed(_distinct_keys)([part]) for part in frame[roles.keys].to_delayed()]
    all_keys, read = merge_in_tree(_distinct_keys, keys), partial(_streams, call, roles)
    numbered = frame.map_partitions(_numbered, meta=_numbered(frame._meta))
    partitions, shared = numbered.shuffle(on=roles.keys, ignore_index=True).to_delayed(), None
    if isinstance(call.estimator, AcrossStreamsEstimator):
        evidence = delayed(partial(_evidence, call.estimator, read))
        shared = delayed(share_dispersion)([evidence(all_keys, part) for part in partitions])
    parts = [delayed(partial(_solve, call, read))(all_keys, shared, part) for part in partitions]
    return delayed(partial(_assemble, call))(all_keys, parts)


def _delayed_fit(frame: Any, roles: Roles, call: Call) -> Any:
    """A task that gives the keys and their `Fit`."""
    frame = frame[roles.used]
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
    return dd.from_delayed([table], meta=meta, verify_meta=False)


def _flag(question: Question, roles: Roles, fitted: tuple[Keys, Fit[Any]], partition: Any) -> Any:
    table = LongTable(partition)
    codes = table.codes(roles.keys, Runner(1), sort=False)
    used = codes.used()
    keys = table.keys_at(roles.keys, codes.rows_of(used))
    streams = codes.lookup(used, _places_among(fitted[0], keys))
    return flagged_rows(fitted[1], question, table, roles, codes, streams, Runner(1))


def flag_partitions(frame: Any, roles: Roles, call: Call, question: Question) -> Any:
    """The frame is read once for the fit, and again for the flags, so its rows keep their order."""
    flag, fitted = delayed(partial(_flag, question, roles)), _delayed_fit(frame, roles, call)
    meta = frame._meta.assign(**{name: np.empty(0) for name in SCORES})
    parts = [flag(fitted, partition) for partition in frame.to_delayed()]
    return dd.from_delayed(parts, meta=meta, verify_meta=False)
