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
    """`season` is "slots" or "cycles" for those kinds of seasonal fit."""
    chosen = as_family(family)
    method = _NAMED.get(method, method) if isinstance(method, str) else method
    if type(method) not in _ESTIMATORS:
        raise ValueError(
            f"method must be one of {', '.join(map(repr, _NAMED))}, or Reweighted(alpha), "
            f"Hampel(m), QuasiLikelihood(c) or MT(c), not {method!r}"
        )
    known = _offered(chosen, method, exposed, season)(chosen, method)
    unknown = known.model.unknown
    if not unknown:
        return known
    if season == "cycles" or (season and unknown == "per stream"):
        return SeasonalEstimator(known)
    return AcrossStreamsEstimator(known) if unknown == "shared" else PerStreamEstimator(known)


def _offered(family: Family, method: object, exposed: bool, season: str) -> type[Estimator]:
    """The estimator for a known parameter, or an error that names the nearest offer."""
    model = model_of(family)
    plain, with_exposure = _ESTIMATORS[type(method)]  # type: ignore[index]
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
                "method='mle' does not estimate a dispersion for each stream; use "
                "method='umed', or a given or shared dispersion"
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
