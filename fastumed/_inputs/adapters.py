"""One adapter for each kind of container. None imports a library the caller has not."""

from typing import Any

import numpy as np

from fastumed._inputs.base import ArrayInput, Input, as_counts
from fastumed._inputs.columns import is_column
from fastumed._inputs.events import EventCounts, events_input, matched_events
from fastumed._inputs.labels import Labels, XarrayLabels
from fastumed._inputs.lazy import LazyInput
from fastumed._inputs.sparse import SparseInput, is_sparse
from fastumed._inputs.tables import ColumnInput, is_table, table_input
from fastumed._util.libraries import is_instance

_PLAIN = Labels()


def adapt(x: Any, exposure: Any = None) -> Input:
    """`EventCounts` are first given the keys and times of an exposure that is `EventCounts` too."""
    if isinstance(x, np.ndarray | list | tuple):
        return ArrayInput(as_counts(x), _PLAIN)
    if isinstance(x, EventCounts):
        return events_input(matched_events(x, exposure) if isinstance(exposure, EventCounts) else x)
    if is_column(x):
        return ColumnInput(x)
    if is_table(x):
        return table_input(x)
    if is_sparse(x):
        return SparseInput(x)
    if is_instance(x, "dask.dataframe", "DataFrame", "Series"):
        raise TypeError("use fit_frame on a Dask DataFrame, or pass x.to_dask_array(lengths=True)")
    if is_instance(x, "polars", "LazyFrame"):
        raise TypeError("a LazyFrame holds no values yet; pass x.collect(), or use fit_frame")
    if is_instance(x, "duckdb", "DuckDBPyRelation"):
        raise TypeError(
            "a DuckDB relation holds no values yet; pass x.df(), use fit_frame for a long table, "
            "or count_events for a log"
        )
    if is_instance(x, "xarray", "Dataset"):
        raise TypeError("pass one variable of the Dataset, or x.to_dataarray()")
    labels = _PLAIN
    if is_instance(x, "xarray", "DataArray"):
        labels, x = XarrayLabels(x.dims, x.coords.to_dataset()), x.data
    if is_instance(x, "dask.array", "Array"):
        return LazyInput(x, labels)
    return ArrayInput(as_counts(x), labels)
