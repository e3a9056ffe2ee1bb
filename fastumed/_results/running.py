"""Running a fit: the entry points' shared arguments, and the step from streams to a `Fit`."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

from fastumed._estimators import estimator_for
from fastumed._inputs.base import Input
from fastumed._inputs.exposure import Exposure
from fastumed._inputs.labels import Labels
from fastumed._inputs.units import PERIOD, in_numbers
from fastumed._kernels.counting.source import Refused, Source
from fastumed._results.fit import Fit
from fastumed._results.record import FitContext
from fastumed._scoring.alignment import ONE_STREAM, Alignment
from fastumed._scoring.per_stream import stream_parameter
from fastumed._scoring.periods import BARE_COUNTS, UNEQUAL, lengths_along
from fastumed._streams.base import BLOCK_VALUES, Grid, Layout
from fastumed._streams.counts import Counts
from fastumed._util.arguments import check_choice
from fastumed._util.durations import Duration
from fastumed._util.threads import Runner
from fastumed._util.types import Array

_NO_EXPOSURE: tuple[Any, str | None] = None, None


class Call:
    """One call of an entry point, with its shared arguments checked."""

    step: Duration | None = None  # of the fitted times
    notes: Sequence[str] = ()  # for the call's one warning

    def __init__(
        self,
        nan_policy: str,
        workers: int | None,
        progress: bool = False,
        family: Any = None,
        method: Any = None,
        exposure: Any = None,
        season: str = "",
    ) -> None:
        self.estimator = estimator_for(family, method, exposure is not None, season)
        self._choice = family, method, season
        self._exposure, self._unit = in_numbers(exposure) if exposure is not None else _NO_EXPOSURE
        self.workers, self.runner = workers, Runner(workers, progress)
        check_choice("nan_policy", nan_policy, ("propagate", "omit", "raise"))
        self.nan_policy = nan_policy

    def exposure(self, data: Input, along: Sequence[int] = (0,), given: Any = None) -> Exposure:
        """Return the call's exposure, or `given` in its place, lined up with the counts."""
        chosen = self._exposure if given is None else given
        trials = self.estimator.model.counts_trials
        return Exposure(chosen, data, along, self.nan_policy, trials, self.runner)

    def _expose_periods(self, data: Input, axes: tuple[int, ...]) -> None:
        """Make the lengths of unequal periods the exposure, unless one was given."""
        lengths = (
            None if self.estimator.exposed else lengths_along(data, axes, self.estimator.model)
        )
        if lengths is not None:
            family, method, season = self._choice
            try:
                self.estimator = estimator_for(family, method, True, season)
            except ValueError as error:
                raise ValueError(f"{UNEQUAL}{error}{BARE_COUNTS}") from None
            self._exposure, self._unit = lengths, PERIOD

    def counts(self, data: Input, axis: int) -> Counts:
        """All the values, with their exposure if there is one."""
        self._expose_periods(data, (axis,))
        counts = data.whole_periods((axis,))
        return self.exposure(data, (axis,)).beside(counts) if self.estimator.exposed else counts

    def layout(self, data: Input, axes: tuple[int, ...]) -> Layout:
        self._expose_periods(data, axes)
        if self.estimator.exposed:
            return self.exposure(data, axes).layout(axes)
        return data.layout(axes, self.nan_policy)

    def context(self, grid: Grid, labels: Labels, alignment: Alignment) -> FitContext:
        return FitContext(
            self.estimator, self.workers, grid, labels, alignment, self.step, self._unit
        )

    def fit(self, layout: Layout, labels: Labels, alignment: Alignment) -> Fit[Any]:
        parameter = stream_parameter(self.estimator.model, layout.grid, labels, alignment)
        solution = self.estimator.solve(layout, parameter, self.runner)
        if solution.unanswered or solution.unanswered.note or self.notes:
            solution.unanswered.expect_short_streams(layout)
            solution.unanswered.warn(layout.size, self.notes)
        return Fit(solution, self.context(layout.grid, labels, alignment))


def _one_stream(nan_policy: Any, workers: Any, family: Any, method: Any) -> FitContext:
    return Call(nan_policy, workers, False, family, method).context(Grid(()), Labels(), ONE_STREAM)


_one_named_stream = lru_cache(maxsize=32, typed=True)(_one_stream)


def fit_short_stream(
    x: Array, family: Any, method: Any, nan_policy: Any, workers: Any
) -> Fit[Any] | None:
    """Fit one short NumPy stream, for less than setting up the general path would cost.

    It gives None for anything out of the ordinary, which the general path then meets. Without it,
    the benchmark of one call on 50 values takes 3.5 times as long.
    """
    if len(x) > BLOCK_VALUES:
        return None
    try:
        make = _one_named_stream if isinstance(family, str | None) else _one_stream
        context = make(nan_policy, workers, family, method)
        solution = context.estimator.solve_one(Source(x, None, False, 0, nan_policy), len(x))
    except (Refused, TypeError):
        return None
    return None if solution is None else Fit(solution, context)
