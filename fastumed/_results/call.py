"""The arguments that the entry points share, and the step from streams to a `Fit`."""

from typing import Any

from fastumed._estimators import estimator_for
from fastumed._inputs.labels import Labels
from fastumed._results.fit import Fit
from fastumed._results.parameter import stream_parameter
from fastumed._results.placement import Placement
from fastumed._streams.base import Layout
from fastumed._util.arguments import check_choice
from fastumed._util.threads import Runner


class Call:
    def __init__(
        self, nan_policy: str, workers: int | None, progress: bool = False, *model: Any
    ) -> None:
        """`model` is the family and the method, for a call that fits."""
        self.estimator = estimator_for(*model or ("poisson", "umed"))
        self.workers, self.runner = workers, Runner(workers, progress)
        check_choice("nan_policy", nan_policy, ("propagate", "omit", "raise"))
        self.nan_policy = nan_policy

    def fit(self, layout: Layout, labels: Labels, placement: Placement) -> Fit:
        parameter = stream_parameter(self.estimator.family, layout.grid, labels, placement)
        solution = self.estimator.fit(layout, parameter, self.runner)
        solution.unanswered.warn(layout.size, of_empty=not layout.moving)
        return Fit(solution, self.estimator, self.workers, layout.grid, labels, placement)
