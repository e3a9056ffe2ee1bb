"""The estimators' properties under the model, computed rather than simulated.

Every function broadcasts ``theta`` with the family's parameter, gives a scalar for
scalars, and gives NaN for NaN.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastumed._estimators import estimator_for
from fastumed._estimators.base import Method
from fastumed._families import as_family, model_of
from fastumed._families.beta_binomial import BetaBinomial
from fastumed._families.family import Family
from fastumed._families.model import Model
from fastumed._inputs.matching import check_paired
from fastumed._streams.distinct import map_distinct
from fastumed._util.arguments import as_floats, require
from fastumed._util.threads import Runner
from fastumed._util.types import Floats

__all__ = [
    "TwoPieceNormal",
    "asymptotic_variance",
    "efficiency",
    "g",
    "g_inverse",
    "gross_error_sensitivity",
    "influence",
    "max_bias",
    "umed_limit",
]


def _given(family: str | Family) -> Model:
    chosen = model_of(as_family(family))
    if isinstance(as_family(family), BetaBinomial):
        raise ValueError("this is not offered for the beta-binomial; pass Binomial(trials)")
    if chosen.unknown:
        raise ValueError("this needs a given dispersion: pass NegativeBinomial(dispersion)")
    if chosen.counts_trials:
        raise ValueError("this needs the number of trials: pass Binomial(trials)")
    return chosen


def _model(theta: ArrayLike, family: str | Family, **others: Any) -> tuple[Model, Floats, Floats]:
    chosen, values = _given(family), as_floats("theta", theta)
    check_paired(theta=theta, family=chosen.labelled, **others)
    low, high = chosen.theta_range
    valid = np.isnan(values) | ((values >= low) & (values <= high) & np.isfinite(values))
    require("theta", values, valid, f"finite and from {low:g} to {high:g}")
    shape = np.broadcast_shapes(values.shape, chosen.parameter.shape)
    return chosen, np.broadcast_to(values, shape), np.broadcast_to(chosen.parameter, shape)


def g(theta: ArrayLike, family: str | Family = "poisson") -> Any:
    """The uniform median of the model.

    Parameters
    ----------
    theta : array_like
    family : str or Family

    Returns
    -------
    float or ndarray

    Examples
    --------
    >>> print(f"{fu.theory.g(5.0):.4f}")
    4.8391
    """
    chosen, theta, parameter = _model(theta, family)
    k, offset, _ = chosen.cell(0.5, theta, parameter)
    return (k + offset)[()]


def g_inverse(u: ArrayLike, family: str | Family = "poisson") -> Any:
    """The theta whose model has the uniform median `u`.

    Parameters
    ----------
    u : array_like
    family : str or Family

    Returns
    -------
    float or ndarray
        NaN where `u` is beyond the range of `g`.

    Examples
    --------
    >>> print(f"{fu.theory.g_inverse(0.5):.6f}")
    0.693147
    """
    chosen = _given(family)
    check_paired(u=u, family=chosen.labelled)
    values, parameter = np.broadcast_arrays(as_floats("u", u), chosen.parameter)
    values = np.where(np.isfinite(values), values, np.nan).reshape(-1)
    k = np.rint(values)
    k -= values - k == -0.5
    columns = [k, values - k, parameter.flatten()]
    return map_distinct(chosen.solve, columns, Runner()).reshape(parameter.shape)[()]


def asymptotic_variance(theta: ArrayLike, family: str | Family = "poisson") -> Any:
    """The limit of ``n`` times the variance of the umed fit's estimate.

    Parameters
    ----------
    theta : array_like
    family : str or Family

    Returns
    -------
    float or ndarray

    Examples
    --------
    >>> print(f"{fu.theory.asymptotic_variance(5.0):.3f}")
    6.843
    """
    chosen, theta, parameter = _model(theta, family)
    k, offset, _ = chosen.cell(0.5, theta, parameter)
    return chosen.variance(k, offset, theta, parameter)[()]


def influence(x: ArrayLike, theta: ArrayLike, family: str | Family = "poisson") -> Any:
    """How fast the umed fit's estimate moves as a share of values is put at `x`.

    Parameters
    ----------
    x : array_like
        Counts, broadcast with `theta`.
    theta : array_like
    family : str or Family

    Returns
    -------
    float or ndarray

    Examples
    --------
    >>> fu.theory.influence([0, 5, 1000], 5.0).round(3)
    array([-2.85 ,  0.917,  2.85 ])
    """
    values = as_floats("x", x)
    valid = np.isnan(values) | ((values >= 0) & (values == np.floor(values)))
    require("x", values, valid, "a non-negative whole number")
    chosen, theta, parameter = _model(theta, family, x=x)
    k, offset, _ = chosen.cell(0.5, theta, parameter)
    push = np.where(values == k, -offset, np.sign(values - k) / 2)
    with np.errstate(divide="ignore", invalid="ignore"):
        return (-push / chosen.slope(k, offset, theta, parameter))[()]


def efficiency(
    theta: ArrayLike, family: str | Family = "poisson", *, method: str | Method = "umed"
) -> Any:
    """The asymptotic variance of maximum likelihood over that of `method`, on clean data.

    Parameters
    ----------
    theta : array_like
    family : str or Family
    method : str, Reweighted, Hampel, QuasiLikelihood or MT
        As for `fastumed.fit`.

    Returns
    -------
    float or ndarray

    Examples
    --------
    >>> fu.theory.efficiency([5, 10, 20]).round(4)
    array([0.7307, 0.7048, 0.6856])
    """
    _, theta, parameter = _model(theta, family)
    return estimator_for(family, method).efficiency(theta, parameter)[()]


def gross_error_sensitivity(
    theta: ArrayLike, family: str | Family = "poisson", *, method: str | Method = "umed"
) -> Any:
    """The greatest influence that any count has on the estimate.

    Parameters
    ----------
    theta : array_like
    family : str or Family
    method : str, Reweighted, Hampel, QuasiLikelihood or MT
        As for `fastumed.fit`.

    Returns
    -------
    float or ndarray

    Examples
    --------
    >>> for method in ["umed", "ql", "mle"]:
    ...     print(f"{fu.theory.gross_error_sensitivity(5.0, method=method):.2f}")
    2.85
    3.73
    inf
    """
    _, theta, parameter = _model(theta, family)
    return estimator_for(family, method).sensitivity(theta, parameter)[()]


def max_bias(
    theta: ArrayLike,
    epsilon: ArrayLike,
    family: str | Family = "poisson",
    *,
    method: str | Method = "umed",
) -> Any:
    """The greatest asymptotic bias when a share `epsilon` of the values is put at one count.

    Parameters
    ----------
    theta : array_like
    epsilon : array_like
        From 0 up to, but not including, 1/2. It broadcasts with `theta`.
    family : str or Family
        The outliers lie within its support.
    method : str, Reweighted, Hampel, QuasiLikelihood or MT
        As for `fastumed.fit`.

    Returns
    -------
    float or ndarray

    Examples
    --------
    >>> fu.theory.max_bias([5, 10, 20], 0.1).round(4)
    array([0.3211, 0.4476, 0.6278])
    """
    _, theta, parameter = _model(theta, family, epsilon=epsilon)
    share = as_floats("epsilon", epsilon)
    require("epsilon", share, (share >= 0) & (share < 0.5), "at least 0 and under 1/2")
    return estimator_for(family, method).max_bias(theta, share, parameter)[()]


@dataclass(frozen=True, eq=False)
class TwoPieceNormal:
    """A distribution with median 0 whose halves are normal, each with its own scale.

    Parameters
    ----------
    left_scale, right_scale : float or ndarray
        The standard deviations of the normals that the two halves come from.

    Examples
    --------
    >>> fu.theory.TwoPieceNormal(1.0, 2.0).ppf([0.025, 0.975]).round(2)
    array([-1.96,  3.92])
    """

    left_scale: Any
    right_scale: Any

    def cdf(self, t: ArrayLike) -> Any:
        """The chance of a value of `t` or less.

        Examples
        --------
        >>> print(fu.theory.TwoPieceNormal(1.0, 2.0).cdf(0))
        0.5
        """
        from scipy.special import ndtr

        t = as_floats("t", t)
        scale = np.where(t < 0, self.left_scale, self.right_scale)
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where((scale == 0) & (t == 0), 1.0, ndtr(t / scale))[()]

    def ppf(self, q: ArrayLike) -> Any:
        """The inverse of `cdf`.

        Examples
        --------
        >>> print(fu.theory.TwoPieceNormal(1.0, 2.0).ppf(0.5))
        0.0
        """
        from scipy.special import ndtri

        z = ndtri(as_floats("q", q))
        with np.errstate(invalid="ignore"):
            return (z * np.where(z < 0, self.left_scale, self.right_scale))[()]


def umed_limit(theta: ArrayLike, family: str | Family = "poisson") -> TwoPieceNormal:
    """The limit distribution of ``sqrt(n) * (umed - g(theta))``: the paper's Theorem 3.

    It is normal, except where the model's cdf is 1/2 at some count (to within 1e-13).
    There its two halves have different scales.

    Parameters
    ----------
    theta : array_like
    family : str or Family

    Returns
    -------
    TwoPieceNormal

    Examples
    --------
    >>> distribution = fu.theory.umed_limit(np.log(2))
    >>> print(f"{distribution.left_scale:.3f} {distribution.right_scale:.3f}")
    1.000 1.443
    """
    chosen, theta, parameter = _model(theta, family)
    k, offset, (below, at, above) = chosen.cell(0.5, theta, parameter)
    with np.errstate(divide="ignore"):
        scale = np.sqrt((below + above) / 4 + offset**2 * at) / at
        left, right = (0.5 / chosen.mass(k + side, theta, parameter).at for side in (-1, 1))
    return TwoPieceNormal(
        np.where(np.abs(below - 0.5) <= 1e-13, left, scale)[()],
        np.where(np.abs(above - 0.5) <= 1e-13, right, scale)[()],
    )
