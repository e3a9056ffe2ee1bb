"""The Monitor's file, which docs/formats.md specifies."""

from fractions import Fraction
from typing import Any, BinaryIO

import numpy as np

from fastumed._kernels.monitor.step import BOX_VISITS, GENERATIONS, TILE_WIDTH
from fastumed._monitor import version_1
from fastumed._monitor.incidents import INCIDENT, KINDS
from fastumed._monitor.keys import decoded, encoded
from fastumed._monitor.roster import Roster
from fastumed._monitor.seasons import SeasonRings
from fastumed._monitor.settings import MonitorSettings
from fastumed._monitor.state import State
from fastumed._monitor.storage import Storage, field_names
from fastumed._monitor.timeline import Timeline
from fastumed._util.durations import Duration
from fastumed._util.files import Format, as_tuples, json_part, split_json
from fastumed._util.types import Array

_FORMAT = Format("Monitor", b"\x89FUMON\r\n", 2)
_CHANGEABLE = "alpha", "alternative", "min_change", "min_excess"


def write(state: State, file: BinaryIO) -> None:
    """The streams are written in the roster's order, without the vacant slots."""
    settings, roster, slots = state.settings, state.roster, state.roster.in_order()
    keys = [list(map(encoded, column[slots].tolist())) for column in roster.labels]
    head = {
        **settings._asdict(),
        "seasons": [length.as_integer_ratio() for length in settings.seasons.lengths],
        "ring_sizes": settings.seasons.sizes,
        "visits": BOX_VISITS,
        "fields": field_names(len(settings.seasons.sizes)),
        **state.timeline._asdict(),
        "shape": roster.shape if roster.slots is None else [len(slots)],
        "names": roster.names,
        "keys": None if roster.slots is None else keys,
        "library": state.library,
        "unit": state.unit,
        "exposed": state.exposed,
    }
    places = np.zeros(roster.size, np.int64)
    places[slots] = np.arange(len(slots))
    incidents = state.open_incidents.copy()
    incidents["slot"] = places[incidents["slot"]]
    rows = [state.newcomer, *(row.reshape(-1).take(slots) for row in state.storage.rows())]
    body = [row.astype(row.dtype.newbyteorder("<"), copy=False).view(np.uint8) for row in rows]
    in_order = incidents.take(np.argsort(incidents["slot"])).tobytes()
    _FORMAT.write(file, 2, len(slots), [json_part(head), *body, in_order])


def read(file: BinaryIO, name: str) -> State:
    return _FORMAT.read(file, name, _parse)


def _parse(version: int, size: int, body: memoryview) -> State:
    """The state in a file's body, checked so that no kernel can misread it."""
    head, body = split_json(body)
    if version == 1:
        head, body = version_1.upgraded(head, size, body)
    settings = _settings_of(head)
    sizes = settings.seasons.sizes
    if head["fields"] != field_names(len(sizes)) or tuple(head["visits"]) != BOX_VISITS:
        raise ValueError("its state has other fields than its version has")
    roster = Roster(as_tuples(head["shape"]), as_tuples(head["names"]))
    if head["keys"] is not None:
        roster = Roster.of_labels(roster.names, [list(map(decoded, keys)) for keys in head["keys"]])
    if roster.size != size or len(roster.in_order()) != size:
        raise ValueError("it does not have one label for each stream")
    if len(body) < size * (4 * len(head["fields"]) + 2 * sum(sizes)):
        raise ValueError("it has less state than its streams need")

    newcomer = np.frombuffer(body, "<f4", len(head["fields"])).astype(np.float32)
    storage, done = Storage.empty(sizes, size), newcomer.nbytes
    for row in storage.rows():
        padded = np.zeros(row.size, row.dtype)
        padded[:size] = np.frombuffer(body, row.dtype.newbyteorder("<"), size, done)
        row[...], done = padded.reshape(-1, TILE_WIDTH), done + size * row.itemsize
    incidents = np.frombuffer(body[done:], INCIDENT).copy()
    _check(storage, size, incidents)
    step = head["step"] and Duration(*head["step"])
    timeline = Timeline(head["ticks"], head["last"], head["zone"], step, head["anchor"])
    rest = head["library"], head["unit"], head["exposed"]
    return State(settings, storage, newcomer, roster, timeline, incidents, *rest)


def _settings_of(head: dict[str, Any]) -> MonitorSettings:
    lengths, sizes = tuple(Fraction(*ratio) for ratio in head["seasons"]), tuple(head["ring_sizes"])
    if len(sizes) != len(lengths) or min(sizes, default=1) < 1:
        raise ValueError("it does not have a ring for each season")
    every = head["every"] and Duration(*head["every"])
    return MonitorSettings(
        every,
        SeasonRings(lengths, sizes),
        head["memory"],
        head["fractional"],
        expire=head["expire"],
    ).changed(**{name: head[name] for name in _CHANGEABLE})


def _check(storage: Storage, size: int, incidents: Array) -> None:
    for name in field_names(len(storage.rings)):
        row = storage.field(name, size)
        is_valid = (row >= 0) & (row < GENERATIONS) if name == "GENERATION" else np.isfinite(row)
        if not (name.startswith("SEEN_AT") or is_valid.all()):
            raise ValueError("its state holds what is no number")
    known = np.all((incidents["kind"] > 0) & (incidents["kind"] < len(KINDS)))
    if not known or not np.array_equal(
        incidents["slot"], np.flatnonzero(storage.field("SIDE", size))
    ):
        raise ValueError("its incidents are not those of its streams")
