"""Task graphs over Dask DataFrames."""

from functools import partial
from typing import Any, NamedTuple

import dask.dataframe as dd
import narwhals.stable.v2 as nw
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
from fastumed._inputs.groups import group_table, key_rows, table_codes
from fastumed._inputs.keys import ranks
from fastumed._inputs.labels import Labels
from fastumed._results.fit import Fit
from fastumed._results.lazy_fit import solve_block
from fastumed._results.running import Call, with_fits
from fastumed._results.tables import column_names
from fastumed._scoring.alignment import EndToEnd
from fastumed._streams.base import Grid, Layout
from fastumed._streams.shards import Shards
from fastumed._util.threads import Runner
from fastumed._util.types import Integers

_ROW = "__fastumed_row"


class _Partial(NamedTuple):
    """The tallies of some partitions."""

    keys: Any  # a pandas table, sorted
    shards: Shards


def _tally(column: str, keys: list[Any], nan_policy: str, partition: Any) -> _Partial:
    runner = Runner(1)
    layout, key_table = group_table(nw.from_native(partition), column, keys, nan_policy, runner)
    return _Partial(key_table.to_native(), Shards.of(layout, runner))


def _merge(keys: list[Any], parts: list[_Partial]) -> _Partial:
    # Unlike pandas', Dask's concat unites categoricals whose categories differ.
    table = nw.from_native(dd.dispatch.concat([part.keys for part in parts], ignore_index=True))
    _, rows, streams = np.unique(
        ranks(table_codes(table, keys)), return_index=True, return_inverse=True
    )
    total = Shards((len(rows),))
    first = 0
    for part in parts:
        places = streams[first : first + part.shards.size]
        total = total.merged(part.shards.moved(places, len(rows)), Runner(1))
        first += part.shards.size
    return _Partial(key_rows(table, keys, rows).to_native(), total)


def _finish(call: Call, confidence_level: float | None, total: _Partial) -> Any:
    key_table = nw.from_native(total.keys)
    return call.fit_keys(total.shards, key_table, confidence_level).to_native()


class _Streams(NamedTuple):
    """The streams of one partition, after all the rows of each key have been brought together."""

    layout: Layout
    places: Integers  # among all the keys


def _numbered(partition: Any, partition_info: Any = None) -> Any:
    first = (partition_info or {"number": 0})["number"] << 40
    return partition.assign(**{_ROW: first + np.arange(len(partition))})


def _distinct_keys(keys: list[Any], parts: list[Any]) -> Any:
    table = nw.from_native(dd.dispatch.concat([part[keys] for part in parts], ignore_index=True))
    order, rows = np.unique(ranks(table_codes(table, keys)), return_index=True)
    return key_rows(table, keys, rows[order >= 0]).to_native()


def _streams(call: Call, column: str, keys: list[Any], all_keys: Any, partition: Any) -> _Streams:
    # The order of a sum decides its last digits, and a shuffle keeps none.
    layout, own = call.group_rows(nw.from_native(partition.sort_values(_ROW)), column, keys)
    both = nw.from_native(dd.dispatch.concat([all_keys, own.to_native()], ignore_index=True))
    order, size = ranks(table_codes(both, keys)), len(all_keys)
    sorter = np.argsort(order[:size])
    return _Streams(layout, sorter[np.searchsorted(order[:size], order[size:], sorter=sorter)])


def _evidence(estimator: Any, read: Any, all_keys: Any, partition: Any) -> Evidence:
    (layout, places), sampled = read(all_keys, partition), sampled_streams([len(all_keys)])
    numbers = np.flatnonzero(np.isin(places, sampled))
    return estimator.evidence(layout, places[numbers], numbers, len(sampled), Runner(1))


def _solve(
    call: Call, read: Any, all_keys: Any, shared: Any, partition: Any
) -> tuple[Integers, Solution]:
    layout, places = read(all_keys, partition)
    parameter = call.parameter_of_keys(nw.from_native(all_keys))
    own = parameter[places] if parameter.ndim else parameter
    return places, solve_block(call.estimator, own, layout, shared)


def _assemble(call: Call, level: float | None, all_keys: Any, parts: list[Any]) -> Any:
    places, solutions = zip(*parts, strict=True)
    solution = Solution.joined(solutions, places, len(all_keys))
    solution.unanswered.warn(len(all_keys))
    result: Fit[Any] = Fit(solution, call.setting(Grid((len(all_keys),)), Labels(), EndToEnd()))
    return with_fits(nw.from_native(all_keys), result, level).to_native()


def _fit_shuffled(frame: Any, column: str, keys: list[Any], call: Call, level: float | None) -> Any:
    """Values with exposure cannot be tallied, so each key's rows are sent to one partition."""
    distinct = partial(_distinct_keys, keys)
    own_keys = [delayed(distinct)([part]) for part in frame[keys].to_delayed()]
    all_keys, read = merge_in_tree(distinct, own_keys), partial(_streams, call, column, keys)
    numbered = frame.map_partitions(_numbered, meta=_numbered(frame._meta))
    partitions, shared = numbered.shuffle(on=keys, ignore_index=True).to_delayed(), None
    if isinstance(call.estimator, AcrossStreamsEstimator):
        evidence = delayed(partial(_evidence, call.estimator, read))
        shared = delayed(share_dispersion)([evidence(all_keys, part) for part in partitions])
    parts = [delayed(partial(_solve, call, read))(all_keys, shared, part) for part in partitions]
    return delayed(partial(_assemble, call, level))(all_keys, parts)


def fit_partitions(
    frame: Any,
    column: str,
    keys: list[Any],
    exposure: str | None,
    call: Call,
    confidence_level: float | None,
) -> Any:
    frame = frame[list(dict.fromkeys([*keys, column, column if exposure is None else exposure]))]
    if exposure is None:
        tally = delayed(partial(_tally, column, keys, call.nan_policy))
        partitions = frame.optimize().to_delayed(optimize_graph=False)
        total = merge_in_tree(partial(_merge, keys), list(map(tally, partitions)))
        result = delayed(partial(_finish, call, confidence_level))(total)
    else:
        result = _fit_shuffled(frame, column, keys, call, confidence_level)
    meta = frame._meta[keys].reset_index(drop=True)
    for name in column_names(call.estimator, confidence_level):
        meta[name] = np.empty(0, np.int64 if name == "n" else float)
    return dd.from_delayed([result], meta=meta, verify_meta=False)
