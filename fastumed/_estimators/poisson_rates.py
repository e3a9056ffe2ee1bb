"""The estimators of a Poisson rate that the paper compares with umed, and the mean."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from fastumed._estimators.base import Estimator, Method
from fastumed._estimators.bias import FAR_OUTLIER, worst_bias
from fastumed._estimators.quasi import solve_tally, solve_tiles
from fastumed._estimators.solution import Fits, Solution
from fastumed._families.family import Family
from fastumed._kernels.counting.statistics import tally_cells
from fastumed._kernels.estimators.methods import PERFORMANCE_COLUMNS, performance, rates
from fastumed._kernels.models.tails import load_special_functions
from fastumed._streams.base import Layout
from fastumed._streams.cells import EQUAL
from fastumed._streams.distinct import map_distinct
from fastumed._util.arguments import as_number, require
from fastumed._util.threads import Runner
from fastumed._util.types import Floats, Span

_EFFICIENCY, _SENSITIVITY = PERFORMANCE_COLUMNS


class RateMethod(Method):
    """A method for Poisson rates, which names its kernel."""

    _kernel: ClassVar[str]

    def _check(self, name: str, low: float, high: float) -> None:
        value = as_number(name, getattr(self, name))
        if not low <= value <= high:
            raise ValueError(f"{name} must be from {low:g} to {high:g}, not {value}")
        object.__setattr__(self, name, value)

    def _worst_outliers(self, rate: float) -> Floats:
        return np.array([0, FAR_OUTLIER])


@dataclass(frozen=True)
class Hampel(RateMethod):
    """Hampel's optimal estimator of a Poisson rate, for ``method=``.

    Parameters
    ----------
    m : float
        The positive bound on the centred score ``x / rate - 1``. A small one gives the
        umed fit, and a large one the mean.

    Examples
    --------
    >>> x = [2, 3, 3, 4, 5, 5, 5, 6, 7, 9, 40]
    >>> print(f"{fu.fit(x, method=fu.Hampel(1)).estimate:.6f}")
    5.465882
    """

    m: float
    _kernel = "hampel"

    def __post_init__(self) -> None:
        self._check("m", 1e-50, 1e50)


@dataclass(frozen=True)
class QuasiLikelihood(RateMethod):
    """Cantoni and Ronchetti's estimator of a Poisson rate, for ``method=``; ``"ql"``.

    Parameters
    ----------
    c : float
        Where Pearson residuals are clipped; at least 0.01.

    Examples
    --------
    >>> x = [2, 3, 3, 4, 5, 5, 5, 6, 7, 9, 40]
    >>> print(f"{fu.fit(x, method=fu.QuasiLikelihood(c=1.345)).estimate:.4f}")
    5.2375
    """

    c: float = 1.345
    _kernel = "ql"

    def __post_init__(self) -> None:
        self._check("c", 0.01, 1e50)


@dataclass(frozen=True)
class MT(RateMethod):
    """Valdora and Yohai's estimator of a Poisson rate, for ``method=``; ``"mt"``.

    Parameters
    ----------
    c : float
        The radius of the bisquare on the scale of ``sqrt(x)``, from 1.8 to 1000. With a
        smaller one, the model's centre jumps at low rates and has no inverse.

    Examples
    --------
    >>> x = [2, 3, 3, 4, 5, 5, 5, 6, 7, 9, 40]
    >>> print(f"{fu.fit(x, method=fu.MT(c=2.1)).estimate:.4f}")
    4.8572
    """

    c: float = 2.1
    _kernel = "mt"

    def __post_init__(self) -> None:
        self._check("c", 1.8, 1000)

    def _worst_outliers(self, rate: float) -> Floats:
        # It redescends, so they lie nearby.
        roots = np.sqrt(rate) + np.linspace(-1.5, 1.5, 1201) * self.c
        return np.unique(np.rint(np.maximum(roots, 0) ** 2))


@dataclass(frozen=True)
class Mean(RateMethod):
    """The mean, which is maximum likelihood."""

    _kernel = "mle"

    def __repr__(self) -> str:
        return "'mle'"


class RateEstimator(Estimator):
    """Solves a `RateMethod` on each stream's tally."""

    def __init__(self, family: Family, method: RateMethod) -> None:
        super().__init__(family, method)
        self.inexact = f"method={method!r} does not use"
        # The kernel's name, and the method's one tuning constant if it has one.
        self._kernel = method._kernel, next(iter(vars(method).values()), 0.0)

    def solve(self, layout: Layout, parameter: Floats, runner: Runner) -> Solution:
        load_special_functions()
        solution = Solution.empty(layout, parameter)
        layout.run(lambda span: self._solve_block(layout, span, solution, runner), runner, True)
        return solution.explained("with values too large for this method")

    def _solve_block(self, layout: Layout, span: Span, solution: Solution, runner: Runner) -> None:
        tally = layout.tally(span, runner)
        cells = tally_cells(tally)
        solution.cells.put(span[0], cells)
        solution.estimate[slice(*span)] = rates(*self._kernel, tally, cells)

    def _performance(self, theta: Floats, column: int, runner: Runner) -> Floats:
        require("theta", theta, ~(theta > 1e20), "at most 1e20 for this method")
        load_special_functions()
        rows = map_distinct(lambda rate: performance(*self._kernel, rate), [theta.ravel()], runner)
        return rows[:, column].reshape(theta.shape)

    def variance(self, fits: Fits, runner: Runner) -> Floats:
        return fits.theta / self._performance(fits.theta, _EFFICIENCY, runner) / fits.exposure

    def efficiency(self, theta: Floats, parameter: Floats) -> Floats:
        return self._performance(theta, _EFFICIENCY, Runner())

    def sensitivity(self, theta: Floats, parameter: Floats) -> Floats:
        return self._performance(theta, _SENSITIVITY, Runner())

    def max_bias(self, theta: Floats, share: Floats, parameter: Floats) -> Floats:
        if isinstance(self.method, Mean):
            return np.where(np.isfinite(theta), np.where(share == 0, 0.0, np.inf), np.nan)
        return worst_bias(
            self, theta, share, parameter, lambda rate, _: self.method._worst_outliers(rate)
        )


class QuasiEstimator(RateEstimator):
    """Quasi-likelihood, which solves short streams side by side, in a quarter of the time."""

    def _solve_block(self, layout: Layout, span: Span, solution: Solution, runner: Runner) -> None:
        (block, in_block), c = layout.for_rereading(span, runner), self._kernel[1]
        _, tiles = block.first_pass(in_block, solution.cells, span[0], runner)
        cells, out = solution.cells.get(*span), solution.estimate[slice(*span)]
        is_tiled = tiles is not None and solve_tiles(c, tiles, cells, out)
        if not is_tiled or np.any(np.isnan(out) & (cells[:, EQUAL] > 0)):
            out[:] = solve_tally(c, block.tally(in_block, runner), cells)
