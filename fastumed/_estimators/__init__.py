"""The estimators, and the one place that chooses among them. No other folder tells them apart."""

from fastumed._estimators.base import Estimator, Method
from fastumed._estimators.dispersion.across_streams import AcrossStreamsEstimator
from fastumed._estimators.dispersion.per_stream import PerStreamEstimator
from fastumed._estimators.dispersion.seasonal import SeasonalEstimator
from fastumed._estimators.exposed.fits import (
    ExposedEstimator,
    ExposedMeanEstimator,
    ExposedReweightedEstimator,
)
from fastumed._estimators.outward import OutwardEstimator
from fastumed._estimators.poisson_rates import (
    MT,
    Hampel,
    Mean,
    QuasiEstimator,
    QuasiLikelihood,
    RateEstimator,
)
from fastumed._estimators.reweighted import Reweighted, ReweightedEstimator
from fastumed._estimators.umed import Umed, UmedEstimator
from fastumed._families import as_family, model_of
from fastumed._families.beta_binomial import BetaBinomial
from fastumed._families.binomial import Binomial
from fastumed._families.family import Family
from fastumed._families.model import Model
from fastumed._families.poisson import Poisson

# Each method's class and its estimators, without exposure and with. Stored fits use these names.
METHODS: dict[str, tuple[type[Method], type[Estimator], type[Estimator] | None]] = {
    "umed": (Umed, UmedEstimator, ExposedEstimator),
    "ql": (QuasiLikelihood, QuasiEstimator, None),
    "mt": (MT, RateEstimator, None),
    "mle": (Mean, RateEstimator, ExposedMeanEstimator),
    "reweighted": (Reweighted, ReweightedEstimator, ExposedReweightedEstimator),
    "hampel": (Hampel, RateEstimator, None),
}
_NAMED = {name: row[0]() for name, row in METHODS.items() if name != "hampel"}
_ESTIMATORS = {row[0]: row[1:] for row in METHODS.values()}


def estimator_for(
    family: object, method: object, exposed: bool = False, season: str = ""
) -> Estimator:
    """Return the estimator for a call. A `family` or `method` of None is the default.

    `season` is "slots" or "cycles" for those kinds of seasonal fit.
    """
    chosen = as_family("poisson" if family is None else family)
    if method is None:
        is_dispersed = model_of(chosen).unknown or isinstance(chosen, BetaBinomial)
        method = "reweighted" if is_dispersed else "umed"
    method = _NAMED.get(method, method) if isinstance(method, str) else method
    if type(method) not in _ESTIMATORS:
        raise ValueError(
            f"method must be one of {', '.join(map(repr, _NAMED))}, or Reweighted(alpha), "
            f"Hampel(m), QuasiLikelihood(c) or MT(c), not {method!r}"
        )
    estimator = _estimator(chosen, method, exposed, season)
    estimator.is_named = family is not None
    return estimator


def _estimator(family: Family, method: object, exposed: bool, season: str) -> Estimator:
    known = _offered(family, method, exposed, season)(family, method)
    unknown, has_trials = known.model.unknown, isinstance(family, BetaBinomial)
    if not (unknown or has_trials):
        return known
    is_pooled = not has_trials and bool(season or unknown == "shared")
    if isinstance(method, Reweighted):
        known = OutwardEstimator(family, method, exposed, bool(unknown) and not is_pooled)
    if not is_pooled:
        return known if isinstance(method, Reweighted) else PerStreamEstimator(known)
    if season == "cycles" or unknown == "per stream":
        return SeasonalEstimator(known)
    return AcrossStreamsEstimator(known)


def _offered(family: Family, method: object, exposed: bool, season: str) -> type[Estimator]:
    """Return the estimator for a known parameter, or raise an error that names the nearest."""
    model = model_of(family)
    plain, with_exposure = _ESTIMATORS[type(method)]  # type: ignore[index]
    if isinstance(family, BetaBinomial):
        if not exposed:
            raise ValueError("family='beta-binomial' needs each value's trials as exposure=")
        if not isinstance(method, Reweighted):
            raise ValueError(
                f"method={method!r} is not offered for the beta-binomial; leave method out, or "
                "use family='binomial'"
            )
    if exposed:
        if not model.takes_exposure:
            nearest = (
                "Binomial()" if isinstance(family, Binomial) else "'poisson' or 'negative-binomial'"
            )
            raise ValueError(f"exposure is not offered for {family!r}; use family={nearest}")
        if with_exposure is None:
            raise ValueError(
                f"exposure is not offered with method={method!r}; use 'umed', 'reweighted' or 'mle'"
            )
        if isinstance(method, Mean) and model.unknown == "per stream" and not season:
            raise ValueError(
                "method='mle' does not estimate a dispersion for each stream; leave "
                "method out, or use a given or shared dispersion"
            )
        return with_exposure
    if model.counts_trials:
        raise ValueError(
            "family='binomial' needs each value's trials as exposure=, or else use Binomial(trials)"
        )
    if issubclass(plain, RateEstimator) and not isinstance(family, Poisson):
        proviso = ", unless there is an exposure" if isinstance(method, Mean) else ""
        raise ValueError(
            f"method={method!r} is offered for family='poisson' only{proviso}; "
            f"{family!r} offers method='umed' and 'reweighted'"
        )
    if isinstance(method, Reweighted) and type(model).moments is Model.moments:
        raise ValueError(
            f"method={method!r} is offered for the built-in families only; {family!r} offers "
            "method='umed'"
        )
    return plain
