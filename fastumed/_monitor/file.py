"""The Monitor's file, which docs/formats.md specifies."""

from fractions import Fraction
from typing import Any, BinaryIO

import numpy as np

from fastumed._inputs.libraries.stored_keys import decoded, encoded
from fastumed._kernels.monitor.step import BOX_ROWS, BOX_VISITS, GENERATIONS, TILE_WIDTH
from fastumed._monitor import version_1, version_2
from fastumed._monitor.incidents import INCIDENT, KINDS
from fastumed._monitor.roster import Roster
from fastumed._monitor.seasons import checked_rings
from fastumed._monitor.settings import MonitorSettings
from fastumed._monitor.state import State
from fastumed._monitor.storage import Storage, field_names
from fastumed._monitor.timeline import Timeline
from fastumed._util.durations import Duration
from fastumed._util.files import Format, as_tuples, json_part, split_json
from fastumed._util.types import Array

_FORMAT = Format("Monitor", b"\x89FUMON\r\n", 3)
_CHANGEABLE = "alpha", "alternative", "min_change", "min_excess"


def write(state: State, file: BinaryIO) -> None:
    """Write the streams in the roster's order, without the vacant slots."""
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
        "waiting": state.waiting,
    }
    places = np.zeros(roster.size, np.int64)
    places[slots] = np.arange(len(slots))
    incidents = state.open_incidents.copy()
    incidents["slot"] = places[incidents["slot"]]
    by_row = (array.swapaxes(0, 1).reshape(array.shape[1], -1) for array in state.storage.arrays())
    parts = [state.newcomer, *(rows.take(slots, axis=1).ravel() for rows in by_row)]
    body = [part.astype(part.dtype.newbyteorder("<"), copy=False).view(np.uint8) for part in parts]
    in_order = incidents.take(np.argsort(incidents["slot"])).tobytes()
    _FORMAT.write(file, _FORMAT.newest, len(slots), [json_part(head), *body, in_order])


def read(file: BinaryIO, name: str) -> State:
    return _FORMAT.read(file, name, _parse)


def _parse(version: int, size: int, body: memoryview) -> State:
    """Return the state in a file's body, checked so that no kernel can misread it."""
    head, body = split_json(body)
    if version == 1:
        head, body = version_1.upgraded(head, size, body)
    settings = _settings_of(head)
    sizes = settings.seasons.sizes
    names = (field_names if version > 2 else version_2.names_of)(len(sizes))
    if head["fields"] != names or tuple(head["visits"]) != BOX_VISITS:
        raise ValueError("its state has other fields than its version has")
    # Nothing is made for the streams before the file is known to hold them.
    if len(body) < size * (4 * len(names) + 2 * min(BOX_ROWS) * sum(sizes)):
        raise ValueError("it has less state than its streams need")
    if version < 3:
        body = version_2.upgraded(settings, size, body)
    roster = Roster(as_tuples(head["shape"]), as_tuples(head["names"]))
    if head["keys"] is not None:
        roster = Roster.of_labels(roster.names, [list(map(decoded, keys)) for keys in head["keys"]])
    if not all(map(_is_count, roster.shape or ())):
        raise ValueError("its streams have no shape")
    if roster.size != size or len(roster.in_order()) != size:
        raise ValueError("it does not have one label for each stream")

    storage = Storage.empty(sizes, size)
    newcomer = np.frombuffer(body, "<f4", storage.fields.shape[1]).astype(np.float32)
    done = newcomer.nbytes
    for array in storage.arrays() if size else ():
        tiles, rows = array.shape[:2]
        saved = np.frombuffer(body, array.dtype.newbyteorder("<"), rows * size, done)
        padded = np.zeros((rows, tiles * TILE_WIDTH), array.dtype)
        padded[:, :size] = saved.reshape(rows, size)
        array[...], done = padded.reshape(rows, tiles, -1).swapaxes(0, 1), done + saved.nbytes
    incidents = np.frombuffer(body[done:], INCIDENT).copy()
    _check(storage, size, incidents)
    if not _is_count(head["ticks"]):
        raise ValueError("it has no number of ticks")
    step = _duration(head["step"])
    timeline = Timeline(head["ticks"], head["last"], head["zone"], step, head["anchor"])
    rest = head["library"], head["unit"], head["exposed"], bool(head.get("waiting"))
    return State(settings, storage, newcomer, roster, timeline, incidents, *rest)


def _is_count(number: Any) -> bool:
    return type(number) is int and 0 <= number < 2**62


def _duration(parts: list[int] | None) -> Duration | None:
    if parts and not (all(map(_is_count, parts)) and any(parts)):
        raise ValueError("its step is no duration")
    return Duration(*parts) if parts else None


def _settings_of(head: dict[str, Any]) -> MonitorSettings:
    """Return the settings, held to the limits that a new monitor's are."""
    every, lengths = _duration(head["every"]), [Fraction(*ratio) for ratio in head["seasons"]]
    seasons = checked_rings(lengths, every, head["seasons"])
    if seasons.sizes != tuple(head["ring_sizes"]):
        raise ValueError("it does not have the rings that its seasons need")
    memory, expire, zone = head["memory"], head["expire"], head.get("timezone")
    if not all(length is None or float(length) >= 1 for length in (memory, expire)):
        raise ValueError("its memory or its expiry is under a step")
    settings = MonitorSettings(every, seasons, memory, head["fractional"], expire=expire)
    return settings._replace(timezone=zone).changed(**{name: head[name] for name in _CHANGEABLE})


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
