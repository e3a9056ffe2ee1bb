from typing import Any

import numpy as np

from fastumed._families.compiled import CompiledFamily
from fastumed._families.laws import CompiledLaws, Laws
from fastumed._util.types import Floats


class ZeroTruncatedPoisson(CompiledFamily):
    """Poisson counts of which the zeros go unseen; ``"zero-truncated-poisson"``.

    Theta is the rate before truncation. A stream of ones gives 0, and one whose
    umed is under 1 gives NaN.

    Examples
    --------
    >>> print(f"{fu.fit([1, 1, 2, 2, 3, 70], fu.ZeroTruncatedPoisson()).estimate:.4f}")
    1.8701
    """

    _model = "zero-truncated"
    _events_at_zero = 0.5

    def _lowest(self, theta: Any) -> Any:
        return 1.0

    def _information(self, theta: Floats, parameter: Floats) -> Floats:
        two_or_more = self._mass(1, theta, parameter).above
        return np.where(theta == 0, np.inf, two_or_more / -np.expm1(-theta) / theta)

    def _mean(self, theta: Floats, parameter: Floats) -> Floats:
        return theta + self._mass(1, theta, parameter).at

    def _predictive(self, theta: Floats, parameter: Floats, size: Floats, freedom: Any) -> Laws:
        size = size * np.where(theta > 0, self._mass(1, theta, 0).above, 0.5)
        size /= np.where(theta > 0, -np.expm1(-theta), 1)
        return CompiledLaws("truncated-nbinom", theta + 0.5 / size, 1 / (size * theta + 0.5))

    def _moments(self, theta: Floats, parameter: Floats) -> tuple[Floats, Floats, Any]:
        return theta, theta, 1.0

    def _frozen(self, theta: Floats, parameter: Floats) -> Any:
        from fastumed._families.zero_truncated_scipy import zero_truncated_poisson

        return zero_truncated_poisson(theta)
