"""The estimators of a Poisson rate that the paper compares with umed, and the mean."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from fastumed._estimators.base import Estimator, Method
from fastumed._estimators.solution import Solution
from fastumed._families.base import Family
from fastumed._families.poisson import Poisson
from fastumed._kernels.counting.statistics import tally_cells
from fastumed._kernels.estimators.methods import performance, rates
from fastumed._kernels.models.tails import load_special_functions
from fastumed._streams.base import Layout
from fastumed._streams.counts import Counts
from fastumed._streams.distinct import map_distinct
from fastumed._streams.frequencies import Frequencies
from fastumed._util.arguments import as_number, require
from fastumed._util.threads import Runner
from fastumed._util.types import Cells, Floats, Span

_SAMPLE_SIZE = 2.0**52  # frequencies in this total stand for probabilities


class RateMethod(Method):
    _kernel: ClassVar[str]

    def _check(self, name: str, low: float, high: float) -> None:
        value = as_number(name, getattr(self, name))
        if not low <= value <= high:
            raise ValueError(f"{name} must be from {low:g} to {high:g}, not {value}")
        object.__setattr__(self, name, value)

    def _estimator(self, family: Family) -> Estimator:
        if not isinstance(family, Poisson):
            raise ValueError(
                f"method={self!r} is offered for family='poisson' only; "
                f"{family!r} offers method='umed'"
            )
        return RateFit(family, self)

    def _worst_outliers(self, rate: float) -> Floats:
        return np.array([0, 2.0**62])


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
    _kernel = "mle"

    def __repr__(self) -> str:
        return "'mle'"


class RateFit(Estimator):
    def __init__(self, family: Family, method: RateMethod) -> None:
        super().__init__(family, method)
        self.inexact = f"method={method!r} does not use"
        self._kernel = method._kernel, next(iter(vars(method).values()), 0.0)

    def solve(self, layout: Layout, parameter: Floats, runner: Runner) -> Solution:
        load_special_functions()
        solution = Solution.empty(layout, parameter)

        def count_and_solve(span: Span) -> None:
            tally = layout.tally(span, runner)
            cells = tally_cells(tally)
            solution.cells.put(span[0], cells)
            solution.estimate[slice(*span)] = rates(*self._kernel, tally, cells)

        layout.run(count_and_solve, runner, self.tallied)
        return solution.explained("with values too large for this method")

    def _performance(self, theta: Floats, column: int, runner: Runner) -> Floats:
        require("theta", theta, ~(theta > 1e20), "at most 1e20 for this method")
        load_special_functions()
        rows = map_distinct(lambda rate: performance(*self._kernel, rate), [theta.ravel()], runner)
        return rows[:, column].reshape(theta.shape)

    def variance(self, cells: Cells, theta: Floats, parameter: Floats, runner: Runner) -> Floats:
        return theta / self._performance(theta, 0, runner)

    def efficiency(self, theta: Floats, parameter: Floats) -> Floats:
        return self._performance(theta, 0, Runner())

    def sensitivity(self, theta: Floats, parameter: Floats) -> Floats:
        return self._performance(theta, 1, Runner())

    def max_bias(self, theta: Floats, share: Floats, parameter: Floats) -> Floats:
        load_special_functions()
        return np.vectorize(self._one_bias, otypes=[float])(theta, share)

    def _one_bias(self, rate: float, share: float) -> float:
        if np.isnan(rate) or share == 0:
            return rate * 0
        if isinstance(self.method, Mean):
            return np.inf
        if rate > 1e12:
            raise ValueError(f"theta must be at most 1e12 for this method's bias, not {rate}")
        reach = 9 * np.sqrt(rate) + 30
        # A wide model is sampled at even steps.
        support = np.arange(max(int(rate - reach), 0), rate + reach, int(reach / 1000) + 1)
        chances = self.family._mass(support, rate, 0).at
        outliers = self.method._worst_outliers(rate)
        clean = np.tile(chances * ((1 - share) / chances.sum()), (len(outliers), 1))
        table = np.rint(np.hstack([clean, share * np.eye(len(outliers))]) * _SAMPLE_SIZE)
        layout = Frequencies(Counts(table), 1, np.r_[support, outliers].astype(np.uint64), "raise")
        tally = layout.tally((0, len(outliers)), Runner(1))
        estimates = rates(*self._kernel, tally, tally_cells(tally))
        # An estimate that follows the farthest outlier has broken down.
        return np.inf if estimates.max() > 2.0**50 else float(np.abs(estimates - rate).max())
