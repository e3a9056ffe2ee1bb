"""Converts a monitor that release 0.3 saved into the contents of a file of version 2.

That release kept one smoothed rate for each box. It becomes as many equal visits as it stood for.
"""

from fractions import Fraction
from typing import Any

import numpy as np

from fastumed._inputs.libraries.stored_keys import encoded
from fastumed._monitor.incidents import INCIDENT
from fastumed._monitor.seasons import checked_rings
from fastumed._monitor.settings import CONSTANTS, MonitorSettings
from fastumed._monitor.version_2 import names_of
from fastumed._util.durations import Duration
from fastumed._util.files import as_tuples
from fastumed._util.types import Array

# The rows of its state: those of a stream, of each season, and before each ring's rates.
_STREAM = (
    "seen level information typical dispersion drift persistence last before_last rise fall "
    "spike_habit dip_habit rise_habit fall_habit side age quiet evidence held due peak peak_sum"
)
_SEASON = "scale height slope blur trust events exposure"
_RING = "visits scale_information error agreement contrast"
_INCIDENT = np.dtype(
    {
        "names": ["slot", "start", "end", "count", "expected", "score", "kind"],
        "formats": ["<i8", "<i8", "<i8", "<f8", "<f4", "<f4", "u1"],
    }
)
_VISITS = 7, 3  # that a box of version 2 keeps, in the shortest season and in the others
_MOST_EVIDENCE = 6  # that an incident went on
_SUSPECT_DISPERSION = 1  # a larger one is how that release went blind, so it is learnt again
_PERSISTENT_VALUES = 15  # the variance of one residual over that of their recent mean
Rows = dict[str, Any]


def upgraded(
    head: dict[str, Any], size: int, body: memoryview
) -> tuple[dict[str, Any], memoryview]:
    """Return the head and the body that a file of version 2 would have."""
    every = head["every"] and Duration(*head["every"])
    seasons = checked_rings([Fraction(*ratio) for ratio in head["seasons"]], every, head["seasons"])
    settings = MonitorSettings(every, seasons, head["memory"]).changed(alpha=head["alpha"])
    count = len(_STREAM.split()) + sum(len(f"{_SEASON} {_RING}".split()) + n for n in seasons.sizes)
    array = np.frombuffer(body, "<f4", count * size).reshape(count, size)
    if not np.isfinite(array).all():
        raise ValueError("its state holds what is no number")
    rows = iter(array)

    def named(names: str) -> Rows:
        return {name: next(rows).astype(np.float64) for name in names.split()}

    old, old_seasons = named(_STREAM), [named(_SEASON) for _ in seasons.sizes]
    incidents = _incidents(np.frombuffer(body[array.nbytes :], _INCIDENT))
    last = head["ticks"] - 1 if head["last"] is None else head["last"]
    fields = _stream_fields(old, settings.for_kernel(), last, incidents)
    box_rows, forecast = [], fields["LEVEL"]
    for season, (present, boxes) in enumerate(zip(old_seasons, seasons.sizes, strict=True)):
        ring, rates = named(_RING), np.array([next(rows) for _ in range(boxes)])
        added, forecast = _season_fields(season, present, ring, forecast)
        fields |= added
        box_rows += _box_rows(season, ring, rates * present["scale"], seasons.box_steps()[0] > 1)

    names = names_of(len(seasons.sizes))
    parts = [np.zeros(len(names), "<f4")]
    parts += [np.broadcast_to(fields.get(name, 0), size).astype("<f4") for name in names]
    head = head | {
        "ring_sizes": seasons.sizes,
        "visits": _VISITS,
        "fields": names,
        "keys": _keys(head["keys"], head["names"]),
        "step": head["every"],
        "anchor": head["last"],
        "exposed": None,
        **{
            name: getattr(settings, name)
            for name in ("fractional", "min_change", "min_excess", "expire")
        },
    }
    return head, memoryview(b"".join(part.tobytes() for part in [*parts, *box_rows, incidents]))


def _keys(keys: list[Any] | None, names: list[Any]) -> list[list[Any]] | None:
    """Return a list of labels for each name. A time was kept as its kind and its nanoseconds."""

    def label(key: Any) -> Any:
        match key:
            case ["time" | "zoned time" | "duration" as kind, int(stamp)]:
                return {kind: stamp}
            case [*parts]:
                return {"tuple": list(map(label, parts))}
        return encoded(key)

    if keys is None:
        return None
    # Even one named level of a MultiIndex was kept in tuples.
    in_tuples = all(isinstance(key, list) and len(key) == len(names) for key in keys)
    if len(names) > 1 or (in_tuples and as_tuples(names) != ("stream",)):
        return [[label(key[level]) for key in keys] for level in range(len(names))]
    return [list(map(label, keys))]


def _incidents(old: Array) -> Array:
    """Return the open incidents. Only their first value is known, so it is their peak and last."""
    new = np.zeros(len(old), INCIDENT)
    for name in _INCIDENT.names or ():
        new[name] = old[name]
    new["last"], new["peak"], new["peak_expected"] = old["start"], old["count"], old["expected"]
    new["excess"] = np.minimum(old["count"], CONSTANTS.LARGEST_COUNT) - old["expected"]
    return new


