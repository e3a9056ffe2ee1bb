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

    def __init__(self, family: Family, method: Any) -> None:
        self.family, self.model, self.method = family, model_of(family), method

    @abstractmethod
    def solve(self, layout: Layout, parameter: Floats, runner: Runner) -> Solution:
        """Fit every stream. `parameter` is one number, or one for each."""

    def solve_one(self, source: Source, length: int) -> Solution | None:
        """A quicker way for one short stream, if there is one."""
        return None

    def refine(self, layout: Layout, first: Solution, runner: Runner) -> Solution:
        """The fit that follows from a umed fit of the same streams, which it may overwrite."""
        return first

    def variance(self, fits: Fits, runner: Runner) -> Floats:
        """Of some streams' estimates. An estimator that does not keep it overrides this."""
        assert fits.variance is not None
        return fits.variance

    def once_a_cell(
        self, solution: Solution, function: Callable[[Streams], Floats], of_theta: bool = False
    ) -> Callable[[Streams], Floats]:
        """A function of the fits of some streams, made quicker if many fits are the same.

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

    def check_interval(self, kind: str | None) -> None:
        check_choice("method", "asymptotic" if kind is None else kind, ("exact", "asymptotic"))
        if kind == "exact" and self.inexact:
            raise ValueError(
                "there is no exact interval here: it inverts the distribution of umed, which "
                f"{self.inexact}. Use method='asymptotic', or fit a fully given family with "
                "method='umed'."
            )

    def interval(self, solution: Solution, level: float, kind: str | None, runner: Runner) -> Any:
        """The low ends, and the high ones."""
        from scipy.special import ndtri

        if kind is None and self.counts_events:
            return self._interval_of_events(solution, level, runner)
        theta, margin = solution.estimate, -ndtri((1 - level) / 2) * self.stderr(solution, runner)
        return np.clip([theta - margin, theta + margin], *self.model.theta_range)

    def _interval_of_events(self, solution: Solution, level: float, runner: Runner) -> Floats:
        """The exact interval of maximum likelihood, on as many events as the fit is worth."""
        from scipy.special import betaincinv, gammaincinv, ndtri, stdtrit

        fits, tail = solution.fits(slice(None)), (1 - level) / 2
        theta, parameter, full = fits.theta, fits.parameter, fits.exposure
        variance = self.stderr(solution, runner) ** 2
        variance *= (stdtrit(fits.freedom, tail) / ndtri(tail)) ** 2
        bounded = self.model.theta_is_probability
        with np.errstate(all="ignore"):
            size = theta * (1 - theta if bounded else 1) / variance
            size = np.where(
                variance > 0, size, full * (parameter if bounded else self.model.events_at_zero)
            )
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
