"""Opens what earlier releases pickled.

The pickles of release 0.1 name its private modules and classes. Each old module that is gone is
stood in for here, with only what pickles ask of it. Later ones hold a record with a version.
"""

import operator
import sys
from collections import namedtuple
from types import ModuleType, SimpleNamespace
from typing import Any

import numpy as np

from fastumed._estimators import estimator_for
from fastumed._estimators.base import Estimator
from fastumed._estimators.dispersion.base import degrees_of_freedom
from fastumed._estimators.poisson_rates import MT, Hampel, Mean, QuasiLikelihood
from fastumed._estimators.solution import Solution
from fastumed._families import from_scipy
from fastumed._families.family import ScipyFamily
from fastumed._families.model import Model
from fastumed._results.fit import ConfidenceInterval, Fit, Thresholds
from fastumed._results.lazy_fit import LazyFit, from_tasks, solve_block
from fastumed._results.record import FitContext, Record
from fastumed._scoring import alignment
from fastumed._streams.base import Grid
from fastumed._streams.cells import CellStore, N
from fastumed._streams.unanswered import Unanswered
from fastumed._util.types import Floats
from fastumed._util.version import UPGRADES


def _unknown(state: Record) -> str:
    pools = state.get("_pools_dispersion")
    if state.get("_shares_dispersion") or pools == "all":
        return "shared"
    return "per stream" if state.get("_estimates_dispersion") or pools else ""


def _family(default: Model, state: Record) -> Record:
    """Convert a family of release 0.1, which was stored as its instance's attributes."""
    return {
        "parameter": state.get("_parameter", default.parameter),
        "labelled": state.get("_labelled"),
        "unknown": _unknown(state),
        "counts trials": state.get("_exposure") == "trials",
    }


def _scipy_family(state: Record) -> Record:
    return {"distribution": state["_make"], "bounds": state["_bounds"]}


def _dof_of_quartiles(cells: CellStore) -> Floats:
    """Return the degrees of freedom of a dispersion from quartiles, as up to release 0.4."""
    return degrees_of_freedom(cells.read(lambda rows: np.maximum(rows[:, N], 1), float))


def _record(old: Record) -> Record:
    """Convert a record of versions 1 to 3. Its family counts as named, as all then were."""
    record: Record = (_version_2(old) if old["version"] < 2 else old) | {"named": True}
    if "cells" in record:
        record["dof"] = record["freedom"]
        if record["dof"] is None:
            record["dof"] = _dof_of_quartiles(CellStore.from_record(**record["cells"]))
    return record


def _version_2(old: Record) -> Record:
    kind, fields = old["placement"]
    if kind == "slots":
        origin = fields["origin"]
        cadence = origin and ((origin[2], 0), origin[0], origin[1], origin[3], False)
        fields = fields | {"cadence": cadence, "months": 0}
    if kind == "keys":
        fields = {"own": alignment.UTC_OR_NAIVE} | fields
    extras, per_stream = old.get("extras", {}), old["family"][1].get("_estimates_dispersion")
    return old | {
        "alignment": (kind, fields),
        "step": None,
        "unit": None,
        "freedom": None if per_stream else extras.get("freedom", np.array(np.inf)),
        "variance": extras.get("variance"),
        "exposure": extras.get("exposure"),
    }


class Recipe(namedtuple("Recipe", "family method workers")):
    """The arguments of a fit of release 0.1."""

    def estimator(self) -> Estimator:
        return estimator_for(self.family, self.method or "umed")


class OldSolution(namedtuple("OldSolution", "estimate parameter cells unanswered")):
    """Its numbers."""


def _context(state: Record) -> FitContext:
    recipe = state["_recipe"]
    return FitContext(
        recipe.estimator(), recipe.workers, state["_grid"], state["_labels"], state["_placement"]
    )


class OldFit(Fit[Any]):
    """It becomes a `Fit` as it is opened."""

    def __setstate__(self, state: Record) -> None:
        solution, context = Solution(*state["_solution"]), _context(state)
        if context.estimator.model.unknown:
            solution.dof = _dof_of_quartiles(solution.cells)
        self.__class__ = Fit  # type: ignore[assignment]
        Fit.__init__(self, solution, context)


class OldLazyFit(LazyFit):
    """It has its tasks but not the array that they came from, so it pickles as its result."""

    def __setstate__(self, state: Record) -> None:
        from fastumed._dask.graphs import Blocks

        blocks = Blocks(state["_blocks"].chunks)
        blocks.tasks = state["_blocks"].tasks
        from_tasks(self, _context(state), state["_parameter"], state["_computed"], blocks)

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
    """Return a function that an old graph calls; looked up late, as Dask may be absent."""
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
        name: getattr(alignment, name) for name in ("AlongAxes", "ByKey", "EndToEnd", "Trailing")
    },
    "_result": {"Fit": OldFit, "Recipe": Recipe, "ConfidenceInterval": ConfidenceInterval},
    "_results.fields": {"ConfidenceInterval": ConfidenceInterval, "Thresholds": Thresholds},
    "_unanswered": {"Unanswered": Unanswered},
}


def install() -> None:
    UPGRADES.update({"family": _family, "scipy family": _scipy_family, "fit": _record})
    vars(from_scipy)["ScipyFamily"] = ScipyFamily
    for name, members in _MODULES.items():
        module = sys.modules[f"fastumed.{name}"] = ModuleType(f"fastumed.{name}")
        vars(module).update(members)
