"""Families of distributions. They know nothing of layouts."""

from fastumed._families.beta_binomial import BetaBinomial
from fastumed._families.binomial import Binomial
from fastumed._families.family import Family, ScipyFamily
from fastumed._families.model import Model
from fastumed._families.negative_binomial import Geometric, NegativeBinomial
from fastumed._families.poisson import Poisson
from fastumed._families.zero_truncated import ZeroTruncatedPoisson

# Stored fits name their family by these keys.
FAMILIES: dict[str, type[Family]] = {
    "poisson": Poisson,
    "binomial": Binomial,
    "beta-binomial": BetaBinomial,
    "geometric": Geometric,
    "negative-binomial": NegativeBinomial,
    "zero-truncated-poisson": ZeroTruncatedPoisson,
}
_NAMED = {name: make() for name, make in FAMILIES.items()}
FAMILIES |= {"scipy": ScipyFamily}


def as_family(family: object) -> Family:
    if isinstance(family, str):
        if family in _NAMED:
            return _NAMED[family]
        raise ValueError(
            f"family must be one of {', '.join(map(repr, _NAMED))}, or a Family such as "
            f"fastumed.Binomial(trials), not {family!r}"
        )
    if isinstance(family, Family):
        return family
    raise TypeError(
        f"family must be a name or a Family instance such as fastumed.Poisson(), not {family!r}. "
        "To choose an axis, pass axis=."
    )


def model_of(family: Family) -> Model:
    return family._model
