"""One short NumPy stream, whose fit would cost less than setting up the general path."""

import numpy as np

from fastumed._cells import CellStore
from fastumed._estimation import Solution
from fastumed._inputs.labels import Labels
from fastumed._kernels.medians import median_cells
from fastumed._kernels.source import Refused, Source
from fastumed._layouts.base import BLOCK_VALUES, Grid
from fastumed._placement import ONE_STREAM
from fastumed._result import Fit, Recipe
from fastumed._typing import Array
from fastumed._unanswered import Unanswered

_SCALAR, _PLAIN, _ALL_ANSWERED = Grid(()), Labels(), Unanswered()


def fit_short_stream(x: Array, recipe: Recipe, nan_policy: str) -> Fit | None:
    """None for anything out of the ordinary, which the general path then meets."""
    family = recipe.family
    if recipe.method or family._estimates_dispersion or len(x) > BLOCK_VALUES:
        return None
    try:
        cells = median_cells(Source(x, None, False, 0, nan_policy), 0, 1)
    except (Refused, TypeError):
        return None
    estimate = np.empty(1)
    if family._invert_quickly(cells, estimate):
        return None
    store = CellStore(1, len(x))
    store.put(0, cells)
    solution = Solution(estimate, family._parameter, store, _ALL_ANSWERED)
    return Fit(solution, recipe, _SCALAR, _PLAIN, ONE_STREAM)
