"""What every estimator offers. It is where layouts and families meet."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from fastumed._estimators.solution import Fits, Solution
from fastumed._families import model_of
from fastumed._families.family import Family
from fastumed._kernels.counting.source import Source
from fastumed._streams.base import Layout
from fastumed._streams.cells import STREAMS_AT_ONCE
from fastumed._streams.distinct import Remembered
from fastumed._util.arguments import check_choice
from fastumed._util.threads import Runner, spans
from fastumed._util.types import Floats, Span, Streams


class Method:
    """What ``method=`` chooses. It holds only its tuning constants."""


class Estimator(ABC):
    """A method at work on a family."""

    exposed = False  # whether each value has an exposure
    follows_cell = False  # whether streams with the same cell and parameter have the same fit
    takes_lower_middle = False  # of an even number of values, as umed does
    inexact = ""  # why it has no exact interval
    counts_events = False  # whether its default interval is that of a mean on so many events
    has_own_spreads = False  # whether each stream's own values give its dispersion or correlation
    is_named = True  # whether the user named the family, and so vouched for its spread

    def __init__(self, family: Family, method: Any) -> None:
        self.family, self.model, self.method = family, model_of(family), method

    @abstractmethod
    def solve(self, layout: Layout, parameter: Floats, runner: Runner) -> Solution:
        """Fit every stream. `parameter` is one number, or one for each."""

    def solve_one(self, source: Source, length: int) -> Solution | None:
        """Fit one short stream in a quicker way, if there is one."""
        return None

    def variance(self, fits: Fits, runner: Runner) -> Floats:
        """Return the estimates' variances. An estimator that does not keep them overrides this."""
        assert fits.variance is not None
        return fits.variance

    def predicted_parameter(self, fits: Fits, variance: Floats) -> Floats:
        """Return the parameter for new values. `variance` is that of the estimates.

        A few events often hide a dispersion, which then shows in the tail or at a larger exposure.
        So one from a stream's own values is raised by about a third of its standard error.
        """
        if not self.has_own_spreads:
            return fits.parameter
        theta, trials = fits.theta, self.model.counts_trials
        with np.errstate(all="ignore"):
            worth = np.where(variance > 0, theta * (1 - trials * theta) / variance, fits.exposure)
        evidence = worth + 2 if trials else theta * worth + 0.5
        return fits.parameter + np.sqrt(fits.dof) / (2 * evidence)

    def once_a_cell(
        self, solution: Solution, function: Callable[[Streams], Floats], of_theta: bool = False
    ) -> Callable[[Streams], Floats]:
        """Wrap a function of some streams' fits, so that it is quicker if many are the same.

        Fewer estimates than cells differ, so say if it is a function `of_theta` alone. Without
        this, the benchmarks of Poisson flags and standard errors take about twice as long.
        """
        if not self.follows_cell or solution.parameter.ndim:
            return function
        remembered = Remembered(function)

        def recall(streams: Streams) -> Floats:
            words = (
                solution.estimate[streams].view(np.uint64)
                if of_theta
                else solution.cells.words(streams)
            )
            return (
                function(streams) if words is None or not len(words) else remembered(words, streams)
            )

        return recall

    def stderr(self, solution: Solution, runner: Runner) -> Floats:
        result = np.empty(solution.cells.size)
        errors = self.once_a_cell(
            solution, lambda streams: np.sqrt(self.variance(solution.fits(streams), runner))
        )

        def fill(span: Span) -> None:
            result[slice(*span)] = errors(slice(*span))

        runner.map(fill, spans(len(result), STREAMS_AT_ONCE))
        return result

    def check_named(self) -> None:
        """Real counts mostly vary more than Poisson's, so nothing may assume otherwise unasked."""
        if not self.is_named:
            raise ValueError(
                "p-values, flags, thresholds and intervals depend on how much the counts vary, so "
                "name the family when you fit: 'negative-binomial' to measure that, or 'poisson' "
                "to assume it"
            )

    def check_interval(self, kind: str | None) -> None:
        self.check_named()
        check_choice("method", "asymptotic" if kind is None else kind, ("exact", "asymptotic"))
        if kind == "exact" and self.inexact:
            raise ValueError(
                "there is no exact interval here: it inverts the distribution of umed, which "
                f"{self.inexact}. Use method='asymptotic', or fit a fully given family with "
                "method='umed'."
            )

    def interval(self, solution: Solution, level: float, kind: str | None, runner: Runner) -> Any:
        """Return the low ends, and the high ones."""
        from scipy.special import ndtri

        if kind is None and self.counts_events:
            return self._interval_of_events(solution, level, runner)
        theta, margin = solution.estimate, -ndtri((1 - level) / 2) * self.stderr(solution, runner)
        return np.clip([theta - margin, theta + margin], *self.model.theta_range)

    def _interval_of_events(self, solution: Solution, level: float, runner: Runner) -> Floats:
        """Return maximum likelihood's exact interval, on as many events as the fit is worth."""
        from scipy.special import betaincinv, gammaincinv, ndtri, stdtrit

        fits, tail = solution.fits(slice(None)), (1 - level) / 2
        theta, parameter, full = fits.theta, fits.parameter, fits.exposure
        variance = self.stderr(solution, runner) ** 2
        variance *= (stdtrit(fits.dof, tail) / ndtri(tail)) ** 2
        bounded = self.model.theta_is_probability
        with np.errstate(all="ignore"):
            size = theta * (1 - theta if bounded else 1) / variance
            each = parameter if bounded and not self.exposed else self.model.events_at_zero
            size = np.where(variance > 0, size, full * each)
            events, rest = size * theta, size * (1 - theta)
            if bounded:
                low = betaincinv(events, rest + 1, tail)
                high = np.where(theta == 1, 1, betaincinv(events + 1, rest, 1 - tail))
            else:
                low, high = (
                    gammaincinv(events, tail) / size,
                    gammaincinv(events + 1, 1 - tail) / size,
                )
        return np.array([np.where(theta == 0, 0, low), high])

    # Properties under the model, for `theory`, which takes no exposure and no unknown dispersion.

    def efficiency(self, theta: Floats, parameter: Floats) -> Floats:
        raise NotImplementedError

    def sensitivity(self, theta: Floats, parameter: Floats) -> Floats:
        raise NotImplementedError

    def max_bias(self, theta: Floats, share: Floats, parameter: Floats) -> Floats:
        raise NotImplementedError
