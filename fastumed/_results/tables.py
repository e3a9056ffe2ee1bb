"""Tables of results, in the library that the caller uses."""

from typing import Any

import numpy as np

from fastumed._estimators.base import Estimator
from fastumed._inputs.labels import Labels


def column_names(estimator: Estimator, confidence_level: float | None) -> list[str]:
    model = estimator.model
    names = ["estimate", "stderr", "umed", "n", *([model.parameter_name] if model.unknown else [])]
    return names if confidence_level is None else [*names, "low", "high"]


def stream_indexes(labels: Labels, shape: tuple[int, ...]) -> list[tuple[Any, Any]]:
    """Return a name, which may be None, and the labels or positions along each axis."""
    return [
        (labels.name(at), np.arange(n) if labels.index(at) is None else labels.table_index(at))
        for at, n in enumerate(shape)
    ]
