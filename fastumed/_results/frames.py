"""The fit of a long table, as a table."""

from functools import partial
from typing import Any

import numpy as np

from fastumed._inputs.groups import group_table
from fastumed._inputs.labels import Labels
from fastumed._results.call import Call
from fastumed._results.placement import ByKey, EndToEnd, Placement
from fastumed._streams.base import Layout


def fit_columns(
    table: Any,
    column: str,
    keys: list[Any],
    exposure: str | None,
    call: Call,
    confidence_level: float | None,
) -> Any:
    """Of a narwhals table in memory."""
    expose = None
    if exposure is not None:
        expose = partial(call.exposure, given=table.get_column(exposure).to_native())
    layout, key_table = group_table(table, column, keys, call.nan_policy, call.runner, expose)
    return fit_table(layout, key_table, call, confidence_level)


def fit_table(layout: Layout, key_table: Any, call: Call, confidence_level: float | None) -> Any:
    import narwhals as nw

    placement: Placement = EndToEnd()
    if call.estimator.family._labelled is not None:  # its labels must agree with the keys
        keys = [row if len(row) > 1 else row[0] for row in key_table.rows()]
        placement = ByKey(np.fromiter(keys, object, len(keys)), "key")
    columns = call.fit(layout, Labels(), placement)._columns(confidence_level)
    backend = key_table.implementation
    return key_table.with_columns(
        nw.new_series(name, np.asarray(values), backend=backend) for name, values in columns.items()
    )
