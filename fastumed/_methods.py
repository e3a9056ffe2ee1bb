"""The estimators that `method=` chooses among."""

from dataclasses import dataclass
from typing import ClassVar

from fastumed._arguments import as_number
from fastumed._families.base import Family
from fastumed._families.poisson import Poisson
from fastumed._kernels.methods import performance, rates
from fastumed._kernels.models import load_special_functions
from fastumed._kernels.tally import Tally
from fastumed._typing import Cells, Floats


class Method:
    """An estimator of a Poisson rate other than umed's."""

    _kernel: ClassVar[str]

    @property
    def _constant(self) -> float:
        return next(iter(vars(self).values()), 0.0)

    def _check(self, name: str, low: float, high: float) -> None:
        value = as_number(name, getattr(self, name))
        if not low <= value <= high:
            raise ValueError(f"{name} must be from {low:g} to {high:g}, not {value}")
        object.__setattr__(self, name, value)

    def _rates(self, tally: Tally, cells: Cells) -> Floats:
        load_special_functions()
        return rates(self._kernel, self._constant, tally, cells)

    def _performance(self, rate: Floats) -> Floats:
        """Rows of (efficiency, gross-error sensitivity)."""
        load_special_functions()
        return performance(self._kernel, self._constant, rate)


@dataclass(frozen=True)
class Hampel(Method):
    """Hampel's optimal estimator of a Poisson rate, for ``method=``.

    Parameters
    ----------
    m : float
        The positive bound on the centred score ``x / rate - 1``. A small one gives the
        umed fit, and a large one the mean.

    Examples
    --------
    >>> x = [2, 3, 3, 4, 5, 5, 5, 6, 7, 9, 40]
    >>> print(f"{fu.fit(x, method=fu.Hampel(1)).estimate:.6f}")
    5.465882
    """

    m: float
    _kernel = "hampel"

    def __post_init__(self) -> None:
        self._check("m", 1e-50, 1e50)


@dataclass(frozen=True)
class QuasiLikelihood(Method):
    """Cantoni and Ronchetti's estimator of a Poisson rate, for ``method=``; ``"ql"``.

    Parameters
    ----------
    c : float
        Where Pearson residuals are clipped; at least 0.01.

    Examples
    --------
    >>> x = [2, 3, 3, 4, 5, 5, 5, 6, 7, 9, 40]
    >>> print(f"{fu.fit(x, method=fu.QuasiLikelihood(c=1.345)).estimate:.4f}")
    5.2375
    """

    c: float = 1.345
    _kernel = "ql"

    def __post_init__(self) -> None:
        self._check("c", 0.01, 1e50)


@dataclass(frozen=True)
class MT(Method):
    """Valdora and Yohai's estimator of a Poisson rate, for ``method=``; ``"mt"``.

    Parameters
    ----------
    c : float
        The radius of the bisquare on the scale of ``sqrt(x)``, from 1.8 to 1000. With a
        smaller one, the model's centre jumps at low rates and has no inverse.

    Examples
    --------
    >>> x = [2, 3, 3, 4, 5, 5, 5, 6, 7, 9, 40]
    >>> print(f"{fu.fit(x, method=fu.MT(c=2.1)).estimate:.4f}")
    4.8572
    """

    c: float = 2.1
    _kernel = "mt"

    def __post_init__(self) -> None:
        self._check("c", 1.8, 1000)


@dataclass(frozen=True)
class Mean(Method):
    _kernel = "mle"

    def __repr__(self) -> str:
        return "'mle'"


_NAMED = {"umed": None, "ql": QuasiLikelihood(), "mt": MT(), "mle": Mean()}


def as_method(method: object, family: Family) -> Method | None:
    """None stands for umed."""
    if isinstance(method, Method):
        chosen: Method | None = method
    elif isinstance(method, str) and method in _NAMED:
        chosen = _NAMED[method]
    else:
        raise ValueError(
            f"method must be one of {', '.join(map(repr, _NAMED))}, or Hampel(m), "
            f"QuasiLikelihood(c) or MT(c), not {method!r}"
        )
    if chosen is not None and not isinstance(family, Poisson):
        raise ValueError(
            f"method={method!r} is offered for family='poisson' only; "
            f"{family!r} offers method='umed'"
        )
    return chosen
