"""Arguments that give a number for each stream: a family's parameter, or a new value's exposure."""

import contextlib
from typing import Any

import numpy as np

from fastumed._families.model import Model
from fastumed._inputs.adapters import adapt
from fastumed._inputs.exposure import as_reals, check_exposure
from fastumed._inputs.labels import Labels, XarrayLabels
from fastumed._inputs.matching import contradicts
from fastumed._scoring.alignment import Alignment, ByKey
from fastumed._streams.base import Grid
from fastumed._util.types import Floats


def stream_parameter(model: Model, grid: Grid, labels: Labels, alignment: Alignment) -> Floats:
    """One number, or a flat array with one for each stream."""
    if model.labelled is not None:
        _check_labels(model.parameter_name, adapt(model.labelled).labels, labels, alignment)
    if not model.parameter.ndim:
        return model.parameter
    shaped = _broadcast(model.parameter_name, model.parameter, grid, alignment)
    if model.parameter_name == "trials":
        alignment.check_trials(shaped)
    return grid.flatten(shaped)


def stream_exposure(
    exposure: Any, grid: Grid, labels: Labels, alignment: Alignment, trials: bool
) -> tuple[Labels | None, Floats]:
    """A flat exposure for each stream; or if there is just one, any number and their labels."""
    given = adapt(exposure)
    values = np.asarray(as_reals(given.counts()), np.float64)
    check_exposure(values, "omit", trials, given.labels.describe)
    if not grid.shape:
        return given.labels, values
    axis = alignment.axis
    if axis is not None and values.shape == (grid.shape[axis],):  # along time, as when fitting
        if contradicts(labels.index(axis), given.labels.index(0)):
            raise ValueError("exposure is not labelled as the fit's times are; pass a plain array")
        values = values.reshape(-1, *[1] * (len(grid.shape) - axis - 1))
    else:
        _check_labels("exposure", given.labels, labels, alignment)
    return None, grid.flatten(_broadcast("exposure", values, grid, alignment))


def _broadcast(name: str, values: Floats, grid: Grid, alignment: Alignment) -> Floats:
    """A value for each stream, from an array shaped like the streams or like a result."""
    # The last is for a polars result, which is a table of one row.
    for shape in grid.shape, alignment.shape(grid), (1, *grid.shape) if grid.shape else ():
        with contextlib.suppress(ValueError):
            return np.broadcast_to(values, shape).reshape(grid.shape)
    remedy = (
        "For trials that differ from value to value, use family='binomial' with exposure=trials."
    )
    raise ValueError(
        f"{name} has shape {values.shape}, which does not broadcast to the streams' shape "
        f"{grid.shape}. "
        + (remedy if name == "trials" else "Pass one number, or one for each stream.")
    )


def _check_labels(name: str, given: Labels, labels: Labels, alignment: Alignment) -> None:
    """A parameter is matched to streams by position, so its labels must say the same."""
    indexes = (alignment.keys,) if isinstance(alignment, ByKey) else labels.indexes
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
