"""The mean of the values that a umed fit finds plausible. This extension is not in the paper."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fastumed._estimators.base import Estimator, Method
from fastumed._estimators.bias import worst_bias
from fastumed._estimators.dispersion import fit_quartiles, freedom_of
from fastumed._estimators.exposure import ExposedFit
from fastumed._estimators.solution import Solution
from fastumed._estimators.truncation import Truncated, correction, truncate
from fastumed._families.base import Family
from fastumed._families.compiled import CompiledFamily
from fastumed._kernels.counting.cells import split_umeds
from fastumed._kernels.estimators.reweighted import reweight_tally, reweight_tiles
from fastumed._streams.base import Layout
from fastumed._streams.distinct import Remembered, map_distinct
from fastumed._streams.exposed import Exposed
from fastumed._util.arguments import as_number
from fastumed._util.threads import Runner
from fastumed._util.types import Cells, Floats, Span, Streams


@dataclass(frozen=True)
class Reweighted(Method):
    """The mean of the plausible values, for ``method=``; ``"reweighted"``.

    It fits by umed, keeps the values between that model's quantiles at `alpha` and
    ``1 - alpha``, and corrects their mean for the truncation. On clean data it is nearly as
    precise as the mean, and far outliers have no effect on it.

    Parameters
    ----------
    alpha : float
        Strictly between 0 and 0.5.

    Examples
    --------
    >>> x = [2, 3, 3, 4, 5, 5, 5, 6, 7, 9, 40]
    >>> print(f"{fu.fit(x, method=fu.Reweighted(1e-3)).estimate:.2f}")
    4.91
    """

    alpha: float = 1e-3

    def __post_init__(self) -> None:
        alpha = as_number("alpha", self.alpha)
        if not 0 < alpha < 0.5:
            raise ValueError(f"alpha must lie strictly between 0 and 0.5, not {alpha}")
        object.__setattr__(self, "alpha", alpha)

    def _estimator(self, family: Family) -> Estimator:
        if not isinstance(family, CompiledFamily):
            raise ValueError(
                f"method={self!r} is offered for the built-in families only; {family!r} offers "
                "method='umed'"
            )
        return ReweightedFit(family, self)

    def _exposed_estimator(self, family: Family) -> Estimator:
        return ExposedReweightedFit(family, self)


class ReweightedFit(Estimator):
    inexact = "reweighting leaves behind"

    def _truncated(self, theta: Floats, parameter: Floats) -> Truncated:
        return truncate(self.family, theta, parameter, self.method.alpha)

    def _first_model(self, first: Solution, streams: Streams) -> tuple[Floats, Floats]:
        """The umed fit's theta and parameter."""
        theta, own = first.model(streams)
        if self.family._estimates_dispersion:
            return theta, own
        cells, theta = first.cells.take(streams), np.empty(len(own))
        if self.family._invert_quickly(cells, theta):
            left = np.flatnonzero(np.isnan(theta))
            columns = [*split_umeds(cells[left]), own[left]]
            theta[left] = map_distinct(self.family._solve, columns, Runner(1))
        return theta, own

    def solve(self, layout: Layout, parameter: Floats, runner: Runner) -> Solution:
        family, estimates = self.family, self.family._estimates_dispersion
        first = Solution.empty(layout, np.empty(layout.size) if estimates else parameter)

        def rules_of(streams: Streams) -> Floats:
            theta, own = self._first_model(first, streams)
            places: Any = slice(None)
            if first.shares_parameter:  # then many cells have one theta
                theta, places = np.unique(theta, return_inverse=True)
                own = own[: len(theta)]
            kept = self._truncated(theta, own)
            ends = family._lowest(theta), family._highest(theta, own)
            parabola = correction(theta, kept.mean, kept.slope, ends)
            return np.column_stack([kept.low, kept.high, theta, *parabola])[places]

        remembered = Remembered(rules_of)

        def read_twice(span: Span) -> None:
            streams, (block, own) = slice(*span), layout.held(span, runner)
            if estimates:
                quartiles = block.quartiles(own, runner)
                first.cells.put(span[0], np.ascontiguousarray(quartiles[:, 0]))
                first.estimate[streams], first.parameter[streams] = fit_quartiles(quartiles)
                tiles = block.tiles(own)
            else:
                _, tiles = block.first_pass(own, first.cells, span[0], runner)
            words = None if first.parameter.ndim else first.cells.words(streams)
            if words is None:
                rules, numbers = rules_of(streams), np.arange(span[1] - span[0])
            else:
                rules, numbers = remembered.numbered(words, streams)
            arguments = rules, numbers, family._bounds[1], first.estimate[streams]
            if tiles is None or not reweight_tiles(tiles, *arguments):
                reweight_tally(block.tally(own, runner), *arguments)

        layout.run(read_twice, runner, self.tallied, twice=not estimates)
        return first.explained("with a umed beyond the family's range")

    def variance(self, cells: Cells, theta: Floats, parameter: Floats, runner: Runner) -> Floats:
        with np.errstate(divide="ignore"):
            return 1 / (
                self.family._information(theta, parameter) * self.efficiency(theta, parameter)
            )

    def freedom(self, solution: Solution, streams: Streams) -> Any:
        if self.family._estimates_dispersion:
            return freedom_of(self.full_size(solution, streams))
        return super().freedom(solution, streams)

    def interval(self, solution: Solution, level: float, kind: str | None, runner: Runner) -> Any:
        if kind is None:
            return self.interval_of_events(solution, level, runner)
        return super().interval(solution, level, kind, runner)

    def efficiency(self, theta: Floats, parameter: Floats) -> Floats:
        kept = self._truncated(theta.ravel(), parameter.ravel())
        return kept.efficiency.reshape(theta.shape)

    def sensitivity(self, theta: Floats, parameter: Floats) -> Floats:
        kept = self._truncated(theta.ravel(), parameter.ravel())
        farthest = np.maximum(kept.high - kept.mean, kept.mean - kept.low)
        return (farthest / (kept.chance * kept.slope)).reshape(theta.shape)

    def _worst_outliers(self, theta: float, parameter: float) -> Floats:
        """Those just inside what is kept, which they themselves move, and the ends."""
        family, alpha = self.family, self.method.alpha
        low, high = (family._quantile(alpha, theta, parameter, upper) for upper in (False, True))
        reach = 2 * (high - low) + 6
        tried = np.r_[0, np.linspace(low - reach / 4, high + reach, 1200), 2.0**62]
        return np.unique(
            np.clip(np.rint(tried), family._lowest(theta), family._highest(theta, parameter))
        )

    def max_bias(self, theta: Floats, share: Floats, parameter: Floats) -> Floats:
        return worst_bias(self, theta, share, parameter, self._worst_outliers)


