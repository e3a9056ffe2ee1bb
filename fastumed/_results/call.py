"""The arguments that the entry points share, and the step from streams to a `Fit`."""

from collections.abc import Sequence
from typing import Any

from fastumed._estimators import estimator_for
from fastumed._inputs.base import Input
from fastumed._inputs.exposure import Exposure
from fastumed._inputs.labels import Labels
from fastumed._results.fit import Fit
from fastumed._results.parameter import stream_parameter
from fastumed._results.placement import Placement
from fastumed._streams.base import Layout
from fastumed._streams.counts import Counts
from fastumed._util.arguments import check_choice
from fastumed._util.threads import Runner


class Call:
    def __init__(
        self,
        nan_policy: str,
        workers: int | None,
        progress: bool = False,
        family: Any = "poisson",
        method: Any = "umed",
        exposure: Any = None,
    ) -> None:
        self.estimator = estimator_for(family, method, exposure is not None)
        self._exposure = exposure
        self.workers, self.runner = workers, Runner(workers, progress)
        check_choice("nan_policy", nan_policy, ("propagate", "omit", "raise"))
        self.nan_policy = nan_policy

    def exposure(self, data: Input, along: Sequence[int] = (0,), given: Any = None) -> Exposure:
        """The call's exposure, or `given` in its place, lined up with the counts."""
        trials = self.estimator.family._exposure == "trials"
        own = self._exposure if given is None else given
        return Exposure(own, data, along, self.nan_policy, trials)

    def counts(self, data: Input, axis: int) -> Counts:
        """All the values, with their exposure if there is one."""
        counts = data.counts()
        return self.exposure(data, (axis,)).beside(counts) if self.estimator.exposed else counts

    def layout(self, data: Input, axes: tuple[int, ...]) -> Layout:
        if self.estimator.exposed:
            return self.exposure(data, axes).layout(axes)
        return data.layout(axes, self.nan_policy)

    def fit(self, layout: Layout, labels: Labels, placement: Placement) -> Fit:
        parameter = stream_parameter(self.estimator.family, layout.grid, labels, placement)
        solution = self.estimator.fit(layout, parameter, self.runner)
        solution.unanswered.warn(layout.size)
        return Fit(solution, self.estimator, self.workers, layout.grid, labels, placement)
