"""The Poisson family."""

from typing import Any

from fastumed._families.compiled import CompiledModel
from fastumed._families.distributions import CompiledDistributions, Distributions
from fastumed._families.family import Family
from fastumed._util.types import Floats


class PoissonModel(CompiledModel):
    """The mathematics of `Poisson`."""

    kernel, takes_exposure = "poisson", True
    is_screened = True

    def information(self, theta: Floats, parameter: Floats) -> Floats:
        return 1 / theta

    def predictive(self, theta: Floats, parameter: Floats, size: Floats, dof: Any) -> Distributions:
        # The rate is gamma, as after the events seen and half of one more.
        return CompiledDistributions(
            "negative-binomial", theta + 0.5 / size, 1 / (size * theta + 0.5)
        )

    def moments(self, theta: Floats, parameter: Floats) -> tuple[Floats, Floats, Any]:
        return theta, theta, 1.0

    def frozen(self, theta: Floats, parameter: Floats) -> Any:
        from scipy import stats

        return stats.poisson(theta)


POISSON = PoissonModel()


class Poisson(Family):
    """The Poisson family, also named ``"poisson"``. Theta is the rate.

    Examples
    --------
    >>> print(f"{fu.fit([2, 3, 3, 4, 5, 900], fu.Poisson()).estimate:.4f}")
    3.6721
    """

    _model = POISSON
