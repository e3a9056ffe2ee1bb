"""One short NumPy stream, whose fit would cost less than setting up the general path."""

from functools import lru_cache
from typing import Any

import numpy as np

from fastumed._arguments import check_nan_policy
from fastumed._cells import CellStore
from fastumed._estimation import Solution
from fastumed._inputs.labels import Labels
from fastumed._kernels.medians import median_cells
from fastumed._kernels.source import Refused, Source
from fastumed._layouts.base import BLOCK_VALUES, Grid
from fastumed._placement import ONE_STREAM
from fastumed._result import Fit, Recipe
from fastumed._threads import Runner
from fastumed._typing import Array
from fastumed._unanswered import Unanswered

_SCALAR, _PLAIN, _ALL_ANSWERED = Grid(()), Labels(), Unanswered()


def _checked_recipe(family: Any, method: Any, nan_policy: Any, workers: Any) -> Recipe | None:
    recipe = Recipe.of(family, method, workers)
    Runner(workers)
    check_nan_policy(nan_policy)
    return None if recipe.method or recipe.family._estimates_dispersion else recipe


_named_recipe = lru_cache(maxsize=32, typed=True)(_checked_recipe)


def fit_short_stream(
    x: Array, family: Any, method: Any, nan_policy: Any, workers: Any
) -> Fit | None:
    """None for anything out of the ordinary, which the general path then meets."""
    try:
        check = _named_recipe if isinstance(family, str) else _checked_recipe
        recipe = check(family, method, nan_policy, workers)
        if recipe is None or len(x) > BLOCK_VALUES:
            return None
        cells = np.empty((1, 4), np.int64)
        median_cells(Source(x, None, False, 0, nan_policy), 0, 1, cells)
    except (Refused, TypeError):
        return None
    family, estimate = recipe.family, np.empty(1)
    if family._invert_quickly(cells, estimate):
        return None
    store = CellStore(1, len(x))
    store.put(0, cells)
    solution = Solution(estimate, family._parameter, store, _ALL_ANSWERED)
    return Fit(solution, recipe, _SCALAR, _PLAIN, ONE_STREAM)
