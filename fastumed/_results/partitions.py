"""Task graphs over Dask DataFrames."""

from functools import partial
from typing import Any, NamedTuple

import dask.dataframe as dd
import narwhals.stable.v2 as nw
import numpy as np
from dask import delayed

from fastumed._dask.graphs import merge_in_tree
from fastumed._inputs.groups import group_table, key_rows, table_codes
from fastumed._inputs.keys import ranks
from fastumed._results.running import Call
from fastumed._results.tables import column_names
from fastumed._streams.shards import Shards
from fastumed._util.threads import Runner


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


def _fit_whole(call: Call, arguments: tuple[Any, ...], partition: Any) -> Any:
    return call.fit_rows(nw.from_native(partition), *arguments).to_native()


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
    else:  # such values cannot be tallied
        [whole] = frame.repartition(npartitions=1).to_delayed()
        result = delayed(partial(_fit_whole, call, (column, keys, confidence_level)))(whole)
    meta = frame._meta[keys].reset_index(drop=True)
    for name in column_names(call.estimator, confidence_level):
        meta[name] = np.empty(0, np.int64 if name == "n" else float)
    return dd.from_delayed([result], meta=meta, verify_meta=False)
