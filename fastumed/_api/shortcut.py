"""One short NumPy stream, whose fit would cost less than setting up the general path."""

from functools import lru_cache
from typing import Any

from fastumed._inputs.labels import Labels
from fastumed._kernels.counting.source import Refused, Source
from fastumed._results.call import Call
from fastumed._results.fit import Fit
from fastumed._results.placement import ONE_STREAM
from fastumed._streams.base import BLOCK_VALUES, Grid
from fastumed._util.types import Array

_SCALAR, _PLAIN = Grid(()), Labels()
_named_call = lru_cache(maxsize=32, typed=True)(Call)


def fit_short_stream(
    x: Array, family: Any, method: Any, nan_policy: Any, workers: Any
) -> Fit | None:
    """None for anything out of the ordinary, which the general path then meets."""
    if len(x) > BLOCK_VALUES:
        return None
    try:
        make = _named_call if isinstance(family, str) else Call
        estimator = make(nan_policy, workers, False, family, method).estimator
        solution = estimator.solve_one(Source(x, None, False, 0, nan_policy), len(x))
    except (Refused, TypeError):
        return None
    if solution is None:
        return None
    return Fit(solution, estimator, workers, _SCALAR, _PLAIN, ONE_STREAM)
