"""A fit as plain arrays and labels, which is how it is pickled.

Users store these records. To change what one holds, raise VERSION, and have `_compat` convert
the older.
"""

from typing import Any, NamedTuple

from fastumed._estimators import METHODS, estimator_for
from fastumed._estimators.base import Estimator
from fastumed._estimators.solution import Solution
from fastumed._families import FAMILIES
from fastumed._inputs.cadence import Cadence
from fastumed._inputs.labels import (
    ColumnNames,
    EventLabels,
    Labels,
    MatchingLabels,
    PandasLabels,
    XarrayLabels,
)
from fastumed._scoring.alignment import Alignment, AlongAxes, ByKey, EndToEnd, Trailing
from fastumed._scoring.seasons import Expected, Slots
from fastumed._streams.base import Grid
from fastumed._streams.cells import CellStore
from fastumed._util.durations import Duration
from fastumed._util.version import UPGRADES

VERSION = 4
Record = dict[str, Any]

# For each stored name: the class, and the arguments of its constructor that are kept.
_LABELS: dict[str, tuple[Any, str]] = {
    "no": (Labels, ""),
    "matching": (MatchingLabels, "indexes"),
    "pandas": (PandasLabels, "indexes"),
    "names": (ColumnNames, "library indexes"),
    "xarray": (XarrayLabels, "dims coords"),
    "events": (EventLabels, "library indexes levels"),
}
_ALIGNMENTS: dict[str, tuple[Any, str]] = {
    "axes": (AlongAxes, "axes keepdims"),
    "rolling": (Trailing, "axis"),
    "ragged": (EndToEnd, ""),
    "keys": (ByKey, "keys name own"),
    "slots": (Slots, "axis cadence dated months"),
    "cycles": (Expected, "axis"),
}
_ATTRIBUTES = {"own": "native"}  # where the stored name is not the attribute's
_OPTIONAL = "dof", "variance", "exposure"


class FitContext(NamedTuple):
    """All that a fit keeps besides its numbers."""

    estimator: Estimator
    workers: int | None
    grid: Grid
    labels: Labels
    alignment: Alignment
    step: Duration | None = None  # of the fitted times
    unit: str | None = None  # of the exposure


def _fields(part: Any, kinds: dict[str, tuple[Any, str]]) -> tuple[str, Record]:
    [kind] = (name for name, (cls, _) in kinds.items() if type(part) is cls)
    names = kinds[kind][1].split()
    return kind, {name: getattr(part, _ATTRIBUTES.get(name, name)) for name in names}


def _built(kind: str, fields: Record, kinds: dict[str, tuple[Any, str]]) -> Any:
    cls, names = kinds[kind]
    return cls(*(fields[name] for name in names.split()))


def context_record(context: FitContext) -> Record:
    """Classes are stored by the names in this file, so that they are free to move."""
    family, method = context.estimator.family, context.estimator.method
    kind, alignment = _fields(context.alignment, _ALIGNMENTS)
    if cadence := alignment.get("cadence"):
        alignment["cadence"] = tuple(cadence.step), *cadence[1:]
    return {
        "version": VERSION,
        "family": next(
            (name, family.__getstate__()) for name, cls in FAMILIES.items() if type(family) is cls
        ),
        "method": next(
            (name, dict(vars(method))) for name, row in METHODS.items() if type(method) is row[0]
        ),
        "named": context.estimator.is_named,
        "exposed": context.estimator.exposed,
        "workers": context.workers,
        "grid": tuple(context.grid),
        "labels": _fields(context.labels, _LABELS),
        "alignment": (kind, alignment),
        "step": context.step and tuple(context.step),
        "unit": context.unit,
    }


def upgraded(record: Record) -> Record:
    if record["version"] > VERSION:
        raise ValueError(
            f"cannot load the pickled fit: its format, version {record['version']}, is newer "
            f"than this release's, {VERSION}; upgrade fastumed"
        )
    return record if record["version"] == VERSION else UPGRADES["fit"](record)


def context_of(record: Record) -> FitContext:
    family = object.__new__(FAMILIES[record["family"][0]])
    family.__setstate__(record["family"][1])
    method = METHODS[record["method"][0]][0](**record["method"][1])
    kind, fields = record["alignment"]
    if cadence := fields.get("cadence"):
        fields = fields | {"cadence": Cadence(Duration(*cadence[0]), *cadence[1:])}
    alignment = _built(kind, fields, _ALIGNMENTS)
    return FitContext(
        estimator_for(
            family if record["named"] else None, method, record["exposed"], alignment.season
        ),
        record["workers"],
        Grid(*record["grid"]),
        _built(record["labels"][0], record["labels"][1], _LABELS),
        alignment,
        record["step"] and Duration(*record["step"]),
        record["unit"],
    )


def solution_record(solution: Solution) -> Record:
    solution = solution.complete()
    arrays = {name: getattr(solution, name) for name in ("estimate", "parameter", *_OPTIONAL)}
    return arrays | {"cells": solution.cells.record()}


def solution_of(record: Record) -> Solution:
    solution = Solution(
        record["estimate"], record["parameter"], CellStore.from_record(**record["cells"])
    )
    for name in _OPTIONAL:
        setattr(solution, name, record[name])
    return solution