def _stream_fields(old: Rows, watch: dict[str, float], last: int, incidents: Array) -> Rows:
    """Return each field of a stream, from the old ones that come nearest in meaning."""
    c, threshold, side, is_new = CONSTANTS, watch["threshold"], old["side"], old["level"] == 0
    # A stream with under three values had no level yet, and kept its last rate in `last`.
    level, has_values = np.where(is_new, old["last"], old["level"]), old["seen"] > 0
    exposure = np.where(is_new, 1, old["typical"] / np.maximum(level, c.TINY))
    dispersion = np.where(is_new, c.FIRST_DISPERSION, old["dispersion"])
    learnt = np.where(dispersion > _SUSPECT_DISPERSION, c.WARM_UP, watch["slow_memory"])
    dispersion = dispersion.clip(0, _SUSPECT_DISPERSION)
    noise = (dispersion + 1 / (old["typical"] + 1)) / _PERSISTENT_VALUES
    wander = ((old["persistence"] - 1) * noise).clip(0, c.MOST_WANDER)
    excess, first, expected = np.zeros((3, len(side)))
    for row, name in [(excess, "excess"), (first, "count"), (expected, "expected")]:
        row[incidents["slot"]] = incidents[name]
    # That release held a spike only from its third value. It kept the last two ratios, though.
    held, first = old["held"] / (old["due"] + c.TINY), first.clip(0, c.LARGEST_COUNT)
    latest = np.maximum(old["last"], old["before_last"] * (old["age"] > 1))
    highest = np.maximum(first, np.maximum(held, latest) * expected)
    worst = np.where(side > 0, (highest + c.FEW_EVENTS) / (expected + c.FEW_EVENTS), held)
    halves = np.array([last >> 32, last], np.int64).astype(np.int32).view(np.float32)
    return {
        "SEEN": np.minimum(old["seen"], c.WARM_UP),
        "UNSEEN": has_values,
        "SEEN_AT_HIGH": halves[0],
        "SEEN_AT_LOW": halves[1],
        "USUAL_EXPOSURE": exposure.clip(1 / c.LARGEST_COUNT, c.LARGEST_COUNT),
        "LEVEL": level,
        "INFORMATION": old["information"],
        "RECENT_COUNT": has_values,
        "RECENT_MEAN": has_values,
        "LEARNT": np.minimum(old["seen"], learnt),
        "DISPERSION": dispersion,
        "QUICK_DISPERSION": dispersion,
        "CURVATURE": 1,
        "WANDER": wander,
        "QUICK_WANDER": wander,
        "SUM": side * threshold * old["evidence"] / _MOST_EVIDENCE,
        "HABIT_UP": np.minimum(old["spike_habit"] / threshold, c.MOST_HABIT_UP - 1),
        "HABIT_DOWN": np.minimum(old["dip_habit"] / threshold, c.MOST_HABIT_DOWN - 1),
        **{name.upper(): old[name] for name in ("side", "age", "quiet", "held", "due", "peak")},
        "LASTING": old["age"],
        "WORST": np.abs(side) * np.minimum(worst, c.HUGE_RATE),
        "EXCESS": excess,
    }


def _trust(ring: Rows) -> Array:
    """Return the share of the forecast that release 0.3 gave to a ring."""
    return ((ring["agreement"] / (ring["contrast"] + 1e-3) - 0.1) / 0.6).clip(0, 1)


def _visits(season: int, ring: Rows) -> Array:
    """Return a box's visits. A ring that was trusted needs two, or it would forecast nothing."""
    return np.clip(np.floor(ring["visits"]) + 1, 1 + (_trust(ring) > 0), _VISITS[season > 0])


def _season_fields(season: int, present: Rows, ring: Rows, simpler: Array) -> tuple[Rows, Array]:
    """Return the fields of the present box, and the forecast with it."""
    c, trust = CONSTANTS, present["trust"]
    forecast = (1 - trust) * simpler + trust * present["scale"] * present["height"]
    factor = np.minimum(forecast / (simpler + c.TINY), c.HUGE_RATE)
    contrast = c.CHANCE_CONTRAST / np.maximum(1 - _trust(ring), c.CHANCE_CONTRAST / c.CERTAIN)
    fields = {
        f"FACTOR_{season}": np.where(simpler > 0, factor, 1),
        f"OTHER_{season}": 1,
        f"CONTRAST_{season}": contrast * (_trust(ring) > 0),
        f"TRUST_{season}": contrast * (_trust(ring) > 0),
        f"EVENTS_{season}": present["events"],
        f"EXPOSURE_{season}": present["exposure"],
    }
    if not season:
        slope = trust * present["slope"] / (present["height"] + c.TINY)
        fields |= {"SCALE": 1, "SLOW_SCALE": 1, "SLOPE": slope, "ROUGHNESS": present["blur"]}
        fields["VISITS"] = _visits(0, ring) * (present["height"] > 0)
    return fields, forecast


def _box_rows(season: int, ring: Rows, rates: Array, has_wide_boxes: bool) -> list[Array]:
    """Return a ring's boxes, as a file of version 2 lays them out."""
    rates = rates.clip(0, CONSTANTS.HUGE_RATE)
    # A visit is a float that is rounded to lose its last 15 bits.
    visit = (rates.astype(np.float32).view(np.uint32) + (1 << 14)) >> 15
    rows = [_visits(season, ring) * (rates > 0), *[visit] * _VISITS[season > 0]]
    if not season:
        # A box that lies between two unlike ones may hold the edge of a step.
        rise, fall = rates - np.roll(rates, 1, 0), np.roll(rates, -1, 0) - rates
        roughness = has_wide_boxes * rise * fall / (rates**2 + CONSTANTS.TINY)
        code = np.floor(np.log2(roughness.clip(2.0**-8, 2.0**7))) + 8
        rows += [visit, code * 0x1111]  # the same four bits for each of four visits
    return [np.stack(rows, axis=1).astype("<u2")]
