"""The polynomials from which the kernel of exposures reads the Poisson model."""

from functools import cache

import numpy as np

from fastumed._families.poisson import POISSON
from fastumed._kernels.estimators.exposure import QUARTERED_CELLS, TABLE_DEGREE
from fastumed._util.memory import aligned_zeros
from fastumed._util.polynomials import chebyshev_nodes, coefficients
from fastumed._util.types import Floats

TABLED_MEANS = 8192  # larger ones have a series, which is slower
_ORDERS = np.arange(TABLE_DEGREE)
_NODES = chebyshev_nodes(TABLE_DEGREE)[:, None]


def _through(nodes: Floats, *functions: Floats) -> Floats:
    """Coefficients by column, order and function."""
    return np.stack([coefficients(nodes[:, 0], values).T for values in functions], axis=2)


def _cell_polynomials(k: Floats, starts: Floats, ends: Floats) -> Floats:
    rates = starts + (_NODES + 0.5) * (ends - starts)
    below, at, above = POISSON.mass(k, rates, 0)
    return _through(_NODES, (above - below) / 2 / np.where(k == 0, rates, 1), at)


def _moments(cell_starts: Floats) -> tuple[Floats, Floats]:
    """The starts of the pieces, and their polynomials."""
    places = np.r_[np.arange(0, QUARTERED_CELLS, 0.25), QUARTERED_CELLS:TABLED_MEANS]
    k = places.astype(int)[: TABLED_MEANS + 2]
    edges = np.where(places[: len(k)] == k, cell_starts[k], (places[: len(k)] - 1 / 3).clip(0))
    k, starts, widths = k[:-1], edges[:-1], np.diff(edges)
    widths[0] = widths[1]  # no rate falls in this piece
    rates = starts + (_NODES + 0.5) * widths
    below, at, above = POISSON.mass(k * 1.0, rates, 0)
    lean = (above - below) / 2
    noise, slope = 0.25 - at / 4 + lean**2 / at, (at / 2 + lean) * rates + (at / 2 - lean) * k
    moments = _through(_NODES + 0.5, noise, slope) / (widths[:, None] ** _ORDERS)[..., None]
    # Near 0 they are (exp(rate) - 1) / 4 and rate / 2, whose series keep relative precision.
    moments[:2] = 0
    moments[:2, 1:, 0], moments[:2, 1, 1] = 0.25 / np.cumprod(_ORDERS[1:]), 0.5
    return starts, moments


@cache
def poisson_table() -> Floats:
    """Rows of the kernel's `PoissonCell`, by interpolation at Chebyshev's nodes."""
    k = np.arange(TABLED_MEANS + 1.0)
    ends = POISSON.solve(k, 0.5, 0)
    starts = np.r_[0, ends[:-1]]
    piece_starts, moments = _moments(starts)
    pairs = [part.reshape(len(k), -1) for part in (_cell_polynomials(k, starts, ends), moments)]
    padding = np.zeros(len(k))
    rows = np.c_[starts, 1 / (ends - starts), piece_starts, padding, *pairs]
    table = aligned_zeros(rows.shape)
    table[:] = rows
    return table
