"""The zero-truncated Poisson family."""

from typing import Any

import numpy as np

from fastumed._families.compiled import CompiledModel
from fastumed._families.distributions import CompiledDistributions, Distributions
from fastumed._families.family import Family
from fastumed._util.types import Floats


class ZeroTruncatedModel(CompiledModel):
    """The mathematics of `ZeroTruncatedPoisson`."""

    kernel, events_at_zero = "zero-truncated", 0.5

    def lowest(self, theta: Any) -> Any:
        return 1.0

    def information(self, theta: Floats, parameter: Floats) -> Floats:
        two_or_more = self.mass(1, theta, parameter).above
        return np.where(theta == 0, np.inf, two_or_more / -np.expm1(-theta) / theta)

    def mean(self, theta: Floats, parameter: Floats) -> Floats:
        return theta + self.mass(1, theta, parameter).at

    def predictive(self, theta: Floats, parameter: Floats, size: Floats, dof: Any) -> Distributions:
        size = size * np.where(theta > 0, self.mass(1, theta, 0).above, 0.5)
        size /= np.where(theta > 0, -np.expm1(-theta), 1)
        return CompiledDistributions(
            "truncated-nbinom", theta + 0.5 / size, 1 / (size * theta + 0.5)
        )

    def moments(self, theta: Floats, parameter: Floats) -> tuple[Floats, Floats, Any]:
        return theta, theta, 1.0

    def frozen(self, theta: Floats, parameter: Floats) -> Any:
        from fastumed._families.zero_truncated_scipy import zero_truncated_poisson

        return zero_truncated_poisson(theta)


class ZeroTruncatedPoisson(Family):
    """Poisson counts of which the zeros go unseen; ``"zero-truncated-poisson"``.

    Theta is the rate before truncation. A stream of ones gives 0, and one whose
    umed is under 1 gives NaN.

    Examples
    --------
    >>> print(f"{fu.fit([1, 1, 2, 2, 3, 70], fu.ZeroTruncatedPoisson()).estimate:.4f}")
    1.8701
    """

    _model = ZeroTruncatedModel()
