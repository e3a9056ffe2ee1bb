"""One adapter for each kind of container. None imports a library the caller has not."""

from typing import Any

import numpy as np

from fastumed._inputs.base import ArrayInput, Input, as_counts
from fastumed._inputs.events import EventCounts, events_input, matched_events
from fastumed._inputs.labels import Labels, XarrayLabels
from fastumed._inputs.lazy import LazyInput
from fastumed._inputs.libraries.engines import refuse_lazy
from fastumed._inputs.sparse import SparseInput, is_sparse
from fastumed._inputs.tables import ColumnInput, table_input
from fastumed._util.libraries import is_instance, library_of, library_of_table
from fastumed._util.threads import Runner

_PLAIN = Labels()


def adapt(x: Any, exposure: Any = None, runner: Runner | None = None) -> Input:
    """Return any container as counts. Events take the labels of an exposure that is events too."""
    if isinstance(x, np.ndarray | list | tuple):
        return ArrayInput(as_counts(x), _PLAIN)
    if isinstance(x, EventCounts):
        return events_input(matched_events(x, exposure) if isinstance(exposure, EventCounts) else x)
    if library_of(x):
        return ColumnInput(x)
    if library_of_table(x):
        return table_input(x)
    if is_sparse(x):
        return SparseInput(x, runner)
    refuse_lazy(x)
    if is_instance(x, "anndata", "AnnData"):
        raise TypeError("pass the matrix of counts of the AnnData, such as x.X or one of x.layers")
    if is_instance(x, "xarray", "Dataset"):
        raise TypeError("pass one variable of the Dataset, or x.to_dataarray()")
    labels = _PLAIN
    if is_instance(x, "xarray", "DataArray"):
        labels, x = XarrayLabels(x.dims, x.coords.to_dataset()), x.data
    if is_instance(x, "dask.array", "Array"):
        return LazyInput(x, labels)
    return ArrayInput(as_counts(x), labels)
