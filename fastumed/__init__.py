"""Robust rates of millions of count streams, for less than the cost of their mean.

The estimator is Maronna and Yohai's (arXiv:1911.03982): it matches the uniform median
of the data to the model's. Start with `fit`.
"""

from fastumed import _startup  # noqa: F401  # first, to explain an unbuilt checkout

# isort: split
from fastumed import _compat, plot, theory
from fastumed._api.accumulator import Accumulator
from fastumed._api.config import show_config
from fastumed._api.events import count_events
from fastumed._api.fitting import fit, fit_frequencies, fit_rolling
from fastumed._api.frames import fit_frame, flag_frame
from fastumed._api.irregular import fit_groups, fit_ragged
from fastumed._api.seasonal import fit_seasonal
from fastumed._api.statistics import ecdf, mid_median, umed, uquantile
from fastumed._estimators.poisson_rates import MT, Hampel, QuasiLikelihood
from fastumed._estimators.reweighted import Reweighted
from fastumed._families.beta_binomial import BetaBinomial
from fastumed._families.binomial import Binomial
from fastumed._families.family import Family
from fastumed._families.negative_binomial import Geometric, NegativeBinomial
from fastumed._families.poisson import Poisson
from fastumed._families.zero_truncated import ZeroTruncatedPoisson
from fastumed._inputs.events import EventCounts
from fastumed._monitor.monitor import Monitor
from fastumed._results.fit import ConfidenceInterval, Fit, Thresholds
from fastumed._results.lazy_fit import LazyFit
from fastumed._util import version as _version

__version__ = _version.VERSION

__all__ = [
    "MT",
    "Accumulator",
    "BetaBinomial",
    "Binomial",
    "ConfidenceInterval",
    "EventCounts",
    "Family",
    "Fit",
    "Geometric",
    "Hampel",
    "LazyFit",
    "Monitor",
    "NegativeBinomial",
    "Poisson",
    "QuasiLikelihood",
    "Reweighted",
    "Thresholds",
    "ZeroTruncatedPoisson",
    "count_events",
    "ecdf",
    "fit",
    "fit_frame",
    "fit_frequencies",
    "fit_groups",
    "fit_ragged",
    "fit_rolling",
    "fit_seasonal",
    "flag_frame",
    "mid_median",
    "plot",
    "show_config",
    "theory",
    "umed",
    "uquantile",
]

# Pickles then name these classes by their public path, so that their modules are free to move.
for _name in __all__:
    if isinstance(globals()[_name], type):
        globals()[_name].__module__ = __name__

_compat.install()
