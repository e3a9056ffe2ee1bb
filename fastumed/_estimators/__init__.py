"""The estimators, one to a file, and the choice among them. No other folder tells them apart."""

from dataclasses import dataclass

from fastumed._estimators.base import Estimator, Method
from fastumed._estimators.dispersion import DispersionFit
from fastumed._estimators.exposure import ExposedFit
from fastumed._estimators.poisson_rates import MT, Hampel, Mean, QuasiLikelihood
from fastumed._estimators.reweighted import Reweighted
from fastumed._estimators.umed import UmedFit
from fastumed._families import as_family
from fastumed._families.base import Family
from fastumed._families.binomial import Binomial


@dataclass(frozen=True)
class Umed(Method):
    def _estimator(self, family: Family) -> Estimator:
        return (DispersionFit if family._estimates_dispersion else UmedFit)(family, self)

    def _exposed_estimator(self, family: Family) -> Estimator:
        return ExposedFit(family, self)

    def __repr__(self) -> str:
        return "'umed'"


# Stored fits name their method by these keys.
METHODS: dict[str, type[Method]] = {
    "umed": Umed,
    "ql": QuasiLikelihood,
    "mt": MT,
    "mle": Mean,
    "reweighted": Reweighted,
}
_NAMED = {name: make() for name, make in METHODS.items()}
METHODS["hampel"] = Hampel


def estimator_for(family: object, method: object, exposed: bool = False) -> Estimator:
    chosen = as_family(family)
    method = _NAMED.get(method, method) if isinstance(method, str) else method
    if not isinstance(method, Method):
        raise ValueError(
            f"method must be one of {', '.join(map(repr, _NAMED))}, or Reweighted(alpha), "
            f"Hampel(m), QuasiLikelihood(c) or MT(c), not {method!r}"
        )
    if exposed and not chosen._exposure:
        nearest = (
            "Binomial()" if isinstance(chosen, Binomial) else "'poisson' or 'negative-binomial'"
        )
        raise ValueError(f"exposure is not offered for {chosen!r}; use family={nearest}")
    if chosen._exposure == "trials" and not exposed:
        raise ValueError(
            "family='binomial' needs each value's trials as exposure=, or else use Binomial(trials)"
        )
    return method._exposed_estimator(chosen) if exposed else method._estimator(chosen)
