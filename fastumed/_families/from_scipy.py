"""Any discrete SciPy distribution with one free parameter."""

import importlib.util
import pickle
from collections.abc import Callable
from typing import Any

import numpy as np

from fastumed._families.crossing import find_crossings
from fastumed._families.distributions import Distributions, ScipyDistributions
from fastumed._families.model import Mass, Model
from fastumed._util.arguments import as_floats
from fastumed._util.types import Array, Floats

# SciPy's newer distribution classes name these methods differently.
_NEWER_NAMES = {"sf": "ccdf", "ppf": "icdf", "isf": "iccdf"}
# The places on the line of thetas, and the counts, at which a distribution is checked.
_PROBED_LINE = np.linspace(-10, 10, 161)
_PROBED_COUNTS = np.r_[np.arange(16.0), 2.0 ** np.arange(4, 11)]
_CDF_NOISE = 1e-9  # a smaller change of SciPy's cdf says nothing of its direction
_END_MARGIN = 1e-8  # relative, which leaves a difference half of its digits
_SOLVED_RESIDUAL = 1e-13


class ScipyModel(Model):
    """A model that asks a SciPy distribution for its probabilities."""

    def __init__(self, distribution: Callable[[Any], Any], bounds: tuple[float, float]) -> None:
        if not callable(distribution):
            raise TypeError("distribution must be a function of theta, such as scipy.stats.logser")
        ends = as_floats("bounds", bounds)
        if ends.shape != (2,) or not ends[0] < ends[1]:
            raise ValueError(f"bounds must be (low, high) with low < high, not {bounds!r}")
        self._make = distribution
        self.theta_range = (float(ends[0]), float(ends[1]))
        self.theta_is_probability = self.theta_range[1] == 1
        self.grows = self._probe()

    def _probe(self) -> bool:
        """Tell whether counts grow with theta, and raise unless they plainly grow or shrink."""
        from scipy import stats

        theta, k = self.from_line(_PROBED_LINE), _PROBED_COUNTS
        central = theta[len(theta) // 2]
        middle = self._make(central)
        classes = [kind.__name__ for kind in type(middle).__mro__]
        if not isinstance(getattr(middle, "dist", None), stats.rv_discrete) and (
            "DiscreteDistribution" not in classes
        ):
            raise ValueError(f"distribution must return a discrete SciPy distribution: {middle!r}")
        if np.all(self._call("cdf", k[-1], central) < 0.01):  # nearly all its counts are larger
            k = np.r_[k, self._call("ppf", 0.5, central)]
        cdf = self._call("cdf", k[:, None], theta)
        if np.isnan(cdf).any():
            bad = theta[np.isnan(cdf).any(axis=0)][0]
            raise ValueError(f"the distribution is undefined at theta = {bad:g}, inside bounds")
        change = np.diff(cdf, axis=1)
        rises, falls = change.max() > _CDF_NOISE, change.min() < -_CDF_NOISE
        if rises == falls:
            raise ValueError(
                "the distribution is not monotone in theta: its values must all grow, or all "
                "shrink, across bounds"
            )
        return bool(falls)

    def _inside(self, theta: Any) -> Any:
        # SciPy often refuses the very ends of a range.
        low, high = self.theta_range
        return np.clip(theta, max(np.nextafter(low, high), low + 1e-300), np.nextafter(high, low))

    def interior(self, theta: Any) -> Any:
        low, high = self.theta_range
        reach = _END_MARGIN * min(high - low, 1)
        first, last = (
            end + side * max(reach, _END_MARGIN * abs(end)) if np.isfinite(end) else end
            for end, side in [(low, 1), (high, -1)]
        )
        # Floats are dense enough near 0 for any theta but 0 itself.
        return np.where((theta != 0) & (np.abs(theta) < reach), theta, np.clip(theta, first, last))

    def _call(self, method: str, argument: Any, theta: Any) -> Floats:
        with np.errstate(all="ignore"):
            frozen = self._make(self._inside(theta))
            function = getattr(frozen, method, None) or getattr(frozen, _NEWER_NAMES[method])
            return np.asarray(function(argument), np.float64)

    def mass(self, k: Any, theta: Any, parameter: Any) -> Mass:
        below = self._call("cdf", k - 1, theta)
        return Mass(below, self._call("pmf", k, theta), self._call("sf", k, theta))

    def _tail(self, k: Array, theta: Array, upper: bool) -> Floats:
        return self._call("sf", k - 1, theta) if upper else self._call("cdf", k, theta)

    def distributions(self, theta: Floats, parameter: Floats) -> Distributions:
        return ScipyDistributions(self._tail, theta)

    def mean(self, theta: Floats, parameter: Floats) -> Floats:
        return np.asarray(self._make(self._inside(theta)).mean(), np.float64)

    def _residual(self, k: Any, offset: Any, theta: Any) -> Floats:
        below, at, above = self.mass(k, theta, None)
        return (below - above) / 2 + offset * at

    def slope(self, k: Any, offset: Any, theta: Any, parameter: Any) -> Floats:
        # A central difference, over a step that is small beside the distribution's width.
        line = self.to_line(self.interior(theta))
        step = np.clip(1e-4 * self._call("pmf", k, theta), 1e-6, None)
        before, after = self.from_line(line - step), self.from_line(line + step)
        below, at, above = np.subtract(self.mass(k, after, None), self.mass(k, before, None))
        # The smaller tail has the digits.
        upper = self._call("sf", k, theta) < 0.5
        change = np.where(upper, (offset - 0.5) * at - above, below + (offset + 0.5) * at)
        with np.errstate(all="ignore"):
            return change / (after - before)

    def quantile(self, level: Any, theta: Any, parameter: Any, upper: bool = False) -> Floats:
        return self._call("isf" if upper else "ppf", level, theta)

    def solve(self, k: Any, offset: Any, parameter: Any) -> Floats:
        shape = np.broadcast_shapes(np.shape(k), np.shape(offset))
        k, offset = (np.broadcast_to(array, shape).reshape(-1) for array in (k, offset))

        def residual(line: Floats, which: Array) -> Floats:
            return self._residual(k[which], offset[which], self.from_line(line))

        line, last = find_crossings(residual, np.zeros(len(k)), 1.0)
        # At an end of theta's range, umed must be the end of g's.
        beyond = np.isinf(line) & (np.abs(last) > _SOLVED_RESIDUAL)
        return np.where(beyond, np.nan, self.from_line(line)).reshape(shape)

    def lowest(self, theta: Any) -> Any:
        return np.maximum(self._make(self._inside(theta)).support()[0], 0)

    def highest(self, theta: Any, parameter: Any) -> Any:
        return self._make(self._inside(theta)).support()[1]

    def frozen(self, theta: Floats, parameter: Floats) -> Any:
        return self._make(theta)

    def pickled_distribution(self) -> bytes:
        try:
            make = pickle.dumps(self._make)
        except (pickle.PicklingError, AttributeError) as error:
            if not importlib.util.find_spec("cloudpickle"):
                raise pickle.PicklingError(
                    "a family made from a lambda or a local function needs cloudpickle installed"
                ) from error
            make = importlib.import_module("cloudpickle").dumps(self._make)
        return make

    @property
    def name(self) -> str:
        return str(getattr(self._make, "name", None) or getattr(self._make, "__name__", "..."))
