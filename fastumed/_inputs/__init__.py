"""One adapter for each kind of container. None imports a library the caller has not."""

from typing import Any

import numpy as np

from fastumed._inputs.arrays import as_counts
from fastumed._inputs.base import ArrayInput, Input
from fastumed._inputs.columns import is_column, is_instance
from fastumed._inputs.events import EventCounts
from fastumed._inputs.labels import Labels, XarrayLabels
from fastumed._inputs.lazy import LazyInput
from fastumed._inputs.sparse import SparseInput, is_sparse
from fastumed._inputs.tables import ColumnInput, is_table, table_input

_PLAIN = Labels()


def adapt(x: Any) -> Input:
    if isinstance(x, np.ndarray | list | tuple):
        return ArrayInput(as_counts(x), _PLAIN)
    if isinstance(x, EventCounts):
        return x._input()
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
    if is_instance(x, "xarray", "Dataset"):
        raise TypeError("pass one variable of the Dataset, or x.to_dataarray()")
    labels = _PLAIN
    if is_instance(x, "xarray", "DataArray"):
        labels, x = XarrayLabels(x.dims, x.coords.to_dataset()), x.data
    if is_instance(x, "dask.array", "Array"):
        return LazyInput(x, labels)
    return ArrayInput(as_counts(x), labels)
