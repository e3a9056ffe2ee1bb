"""What the mathematics of every family offers, and what follows from that for all of them."""

import copy
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from fastumed._families.distributions import Distributions
from fastumed._kernels.models.inverse import Memo
from fastumed._util.types import Cells, Floats, Integers, Packed

_NEGLIGIBLE_TAIL = 1e-13
_BINS = 4096  # a wide distribution is pooled into so many, which loses next to nothing


class Mass(NamedTuple):
    """The chances of a value under, at and over some k."""

    below: Floats
    at: Floats
    above: Floats


class Model(ABC):
    """The mathematics of a family, and all that other folders know of one.

    Methods broadcast their arguments. `theta` is what a fit estimates. `parameter` is the
    family's other number, such as the trials or the dispersion, for the same streams.
    """

    parameter: Floats = np.zeros(())  # as the user gave it: one number, or an array
    parameter_name = ""
    labelled: Any = None  # the parameter in the user's own container, if that has labels
    unknown = ""  # "per stream" or "shared", if a fit must estimate the parameter
    theta_range: tuple[float, float] = (0.0, np.inf)
    theta_is_probability = False
    events_at_zero = 1.0  # how many events a value is expected to hold, over a theta near 0
    grows = True  # whether counts grow with theta
    is_screened = False  # whether the kernel that flags values by bounds holds for it
    takes_exposure = False
    counts_trials = False  # whether an exposure is the parameter, and not a factor of theta

    def set_parameter(self, values: Floats, given: Any) -> None:
        self.parameter = values
        if hasattr(given, "loc") or hasattr(given, "columns"):  # a table, Series or DataArray
            self.labelled = copy.deepcopy(given)

    def given(self) -> Any:
        """Return the parameter, for the user."""
        return self.parameter.copy()[()] if self.labelled is None else self.labelled

    @abstractmethod
    def mass(self, k: Any, theta: Any, parameter: Any) -> Mass:
        """Return the chances of a value under, at and over k."""

    @abstractmethod
    def slope(self, k: Any, offset: Any, theta: Any, parameter: Any) -> Floats:
        """Return the derivative in theta of (1/2 - offset) F(k - 1) + (1/2 + offset) F(k)."""

    @abstractmethod
    def quantile(self, level: Any, theta: Any, parameter: Any, upper: bool = False) -> Floats:
        """Return the least k with P(X <= k) >= level, or with P(X > k) <= level if `upper`."""

    @abstractmethod
    def solve(self, k: Any, offset: Any, parameter: Any) -> Floats:
        """Return the theta whose umed is k + offset, or NaN."""

    @abstractmethod
    def frozen(self, theta: Floats, parameter: Floats) -> Any:
        """Return the SciPy distribution."""

    @abstractmethod
    def lowest(self, theta: Any) -> Any:
        """Return the least count that the family gives."""

    @abstractmethod
    def distributions(self, theta: Floats, parameter: Floats) -> Distributions:
        """Return the fitted distributions, against which values are scored."""

    def recentred(self, theta: Floats, parameter: Floats, n: Integers) -> tuple[Floats, Floats]:
        """Remove the bias of a fit to the lower of two middle values among n, if it matters."""
        return theta, parameter

    def predictive(self, theta: Floats, parameter: Floats, size: Floats, dof: Any) -> Distributions:
        """Return the distributions of new values, given a fit that is worth `size` values.

        `dof` is the degrees of freedom behind the parameter.
        """
        raise ValueError(
            "predictive=True needs a predictive distribution, which this family does not have; "
            "use a built-in family, or leave predictive out"
        )

    @property
    def has_predictive(self) -> bool:
        return type(self).predictive is not Model.predictive

    def correlation(self, parameter: Floats) -> Floats:
        """Return the correlation of the trials behind one value, for a family that has trials."""
        return np.zeros(np.shape(parameter))

    def exposed(
        self, theta: Floats, parameter: Floats, exposure: Floats | None
    ) -> tuple[Floats, Floats]:
        """Return theta and the parameter of values with these exposures."""
        if exposure is None:
            return theta, parameter
        return (theta, exposure) if self.counts_trials else (theta * exposure, parameter)

    def moments(self, theta: Floats, parameter: Floats) -> tuple[Floats, Floats, Any]:
        """Return the untruncated mean and variance, and the mean's derivative in theta."""
        raise NotImplementedError

    def mean(self, theta: Floats, parameter: Floats) -> Floats:
        return theta

    def highest(self, theta: Any, parameter: Any) -> Any:
        """Return the greatest count that the family gives."""
        return np.inf

    def interior(self, theta: Any) -> Any:
        """Return theta, or a neighbour if it is too near an end of its range for derivatives."""
        return theta

    def invert(
        self, cells: Cells | Packed, parameter: Floats, out: Floats, memo: Memo | None = None
    ) -> int:
        """Write the estimates that are cheap and NaN for the rest; count the rest.

        `parameter` is one number, or else one for each cell, and then they are not packed.
        """
        out[:] = np.nan
        return len(out)

    def cell(self, level: Any, theta: Any, parameter: Any) -> tuple[Floats, Floats, Mass]:
        """Return the model's uniform quantile as k and an offset, with the mass around k."""
        k = self.quantile(level, theta, parameter)
        mass = self.mass(k, theta, parameter)
        with np.errstate(all="ignore"):
            offset = (level * mass.above - (1 - level) * mass.below) / mass.at + (level - 0.5)
        return k, np.clip(offset, -0.5, 0.5), mass

    def variance(self, k: Any, offset: Any, theta: Any, parameter: Any) -> Floats:
        """Return the estimate's asymptotic variance, where g(theta) = k + offset."""
        below, at, above = self.mass(k, theta, parameter)
        noise = (below + above) / 4 + offset**2 * at
        with np.errstate(all="ignore"):
            deviation = np.sqrt(noise) / self.slope(k, offset, theta, parameter)
            return np.where(noise == 0, 0.0, deviation**2)

    def information(self, theta: Floats, parameter: Floats) -> Floats:
        """Fisher's information, by summing over all but the far tails of the distribution."""

        def information_at(theta: float, parameter: float) -> float:
            low = self.quantile(_NEGLIGIBLE_TAIL, theta, parameter)
            high = self.quantile(_NEGLIGIBLE_TAIL, theta, parameter, upper=True) + 1
            if not np.isfinite(low + high):
                return np.nan
            edges = np.unique(
                np.floor(np.r_[np.linspace(low, high, _BINS), low + np.arange(_BINS)])
            )
            edges = edges[edges <= high]
            mass = self.mass(edges, theta, parameter)
            upto = np.diff(mass.below + mass.at, prepend=0.0)
            # Each bin's chance comes from the smaller tail, which has the digits.
            chances = np.where(mass.above < 0.5, -np.diff(mass.above, prepend=1.0), upto)
            slopes = np.diff(self.slope(edges, 0.5, theta, parameter), prepend=0.0)
            return float(np.sum(slopes[chances > 0] ** 2 / chances[chances > 0]))

        return np.vectorize(information_at, otypes=[float])(theta, parameter)

    def to_line(self, theta: Any) -> Floats:
        """Return theta on the whole real line, turned so that counts grow along it."""
        low, high = self.theta_range
        with np.errstate(divide="ignore"):
            ends = [np.log(theta - low) if low > -np.inf else 0.0]
            ends += [np.log(high - theta) if high < np.inf else 0.0]
        line = np.arcsinh(theta) if (-low, high) == (np.inf, np.inf) else ends[0] - ends[1]
        return np.asarray(line if self.grows else -line)

    def from_line(self, line: Any) -> Floats:
        low, high = self.theta_range
        line = line if self.grows else -line
        with np.errstate(over="ignore"):
            if low == -np.inf:
                return np.sinh(line) if high == np.inf else high - np.exp(-line)
            if high == np.inf:
                return low + np.exp(line)
            share = (high - low) / (1 + np.exp(np.abs(line)))
            return np.where(line < 0, low + share, high - share)
