"""A family's parameter, matched with the streams."""

import numpy as np

from fastumed._families.base import Family
from fastumed._inputs import adapt
from fastumed._inputs.labels import Labels, XarrayLabels
from fastumed._inputs.matching import contradicts
from fastumed._results.placement import ByKey, Placement
from fastumed._streams.base import Grid
from fastumed._util.types import Floats


def stream_parameter(family: Family, grid: Grid, labels: Labels, placement: Placement) -> Floats:
    """One number, or a flat array with one for each stream."""
    _check_labels(family, labels, placement)
    parameter = family._parameter
    if not parameter.ndim:
        return parameter
    # The last is for a polars result, which is a table of one row.
    for shape in grid.shape, placement.shape(grid), (1, *grid.shape) if grid.shape else ():
        try:
            shaped = np.broadcast_to(parameter, shape).reshape(grid.shape)
        except ValueError:
            continue
        if family._parameter_name == "trials":
            placement.check_trials(shaped)
        return grid.flatten(shaped)
    raise ValueError(
        f"{family._parameter_name} has shape {parameter.shape}, which does not broadcast to "
        f"the streams' shape {grid.shape}"
    )


def _check_labels(family: Family, labels: Labels, placement: Placement) -> None:
    """A parameter is matched to streams by position, so its labels must say the same."""
    if family._labelled is None:
        return
    given = adapt(family._labelled).labels
    indexes = (placement.keys,) if isinstance(placement, ByKey) else labels.indexes
    differs = any(
        contradicts(ours, theirs)
        for ours, theirs in zip(indexes[::-1], given.indexes[::-1], strict=False)
    )
    if isinstance(labels, XarrayLabels) and isinstance(given, XarrayLabels) and given.dims:
        differs |= labels.dims[-len(given.dims) :] != given.dims
    if differs:
        raise ValueError(
            f"{family._parameter_name} is not labelled as the streams are, in the same order; "
            "reorder it, or pass a plain array"
        )
