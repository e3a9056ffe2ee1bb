"""The Monitor's file, which docs/formats.md specifies."""

from fractions import Fraction
from typing import BinaryIO

import numpy as np

from fastumed._kernels.monitor.step import SIDE_ROW
from fastumed._monitor.incidents import INCIDENT, KINDS
from fastumed._monitor.roster import Roster
from fastumed._monitor.settings import Settings
from fastumed._monitor.state import State
from fastumed._monitor.tiles import Tiles, row_counts
from fastumed._monitor.timeline import Timeline
from fastumed._util.durations import Duration
from fastumed._util.files import Format, as_tuples, json_part, split_json

_FORMAT = Format("Monitor", b"\x89FUMON\r\n", 1)


def write(state: State, file: BinaryIO) -> None:
    settings, roster = state.settings, state.roster
    head = {
        "every": settings.every,
        "seasons": [season.as_integer_ratio() for season in settings.seasons],
        "alpha": settings.alpha,
        "alternative": settings.alternative,
        "memory": settings.memory,
        "ticks": state.timeline.ticks,
        "last": state.timeline.last,
        "zone": state.timeline.zone,
        "shape": roster.shape,
        "names": roster.names,
        "keys": roster.keys,
        "library": state.library,
        "unit": state.unit,
    }
    rows = (
        np.ascontiguousarray(row, "<f4").view(np.uint8) for row in state.tiles.rows(roster.size)
    )
    _FORMAT.write(file, 1, roster.size, [json_part(head), *rows, state.open_incidents.tobytes()])


def read(file: BinaryIO, name: str) -> State:
    return _FORMAT.read(file, name, _parse)


def _parse(version: int, size: int, body: memoryview) -> State:
    head, body = split_json(body)
    settings = Settings(
        head["every"] and Duration(*head["every"]),
        tuple(Fraction(*season) for season in head["seasons"]),
        head["alpha"],
        head["alternative"],
        head["memory"],
    )
    roster = Roster(as_tuples(head["shape"]), as_tuples(head["names"]))
    if head["keys"] is not None:
        roster = roster.with_keys([as_tuples(key) for key in head["keys"]])
    if roster.size != size or (roster.slots is not None and len(roster.slots) != size):
        raise ValueError("it does not have one label for each stream")
    sizes = settings.ring_sizes()
    count = sum(row_counts(sizes))
    rows = np.frombuffer(body, "<f4", count * size).reshape(count, size)
    incidents = np.frombuffer(body[rows.nbytes :], INCIDENT).copy()
    if not all(np.isfinite(row).all() for row in rows):
        raise ValueError("its state holds what is no number")
    known = np.all((incidents["kind"] > 0) & (incidents["kind"] < len(KINDS)))
    if not known or not np.array_equal(incidents["slot"], np.flatnonzero(rows[SIDE_ROW])):
        raise ValueError("its incidents are not those of its streams")
    timeline = Timeline(head["ticks"], head["last"], head["zone"])
    tiles = Tiles.of_rows(sizes, size, iter(rows))
    return State(settings, tiles, roster, timeline, incidents, head["library"], head["unit"])
