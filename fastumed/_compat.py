"""Opens the pickles of release 0.1, which name its private modules and classes.

Each old module that is gone is stood in for here, with only what pickles ask of it. The
families and the labels are still where that release had them.
"""

import operator
import sys
from collections import namedtuple
from types import ModuleType, SimpleNamespace
from typing import Any

from fastumed._dask.lazy_fit import LazyFit, solve_block
from fastumed._estimators import estimator_for
from fastumed._estimators.base import Estimator
from fastumed._estimators.poisson_rates import MT, Hampel, Mean, QuasiLikelihood
from fastumed._estimators.solution import Solution
from fastumed._results import placement
from fastumed._results.fields import ConfidenceInterval
from fastumed._results.fit import Fit
from fastumed._streams.base import Grid
from fastumed._streams.cells import CellStore
from fastumed._streams.unanswered import Unanswered


class Recipe(namedtuple("Recipe", "family method workers")):
    def estimator(self) -> Estimator:
        return estimator_for(self.family, self.method or "umed")


class OldSolution(namedtuple("OldSolution", "estimate parameter cells unanswered")):
    pass


def _setting(state: dict[str, Any]) -> tuple[Any, ...]:
    recipe = state["_recipe"]
    return recipe.estimator(), recipe.workers, state["_grid"], state["_labels"], state["_placement"]


class OldFit(Fit):
    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__class__ = Fit  # type: ignore[assignment]
        Fit.__init__(self, Solution(*state["_solution"]), *_setting(state))


class OldLazyFit(LazyFit):
    """It has its tasks but not the array that they came from, so it pickles as its result."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        from fastumed._dask.graphs import Blocks

        self._estimator, self._workers, self._grid, self._labels, self._placement = _setting(state)
        self._parameter, self._computed = state["_parameter"], state["_computed"]
        self._blocks = Blocks(state["_blocks"].chunks)
        self._blocks.tasks = state["_blocks"].tasks

    def __reduce__(self) -> Any:
        return operator.getitem, ([self.compute()], 0)


def _solve(recipe: Recipe, parameter: Any, layout: Any) -> Solution:
    return solve_block(recipe.estimator(), parameter, layout)


def _read_chunk(read: Any, chunk: Any, axes: tuple[int, ...], nan_policy: str, *place: Any) -> Any:
    from fastumed._dask.graphs import Reading

    return Reading(axes, nan_policy)(read, chunk, None, *place)


def _discarded(*arguments: Any) -> None:
    """Named by tasks that an old lazy fit holds, and that are made anew."""


def _task(name: str) -> Any:
    """A function that an old graph calls; looked up late, as Dask may be absent."""
    if name not in ("_tally", "_merge"):
        raise AttributeError(name)
    from fastumed._dask import graphs

    return getattr(graphs, name)


_MODULES: dict[str, dict[str, Any]] = {
    "_cells": {"CellStore": CellStore},
    "_dask.arrays": {
        "_solve": _solve,
        "_read_chunk": _read_chunk,
        "_call": operator.call,
        "__getattr__": _task,
    },
    "_estimation": {"Solution": OldSolution},
    "_layouts": {},
    "_layouts.base": {"Grid": Grid},
    "_lazy_result": {"LazyFit": OldLazyFit, "Blocks": SimpleNamespace, "_block_fit": _discarded},
    "_methods": {"Hampel": Hampel, "MT": MT, "Mean": Mean, "QuasiLikelihood": QuasiLikelihood},
    "_placement": {
        name: getattr(placement, name) for name in ("AlongAxes", "ByKey", "EndToEnd", "Trailing")
    },
    "_result": {"Fit": OldFit, "Recipe": Recipe, "ConfidenceInterval": ConfidenceInterval},
    "_unanswered": {"Unanswered": Unanswered},
}


def install() -> None:
    for name, members in _MODULES.items():
        module = sys.modules[f"fastumed.{name}"] = ModuleType(f"fastumed.{name}")
        vars(module).update(members)
