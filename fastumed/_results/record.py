"""A fit as plain arrays and labels, which is how it is pickled.

Users store these records. To change what one holds, raise VERSION and convert the older.
"""

from typing import Any

from fastumed._estimators import METHODS, estimator_for
from fastumed._estimators.base import Estimator
from fastumed._estimators.solution import Solution
from fastumed._families import FAMILIES
from fastumed._inputs.labels import ColumnNames, EventLabels, Labels, PandasLabels, XarrayLabels
from fastumed._results.placement import AlongAxes, ByKey, EndToEnd, Placement, Trailing
from fastumed._results.seasons import Expected, Slots
from fastumed._streams.base import Grid
from fastumed._streams.cells import CellStore

VERSION = 1
Record = dict[str, Any]

_KINDS: dict[str, dict[str, Any]] = {
    "family": FAMILIES,
    "method": METHODS,
    "labels": {
        "no": Labels,
        "pandas": PandasLabels,
        "names": ColumnNames,
        "xarray": XarrayLabels,
        "events": EventLabels,
    },
    "placement": {
        "axes": AlongAxes,
        "rolling": Trailing,
        "ragged": EndToEnd,
        "keys": ByKey,
        "slots": Slots,
        "cycles": Expected,
    },
}


def setting_record(
    estimator: Estimator, workers: int | None, grid: Grid, labels: Labels, placement: Placement
) -> Record:
    record: Record = {"version": VERSION, "workers": workers, "grid": tuple(grid)}
    record["exposed"] = estimator.exposed
    parts = estimator.family, estimator.method, labels, placement
    for (role, kinds), part in zip(_KINDS.items(), parts, strict=True):
        [kind] = (name for name, cls in kinds.items() if type(part) is cls)
        record[role] = kind, part.__getstate__() or {}
    return record


def setting_of(record: Record) -> tuple[Estimator, int | None, Grid, Labels, Placement]:
    if record["version"] > VERSION:
        raise ValueError(
            f"cannot load the pickled fit: its format, version {record['version']}, is newer "
            f"than this release's, {VERSION}; upgrade fastumed"
        )
    parts = []
    for role, kinds in _KINDS.items():
        kind, state = record[role]
        parts.append(part := object.__new__(kinds[kind]))
        getattr(part, "__setstate__", vars(part).update)(state)
    estimator = estimator_for(parts[0], parts[1], record["exposed"])
    return estimator, record["workers"], Grid(*record["grid"]), parts[2], parts[3]


def solution_record(solution: Solution) -> Record:
    arrays = {"estimate": solution.estimate, "parameter": solution.parameter}
    return arrays | {"cells": solution.cells.record(), "extras": solution.extras}


def solution_of(record: Record) -> Solution:
    cells = CellStore.from_record(**record["cells"])
    return Solution(record["estimate"], record["parameter"], cells, extras=record["extras"])
