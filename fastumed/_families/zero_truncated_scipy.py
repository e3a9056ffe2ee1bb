"""The zero-truncated Poisson as a SciPy distribution, which SciPy lacks."""

from typing import Any

import numpy as np
from scipy import stats

from fastumed._families.compiled import CompiledModel
from fastumed._util.types import Floats


class _Kernel(CompiledModel):
    """The kernel's probabilities, which the distribution below hands to SciPy."""

    kernel = "zero-truncated"

    def frozen(self, theta: Floats, parameter: Floats) -> Any:
        return zero_truncated_poisson(theta)


_MODEL = _Kernel()


class _ZeroTruncatedPoisson(stats.rv_discrete):  # type: ignore[misc]
    """The distribution, with `mu` as the rate before truncation."""

    def _argcheck(self, mu: Floats) -> Any:
        return mu >= 0

    def _pmf(self, k: Floats, mu: Floats) -> Floats:
        return _MODEL.mass(k, mu, 0).at

    def _cdf(self, k: Floats, mu: Floats) -> Floats:
        return _MODEL.mass(np.floor(k) + 1, mu, 0).below

    def _sf(self, k: Floats, mu: Floats) -> Floats:
        return _MODEL.mass(np.floor(k), mu, 0).above

    def _ppf(self, q: Floats, mu: Floats) -> Floats:
        return _MODEL.quantile(q, mu, 0)

    def _isf(self, q: Floats, mu: Floats) -> Floats:
        return _MODEL.quantile(q, mu, 0, upper=True)

    def _stats(self, mu: Floats) -> tuple[Floats, Floats, None, None]:
        mean = mu + _MODEL.mass(1, mu, 0).at
        return mean, mean * _MODEL.mass(1, mu, 0).above, None, None


zero_truncated_poisson = _ZeroTruncatedPoisson(a=1, name="zero_truncated_poisson")
