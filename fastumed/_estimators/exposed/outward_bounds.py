"""Bounds on the outward fits of rolling windows with exposure, from one fit for each run of them.

The windows of a run share most of their values. A cautious fit of those keeps only what each window
will, which bounds their means and their dispersions. Without this, the benchmark of rolling flags
with exposure takes 12 times as long. docs/explanations/bounds.md has the argument.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from fastumed._estimators.solution import FitBounds
from fastumed._streams.base import Layout
from fastumed._streams.cells import N
from fastumed._streams.exposed import Exposed, read_exposed
from fastumed._streams.gathered import Picked
from fastumed._streams.rolling import Rolling
from fastumed._util.threads import Runner, spans
from fastumed._util.types import Floats, Span

_RUNS_IN_WINDOW = 9  # longer runs share fewer values, and so leave more flags undecided
_FEWEST_SHARED = 48  # values, under which a few others can change a fit too much
_LEAST_KEPT = 0.75  # of a window's values; with fewer, it may keep another cluster altogether
# The exposures' mean square over their squared mean. Past it, which values form the core turns on
# the window's median.
_MOST_UNEVEN = 4
_MOST_TRUSTED = 1  # dispersion; a larger one may rest on one value, which a window need not keep
_VALUES_AT_ONCE = 2**16


def is_worth_bounding(layout: Layout) -> bool:
    return isinstance(layout, Rolling) and layout.size > 0 and (layout.width or 0) > _FEWEST_SHARED


def _exposures_of_runs(layout: Rolling, run: int) -> tuple[Floats, Floats, Floats]:
    """Return the mean and the unevenness of the exposures that each run's windows share, and their
    part of the squared exposures in all those windows. It adds up whole runs before each."""
    exposure = np.where(np.isnan(layout.counts.floats()), 0, np.asarray(layout.counts.exposure))
    exposure = np.nan_to_num(exposure.reshape(-1, layout.series_length).astype(np.float64))
    starts, whole = np.arange(0, layout.series_length, run), layout.longest // run
    spanned = -(-(layout.longest - 1) // run)

    def summed(values: Any, earlier: int, own: int) -> Floats:
        sums = np.pad(np.add.reduceat(values, starts, axis=1), [(0, 0), (earlier, 0)])
        return sliding_window_view(sums, earlier + 1, 1)[..., : earlier + own].sum(axis=2).ravel()

    with np.errstate(all="ignore"):
        n, total, squares = (
            summed(a, whole - 1, 0) for a in (1.0 * (exposure > 0), exposure, exposure**2)
        )
        return total / n, n * squares / total**2, squares / summed(exposure**2, spanned, 1)


def bound_windows(
    fit: Callable[[Exposed, float, int], Floats],
    trials: bool,
    layout: Any,
    rows: Floats,
    runner: Runner,
) -> None:
    """Write each window's `FitBounds` to `rows`. `fit(block, given, unknown)` is the kernel."""
    run, length = layout.width // _RUNS_IN_WINDOW, layout.series_length
    firsts = np.add.outer(np.arange(0, layout.size, length), np.arange(0, length, run)).ravel()
    edges = np.r_[firsts, layout.size]
    shared = Picked(layout.with_window(layout.width - run + 1), firsts)
    usual, unevenness, weight = _exposures_of_runs(layout, run)

    def fill(span: Span) -> None:
        runs, block = slice(*span), read_exposed(shared, slice(*span))
        theta, found, variance, worth, _, kept = fit(block, np.nan, run - 1)
        n = block.cells[:, N]
        with np.errstate(all="ignore"):
            # The least share of a window's weight that these values have: by their number, or by
            # their squared exposures, as a giant among the others may outweigh them all.
            share = kept * np.minimum(1 / (n + run - 1), weight[runs] / n)
            reach = np.sqrt((1 / share - 1) * kept * (variance + worth**-2))
            narrow = share * found - (1 - share) / usual[runs] / (1 if trials else theta)
        # Where that fit says too little, these bounds leave every value undecided.
        holds = (kept >= _FEWEST_SHARED) & (kept >= _LEAST_KEPT * (n + run - 1)) & (share > 0)
        holds &= unevenness[runs] <= _MOST_UNEVEN
        bounds = FitBounds(
            np.where(holds, np.maximum(theta - reach, 0), 0),
            np.where(holds, theta + reach, np.inf),
            np.where(holds & (found <= _MOST_TRUSTED), np.fmax(narrow, 0), 0),
            np.full(len(theta), np.inf),
            np.where(holds, worth * share, 0),
            np.zeros(len(theta)),
        )
        ends = edges[span[0] : span[1] + 1]
        rows[ends[0] : ends[-1]] = np.repeat(np.transpose(bounds), np.diff(ends), axis=0)

    runner.map(fill, spans(len(firsts), _VALUES_AT_ONCE // layout.width + 1))
