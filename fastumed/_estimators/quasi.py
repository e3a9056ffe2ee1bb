"""Quasi-likelihood rates from tiles, and the table of the model's mean score that they need."""

from functools import lru_cache

import numpy as np

from fastumed._families.poisson import POISSON
from fastumed._kernels.counting.tally import Tally
from fastumed._kernels.counting.tiles import Tiles
from fastumed._kernels.estimators.methods import rates
from fastumed._kernels.estimators.quasi import REACH, TERMS, rates_in_tally, rates_in_tiles
from fastumed._streams.cells import K
from fastumed._util.polynomials import chebyshev_nodes, coefficients
from fastumed._util.types import Cells, Floats

_MOST_TABLED = 8192  # which also keeps a tile's sums within 32 bits
_LARGEST_TABLED_C = 8.0  # a larger one is left to the solver
_TOLERANCE = 2e-14  # a polynomial with a larger relative error becomes NaN, and is not used


def _terms(k: Floats, c: float, sign: int) -> Floats:
    """Rows of the kernel's `Term`, for the counts k at the lower (-1) or the upper end (1)."""
    start, stop = ((np.sqrt(c * c + 4 * np.maximum(at, 0)) - sign * c) / 2 for at in (k, k + 1))
    centre, width = (start + stop) / 2, np.where(k < 0, 1, stop - start)

    def exact(x: Floats) -> Floats:
        s = centre + width * x[:, None]
        below, at, above = POISSON.mass(np.broadcast_to(np.maximum(k, 0), s.shape), s * s, 0)
        return np.where(k < 0, 0, c * above - s * at if sign > 0 else s * at - c * (below + at))

    nodes, ends = chebyshev_nodes(TERMS), np.array([-0.4999, 0, 0.4999])
    fitted = coefficients(nodes, exact(nodes))
    errors = np.abs(np.polynomial.polynomial.polyval(ends, fitted).T - exact(ends)).max(0)
    fitted[:, ~(errors < _TOLERANCE * np.maximum(centre, 1))] = np.nan
    return np.column_stack([centre, 1 / width, fitted.T])


@lru_cache(16)
def _table(c: float, size: int) -> Floats:
    k = np.arange(float(size))
    return np.ascontiguousarray(np.stack([_terms(k - 1, c, -1), _terms(k, c, 1)], 1))


def _table_for(c: float, cells: Cells) -> Floats:
    """One that no search of these cells leaves, unless it would leave the largest."""
    k = cells[:, K].view(np.uint64)
    s = np.sqrt(k.max(initial=0, where=k < _MOST_TABLED) + 1.0) + REACH
    return _table(c, min(max(1 << int(s * (s + c) + 2).bit_length(), 64), _MOST_TABLED))


def solve_tiles(c: float, tiles: Tiles, cells: Cells, out: Floats) -> bool:
    """Leaves NaN for the streams that need `solve_tally`. False if they all do."""
    return c <= _LARGEST_TABLED_C and rates_in_tiles(_table_for(c, cells), c, tiles, cells, out)


def solve_tally(c: float, tally: Tally, cells: Cells) -> Floats:
    out = np.full(tally.size, np.nan)
    if c <= _LARGEST_TABLED_C:
        rates_in_tally(_table_for(c, cells), c, tally, cells, out)
    left = np.flatnonzero(np.isnan(out))
    if left.size:
        out[left] = rates("ql", c, tally.take(left), cells[left])
    return out
