"""Families whose model is in the kernels."""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import numpy as np

from fastumed._families.base import Family, Mass
from fastumed._families.laws import CompiledLaws, Laws
from fastumed._kernels.models.inverse import TABLE_LIMIT, Inverse, Memo
from fastumed._kernels.models.models import masses, quantiles
from fastumed._kernels.models.solver import solutions
from fastumed._kernels.models.tails import load_special_functions
from fastumed._util.threads import spans
from fastumed._util.types import Cells, Floats, Packed


def broadcast(kernel: Callable[..., Floats], *arguments: Any) -> Floats:
    """A kernel's rows for broadcast arguments, in blocks so that Ctrl-C is heard."""
    load_special_functions()
    arrays = np.broadcast_arrays(*(np.asarray(argument, np.float64) for argument in arguments))
    flat = [np.broadcast_to(array, array.shape).reshape(-1) for array in arrays]
    blocks = [
        kernel(*(array[start:stop] for array in flat))
        for start, stop in spans(len(flat[0]), 4096) or [(0, 0)]
    ]
    rows = blocks[0] if len(blocks) == 1 else np.concatenate(blocks)
    return rows.T.reshape(rows.shape[1:] + arrays[0].shape)


@lru_cache(maxsize=64)
def _latest_inverse(model: str, parameter: float) -> list[Inverse]:
    """A slot, which takes a larger table when one is needed."""
    if model != "poisson":
        load_special_functions()
    return [Inverse(model, parameter, 2)]


class CompiledFamily(Family):
    _model: str

    def _masses(self, k: Any, theta: Any, parameter: Any) -> Floats:
        return broadcast(partial(masses, self._model), k, theta, parameter)

    def _mass(self, k: Any, theta: Any, parameter: Any) -> Mass:
        return Mass(*self._masses(k, theta, parameter)[:3])

    def _slope(self, k: Any, offset: Any, theta: Any, parameter: Any) -> Floats:
        below, upto = self._masses(k, theta, parameter)[3:]
        return (0.5 - offset) * below + (0.5 + offset) * upto

    def _quantile(self, level: Any, theta: Any, parameter: Any, upper: bool = False) -> Floats:
        return broadcast(partial(quantiles, self._model, upper), level, theta, parameter)

    def _solve(self, k: Any, offset: Any, parameter: Any) -> Floats:
        return broadcast(lambda *flat: solutions(self._model, *flat)[0], k, offset, parameter)

    def _laws(self, theta: Floats, parameter: Floats) -> Laws:
        return CompiledLaws(self._model, theta, parameter)

    def _lowest(self, theta: Any) -> Any:
        return 0.0

    def _invert_quickly(self, cells: Cells | Packed, out: Floats, memo: Memo | None = None) -> int:
        if self._parameter.ndim:
            return super()._invert_quickly(cells, out)
        parameter = float(self._parameter)
        slot = _latest_inverse(self._model, parameter)
        inverse = slot[0]
        while True:
            if isinstance(cells, tuple):
                left, needed = inverse.invert_packed(*cells, out, memo)
            else:
                left, needed = inverse.invert(cells, out)
            if needed <= inverse.limit:
                return left
            limit = min(max(needed, 2 * inverse.limit), TABLE_LIMIT)
            slot[0] = inverse = Inverse(self._model, parameter, limit)
