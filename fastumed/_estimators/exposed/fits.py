"""The estimators for values with exposure. They keep variances, as a cell no longer gives them."""

from functools import partial

import numpy as np

from fastumed._estimators.base import Estimator
from fastumed._estimators.exposed.moving import DeferredWindows, bound_umeds, has_bounds
from fastumed._estimators.exposed.power_sums import fit_by_power_sums
from fastumed._estimators.exposed.table import poisson_table
from fastumed._estimators.exposed.truncation_table import truncation_table
from fastumed._estimators.reweighted import ReweightedEstimator
from fastumed._estimators.solution import Solution
from fastumed._estimators.truncation import TIE_MARGIN, correction
from fastumed._kernels.estimators.exposure import FIT_COLUMNS, fit_exposed
from fastumed._kernels.estimators.truncation import kept_sums, weighted_exposures
from fastumed._kernels.models.tails import load_special_functions
from fastumed._streams.base import Layout
from fastumed._streams.cells import EQUAL, N
from fastumed._streams.exposed import Exposed, SparseExposed, exposed_blocks, read_exposed
from fastumed._util.threads import Runner
from fastumed._util.types import Array, Floats, Integers, Span, Streams

# The columns of the kernel's rows.
THETA, VARIANCE, DISPERSION, TOTAL = FIT_COLUMNS


class ExposedEstimator(Estimator):
    """umed, as the theta at which the values lie half under their own models' medians."""

    exposed = takes_lower_middle = counts_events = True
    inexact = "exposures blur"
    kernel = "umed"

    def rows(
        self,
        values: Floats,
        exposure: Floats,
        offsets: Integers,
        parameter: Floats,
        bulk: Array | None = None,
    ) -> Floats:
        """Return a row of results for each stream between `offsets`.

        `bulk` has the power sums of further zeros, which are not written out.
        """
        load_special_functions()
        name = self.model.kernel  # type: ignore[attr-defined]
        return fit_exposed(
            name, self.kernel, values, exposure, offsets, parameter, poisson_table(), bulk
        )

    def fit_block(self, block: Exposed, parameter: Floats) -> Floats:
        return self.rows(*block[:3], np.where(block.cells[:, EQUAL] > 0, parameter, np.nan))

    def solve(self, layout: Layout, parameter: Floats, runner: Runner) -> Solution:
        if self.takes_lower_middle and has_bounds(layout, parameter):
            bound = partial(bound_umeds, parameter, self.model.counts_trials)
            return DeferredWindows(self._solve_now, bound, layout, parameter, runner)
        return self._solve_now(layout, parameter, runner)

    def _solve_now(self, layout: Layout, parameter: Floats, runner: Runner) -> Solution:
        """Fit by power sums if the input is sparse and allows it, and else block by block."""
        solution = Solution.empty(layout, parameter)
        variance = solution.variance = np.empty(layout.size)
        total = solution.exposure = np.empty(layout.size)

        def keep(streams: Streams, rows: Floats) -> None:
            solution.estimate[streams], variance[streams] = rows[:, THETA], rows[:, VARIANCE]
            total[streams] = rows[:, TOTAL]

        def fit_span(span: Span) -> None:
            streams, block = slice(*span), read_exposed(layout, slice(*span))
            solution.cells.put(span[0], block.cells)
            keep(streams, self.fit_block(block, solution.solve(streams)[1]))

        def fit_all() -> None:
            found = None
            plain = type(self) is ExposedEstimator and not self.model.counts_trials
            if plain and isinstance(layout, SparseExposed) and layout.size:
                dispersion = solution.solve(slice(None))[1]
                found = fit_by_power_sums(layout, dispersion, self.rows, runner)
            if found is None:
                runner.map(fit_span, exposed_blocks(layout, runner))
            else:
                solution.cells.put(0, found[0])
                keep(slice(None), found[1])

        layout.checking(fit_all)
        return solution.explained("with exposures too extreme to fit")


class ExposedMeanEstimator(ExposedEstimator):
    """Maximum likelihood."""

    kernel, takes_lower_middle = "mle", False


class ExposedReweightedEstimator(ExposedEstimator):
    """Each value has its own limits, and the weight that maximum likelihood gives it."""

    takes_lower_middle = False

    def fit_block(self, block: Exposed, parameter: Floats) -> Floats:
        rows = super().fit_block(block, parameter)
        rows[:, THETA], rows[:, VARIANCE] = self._reweighted(
            block, rows[:, THETA], rows[:, DISPERSION]
        )
        return rows

    def _reweighted(
        self, block: Exposed, first: Floats, dispersion: Floats
    ) -> tuple[Floats, Floats]:
        """Return the estimates and their variances."""
        model, trials, alpha = self.model, self.model.counts_trials, self.method.alpha
        load_special_functions()
        level, name = alpha * TIE_MARGIN, model.kernel  # type: ignore[attr-defined]
        sums = kept_sums(name, *block[:3], first, dispersion, level, *truncation_table(alpha))
        counts, means, slopes, exposures = sums.T
        ends = np.zeros(len(first)), exposures if trials else np.full(len(first), np.inf)
        origin, base, linear, square = correction(first, means, slopes, ends)
        gap = counts - origin
        second = np.clip(base + gap * (linear + gap * square), *model.theta_range)
        second = np.where(np.isnan(second), first, second)

        # The variance is that of maximum likelihood, over the efficiency at the usual exposure.
        spread = np.zeros(len(first)) if trials else dispersion
        total, weighted = weighted_exposures(*block[:3], second, spread)
        with np.errstate(all="ignore"):
            usual = total / block.cells[:, N]
            usual = np.rint(usual) if trials else usual
            plain = ReweightedEstimator(self.family, self.method)
            efficiency = plain.efficiency(*model.exposed(second, dispersion, usual))
            return second, second * (1 - second if trials else 1) / (efficiency * weighted)
