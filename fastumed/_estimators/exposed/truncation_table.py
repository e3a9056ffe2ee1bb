"""The polynomials from which the kernel reads a Poisson model within its limits.

Without them, the benchmark of rolling reweighted flags with exposure takes 2.5 times as long.
"""

from functools import lru_cache

import numpy as np

from fastumed._estimators.exposed.table import TABLED_MEANS
from fastumed._estimators.truncation import TIE_MARGIN, kept_limits, truncate_to
from fastumed._families.poisson import POISSON
from fastumed._kernels.estimators.exposure import TABLE_DEGREE
from fastumed._kernels.estimators.truncation import GUIDES_PER_COUNT
from fastumed._util.polynomials import chebyshev_nodes, coefficients
from fastumed._util.types import Floats, Integers

_CURVED_UNDER = 16  # smaller means need short pieces, to keep 12 digits


def _edges(alpha: float) -> Floats:
    """Means between which neither limit changes."""
    from scipy.special import gammainccinv, gammaincinv

    counts, level = np.arange(2.0, 2 * TABLED_MEANS), alpha * TIE_MARGIN
    high_rises, low_rises = gammaincinv(counts, level), gammainccinv(counts - 1, level)
    edges = np.r_[high_rises, low_rises, np.arange(0, _CURVED_UNDER, 1 / 8), TABLED_MEANS]
    return np.unique(edges[edges <= TABLED_MEANS])


@lru_cache(maxsize=4)
def truncation_table(alpha: float) -> tuple[Floats, Integers]:
    """Rows of the kernel's `Piece`, and the piece that holds each of some evenly spaced means."""
    edges, nodes = _edges(alpha), chebyshev_nodes(TABLE_DEGREE)
    starts, ends, no_dispersion = edges[:-1], edges[1:], np.zeros(1)
    limits = kept_limits(POISSON, (starts + ends) / 2, no_dispersion, alpha)
    means = starts + (nodes[:, None] + 0.5) * (ends - starts)
    kept = truncate_to(POISSON, means.ravel(), no_dispersion, np.tile(limits, (len(nodes), 1)))
    polynomials = [
        coefficients(nodes, values.reshape(means.shape)).T
        for values in (kept.mean / means.ravel(), kept.slope)
    ]
    rows = np.c_[ends, 1 / (ends - starts), limits, np.dstack(polynomials).reshape(len(ends), -1)]
    guide = np.searchsorted(ends, np.arange(0, TABLED_MEANS, 1 / GUIDES_PER_COUNT), "right")
    return rows, guide.astype(np.int64)