class ExposedReweightedFit(ExposedFit):
    """Each value has its own limits, and the weight that maximum likelihood gives it."""

    takes_lower_middle = False

    def fit_block(self, block: Exposed, parameter: Floats) -> Floats:
        rows, family, owners = super().fit_block(block, parameter), self.family, block.owners()
        used = np.flatnonzero(~np.isnan(block.values + rows[owners, 0]))
        x, exposure, owners = block.values[used], block.exposures()[used], owners[used]
        first, trials = rows[:, 0].copy(), family._exposure == "trials"
        theta, own = family._exposed(first[owners], rows[owners, 2], exposure)
        kept = truncate(family, theta, own, self.method.alpha)
        weight = 1.0 if trials else 1 / (1 + own * theta)
        inside = weight * ((kept.low <= x) & (x <= kept.high))
        slopes = kept.slope if trials else kept.slope * exposure

        def total(terms: Any) -> Floats:
            return np.asarray(np.bincount(owners, terms, len(rows)), np.float64)

        ends = (
            np.zeros(len(rows)),
            total(inside * exposure) if trials else np.full(len(rows), np.inf),
        )
        origin, base, linear, square = correction(
            first, total(inside * kept.mean), total(inside * slopes), ends
        )
        z = total(inside * x) - origin
        second = np.clip(base + z * (linear + z * square), *family._bounds)
        found = ~np.isnan(second)
        with np.errstate(all="ignore"):
            spread = second * (1 - second if trials else 1)
            variance = spread / total(weight * exposure * kept.efficiency)
        rows[found, :2] = np.c_[second, variance][found]
        return rows
