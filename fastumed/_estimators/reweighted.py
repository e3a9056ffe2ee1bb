"""The mean of the values that a umed fit finds plausible. This extension is not in the paper."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from fastumed._estimators.base import Estimator, Method
from fastumed._estimators.bias import FAR_OUTLIER, worst_bias
from fastumed._estimators.solution import Fits, Solution
from fastumed._estimators.truncation import Parabola, Truncated, correction, truncate
from fastumed._estimators.umed import Umed, UmedEstimator
from fastumed._kernels.counting.cells import split_umeds
from fastumed._kernels.counting.tiles import Tiles
from fastumed._kernels.estimators.reweighted import reweight_tally, reweight_tiles, reweight_windows
from fastumed._streams.base import Layout
from fastumed._streams.distinct import Remembered, map_distinct
from fastumed._streams.rolling import Rolling
from fastumed._util.arguments import as_number
from fastumed._util.threads import Runner
from fastumed._util.types import Floats, Integers, Span, Streams

_OUTLIERS_TRIED = (
    1200  # in the search for the worst; more than a usual distribution has plausible counts
)


@dataclass(frozen=True)
class Reweighted(Method):
    """The mean of the plausible values, for ``method=``; ``"reweighted"``.

    On clean data it is nearly as precise as the mean, and far outliers have no effect on it. It
    fits by umed, keeps the values between that model's quantiles at `alpha` and ``1 - alpha``,
    and corrects their mean for the truncation.

    Where a dispersion is estimated, and for the beta-binomial, it is the default and works
    outward instead. It starts from the middle values, and admits the others for as long as they
    lie within rough limits at a hundredth of `alpha`.

    Parameters
    ----------
    alpha : float
        Strictly between 0 and 0.5. From about 0.1, or less with a dispersion, the values that are
        kept say too little, and the result is the umed fit.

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


class ReweightedEstimator(Estimator):
    """Reads each stream twice: for its umed fit, and for the mean of the values that it keeps."""

    inexact, counts_events = "reweighting leaves behind", True

    def _truncated(self, theta: Floats, parameter: Floats) -> tuple[Truncated, Parabola]:
        kept = truncate(self.model, theta, parameter, self.method.alpha)
        ends = self.model.lowest(theta), self.model.highest(theta, parameter)
        return kept, correction(theta, kept.mean, kept.slope, ends)

    def _rules(self, theta: Floats, parameter: Floats) -> Floats:
        """Return rows of the kernel's `Rule`, from umed fits."""
        kept, parabola = self._truncated(theta, parameter)
        return np.column_stack([kept.low, kept.high, theta, *parabola])

    def _rules_of_cells(self, solution: Solution, streams: Streams) -> Floats:
        """Return those rows from the median cells that the first pass has stored."""
        cells, parameter = solution.cells.take(streams), solution.solve(streams)[1]
        theta = np.empty(len(parameter))
        if self.model.invert(
            cells, parameter if solution.parameter.ndim else solution.parameter, theta
        ):
            left = np.flatnonzero(np.isnan(theta))
            columns = [*split_umeds(cells[left]), parameter[left]]
            theta[left] = map_distinct(self.model.solve, columns, Runner(1))
        if solution.parameter.ndim:
            return self._rules(theta, parameter)
        theta, places = np.unique(theta, return_inverse=True)  # many cells have one theta
        return self._rules(theta, parameter[: len(theta)])[places]

    def _reweight(
        self,
        block: Layout,
        span: Span,
        tiles: Tiles | None,
        rules: Floats,
        numbers: Integers,
        out: Floats,
    ) -> None:
        """Write each stream's estimate from the values that row `numbers[i]` of `rules` keeps."""
        most = self.model.theta_range[1]
        if isinstance(block, Rolling):
            for windows, counts in block.stretches(span):
                part = slice(windows.start - span[0], windows.stop - span[0])
                reweight_windows(
                    counts.floats(), block.longest, rules, numbers[part], most, out[part]
                )
        elif tiles is None or not reweight_tiles(tiles, rules, numbers, most, out):
            reweight_tally(block.tally(span, Runner(1)), rules, numbers, most, out)

    def solve(self, layout: Layout, parameter: Floats, runner: Runner) -> Solution:
        """Read each block twice: for the umed fit, and for the values that this keeps."""
        solution = Solution.empty(layout, parameter)
        rules_of = partial(self._rules_of_cells, solution)
        remembered = Remembered(rules_of)

        def read_twice(span: Span) -> None:
            streams, (block, in_block) = slice(*span), layout.for_rereading(span, runner)
            _, tiles = block.first_pass(in_block, solution.cells, span[0], runner)
            words = None if parameter.ndim else solution.cells.words(streams)
            if words is None:
                rules, numbers = rules_of(streams), np.arange(span[1] - span[0])
            else:
                rules, numbers = remembered.numbered(words, streams)
            self._reweight(block, in_block, tiles, rules, numbers, solution.estimate[streams])

        layout.run(read_twice, runner, tallied=True, twice=True)
        return solution.explained("with a umed beyond the family's range")

    def variance(self, fits: Fits, runner: Runner) -> Floats:
        model = fits.theta, fits.parameter
        with np.errstate(divide="ignore"):
            return 1 / (self.model.information(*model) * self.efficiency(*model) * fits.exposure)

    def _measure(
        self, name: str, of_kept: Callable[[Truncated], Floats], theta: Floats, parameter: Floats
    ) -> Floats:
        """Return a property of the fit, which is umed's own wherever the first fit stands."""
        shape, theta, parameter = theta.shape, theta.ravel(), parameter.ravel()
        kept, parabola = self._truncated(theta, parameter)
        with np.errstate(divide="ignore"):
            found, stands = of_kept(kept), np.isnan(parabola.linear) & ~np.isnan(theta)
        if stands.any():
            of_umed = getattr(UmedEstimator(self.family, Umed()), name)
            found[stands] = of_umed(theta[stands], np.broadcast_to(parameter, len(theta))[stands])
        return found.reshape(shape)

    def efficiency(self, theta: Floats, parameter: Floats) -> Floats:
        return self._measure("efficiency", lambda kept: kept.efficiency, theta, parameter)

    def sensitivity(self, theta: Floats, parameter: Floats) -> Floats:
        def of_kept(kept: Truncated) -> Floats:
            farthest = np.maximum(kept.high - kept.mean, kept.mean - kept.low)
            return farthest / (kept.chance * kept.slope)

        return self._measure("sensitivity", of_kept, theta, parameter)

    def _worst_outliers(self, theta: float, parameter: float) -> Floats:
        """Return the ends, and the outliers just inside what is kept, which they also move."""
        model, alpha = self.model, self.method.alpha
        low, high = (model.quantile(alpha, theta, parameter, upper) for upper in (False, True))
        reach = 2 * (high - low) + 6
        tried = np.r_[0, np.linspace(low - reach / 4, high + reach, _OUTLIERS_TRIED), FAR_OUTLIER]
        return np.unique(
            np.clip(np.rint(tried), model.lowest(theta), model.highest(theta, parameter))
        )

    def max_bias(self, theta: Floats, share: Floats, parameter: Floats) -> Floats:
        return worst_bias(self, theta, share, parameter, self._worst_outliers)
