"""Models that are computed in the kernels."""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import numpy as np

from fastumed._families.distributions import CompiledDistributions, Distributions
from fastumed._families.model import Mass, Model
from fastumed._kernels.models.inverse import TABLE_LIMIT, Inverse, Memo
from fastumed._kernels.models.models import masses, quantiles
from fastumed._kernels.models.solver import solutions
from fastumed._kernels.models.tails import load_special_functions
from fastumed._util.threads import spans
from fastumed._util.types import Cells, Floats, Packed

_AT_ONCE = 4096  # arguments, each of which may take a search


def broadcast(kernel: Callable[..., Floats], *arguments: Any) -> Floats:
    """Return a kernel's rows for broadcast arguments, in blocks so that Ctrl-C is heard."""
    load_special_functions()
    arrays = [np.asarray(argument, np.float64) for argument in arguments]
    shape = np.broadcast(*arrays).shape
    flat = [(a if a.shape == shape else np.broadcast_to(a, shape)).reshape(-1) for a in arrays]
    blocks = [
        kernel(*(array[start:stop] for array in flat))
        for start, stop in spans(len(flat[0]), _AT_ONCE) or [(0, 0)]
    ]
    rows = blocks[0] if len(blocks) == 1 else np.concatenate(blocks)
    return rows.T.reshape(rows.shape[1:] + shape)


@lru_cache(maxsize=64)
def _latest_inverse(model: str, parameter: float) -> list[Inverse]:
    """Return a slot, which takes a larger table when one is needed."""
    if model != "poisson":
        load_special_functions()
    return [Inverse(model, parameter, 2)]


class CompiledModel(Model):
    """A model whose probabilities come from the kernel of that name."""

    kernel: str

    def masses(self, k: Any, theta: Any, parameter: Any) -> Floats:
        return broadcast(partial(masses, self.kernel), k, theta, parameter)

    def mass(self, k: Any, theta: Any, parameter: Any) -> Mass:
        return Mass(*self.masses(k, theta, parameter)[:3])

    def slope(self, k: Any, offset: Any, theta: Any, parameter: Any) -> Floats:
        below, upto = self.masses(k, theta, parameter)[3:]
        return (0.5 - offset) * below + (0.5 + offset) * upto

    def quantile(self, level: Any, theta: Any, parameter: Any, upper: bool = False) -> Floats:
        return broadcast(partial(quantiles, self.kernel, upper), level, theta, parameter)

    def solve(self, k: Any, offset: Any, parameter: Any) -> Floats:
        return broadcast(lambda *flat: solutions(self.kernel, *flat)[0], k, offset, parameter)

    def distributions(self, theta: Floats, parameter: Floats) -> Distributions:
        return CompiledDistributions(self.kernel, theta, parameter)

    def lowest(self, theta: Any) -> Any:
        return 0.0

    def invert(
        self, cells: Cells | Packed, parameter: Floats, out: Floats, memo: Memo | None = None
    ) -> int:
        """Invert by the polynomials, whose table grows until it has every cell that is met."""
        if parameter.ndim:
            return super().invert(cells, parameter, out)
        slot = _latest_inverse(self.kernel, float(parameter))
        inverse = slot[0]
        while True:
            if isinstance(cells, tuple):
                left, needed = inverse.invert_packed(*cells, out, memo)
            else:
                left, needed = inverse.invert(cells, out)
            if needed <= inverse.limit:
                return left
            limit = min(max(needed, 2 * inverse.limit), TABLE_LIMIT)
            slot[0] = inverse = Inverse(self.kernel, float(parameter), limit)
