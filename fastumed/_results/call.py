"""The arguments that the entry points share, and the step from streams to a `Fit`."""

from typing import Any

import numpy as np

from fastumed._estimators import estimator_for
from fastumed._inputs.labels import Labels
from fastumed._results.fit import Fit
from fastumed._results.placement import Placement, check_parameter_labels
from fastumed._streams.base import Grid, Layout
from fastumed._util.arguments import check_choice
from fastumed._util.threads import Runner
from fastumed._util.types import Floats


class Call:
    def __init__(
        self, nan_policy: str, workers: int | None, progress: bool = False, *model: Any
    ) -> None:
        """`model` is the family and the method, for a call that fits."""
        self.estimator = estimator_for(*model or ("poisson", "umed"))
        self.workers, self.runner = workers, Runner(workers, progress)
        check_choice("nan_policy", nan_policy, ("propagate", "omit", "raise"))
        self.nan_policy = nan_policy

    def parameter(self, grid: Grid, labels: Labels, placement: Placement) -> Floats:
        """The family's parameter: one number, or a flat array with one for each stream."""
        family = self.estimator.family
        check_parameter_labels(family, labels, placement)
        parameter = family._parameter
        if not parameter.ndim:
            return parameter
        # The last is for a polars result, which is a table of one row.
        for shape in grid.shape, placement.shape(grid), (1, *grid.shape) if grid.shape else ():
            try:
                shaped = np.broadcast_to(parameter, shape).reshape(grid.shape)
            except ValueError:
                continue
            if family._parameter_name == "trials":
                placement.check_trials(shaped)
            return grid.flatten(shaped)
        raise ValueError(
            f"{family._parameter_name} has shape {parameter.shape}, which does not broadcast to "
            f"the streams' shape {grid.shape}"
        )

    def fit(self, layout: Layout, labels: Labels, placement: Placement) -> Fit:
        parameter = self.parameter(layout.grid, labels, placement)
        solution = self.estimator.solve(layout, parameter, self.runner)
        solution.unanswered.warn(layout.size)
        return Fit(solution, self.estimator, self.workers, layout.grid, labels, placement)
