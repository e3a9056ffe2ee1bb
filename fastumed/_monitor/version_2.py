"""Converts a monitor that release 0.4 saved into the contents of a file of version 3.

All that it had learnt still holds. The newer fields start from what is least likely to alarm.
"""

from typing import Any

import numpy as np

from fastumed._monitor.settings import CONSTANTS, MonitorSettings
from fastumed._monitor.storage import field_names

_STREAM = (
    "SEEN UNSEEN SEEN_AT_HIGH SEEN_AT_LOW PREVIOUS USUAL_EXPOSURE LEVEL INFORMATION RECENT_COUNT "
    "RECENT_MEAN LEARNT DISPERSION QUICK_DISPERSION CURVATURE WANDER QUICK_WANDER SUM RUN_EXCESS "
    "RUN_MEAN HABIT_UP HABIT_DOWN SIDE AGE LASTING QUIET STREAK HELD DUE PEAK WORST EXCESS"
)
_SEASONAL = "GENERATION SCALE SLOW_SCALE VISITS SLOPE ROUGHNESS SQUARES"
_SEASON = "FACTOR FLAT OTHER CONTRAST TRUST EVENTS EXPOSURE"
_SHORT_BOX_ROWS = 10  # one fewer than now, as there was no floor
_LEAST_SIZE = 1.25  # of an open incident, whose mean ratio includes any quiet values since


def names_of(seasons: int) -> list[str]:
    """Return the fields of a file of version 2."""
    numbered = [f"{name}_{season}" for season in range(seasons) for name in _SEASON.split()]
    return [*_STREAM.split(), *(_SEASONAL.split() if seasons else []), *numbered]


def upgraded(settings: MonitorSettings, size: int, body: memoryview) -> memoryview:
    """Return the body that a file of version 3 would have."""
    sizes, watch = settings.seasons.sizes, settings.for_kernel()
    names = names_of(len(sizes))
    numbers = np.frombuffer(body, "<f4", len(names) * (1 + size))
    # The fields of a new stream are converted as those of one more stream.
    rows = np.c_[numbers[: len(names)], numbers[len(names) :].reshape(len(names), size)]
    fields = dict(zip(names, rows, strict=True))
    with np.errstate(all="ignore"):  # what is no number is refused afterwards
        fields |= _newer_fields(fields, watch)
    zeros = np.zeros(1 + size)
    rows = np.array([fields.get(name, zeros).astype("<f4") for name in field_names(len(sizes))])

    shape = (sizes[0] if sizes else 0, _SHORT_BOX_ROWS, size)
    short = np.frombuffer(body, "<u2", np.prod(shape), numbers.nbytes).reshape(shape)
    with_floors = np.pad(short, [(0, 0), (0, 1), (0, 0)])
    parts = [rows[:, 0].tobytes(), rows[:, 1:].tobytes(), with_floors.tobytes()]
    return memoryview(b"".join([*parts, body[numbers.nbytes + short.nbytes :]]))


def _newer_fields(old: dict[str, Any], watch: dict[str, float]) -> dict[str, Any]:
    side, has_values = old["SIDE"], old["SEEN"] > 0
    ratio = old["HELD"].astype(np.float64) / (old["DUE"] + CONSTANTS.TINY)
    size = np.where(side > 0, np.maximum(ratio, _LEAST_SIZE), np.minimum(ratio, 1 / _LEAST_SIZE))
    values = np.minimum(old["AGE"], CONSTANTS.HELD_VALUES)
    squares = ratio * (old["HELD"] + values * np.maximum(ratio, 1))  # as if that ratio fitted
    fields = {
        "LOW_DISPERSION": old["DISPERSION"],
        "HABIT_LEFT": (old["HABIT_UP"] > 0) * watch["week"],
        "UNBOUNDED": has_values * watch["week"],
        "SIZE": np.abs(side) * np.minimum(size, CONSTANTS.HUGE_RATE),
        "HELD_SQUARES": np.minimum(squares, CONSTANTS.HUGE_RATE),
    }
    if watch["seasons"]:
        fields |= {"TROUGH": old["ROUGHNESS"] == 0, "VISITED": has_values}
    return fields
