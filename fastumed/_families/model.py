"""What the mathematics of every family offers, and what follows from that for all of them."""

import copy
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from fastumed._families.laws import Laws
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

    @abstractmethod
    def mass(self, k: Any, theta: Any, parameter: Any) -> Mass:
        """The chances of a value under, at and over k."""

    @abstractmethod
    def slope(self, k: Any, offset: Any, theta: Any, parameter: Any) -> Floats:
        """The derivative in theta of (1/2 - offset) F(k - 1) + (1/2 + offset) F(k)."""

    @abstractmethod
    def quantile(self, level: Any, theta: Any, parameter: Any, upper: bool = False) -> Floats:
        """The least k with P(X <= k) >= level, or with P(X > k) <= level if `upper`."""

    @abstractmethod
    def solve(self, k: Any, offset: Any, parameter: Any) -> Floats:
        """The theta whose umed is k + offset, or NaN."""

    @abstractmethod
    def frozen(self, theta: Floats, parameter: Floats) -> Any:
        """The SciPy distribution."""

    @abstractmethod
    def lowest(self, theta: Any) -> Any:
        """The least count that the family gives."""

    @abstractmethod
    def laws(self, theta: Floats, parameter: Floats) -> Laws:
        """The fitted laws, against which values are scored."""

    def recentred(self, theta: Floats, parameter: Floats, n: Integers) -> tuple[Floats, Floats]:
        """Less the bias of a fit to the lower of the two middle values among n, if it matters."""
        return theta, parameter

    def predictive(self, theta: Floats, parameter: Floats, size: Floats, freedom: Any) -> Laws:
        """The laws of new values, allowing for the error of a fit that is worth `size` values.

        `freedom` is the degrees of freedom behind the parameter.
        """
        raise ValueError(
            "predictive=True needs a predictive law, which this family does not have; use "
            "a built-in family, or predictive=False"
        )

    def exposed(
        self, theta: Floats, parameter: Floats, exposure: Floats | None
    ) -> tuple[Floats, Floats]:
        """Theta and the parameter of values with these exposures."""
        if exposure is None:
            return theta, parameter
        return (theta, exposure) if self.counts_trials else (theta * exposure, parameter)

    def moments(self, theta: Floats, parameter: Floats) -> tuple[Floats, Floats, Any]:
        """The mean, the variance, and the mean's derivative in theta, before any truncation."""
        raise NotImplementedError

    def mean(self, theta: Floats, parameter: Floats) -> Floats:
        return theta

    def highest(self, theta: Any, parameter: Any) -> Any:
        """The greatest count that the family gives."""
        return np.inf

    def interior(self, theta: Any) -> Any:
        """Theta, or a neighbour if derivatives cannot be taken so near an end of its range."""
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
        """The model's uniform quantile as k and an offset, with the mass around k."""
        k = self.quantile(level, theta, parameter)
        mass = self.mass(k, theta, parameter)
        with np.errstate(all="ignore"):
            offset = (level * mass.above - (1 - level) * mass.below) / mass.at + (level - 0.5)
        return k, np.clip(offset, -0.5, 0.5), mass

    def variance(self, k: Any, offset: Any, theta: Any, parameter: Any) -> Floats:
        """The estimate's asymptotic variance, where g(theta) = k + offset."""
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
        """Theta on the whole real line, turned so that counts grow along it."""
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
