"""Families whose model is in the kernels."""

from functools import lru_cache
from typing import Any

import numpy as np

from fastumed._families.base import Family, Mass, Seen
from fastumed._kernels.models import load_special_functions, masses, quantiles
from fastumed._kernels.solver import TABLE_LIMIT, Inverse, solutions
from fastumed._typing import Cells, Floats


def _flattened(*arguments: Any) -> tuple[tuple[int, ...], list[Floats]]:
    load_special_functions()
    arrays = np.broadcast_arrays(*(np.asarray(argument, np.float64) for argument in arguments))
    return arrays[0].shape, [np.broadcast_to(a, a.shape).reshape(-1) for a in arrays]


@lru_cache(maxsize=64)
def _latest_inverse(model: str, parameter: float) -> list[Inverse]:
    """A slot, which takes a larger table when one is needed."""
    if model != "poisson":
        load_special_functions()
    return [Inverse(model, parameter, 2)]


class CompiledFamily(Family):
    _model: str

    def _masses(self, k: Any, theta: Any, parameter: Any) -> Floats:
        shape, arrays = _flattened(k, theta, parameter)
        return masses(self._model, *arrays).T.reshape(5, *shape)

    def _mass(self, k: Any, theta: Any, parameter: Any) -> Mass:
        return Mass(*self._masses(k, theta, parameter)[:3])

    def _slope(self, k: Any, offset: Any, theta: Any, parameter: Any) -> Floats:
        below, upto = self._masses(k, theta, parameter)[3:]
        return (0.5 - offset) * below + (0.5 + offset) * upto

    def _quantile(self, level: Any, theta: Any, parameter: Any, upper: bool = False) -> Floats:
        shape, arrays = _flattened(level, theta, parameter)
        return quantiles(self._model, upper, *arrays).reshape(shape)

    def _solve(self, k: Any, offset: Any, parameter: Any) -> Floats:
        shape, arrays = _flattened(k, offset, parameter)
        return solutions(self._model, *arrays)[0].reshape(shape)

    def _lowest(self, theta: Any) -> Any:
        return 0.0

    def _invert_quickly(self, cells: Cells, out: Floats, seen: Seen | None = None) -> int:
        if self._parameter.ndim:
            return super()._invert_quickly(cells, out)
        parameter = float(self._parameter)
        slot = _latest_inverse(self._model, parameter)
        inverse = slot[0]
        left, needed = (
            inverse.invert_remembering(cells, out, *seen) if seen else inverse.invert(cells, out)
        )
        if needed > inverse.limit:
            limit = min(max(needed, 2 * inverse.limit), TABLE_LIMIT)
            slot[0] = inverse = Inverse(self._model, parameter, limit)
            left, _ = inverse.invert(cells, out)
        return left
