"""What every family offers, and what follows from that for all of them."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from fastumed._families.laws import Laws
from fastumed._kernels.models.inverse import Memo
from fastumed._util.types import Cells, Floats, Integers, Packed


class Mass(NamedTuple):
    """The chances of a value under, at and over some k."""

    below: Floats
    at: Floats
    above: Floats


class Family(ABC):
    """A family of distributions on the integers, ordered by one parameter, theta.

    This is the base of `Poisson`, `Binomial`, `NegativeBinomial`, `Geometric` and
    `ZeroTruncatedPoisson`. Make any other family with `Family.from_scipy`; subclassing
    is not supported.

    Examples
    --------
    >>> isinstance(fu.Poisson(), fu.Family)
    True
    """

    # The private methods broadcast their arguments. `parameter` is `_parameter`, or
    # some streams' share of it.
    _parameter: Floats = np.zeros(())
    _parameter_name = ""
    _labelled: Any = None  # the parameter as it was given, if it has labels
    _bounds: tuple[float, float] = (0.0, np.inf)
    _events_at_zero = 1.0  # how many a value is expected to hold, over a theta near 0
    _grows = True  # whether counts grow with theta
    _exposure = ""  # "scale" if an exposure multiplies theta, or "trials" if it is the parameter
    _pools_dispersion = ""  # "series" or "all", if a seasonal fit must first estimate it so
    _shares_dispersion = False  # whether a fit must first estimate one for all its streams
    _estimates_dispersion = False  # whether a fit must estimate it too

    @staticmethod
    def from_scipy(distribution: Callable[[Any], Any], bounds: tuple[float, float]) -> "Family":
        """Make a family from a discrete SciPy distribution with one free parameter.

        Parameters
        ----------
        distribution : callable
            Takes an array of theta and returns the frozen distribution. Its values must
            all grow, or all shrink, as theta grows. Pickling a lambda needs cloudpickle.
        bounds : (float, float)
            The range of theta. Either end may be infinite.

        Returns
        -------
        Family

        Raises
        ------
        ValueError
            If the distribution is not discrete, or is plainly not monotone in theta.

        Examples
        --------
        >>> from scipy import stats
        >>> log_series = fu.Family.from_scipy(stats.logser, bounds=(0, 1))
        >>> print(f"{fu.fit([1, 1, 1, 2, 2, 3, 90], log_series).estimate:.4f}")
        0.8460
        """
        from fastumed._families.from_scipy import ScipyFamily

        return ScipyFamily(distribution, bounds)

    def _seasonal(self, moving: bool) -> "Family":
        """As a seasonal fit takes it."""
        return self

    def _set_parameter(self, values: Floats, given: Any) -> None:
        self._parameter = values
        if hasattr(given, "loc") or hasattr(given, "columns"):  # a table, Series or DataArray
            self._labelled = copy.deepcopy(given)

    @abstractmethod
    def _mass(self, k: Any, theta: Any, parameter: Any) -> Mass: ...

    @abstractmethod
    def _slope(self, k: Any, offset: Any, theta: Any, parameter: Any) -> Floats:
        """The derivative in theta of (1/2 - offset) F(k - 1) + (1/2 + offset) F(k)."""

    @abstractmethod
    def _quantile(self, level: Any, theta: Any, parameter: Any, upper: bool = False) -> Floats:
        """The least k with P(X <= k) >= level, or with P(X > k) <= level if `upper`."""

    @abstractmethod
    def _solve(self, k: Any, offset: Any, parameter: Any) -> Floats:
        """The theta whose umed is k + offset, or NaN."""

    @abstractmethod
    def _frozen(self, theta: Floats, parameter: Floats) -> Any: ...

    @abstractmethod
    def _lowest(self, theta: Any) -> Any:
        """The least count that the family gives."""

    @abstractmethod
    def _laws(self, theta: Floats, parameter: Floats) -> Laws: ...

    def _recentred(self, theta: Floats, parameter: Floats, n: Integers) -> tuple[Floats, Floats]:
        """Less the bias of a fit to the lower of the two middle values among n, if it matters."""
        return theta, parameter

    def _predictive(self, theta: Floats, parameter: Floats, size: Floats, freedom: Any) -> Laws:
        """The laws of new values, allowing for the error of a fit that is worth `size` values.

        `freedom` is the degrees of freedom behind the parameter.
        """
        raise ValueError(
            f"predictive=True needs a predictive law, which {self!r} does not have; use a built-in "
            "family, or predictive=False"
        )

    def _exposed(self, theta: Floats, parameter: Floats, exposure: Floats) -> tuple[Floats, Floats]:
        """Theta and the parameter of values with these exposures."""
        return (theta, exposure) if self._exposure == "trials" else (theta * exposure, parameter)

    def _moments(self, theta: Floats, parameter: Floats) -> tuple[Floats, Floats, Any]:
        """The mean, the variance, and the mean's derivative in theta, before any truncation."""
        raise NotImplementedError

    def _mean(self, theta: Floats, parameter: Floats) -> Floats:
        return theta

    def _highest(self, theta: Any, parameter: Any) -> Any:
        """The greatest count that the family gives."""
        return np.inf

    def _interior(self, theta: Any) -> Any:
        """Theta, or a neighbour if derivatives cannot be taken so near an end of its range."""
        return theta

    def _invert_each(self, cells: Cells, parameter: Floats, out: Floats) -> int:
        """As `_invert_quickly`, with a parameter for each cell."""
        return self._invert_quickly(cells, out)

    def _invert_quickly(self, cells: Cells | Packed, out: Floats, memo: Memo | None = None) -> int:
        """Write the estimates that are cheap and NaN for the rest; count the rest."""
        out[:] = np.nan
        return len(out)

    def _cell(self, level: Any, theta: Any, parameter: Any) -> tuple[Floats, Floats, Mass]:
        """The model's uniform quantile as k and an offset, with the mass around k."""
        k = self._quantile(level, theta, parameter)
        mass = self._mass(k, theta, parameter)
        with np.errstate(all="ignore"):
            offset = (level * mass.above - (1 - level) * mass.below) / mass.at + (level - 0.5)
        return k, np.clip(offset, -0.5, 0.5), mass

    def _variance(self, k: Any, offset: Any, theta: Any, parameter: Any) -> Floats:
        """The estimate's asymptotic variance, where g(theta) = k + offset."""
        below, at, above = self._mass(k, theta, parameter)
        noise = (below + above) / 4 + offset**2 * at
        with np.errstate(all="ignore"):
            deviation = np.sqrt(noise) / self._slope(k, offset, theta, parameter)
            return np.where(noise == 0, 0.0, deviation**2)

    def _information(self, theta: Floats, parameter: Floats) -> Floats:
        """Fisher's information, by summing over all but 1e-13 of the distribution."""

        def one(theta: float, parameter: float) -> float:
            low = self._quantile(1e-13, theta, parameter)
            high = self._quantile(1e-13, theta, parameter, upper=True) + 1
            if not np.isfinite(low + high):
                return np.nan
            # A wide distribution is pooled into bins, which loses next to nothing.
            edges = np.unique(np.floor(np.r_[np.linspace(low, high, 4096), low + np.arange(4096)]))
            edges = edges[edges <= high]
            mass = self._mass(edges, theta, parameter)
            upto = np.diff(mass.below + mass.at, prepend=0.0)
            chances = np.where(mass.above < 0.5, -np.diff(mass.above, prepend=1.0), upto)
            slopes = np.diff(self._slope(edges, 0.5, theta, parameter), prepend=0.0)
            return float(np.sum(slopes[chances > 0] ** 2 / chances[chances > 0]))

        return np.vectorize(one, otypes=[float])(theta, parameter)

    def _to_line(self, theta: Any) -> Floats:
        """Theta on the whole real line, turned so that counts grow along it."""
        low, high = self._bounds
        with np.errstate(divide="ignore"):
            ends = [np.log(theta - low) if low > -np.inf else 0.0]
            ends += [np.log(high - theta) if high < np.inf else 0.0]
        line = np.arcsinh(theta) if (-low, high) == (np.inf, np.inf) else ends[0] - ends[1]
        return np.asarray(line if self._grows else -line)

    def _from_line(self, line: Any) -> Floats:
        low, high = self._bounds
        line = line if self._grows else -line
        with np.errstate(over="ignore"):
            if low == -np.inf:
                return np.sinh(line) if high == np.inf else high - np.exp(-line)
            if high == np.inf:
                return low + np.exp(line)
            share = (high - low) / (1 + np.exp(np.abs(line)))
            return np.where(line < 0, low + share, high - share)

    def __repr__(self) -> str:
        if not self._parameter_name:
            return f"{type(self).__name__}()"
        shown = np.array2string(
            self._parameter, threshold=6, separator=", ", formatter={"all": "{:.10g}".format}
        )
        return f"{type(self).__name__}({self._parameter_name}={' '.join(shown.split())})"

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, type(self))
            and type(other) is type(self)
            and self._estimates_dispersion == other._estimates_dispersion
            and self._exposure == other._exposure
            and self._shares_dispersion == other._shares_dispersion
            and np.array_equal(self._parameter, other._parameter, equal_nan=True)
        )

    def __hash__(self) -> int:
        return hash((type(self), self._parameter.shape))
