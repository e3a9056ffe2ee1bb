"""umed for values that each have their own exposure. This extension is not in the paper."""

from typing import Any

import numpy as np

from fastumed._estimators.base import Estimator
from fastumed._estimators.dispersion import fit_quartiles, freedom_of, joint_variance
from fastumed._estimators.exposure_table import poisson_table
from fastumed._estimators.solution import Solution
from fastumed._estimators.sparse_exposure import fit_by_power_sums
from fastumed._kernels.estimators.exposure import fit_exposed
from fastumed._kernels.models.tails import load_special_functions
from fastumed._streams.base import Layout, Sample
from fastumed._streams.exposed import (
    Exposed,
    SparseExposed,
    exposed_blocks,
    exposed_sample,
    read_exposed,
)
from fastumed._util.threads import Runner
from fastumed._util.types import Floats, Integers, Span, Streams


class ExposedFit(Estimator):
    """It keeps each stream's variance and total exposure, as its cell no longer gives them."""

    exposed = takes_lower_middle = True
    inexact = "exposures blur"
    _kernel = "umed"

    def sample(self, layout: Layout, streams: Integers, runner: Runner) -> Sample:
        return exposed_sample(layout, streams)

    def _rows(
        self,
        values: Floats,
        exposure: Floats,
        offsets: Integers,
        parameter: Floats,
        bulk: Floats | None = None,
    ) -> Floats:
        """Of (theta, its variance, the dispersion, the total exposure)."""
        load_special_functions()
        method = "dispersion" if self.family._estimates_dispersion else self._kernel
        model = self.family._model  # type: ignore[attr-defined]
        return fit_exposed(
            model, method, values, exposure, offsets, parameter, poisson_table(), bulk
        )

    def fit_block(self, block: Exposed, parameter: Floats) -> Floats:
        answered = block.cells[:, 2] > 0
        rows = self._rows(*block[:3], np.where(answered, parameter, np.nan))
        if self.family._estimates_dispersion:
            self._allow_for_dispersion(block, rows)
        return rows

    def _allow_for_dispersion(self, block: Exposed, rows: Floats) -> None:
        theta, variance, dispersion, total = rows.T
        n = np.maximum(block.cells[:, 3], 1)
        unit, owners = total / n, block.owners()
        # With equal exposures the plain fit has the last word on which fits are contradicted.
        uneven = ~np.isnan(block.values) & (np.abs(block.exposures() / unit[owners] - 1) > 1e-13)
        even = np.flatnonzero((np.bincount(owners, uneven, len(n)) == 0) & ~np.isnan(theta))
        if len(even):
            mean, dispersion[even] = fit_quartiles(
                block.plain.quartiles((0, len(n)), Runner(1))[even]
            )
            theta[even] = mean / unit[even]
        mean = theta * unit
        joint = joint_variance(self.family, mean, dispersion)
        known = self.family._variance(
            *self.family._cell(0.5, mean, dispersion)[:2], mean, dispersion
        )
        variance *= np.divide(joint, known, out=np.ones(len(n)), where=known > 0)
        variance[even] = (joint / n / unit**2)[even]

    def solve(self, layout: Layout, parameter: Floats, runner: Runner) -> Solution:
        estimates = self.family._estimates_dispersion
        solution = Solution.empty(layout, np.zeros(layout.size) if estimates else parameter)
        variance, total = np.empty(layout.size), np.empty(layout.size)
        solution.extras.update(variance=variance, exposure=total)

        def keep(streams: Streams, rows: Floats) -> None:
            solution.estimate[streams], variance[streams], total[streams] = rows.T[[0, 1, 3]]
            if estimates:
                solution.parameter[streams] = rows[:, 2]

        def fit_span(span: Span) -> None:
            block = read_exposed(layout, slice(*span))
            solution.cells.put(span[0], block.cells)
            keep(slice(*span), self.fit_block(block, solution.model(slice(*span))[1]))

        def fit_all() -> None:
            if isinstance(layout, SparseExposed) and self._sums_powers(layout):
                found = fit_by_power_sums(
                    layout, solution.model(slice(None))[1], self._rows, runner
                )
                if found is not None:
                    solution.cells.put(0, found[0])
                    keep(slice(None), found[1])
                    return
            runner.map(fit_span, exposed_blocks(layout))

        layout.checking(fit_all)
        return solution.explained("with exposures too extreme to fit")

    def _sums_powers(self, layout: SparseExposed) -> bool:
        plain = type(self) is ExposedFit and not self.family._estimates_dispersion
        return plain and self.family._exposure == "scale" and layout.size > 0

    def errors(self, solution: Solution, streams: Streams, runner: Runner) -> Floats:
        return np.sqrt(solution.extras["variance"][streams])

    def full_size(self, solution: Solution, streams: Streams) -> Floats:
        return solution.extras["exposure"][streams]

    def freedom(self, solution: Solution, streams: Streams) -> Any:
        if self.family._estimates_dispersion:
            return freedom_of(super().full_size(solution, streams))
        return super().freedom(solution, streams)

    def interval(self, solution: Solution, level: float, kind: str | None, runner: Runner) -> Any:
        if kind is None:
            return self.interval_of_events(solution, level, runner)
        return super().interval(solution, level, kind, runner)


class ExposedMean(ExposedFit):
    _kernel, takes_lower_middle = "mle", False
