"""Values against their streams' laws, a block at a time."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from threading import get_ident
from typing import Any

import numpy as np

from fastumed._estimators.base import Estimator
from fastumed._estimators.solution import LARGEST_SCREENED_ALPHA, FitBounds, Fits, Solution
from fastumed._families.laws import CompiledLaws, Laws
from fastumed._kernels.models.solver import median_factors
from fastumed._kernels.models.tails import load_special_functions
from fastumed._kernels.scoring.flags import write_flags
from fastumed._kernels.scoring.pvalues import KnownPvalues
from fastumed._kernels.scoring.screen import IN_DOUBT, screen
from fastumed._streams.cells import STREAMS_AT_ONCE, N
from fastumed._streams.counts import Counts
from fastumed._util.arguments import as_probability, check_choice
from fastumed._util.threads import Runner, spans
from fastumed._util.types import Array, Floats, Integers, Span, Streams

_LEAST_EFFICIENCY = 0.1  # of any estimator, by trial
_FEWEST_TO_RECUR = 2**14  # streams, from which enough share a law to repay `KnownPvalues`
_VALUES_A_THRESHOLD = 4  # with so many for each stream, finding all the thresholds first is quicker
_LAWS_AT_ONCE = STREAMS_AT_ONCE // 8  # as a law needs several temporary arrays


def _folded(shape: Sequence[int], streams: Array) -> tuple[tuple[int, int, int], Array]:
    """The shape as (streams, values of each, streams), and a flat stream for each of those."""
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
    predictive: bool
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
        self._estimator, self._solution, self._model = estimator, solution, estimator.model
        self.question, self.runner, self.counts_trials = question, runner, self._model.counts_trials
        self.alternative = question.alternative
        self._alpha = 1 if question.alpha is EXACT else question.alpha
        self._limits = estimator.once_a_cell(solution, self._find_limits, not question.predictive)
        self._recurs = estimator.follows_cell and solution.cells.size > _FEWEST_TO_RECUR
        self._known_pvalues: dict[int, KnownPvalues] = defaultdict(KnownPvalues)
        self._all_limits: Floats | None = None
        self._laws(slice(0, 0))  # raises now if the family has no such laws

    def __reduce__(self) -> tuple[Any, tuple[Any, ...]]:
        return Scorer, (self._estimator, self._solution, self.question, Runner(1))

    def on_one_thread(self) -> "Scorer":
        return Scorer(self._estimator, self._solution, self.question, Runner(1))

    def passes_zeros(self) -> bool:
        """Whether no 0 can be flagged, so that a sparse matrix needs only its entries scored."""
        if self.alternative == "greater" or self._estimator.exposed:
            return self.alternative == "greater"
        return not np.any(self.thresholds()[:, 0] > 0)

    def _laws(self, streams: Streams, exposure: Floats | None = None) -> Laws:
        """What a new value of each of some streams is scored against."""
        if not self.question.predictive:
            theta, parameter, *_ = self._solution.solve(streams)
            return self._model.laws(*self._model.exposed(theta, parameter, exposure))
        fits = self._solution.fits(streams)
        model = self._model.exposed(fits.theta, fits.parameter, exposure)
        size = self._worth(fits, model, 1.0 if exposure is None else exposure)
        if self._estimator.takes_lower_middle and fits.efficiency is None:
            model = self._model.recentred(*model, fits.cells[:, N])
        return self._model.predictive(*model, size, fits.freedom)

    def _worth(self, fits: Fits, model: tuple[Floats, Floats], exposure: Any) -> Floats:
        """How many values, at this exposure, maximum likelihood would need to be as precise."""
        share, information = fits.efficiency, self._model.information
        with np.errstate(all="ignore"):
            if share is None:
                variance = self._estimator.variance(fits, Runner(1))
            else:
                usual = fits.exposure / np.maximum(fits.cells[:, N], 1)
                variance = 1 / (
                    share * fits.exposure * usual * information(fits.theta * usual, fits.parameter)
                )
            size = 1 / (variance * (1 if self.counts_trials else exposure**2) * information(*model))
            # At an end of its range, every estimator is as good as maximum likelihood.
            return np.where(
                np.isfinite(size) & (size > 0), size, (share or 1) * fits.exposure / exposure
            )

    def _find_limits(self, streams: Streams) -> Floats:
        laws = self._laws(streams)
        if self._solution.freedom is None and isinstance(laws, CompiledLaws):
            # Among rare events the dispersions are wild, and so costly, but few are distinct.
            return laws.distinct_thresholds(self._alpha, self.alternative)
        return laws.thresholds(self._alpha, self.alternative)

    def limits_at(self, streams: Integers, exposure: Floats) -> Floats:
        """Rows of (low, high), for a value of each of these streams."""
        result = np.full((len(streams), 2), np.nan)
        known = np.flatnonzero((streams >= 0) & (exposure > 0))

        def fill(span: Span) -> None:
            rows = known[slice(*span)]
            laws = self._laws(streams[rows], exposure[rows])
            result[rows] = laws.thresholds(self._alpha, self.alternative)

        self.runner.map(fill, spans(len(known), _LAWS_AT_ONCE))
        return result

    def thresholds(self) -> Floats:
        """Rows of (low, high), for all the streams."""
        result = np.empty((self._solution.cells.size, 2))

        def fill(span: Span) -> None:
            result[slice(*span)] = self._limits(slice(*span))

        self.runner.map(fill, spans(len(result), _LAWS_AT_ONCE))
        return result

    def expect_many(self, values: int) -> None:
        """Get ready for values whose streams follow no pattern.

        Without it, the benchmark of `flag_frame` takes 1.6 times as long.
        """
        repays = values >= _VALUES_A_THRESHOLD * self._solution.cells.size
        if repays and not self._estimator.exposed and self._all_limits is None:
            # The last row serves the values that have no stream.
            self._all_limits = np.r_[self.thresholds(), [[np.nan, np.nan]]]

    def _of_known(self, function: Callable[[Streams], Floats], streams: Integers) -> Floats:
        """The function's rows, with NaN where there is no stream."""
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
        """Rows of (expected, low, high), for values of these streams."""
        if exposure is None:
            limits = self._of_known(self._limits, streams)
        else:
            limits = self.limits_at(streams, exposure)
        expected = self.expected(np.maximum(streams, 0), exposure)
        return np.c_[np.where(np.isnan(limits[:, 0]), np.nan, expected), limits]

    def pvalues(self, values: Floats, streams: Integers, exposure: Any = None) -> Floats:
        """It overwrites `values`."""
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
            laws = self._laws(streams, exposure)
            known = self._known_pvalues[get_ident()] if self._recurs and shape[1] > 1 else None
            laws.write_pvalues(folded, self.alternative, known)
        return values

    def write_flags(self, counts: Counts, streams: Integers, exposure: Any, out: Array) -> None:
        """By thresholds where many values share a law, and else value by value."""
        shape, flat = _folded(out.shape, streams)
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
        """Where each value has a law of its own, bounds settle most, and the rest get p-values."""
        known = streams >= 0
        if not (known.any() and values.size):
            out[...] = 0
            return
        if not known.all():
            values.transpose(0, 2, 1)[~known.reshape(values.shape[::2])] = np.nan
            streams = np.maximum(streams, 0)
        doubts = self._screen(values, streams, exposure, out)
        at = np.unravel_index(doubts, values.shape)
        in_doubt = streams[at[0] * values.shape[2] + at[2]]
        pvalues = self.pvalues(values[at], in_doubt, None if exposure is None else exposure[at])
        out[at] = pvalues <= self._alpha

    def _screen(self, values: Floats, streams: Integers, exposure: Any, out: Array) -> Integers:
        """Writes the flags that bounds settle, and returns the places of the other values."""
        model, solution, predictive = self._model, self._solution, self.question.predictive
        is_rare = self._alpha <= LARGEST_SCREENED_ALPHA
        bounds = solution.bounds(streams) if is_rare else None
        trials = model.theta_is_probability
        if bounds is None and is_rare and solution.is_complete and model.is_screened:
            bounds, parameter = self._solved_bounds(streams, exposure is not None)
            if trials and exposure is None:
                exposure = parameter.reshape(len(values), 1, -1)
        if bounds is None:
            out[...] = 0
            lower = self.alternative != "greater"
            return np.arange(values.size)[
                solution.in_doubt(streams, values.ravel(), self._alpha, lower)
            ]
        if predictive and self._estimator.takes_lower_middle and not trials:
            # The scorer undoes the pull of the lower middle value, by no more than this.
            n = solution.cells.take(streams)[:, N]
            bounds = bounds._replace(highest=model.recentred(bounds.highest, bounds.wide, n)[0])
        arrays = tuple(
            np.broadcast_to(field, len(streams))
            for field in (*bounds, solution.freedom_of(streams))
        )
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
            is_costly,
            out,
        )
        return np.flatnonzero(out == IN_DOUBT)

    def _solved_bounds(self, streams: Integers, exposed: bool) -> tuple[FitBounds, Floats]:
        """Of fits that are solved, with their parameter."""
        fits, trials = self._solution.fits(streams), self._model.theta_is_probability
        dispersion = np.zeros_like(fits.theta) if trials else fits.parameter
        least, most = median_factors(dispersion).T * fits.theta
        if exposed or not self.question.predictive:
            unit = fits.theta, np.ones(()) if trials else dispersion
            worth = (
                self._worth(fits, unit, 1.0) * (1 + dispersion) if self.question.predictive else 1.0
            )
            return FitBounds(least, most, dispersion, dispersion, worth, 1.0), fits.parameter
        # A variance may cost as much as the p-value, so these bounds do without, and flag nothing.
        worth = _LEAST_EFFICIENCY * fits.exposure * (fits.parameter if trials else 1)
        return FitBounds(least, most, dispersion, np.inf, worth, 1.0), fits.parameter
