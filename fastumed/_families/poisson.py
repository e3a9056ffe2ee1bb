from typing import Any

from fastumed._families.compiled import CompiledFamily
from fastumed._util.types import Floats


class Poisson(CompiledFamily):
    """The Poisson family, also named ``"poisson"``. Theta is the rate.

    Examples
    --------
    >>> print(f"{fu.fit([2, 3, 3, 4, 5, 900], fu.Poisson()).estimate:.4f}")
    3.6721
    """

    _model = "poisson"

    def _information(self, theta: Floats, parameter: Floats) -> Floats:
        return 1 / theta

    def _frozen(self, theta: Floats, parameter: Floats) -> Any:
        from scipy import stats

        return stats.poisson(theta)
