"""The negative binomial that has the data's uniform median and spread."""

from functools import partial
from typing import Any

import numpy as np

from fastumed._estimators.base import Estimator, Solution
from fastumed._families.base import Family
from fastumed._families.negative_binomial import NegativeBinomial
from fastumed._kernels.counting.cells import split_umeds
from fastumed._kernels.estimators.dispersion import fit_dispersions
from fastumed._kernels.models.tails import load_special_functions
from fastumed._streams.base import Layout
from fastumed._streams.distinct import map_distinct
from fastumed._util.threads import Runner
from fastumed._util.types import Cells, Floats, Span


class DispersionFit(Estimator):
    estimated = ("dispersion",)
    inexact = "an estimated dispersion blurs"

    def solve(self, layout: Layout, parameter: Floats, runner: Runner) -> Solution:
        solution = Solution.empty(layout, np.empty(layout.size))
        mean, dispersion, store, _ = solution

        def count(span: Span) -> None:
            cells, spreads = layout.cells_and_spreads(span, runner)
            store.put(span[0], cells)
            # The outputs hold each spread and its level until they are solved.
            mean[slice(*span)], dispersion[slice(*span)] = spreads.T

        layout.run(count, runner, self.tallied)
        load_special_functions()
        for place, cells in store.batches():
            columns = [*split_umeds(cells), mean[place], dispersion[place]]
            mean[place], dispersion[place] = map_distinct(fit_dispersions, columns, runner, 256).T
        return solution.explained("too widely spread for a negative binomial")

    def variance(self, cells: Cells, theta: Floats, parameter: Floats, runner: Runner) -> Floats:
        return map_distinct(partial(_joint_variance, self.family), [theta, parameter], runner)

    def fitted_family(self, parameter: Floats, labelled: Any) -> Family:
        return NegativeBinomial._estimated(parameter, labelled)


def _joint_variance(family: Family, mean: Floats, dispersion: Floats) -> Floats:
    """The mean's asymptotic variance when the dispersion is estimated too.

    The fit matches three uniform quantiles, so this is the delta method on them.
    """
    zeros = family._mass(0, mean, dispersion).at
    upper = np.minimum(np.maximum(0.75, (1 + zeros) / 2), 1 - 2.0**-53)
    levels = np.stack(np.broadcast_arrays(0.25, 0.5, upper))
    k, offset, (below, at, _) = family._cell(levels, mean, dispersion)
    weight = offset + 0.5

    def matched(dispersion: Floats) -> Floats:
        mass = family._mass(k, mean, dispersion)
        return (weight - 1) * mass.at - mass.above

    with np.errstate(all="ignore"):
        step = 1e-5 * (dispersion + 1 / np.maximum(mean, 1))
        by_dispersion = (matched(dispersion + step) - matched(dispersion)) / step / at
        by_mean = family._slope(k, offset, mean, dispersion) / at
        spread_by_dispersion = by_dispersion[2] - by_dispersion[0]
        determinant = by_mean[1] * spread_by_dispersion - by_dispersion[1] * (
            by_mean[2] - by_mean[0]
        )
        gradient = np.stack([by_dispersion[1], spread_by_dispersion, -by_dispersion[1]])
        gradient /= determinant * at
        variance = np.zeros(len(mean))
        for i in range(3):
            for j in range(i, 3):
                joint = np.where(k[i] < k[j], levels[i], below[i] + weight[i] * weight[j] * at[i])
                covariance = joint - levels[i] * levels[j]
                variance += (1 if i == j else 2) * gradient[i] * gradient[j] * covariance
    return np.where(mean == 0, 0.0, variance)
