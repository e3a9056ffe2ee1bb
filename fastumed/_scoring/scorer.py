"""Values against their streams' distributions, a block at a time."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from threading import get_ident
from typing import Any

import numpy as np

from fastumed._estimators.base import Estimator
from fastumed._estimators.solution import LARGEST_SCREENED_ALPHA, FitBounds, Fits, Solution
from fastumed._families.distributions import CompiledDistributions, Distributions
from fastumed._kernels.models.tails import load_special_functions
from fastumed._kernels.scoring.flags import write_flags
from fastumed._kernels.scoring.pvalues import KnownPvalues
from fastumed._kernels.scoring.screen import IS_UNDECIDED, screen
from fastumed._streams.alike import number_alike
from fastumed._streams.cells import STREAMS_AT_ONCE, N
from fastumed._streams.counts import Counts
from fastumed._util.arguments import as_probability, check_choice
from fastumed._util.threads import Runner, spans
from fastumed._util.types import Array, Floats, Integers, Span, Streams

_LEAST_EFFICIENCY = 0.1  # of any estimator, by trial
_FEWEST_TO_RECUR = 2**14  # streams, from which enough share a distribution to repay `KnownPvalues`
_VALUES_A_THRESHOLD = 4  # with so many for each stream, finding all the thresholds first is quicker
_DISTRIBUTIONS_AT_ONCE = STREAMS_AT_ONCE // 8  # as a distribution needs several temporary arrays


def _folded(shape: Sequence[int], streams: Array) -> tuple[tuple[int, int, int], Array]:
    """Return the shape as (streams, values of each, streams), and those streams, flat."""
    along = [axis for axis, extent in enumerate(shape) if streams.shape[axis] < extent]
    first, stop = (along[0], along[-1] + 1) if along else (len(shape), len(shape))
    if math.prod(streams.shape[first:stop]) > 1:
        first = stop - 1
        streams = np.broadcast_to(streams, (*shape[:first], 1, *shape[stop:]))
    outer, length, inner = map(math.prod, (shape[:first], shape[first:stop], shape[stop:]))
    return (outer, length, inner), streams.reshape(-1)


EXACT: Any = ...  # in place of a level, where every p-value is wanted in full


@dataclass(frozen=True)
class Question:
    """What is asked of each value."""

    alternative: str
    predictive: bool | None  # None is True wherever the family has it
    alpha: float = EXACT

    def __post_init__(self) -> None:
        check_choice("alternative", self.alternative, ("greater", "less", "two-sided"))
        if self.alpha is not EXACT:
            object.__setattr__(self, "alpha", as_probability("alpha", self.alpha))


class Scorer:
    """One question put to one fit. Blocks are in C order, and their streams broadcast to them."""

    def __init__(
        self, estimator: Estimator, solution: Solution, question: Question, runner: Runner
    ) -> None:
        estimator.check_named()
        if question.predictive is None:
            question = replace(question, predictive=estimator.model.has_predictive)
        self._estimator, self._solution, self._model = estimator, solution, estimator.model
        self.question, self.runner, self.counts_trials = question, runner, self._model.counts_trials
        self.alternative = question.alternative
        self._alpha = 1 if question.alpha is EXACT else question.alpha
        self._limits = estimator.once_a_cell(solution, self._find_limits, not question.predictive)
        self._recurs = estimator.follows_cell and solution.cells.size > _FEWEST_TO_RECUR
        self._recalled_variance = estimator.once_a_cell(
            solution, lambda streams: estimator.variance(solution.fits(streams), Runner(1))
        )
        self._known_pvalues: dict[int, KnownPvalues] = defaultdict(KnownPvalues)
        self._all_limits: Floats | None = None
        self._knows_distinct = False
        self._distributions(slice(0, 0))  # raises now if the family has no such distributions

    def __reduce__(self) -> tuple[Any, tuple[Any, ...]]:
        return Scorer, (self._estimator, self._solution, self.question, Runner(1))

    def on_one_thread(self) -> "Scorer":
        return Scorer(self._estimator, self._solution, self.question, Runner(1))

    def passes_zeros(self, exposed: bool) -> bool:
        """Tell whether no 0 can be flagged, so that only a sparse matrix's entries count."""
        if self.alternative == "greater" or exposed:
            return self.alternative == "greater"
        return not np.any(self.thresholds()[:, 0] > 0)

    def _distributions(self, streams: Streams, exposure: Floats | None = None) -> Distributions:
        """Return what a new value of each of some streams is scored against."""
        if not self.question.predictive:
            theta, parameter, *_ = self._solution.solve(streams)
            return self._model.distributions(*self._model.exposed(theta, parameter, exposure))
        fits = self._solution.fits(streams)
        variance = self._variance(streams, fits)
        fits = fits._replace(parameter=self._estimator.predicted_parameter(fits, variance))
        model = self._model.exposed(fits.theta, fits.parameter, exposure)
        size = self._worth(fits, variance, model, 1.0 if exposure is None else exposure)
        if self._estimator.takes_lower_middle:
            model = self._model.recentred(*model, fits.cells[:, N])
        return self._model.predictive(*model, size, fits.dof)

    def _variance(self, streams: Streams, fits: Fits) -> Floats:
        if self._recurs and not self._solution.parameter.ndim:
            return self._recalled_variance(streams)
        return self._estimator.variance(fits, Runner(1))

    def _worth(
        self, fits: Fits, variance: Floats, model: tuple[Floats, Floats], exposure: Any
    ) -> Floats:
        """Return how many values at this exposure would make maximum likelihood as precise."""
        with np.errstate(all="ignore"):
            scale = 1 if self.counts_trials else exposure**2
            size = 1 / (variance * scale * self._model.information(*model))
            # At an end of its range, every estimator is as good as maximum likelihood.
            at_end = fits.exposure / exposure
            if self.counts_trials:
                at_end = at_end * (1 + (exposure - 1) * self._model.correlation(fits.parameter))
            return np.where(np.isfinite(size) & (size > 0), size, at_end)

    def _find_limits(self, streams: Streams) -> Floats:
        distributions = self._distributions(streams)
        if self._estimator.has_own_spreads and isinstance(distributions, CompiledDistributions):
            # Short streams of rare events have few distinct fits.
            return distributions.distinct_thresholds(self._alpha, self.alternative)
        return distributions.thresholds(self._alpha, self.alternative)

    def limits_at(self, streams: Integers, exposure: Floats) -> Floats:
        """Return rows of (low, high), for a value of each of these streams."""
        result = np.full((len(streams), 2), np.nan)
        known = np.flatnonzero((streams >= 0) & (exposure > 0))

        def fill(span: Span) -> None:
            rows = known[slice(*span)]
            distributions = self._distributions(streams[rows], exposure[rows])
            result[rows] = distributions.thresholds(self._alpha, self.alternative)

        self.runner.map(fill, spans(len(known), _DISTRIBUTIONS_AT_ONCE))
        return result

    def thresholds(self) -> Floats:
        """Return rows of (low, high), for all the streams."""
        result = np.empty((self._solution.cells.size, 2))

        def fill(span: Span) -> None:
            result[slice(*span)] = self._limits(slice(*span))

        self.runner.map(fill, spans(len(result), _DISTRIBUTIONS_AT_ONCE))
        return result

    def expect_rows(self, values: int) -> None:
        """Get ready for so many values in runs of one stream, if many streams have the same fit.

        The thresholds of the distinct fits are then found together. Otherwise each thread finds
        them again, a few in each block, and holds the GIL for much of that.
        """
        solution, runner = self._solution, self.runner
        words = solution.cells.words(slice(None))
        if words is None or solution.parameter.ndim or values < _VALUES_A_THRESHOLD * len(words):
            return
        if self._recurs and not self._knows_distinct:
            numbers, distinct = number_alike(lambda at: words[at, None], (0, len(words)), runner)
            step = runner.block_size(
                len(distinct), _DISTRIBUTIONS_AT_ONCE // 8, _DISTRIBUTIONS_AT_ONCE
            )
            parts = [distinct[start:stop] for start, stop in spans(len(distinct), step)]
            limits = np.concatenate(runner.map(self._find_limits, parts))
            self._limits = lambda streams: limits.take(numbers[streams], axis=0)
            self._knows_distinct = True

    def expect_many(self, values: int) -> None:
        """Get ready for values whose streams follow no pattern.

        Without it, the benchmark of `flag_frame` takes 1.6 times as long.
        """
        repays = values >= _VALUES_A_THRESHOLD * self._solution.cells.size
        if repays and not self._estimator.exposed and self._all_limits is None:
            # The last row serves the values that have no stream.
            self._all_limits = np.r_[self.thresholds(), [[np.nan, np.nan]]]

    def _of_known(self, function: Callable[[Streams], Floats], streams: Integers) -> Floats:
        """Return the function's rows, with NaN where there is no stream."""
        known = streams >= 0
        if known.all():
            return function(streams)
        found = function(streams[known])
        result = np.full((len(streams), *found.shape[1:]), np.nan)
        result[known] = found
        return result

    def expected(self, streams: Streams, exposure: Floats | None) -> Floats:
        theta, parameter, *_ = self._solution.solve(streams)
        return self._model.mean(*self._model.exposed(theta, parameter, exposure))

    def band(self, streams: Integers, exposure: Floats | None) -> Floats:
        """Return rows of (expected, low, high), for values of these streams."""
        if exposure is None:
            limits = self._of_known(self._limits, streams)
        else:
            limits = self.limits_at(streams, exposure)
        expected = self.expected(np.maximum(streams, 0), exposure)
        return np.c_[np.where(np.isnan(limits[:, 0]), np.nan, expected), limits]

    def pvalues(self, values: Floats, streams: Integers, exposure: Any = None) -> Floats:
        """Overwrite `values` with their p-values, and return them."""
        if exposure is not None:
            streams, exposure = np.broadcast_arrays(np.where(exposure > 0, streams, -1), exposure)
            _, exposure = _folded(values.shape, np.where(streams < 0, 1.0, exposure))
            exposure = exposure.astype(np.float64)
        shape, streams = _folded(values.shape, streams)
        folded, unknown = values.reshape(shape), streams < 0
        if unknown.any():
            folded.transpose(0, 2, 1)[unknown.reshape(shape[::2])] = np.nan
            streams = np.maximum(streams, 0)
        if folded.size and not unknown.all():
            distributions = self._distributions(streams, exposure)
            known = self._known_pvalues[get_ident()] if self._recurs and shape[1] > 1 else None
            distributions.write_pvalues(folded, self.alternative, known)
        return values

    def write_flags(self, counts: Counts, streams: Integers, exposure: Any, out: Array) -> None:
        """Flag by thresholds where many values share a distribution, and else value by value."""
        shape, flat = _folded(out.shape, streams)
        if exposure is not None and not self._estimator.exposed:
            # Such a fit meets an exposure only as unequal periods, for which it has no bounds.
            out[...] = self.pvalues(counts.floats(), streams, exposure) <= self._alpha
            return
        if self._all_limits is not None:
            low, high = self._all_limits.take(np.maximum(flat, -1), axis=0).T
        elif shape[1] > 1 and exposure is None:
            low, high = self._of_known(self._limits, flat).T
        else:
            exposure = (
                None if exposure is None else np.broadcast_to(exposure, out.shape).reshape(shape)
            )
            self._flag_each(
                counts.floats().reshape(shape), flat, exposure, out.view(np.uint8).reshape(shape)
            )
            return
        write_flags(counts.source(0, "omit"), low, high, out.view(np.uint8).reshape(shape))

    def _flag_each(self, values: Floats, streams: Integers, exposure: Any, out: Array) -> None:
        """Flag values that each have their own distribution: by bounds, or else by p-values."""
        known = streams >= 0
        if not (known.any() and values.size):
            out[...] = 0
            return
        if not known.all():
            values.transpose(0, 2, 1)[~known.reshape(values.shape[::2])] = np.nan
            streams = np.maximum(streams, 0)
        undecided = self._screen(values, streams, exposure, out)
        at = np.unravel_index(undecided, values.shape)
        their_streams = streams[at[0] * values.shape[2] + at[2]]
        pvalues = self.pvalues(
            values[at], their_streams, None if exposure is None else exposure[at]
        )
        out[at] = pvalues <= self._alpha

    def _screen(self, values: Floats, streams: Integers, exposure: Any, out: Array) -> Integers:
        """Writes the flags that bounds settle, and returns the places of the other values."""
        model, solution, predictive = self._model, self._solution, bool(self.question.predictive)
        is_rare = self._alpha <= LARGEST_SCREENED_ALPHA
        bounds = solution.bounds(streams) if is_rare else None
        trials = model.theta_is_probability
        of_medians = bounds is not None and self._estimator.takes_lower_middle and not trials
        if bounds is None and is_rare and solution.is_complete and model.is_screened:
            bounds, parameter = self._solved_bounds(streams, exposure is not None)
            if trials and exposure is None:
                exposure = parameter.reshape(len(values), 1, -1)
        if bounds is None:
            out[...] = 0
            return np.arange(values.size)
        if predictive and self._estimator.takes_lower_middle and not trials:
            # The scorer undoes the pull of the lower middle value, by no more than this.
            n = solution.cells.take(streams)[:, N]
            bounds = bounds._replace(highest=model.recentred(bounds.highest, bounds.wide, n)[0])
        # Without a bound on the dispersion nothing is flagged, and only that needs these.
        dof = np.inf if bounds.wide is np.inf else solution.dof_of(streams)
        arrays = tuple(np.broadcast_to(field, len(streams)) for field in (*bounds, dof))
        exposure = np.broadcast_to(
            np.asarray(1 if exposure is None else exposure, np.float64), values.shape
        )
        load_special_functions()
        is_costly = self._estimator.exposed and not solution.is_complete
        screen(
            values,
            exposure,
            arrays,
            self.alternative,
            self._alpha,
            trials,
            predictive,
            of_medians,
            is_costly,
            out,
        )
        return np.flatnonzero(out == IS_UNDECIDED)

    def _solved_bounds(self, streams: Integers, exposed: bool) -> tuple[FitBounds, Floats]:
        """Return the bounds of fits that are solved, and their parameter."""
        model, solution = self._model, self._solution
        theta, parameter, _, exposure, _ = solution.solve(streams)
        dispersion = model.correlation(parameter) if model.theta_is_probability else parameter
        if not self.question.predictive:
            return FitBounds(theta, theta, dispersion, dispersion, 1.0, 1.0), parameter
        if exposed:
            fits = solution.fits(streams)
            variance, unit = (
                self._variance(streams, fits),
                model.exposed(theta, parameter, np.ones(())),
            )
            worth = self._worth(fits, variance, unit, 1.0) * (1 + dispersion)
            wide = self._estimator.predicted_parameter(fits, variance)
            if model.theta_is_probability:  # the screen flags by no beta-binomial
                wide = np.where(model.correlation(wide) > 0, np.inf, 0)
            return FitBounds(theta, theta, dispersion, wide, worth, 1.0), parameter
        # A variance may cost as much as the p-value, so these bounds do without, and flag nothing.
        n = np.maximum(solution.cells.take(streams)[:, N], 1) if exposure is None else exposure
        worth = _LEAST_EFFICIENCY * n * (parameter if model.theta_is_probability else 1)
        return FitBounds(theta, theta, dispersion, np.inf, worth, 1.0), parameter
