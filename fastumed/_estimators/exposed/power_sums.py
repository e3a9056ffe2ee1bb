"""Sparse streams that share one exposure, at a cost that follows their stored entries.

While a value's model has a median of 0, its term is a power series in its exposure if the
value is 0, and a constant if not. So a stream needs only sums of powers for those values.
The others, whose exposure is large for its rate, are written out; many of them are stored.
Without this, the benchmark of a sparse matrix with exposure takes over 200 times as long.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from fastumed._kernels.estimators.exposure import BULK, BULK_ORDERS, FIT_COLUMNS, add_powers
from fastumed._streams.base import BLOCK_VALUES
from fastumed._streams.cells import EQUAL, K, N
from fastumed._streams.exposed import SparseExposed
from fastumed._streams.sparse import Sparse, stored_entries
from fastumed._util.memory import aligned_zeros
from fastumed._util.threads import Runner, spans
from fastumed._util.types import Array, Cells, Floats, Integers, Span

_THETA, _VARIANCE, _, _TOTAL = FIT_COLUMNS
_TIER = 3.0  # how many times smaller each cut in exposure is than the one before
_LARGEST_MEAN = 0.69  # just under log 2, where the Poisson median becomes 1
# Terms fall by the dispersion times the mean, so up to here BULK_ORDERS of them hold 13 digits.
_LARGEST_RATIO = 0.12
_HEADROOM = 1.2  # over the rate that a stream's share of zeros suggests, so that few are refitted
_ORDERS_IN_LINE = 8  # sums that fill one cache line
_ENTRIES_AT_ONCE = 2**16
_COST_OF_A_STREAM = 64  # roughly, in values that are written out


class _Tier(NamedTuple):
    """Streams whose rates let the same exposures be summed."""

    streams: Integers
    nearly_all: bool  # so that all are summed; picking them out doubles the benchmark's time
    cut: float  # the largest exposure that is summed


def fit_by_power_sums(
    layout: SparseExposed, dispersion: Floats, fit: Callable[..., Floats], runner: Runner
) -> tuple[Cells, Floats] | None:
    """The cells, and the rows that `fit` gives; None unless the exposure suits this."""
    if not isinstance(layout.exposure, np.ndarray) or not layout.longest:
        return None
    if layout.exposure.shape[0] > 1:
        return (
            _fit_scaled(layout, dispersion, fit, runner) if layout.exposure.shape[1] == 1 else None
        )
    exposure = np.broadcast_to(layout.exposure[0], layout.longest).astype(np.float64)
    return _fit(layout, exposure, dispersion, fit, runner)


def _fit_scaled(
    layout: SparseExposed, dispersion: Floats, fit: Callable[..., Floats], runner: Runner
) -> tuple[Cells, Floats] | None:
    """With one exposure for each stream."""
    scale = layout.exposure[:, 0].astype(np.float64)
    if not scale.min() > 0:
        return None
    if found := _fit(layout, np.ones(layout.longest), dispersion, fit, runner):
        _, rows = found
        rows[:, _THETA] *= 1 / scale
        rows[:, _VARIANCE] *= scale**-2
        rows[:, _TOTAL] *= scale
    return found


def _fit(
    layout: SparseExposed,
    exposure: Floats,
    dispersion: Floats,
    fit: Callable[..., Floats],
    runner: Runner,
) -> tuple[Cells, Floats] | None:
    """Tries ever lower cuts of the exposure, until each stream's series holds at its fit."""
    matrix, data = layout.matrix, layout.matrix.data
    if np.isnan(exposure).any() or not exposure.any():
        return None
    if not exposure.all():
        layout.check()
        matrix, exposure = matrix[:, np.flatnonzero(exposure)], exposure[exposure > 0]
    plain = Sparse(matrix, layout.grid.shape, layout.nan_policy).checked_by(layout.check)
    cells = np.concatenate([plain.cells(span, runner) for span in plain.blocks(runner, False)])
    if data.dtype.kind == "f" and np.any(cells[:, N] < len(exposure)):
        return None
    rows = np.full((layout.size, len(FIT_COLUMNS)), np.nan)
    top_means = _LARGEST_RATIO / np.maximum(dispersion, _LARGEST_RATIO / _LARGEST_MEAN)
    zeros = np.where(cells[:, K] == 0, cells[:, EQUAL], 0) / len(exposure)
    with np.errstate(divide="ignore"):
        cuts = top_means * exposure.mean() / (_HEADROOM * np.abs(np.log(zeros)))
    waiting, cut = (cells[:, EQUAL] > 0) & ~np.isnan(dispersion), exposure.max()
    while waiting.any():
        cut = cut if cut >= exposure.min() else 0
        streams = np.flatnonzero(waiting & (cuts >= cut))
        if len(streams):
            nearly_all = 2 * len(streams) > layout.size and cut == exposure.max()
            tier = _Tier(streams, nearly_all, cut)
            rows[streams] = _fit_tier(matrix, tier, exposure, dispersion, fit, runner)
            holds = rows[streams, _THETA] * cut <= top_means[streams]
            waiting[streams] = (cut > 0) & ~holds
        cut /= _TIER
    return cells, rows


def _fit_tier(
    matrix: Any,
    tier: _Tier,
    exposure: Floats,
    dispersion: Floats,
    fit: Callable[..., Floats],
    runner: Runner,
) -> Floats:
    """Sums the values whose exposure is under the tier's cut, and writes out the rest."""
    streams, nearly_all, cut = tier
    small = exposure <= cut
    part = matrix if nearly_all else matrix[streams, :]
    bulk = _bulk(part, np.where(small, exposure, 0), cut, runner) if cut else None
    if nearly_all and bulk is not None:
        bulk = bulk[streams]
    large = np.flatnonzero(~small)
    written = part[:, large].tocsr() if len(large) else None

    def fit_span(span: Span) -> Floats:
        rows = slice(*span)
        values = np.empty(0) if written is None else written[rows].toarray().astype(np.float64)
        offsets = np.arange(span[1] - span[0] + 1) * len(large)
        parameter = dispersion[streams[rows]]
        return fit(
            values.ravel(),
            exposure[large],
            offsets,
            parameter,
            bulk if bulk is None else bulk[rows],
        )

    at_once = BLOCK_VALUES // (len(large) + _COST_OF_A_STREAM) + 1
    return np.concatenate(runner.map(fit_span, spans(len(streams), at_once)))


def _bulk(matrix: Any, exposure: Floats, unit: float, runner: Runner) -> Array:
    """The kernel's `Bulk` for each of the matrix's rows, from the values with an exposure."""
    width = -(-BULK_ORDERS // _ORDERS_IN_LINE) * _ORDERS_IN_LINE
    powers = np.empty((len(exposure), width))
    powers[:, 0], powers[:, 1:] = exposure > 0, exposure[:, None] / unit
    np.cumprod(powers, axis=1, out=powers)
    stored = aligned_zeros((matrix.shape[0], width))

    def add(span: Span) -> None:
        (streams, places), counts = stored_entries(matrix, span)
        add_powers(places, streams, np.asarray(counts.values, np.float64), powers, stored)

    # On one thread, as the order of a sum decides its last digits.
    runner.map(add, spans(int(matrix.indptr[-1]), _ENTRIES_AT_ONCE), small=True)
    bulk, everything = np.zeros(len(stored), BULK), powers.sum(axis=0)
    bulk["events"], bulk["unit"] = stored[:, 0], unit  # the sum of zeroth powers is a count
    bulk["of_zeros"] = (everything - stored)[:, :BULK_ORDERS]
    bulk["of_all"] = everything[:BULK_ORDERS]
    return bulk
