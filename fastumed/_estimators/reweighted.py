"""The mean of the values that a umed fit finds plausible. This extension is not in the paper."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from threading import get_ident
from typing import Any

import numpy as np

from fastumed._estimators.base import Estimator, Method
from fastumed._estimators.bias import worst_bias
from fastumed._estimators.dispersion import fit_quartiles, freedom_of
from fastumed._estimators.exposure import ExposedFit
from fastumed._estimators.solution import Solution
from fastumed._estimators.truncation import Truncated, correction, kept_limits, truncate
from fastumed._families.base import Family
from fastumed._families.compiled import CompiledFamily
from fastumed._kernels.counting.cells import split_umeds, unpack
from fastumed._kernels.estimators.reweighted import correct, kept_in_tally, kept_in_tiles
from fastumed._kernels.models.inverse import Memo
from fastumed._streams.base import Layout
from fastumed._streams.cells import BATCH
from fastumed._streams.distinct import Remembered, map_distinct
from fastumed._streams.exposed import Exposed
from fastumed._util.arguments import as_number
from fastumed._util.threads import Runner, spans
from fastumed._util.types import Cells, Floats, Integers, Packed, Span, Streams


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


def _by_theta(
    first: Solution, function: Callable[[Streams], Floats]
) -> Callable[[slice], tuple[Floats, Integers]]:
    """A function's rows and the number of each stream's, shared among equal first fits."""
    remembered = Remembered(function)

    def numbered(streams: slice) -> tuple[Floats, Integers]:
        if first.parameter.ndim:
            return function(streams), np.arange(streams.stop - streams.start)
        return remembered.numbered(first.estimate[streams].view(np.uint64), streams)

    return numbered


class ReweightedFit(Estimator):
    inexact = "reweighting leaves behind"

    def _truncated(self, theta: Floats, parameter: Floats) -> Truncated:
        return truncate(self.family, theta, parameter, self.method.alpha)

    def _start(
        self, cells: Cells | Packed, parameter: Floats, out: Floats, memo: Memo | None
    ) -> None:
        """Write the umed fit."""
        if self.family._invert_quickly(cells, out, memo):
            left = np.flatnonzero(np.isnan(out))
            own = unpack(cells[0][left], cells[1]) if isinstance(cells, tuple) else cells[left]
            out[left] = map_distinct(
                self.family._solve, [*split_umeds(own), parameter[left]], Runner(1)
            )

    def solve(self, layout: Layout, parameter: Floats, runner: Runner) -> Solution:
        family, estimates = self.family, self.family._estimates_dispersion
        first = Solution.empty(layout, np.empty(layout.size) if estimates else parameter)
        means, memos = np.empty(layout.size), defaultdict[int, Memo](Memo)

        def limits_of(streams: Streams) -> Floats:
            return kept_limits(family, *first.model(streams), self.method.alpha)

        def parabolas_of(streams: Streams) -> Floats:
            theta, own = first.model(streams)
            kept, ends = (
                self._truncated(theta, own),
                (family._lowest(theta), family._highest(theta, own)),
            )
            return np.column_stack([theta, *correction(theta, kept.mean, kept.slope, ends)])

        limits, parabolas = (_by_theta(first, function) for function in (limits_of, parabolas_of))

        def read_twice(span: Span) -> None:
            streams, (block, own) = slice(*span), layout.held(span, runner)
            if estimates:
                quartiles = block.quartiles(own, runner)
                first.cells.put(span[0], np.ascontiguousarray(quartiles[:, 0]))
                first.estimate[streams], first.parameter[streams] = fit_quartiles(quartiles)
            else:
                cells = block.store_cells(own, first.cells, span[0], runner)
                memo = memos[get_ident()] if layout.size > BATCH else None
                self._start(cells, first.model(streams)[1], first.estimate[streams], memo)
            source, (rows, rule) = block.tiled(own), limits(streams)
            if source is None or not kept_in_tiles(source, *own, rows, rule, means[streams]):
                kept_in_tally(block.tally(own, runner), rows, rule, means[streams])

        def finish(span: Span) -> None:
            streams = slice(*span)
            correct(*parabolas(streams), family._bounds[1], means[streams])

        layout.run(read_twice, runner, self.tallied)
        runner.map(finish, spans(layout.size, BATCH // 2))
        solution = Solution(means, first.parameter, first.cells)
        return solution.explained("with a umed beyond the family's range")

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
