"""What the plots read from a fit, besides its public members."""

from typing import Any

import numpy as np

from fastumed._families.model import Model
from fastumed._inputs.adapters import adapt
from fastumed._inputs.exposure import Exposure
from fastumed._results.fit import Fit
from fastumed._results.record import FitContext
from fastumed._scoring.alignment import Request
from fastumed._scoring.scorer import Question
from fastumed._util.types import Floats


def context_of(result: Fit[Any]) -> FitContext:
    return result._context


def band_of(result: Fit[Any], x: Any, exposure: Any, question: Question) -> Floats:
    """Return rows of (expected, low, high), for the values of one flat stream."""
    exposures, positions = exposures_of(result, x, exposure), np.arange(adapt(x, exposure).shape[0])
    if result._alignment.axis is None:
        return result._scorer(question).band(np.zeros_like(positions), exposures)
    streams = result._align(Request(x, exposure)).streams_at([positions])
    return result._scorer(question).band(streams, exposures)


def exposures_of(result: Fit[Any], x: Any, exposure: Any) -> Floats | None:
    """Return an exposure for each value of a flat stream."""
    data = adapt(x, exposure)
    if (given := result._new_exposure(exposure, data, (0,))) is None:
        return None
    array = Exposure(given, data, (0,), "omit", result._estimator.model.counts_trials).array
    return np.broadcast_to(array, data.shape).astype(np.float64)


def first_model_of(result: Fit[Any]) -> tuple[Model, Floats, Floats]:
    """Return the model, with theta and the parameter of the first stream."""
    theta, parameter, *_ = result._solution.solve(slice(0, 1))
    return result._estimator.model, theta, parameter
