"""A family's parameter, matched with the streams."""

import contextlib
from typing import Any

import numpy as np

from fastumed._families.base import Family
from fastumed._inputs import adapt
from fastumed._inputs.exposure import as_reals, check_exposure
from fastumed._inputs.labels import Labels, XarrayLabels
from fastumed._inputs.matching import contradicts
from fastumed._results.placement import ByKey, Placement
from fastumed._streams.base import Grid
from fastumed._util.types import Floats


def stream_parameter(family: Family, grid: Grid, labels: Labels, placement: Placement) -> Floats:
    """One number, or a flat array with one for each stream."""
    if family._labelled is not None:
        _check_labels(family._parameter_name, adapt(family._labelled).labels, labels, placement)
    if not family._parameter.ndim:
        return family._parameter
    shaped = _broadcast(family._parameter_name, family._parameter, grid, placement)
    if family._parameter_name == "trials":
        placement.check_trials(shaped)
    return grid.flatten(shaped)


def stream_exposure(
    exposure: Any, grid: Grid, labels: Labels, placement: Placement, trials: bool
) -> tuple[Labels | None, Floats]:
    """A flat exposure for each stream; or if there is just one, any number and their labels."""
    given = adapt(exposure)
    values = np.asarray(as_reals(given.counts()), np.float64)
    check_exposure(values, "omit", trials, given.labels.describe)
    if not grid.shape:
        return given.labels, values
    _check_labels("exposure", given.labels, labels, placement)
    return None, grid.flatten(_broadcast("exposure", values, grid, placement))


def _broadcast(name: str, values: Floats, grid: Grid, placement: Placement) -> Floats:
    # The last is for a polars result, which is a table of one row.
    for shape in grid.shape, placement.shape(grid), (1, *grid.shape) if grid.shape else ():
        with contextlib.suppress(ValueError):
            return np.broadcast_to(values, shape).reshape(grid.shape)
    raise ValueError(
        f"{name} has shape {values.shape}, which does not broadcast to the streams' shape "
        f"{grid.shape}"
    )


def _check_labels(name: str, given: Labels, labels: Labels, placement: Placement) -> None:
    """A parameter is matched to streams by position, so its labels must say the same."""
    indexes = (placement.keys,) if isinstance(placement, ByKey) else labels.indexes
    differs = any(
        contradicts(ours, theirs)
        for ours, theirs in zip(indexes[::-1], given.indexes[::-1], strict=False)
    )
    if isinstance(labels, XarrayLabels) and isinstance(given, XarrayLabels) and given.dims:
        differs |= labels.dims[-len(given.dims) :] != given.dims
    if differs:
        raise ValueError(
            f"{name} is not labelled as the streams are, in the same order; "
            "reorder it, or pass a plain array"
        )
