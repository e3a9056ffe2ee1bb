"""What every estimator offers. It is where layouts and families meet."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from fastumed._estimators.pooled import pooled_dispersions
from fastumed._estimators.shared import (
    TOO_FEW,
    Pairs,
    Shared,
    numbered,
    pairs_of,
    sampled_streams,
    share_dispersion,
)
from fastumed._estimators.solution import Solution
from fastumed._families.base import Family
from fastumed._families.laws import Laws
from fastumed._families.negative_binomial import NegativeBinomial
from fastumed._kernels.counting.source import Source
from fastumed._streams.base import Layout, Sample
from fastumed._streams.cells import BATCH
from fastumed._streams.distinct import Remembered
from fastumed._streams.seasonal import Seasonal
from fastumed._util.arguments import check_choice
from fastumed._util.threads import Runner, spans
from fastumed._util.types import Cells, Floats, Integers, Span, Streams


class Method(ABC):
    """What ``method=`` chooses."""

    @abstractmethod
    def _estimator(self, family: Family) -> "Estimator": ...

    def _exposed_estimator(self, family: Family) -> "Estimator":
        raise ValueError(
            f"exposure is not offered with method={self!r}; use 'umed', 'reweighted' or 'mle'"
        )


class Estimator(ABC):
    """A method at work on a family."""

    tallied = True  # the summary that it needs: tallies, or else median cells
    exposed = False  # whether each value has an exposure
    follows_cell = False  # whether streams with the same cell and parameter have the same fit
    takes_lower_middle = False  # of an even number of values, as umed does
    inexact = ""  # why it has no exact interval

    def __init__(self, family: Family, method: Any) -> None:
        self.family, self.method = family, method

    @property
    def estimated(self) -> tuple[str, ...]:
        """The name of the family's parameter, if it finds that too."""
        family = self.family
        unknown = (
            family._estimates_dispersion or family._shares_dispersion or family._pools_dispersion
        )
        return (family._parameter_name,) if unknown else ()

    def sample(self, layout: Layout, streams: Integers, runner: Runner) -> Sample:
        return layout.sample(streams, runner)

    def pairs(
        self, layout: Layout, places: Integers, numbers: Integers, sampled: int, runner: Runner
    ) -> Pairs:
        """For a shared dispersion, from the streams that have `numbers` in the layout."""
        order = np.argsort(numbers)
        sample = layout.checking(lambda: self.sample(layout, numbers[order], runner))
        return pairs_of(sample, places[order], sampled)

    def fit(
        self, layout: Layout, parameter: Floats, runner: Runner, shared: Shared | None = None
    ) -> Solution:
        """`solve`, after finding what the streams share unless that is given."""
        solution = self._fit(layout, parameter, runner, shared)
        if layout.moving or layout.fewest > 1:  # too few values are no surprise there
            solution.unanswered.forget_empty()
        return solution

    def _fit(
        self, layout: Layout, parameter: Floats, runner: Runner, shared: Shared | None
    ) -> Solution:
        if self.family._pools_dispersion and isinstance(layout, Seasonal):
            across = self.family._pools_dispersion == "all"
            return self._given(layout, *pooled_dispersions(layout, across, runner), runner)
        if not self.family._shares_dispersion:
            return self.solve(layout, parameter, runner)
        if shared is None:
            places = sampled_streams(layout.grid.shape)
            numbers = numbered(layout.grid, places)
            shared = share_dispersion([self.pairs(layout, places, numbers, len(places), runner)])
        found = np.array(shared.dispersion), np.array(shared.freedom or np.inf)
        solution = self._given(layout, *found, runner)
        solution.unanswered.note = "" if shared.freedom else TOO_FEW
        return solution

    def _given(
        self, layout: Layout, dispersion: Floats, freedom: Floats, runner: Runner
    ) -> Solution:
        given = copy.copy(self)
        given.family = NegativeBinomial._estimated(dispersion, None)
        solution = given.solve(layout, dispersion, runner)
        solution.extras["freedom"] = freedom
        return solution

    @abstractmethod
    def solve(self, layout: Layout, parameter: Floats, runner: Runner) -> Solution: ...

    def variance(self, cells: Cells, theta: Floats, parameter: Floats, runner: Runner) -> Floats:
        """The limit of n times the variance of some streams' estimates.

        An estimator that cannot tell it from these overrides `errors` instead.
        """
        raise NotImplementedError

    def solve_one(self, source: Source, length: int) -> Solution | None:
        """A quicker way for one short stream, if there is one."""
        return None

    def fitted_family(self, parameter: Floats, labelled: Any) -> Family:
        return NegativeBinomial._estimated(parameter, labelled) if self.estimated else self.family

    def once_a_cell(
        self, solution: Solution, function: Callable[[Streams], Floats], of_theta: bool = False
    ) -> Callable[[Streams], Floats]:
        """A function of the fits of some streams, made quicker if many fits are the same.

        Fewer estimates than cells differ, so say if it is a function `of_theta` alone.
        """
        if not self.follows_cell or not solution.shares_parameter:
            return function
        remembered = Remembered(function)

        def recall(streams: Streams) -> Floats:
            words = (
                solution.estimate[streams].view(np.uint64)
                if of_theta
                else solution.cells.words(streams)
            )
            return (
                remembered(words, streams)
                if words is not None and len(words)
                else function(streams)
            )

        return recall

    def errors(self, solution: Solution, streams: Streams, runner: Runner) -> Floats:
        """The standard errors of some streams."""
        cells = solution.cells.take(streams)
        variance = self.variance(cells, *solution.model(streams), runner)
        return np.sqrt(variance / np.maximum(cells[:, 3], 1))

    def stderr(self, solution: Solution, runner: Runner) -> Floats:
        result = np.empty(len(solution.estimate))
        errors = self.once_a_cell(solution, lambda streams: self.errors(solution, streams, runner))

        def fill(span: Span) -> None:
            result[slice(*span)] = errors(slice(*span))

        runner.map(fill, spans(len(result), BATCH))
        return result

    def effective_size(
        self, solution: Solution, streams: Streams, exposure: Floats | None = None
    ) -> Floats:
        """How many values, at this exposure, maximum likelihood would need to be as precise."""
        model, unit = self.model(solution, streams, exposure), 1 if exposure is None else exposure
        scale = unit if self.family._exposure == "scale" else 1
        with np.errstate(all="ignore"):
            errors = self.errors(solution, streams, Runner(1)) * scale
            size = 1 / (errors**2 * self.family._information(*model))
            # At an end of its range, every estimator is as good as that.
            full = self.full_size(solution, streams) / unit
        return np.where(np.isfinite(size) & (size > 0), size, full)

    def full_size(self, solution: Solution, streams: Streams) -> Floats:
        return np.maximum(solution.cells.take(streams)[:, 3], 1.0)

    def freedom(self, solution: Solution, streams: Streams) -> Any:
        """The degrees of freedom behind the family's parameter."""
        freedom = solution.extras.get("freedom", np.array(np.inf))
        return freedom[streams] if freedom.ndim else freedom

    def model(
        self, solution: Solution, streams: Streams, exposure: Floats | None
    ) -> tuple[Floats, Floats]:
        """Theta and the parameter, for a value of each of some streams."""
        model = solution.model(streams)
        return model if exposure is None else self.family._exposed(*model, exposure)

    def laws(
        self, solution: Solution, streams: Streams, predictive: bool, exposure: Floats | None = None
    ) -> Laws:
        """What some streams' new values are scored against."""
        model = self.model(solution, streams, exposure)
        if not predictive:
            return self.family._laws(*model)
        size = self.effective_size(solution, streams, exposure)
        if self.takes_lower_middle:
            model = self.family._recentred(*model, solution.cells.take(streams)[:, 3])
        return self.family._predictive(*model, size, self.freedom(solution, streams))

    def check_interval(self, kind: str | None) -> None:
        check_choice("method", "asymptotic" if kind is None else kind, ("exact", "asymptotic"))
        if kind == "exact" and self.inexact:
            raise ValueError(
                "there is no exact interval here: it inverts the distribution of umed, which "
                f"{self.inexact}. Use method='asymptotic', or fit a fully given family with "
                "method='umed'."
            )

    def interval_of_events(self, solution: Solution, level: float, runner: Runner) -> Floats:
        """The exact interval of maximum likelihood, on as many events as the fit is worth."""
        from scipy.special import betaincinv, gammaincinv, ndtri, stdtrit

        everything, tail = slice(None), (1 - level) / 2
        theta, parameter = solution.model(everything)
        variance = self.stderr(solution, runner) ** 2
        variance *= (stdtrit(self.freedom(solution, everything), tail) / ndtri(tail)) ** 2
        bounded, full = self.family._bounds[1] == 1, self.full_size(solution, everything)
        with np.errstate(all="ignore"):
            size = theta * (1 - theta if bounded else 1) / variance
            size = np.where(
                variance > 0, size, full * (parameter if bounded else self.family._events_at_zero)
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

    def interval(self, solution: Solution, level: float, kind: str | None, runner: Runner) -> Any:
        """The low ends, and the high ones."""
        from scipy.special import ndtri

        theta, margin = solution.estimate, -ndtri((1 - level) / 2) * self.stderr(solution, runner)
        return np.clip([theta - margin, theta + margin], *self.family._bounds)

    # Properties under the model, for `theory`.

    def efficiency(self, theta: Floats, parameter: Floats) -> Floats:
        raise NotImplementedError

    def sensitivity(self, theta: Floats, parameter: Floats) -> Floats:
        raise NotImplementedError

    def max_bias(self, theta: Floats, share: Floats, parameter: Floats) -> Floats:
        raise NotImplementedError

    def arguments(self) -> list[str]:
        """What a fit's repr shows after its family."""
        return [f"method={self.method!r}"] if repr(self.method) != "'umed'" else []
