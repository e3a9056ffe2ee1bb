"""Time zones.

An *instant* is a moment, and a *reading* is what a local clock shows. Both are held as
nanoseconds since 1970.
"""

import datetime as dt
import math
import re
from typing import Any

import numpy as np

from fastumed._inputs.matching import identity
from fastumed._util.durations import DAY, MICROSECOND, SECOND
from fastumed._util.types import Array, Integers

# Every zone's offset has been a whole number of quarter hours since 1980.
ROUND_OFFSETS_SINCE = 3652 * DAY
# An offset is taken to last at least this long, so one that holds at both ends holds between.
_SHORTEST_OFFSET = 5 * DAY
# Sixty years, in steps that no summer time falls between.
_SAMPLED_INSTANTS = range(ROUND_OFFSETS_SINCE, ROUND_OFFSETS_SINCE + 22_000 * DAY, 100 * DAY)
_EPOCH = dt.datetime(1970, 1, 1)
_UTC = {"UTC", "Etc/UTC", "GMT", "Etc/GMT", "Z", "Zulu", "Universal", "utc"}


def zone_named(name: str) -> dt.tzinfo:
    """UTC and fixed offsets need no database of zones, which Windows and small images lack."""
    from zoneinfo import ZoneInfo

    if name in _UTC:
        return dt.UTC
    if offset := re.fullmatch(r"(?:UTC|GMT)?([+-]\d\d:?\d\d(?::\d\d)?)", name):
        return dt.datetime.strptime(offset[1], "%z").tzinfo or dt.UTC
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError):
        raise ValueError(
            f"the time zone {name!r} is not in this system's database. Use a name such as "
            "'Europe/Berlin' (in DuckDB, with SET TimeZone); if it is one, pip install tzdata."
        ) from None


def name_of_zone(zone: dt.tzinfo) -> str:
    """A name that `zone_named` takes, so that the zone can be stored."""
    path = getattr(zone, "_filename", "")  # of dateutil
    name = getattr(zone, "key", None) or getattr(zone, "zone", None)
    if name := name or re.split(r"zoneinfo[/\\]", path)[-1]:
        zone_named(name)
        return name
    if (offset := zone.utcoffset(None)) is None:
        raise ValueError(
            f"the time zone {zone!r} has no name to be saved by; convert the times to a ZoneInfo"
        )
    return dt.timezone(offset).tzname(None).removeprefix("UTC") or "UTC"


class Clock:
    """The clock of any `tzinfo`. With None, a reading is its own instant."""

    def __init__(self, zone: dt.tzinfo | None) -> None:
        self.zone = zone

    def time(self, instant: int) -> dt.datetime:
        naive = _EPOCH + dt.timedelta(microseconds=instant // MICROSECOND)
        return naive if self.zone is None else naive.replace(tzinfo=dt.UTC).astimezone(self.zone)

    def in_words(self, instant: int) -> str:
        if abs(instant) < 2**63:
            return str(self.time(instant))
        return str(np.datetime64(instant // SECOND, "s"))

    def offset(self, instant: int) -> int:
        # Libraries of zones agree on this direction only, so all else is derived from it.
        return int((self.time(instant).utcoffset() or dt.timedelta()).total_seconds()) * SECOND

    def reading(self, instant: int) -> int:
        return instant + self.offset(instant)

    def _offsets(self, instants: Integers) -> Integers:
        """Of rising instants. The zone is asked only about those near a change of its offset."""
        offsets, waiting = np.empty_like(instants), [(0, len(instants) - 1)]
        while waiting:
            first, last = waiting.pop()
            early, late = int(instants[first]), int(instants[last])
            is_short = late - early <= _SHORTEST_OFFSET
            if is_short and (offset := self.offset(early)) == self.offset(late):
                offsets[first : last + 1] = offset
            else:
                waiting += [(first, (first + last) // 2), ((first + last) // 2 + 1, last)]
        return offsets

    def readings(self, instants: Integers) -> Integers:
        """Of rising instants."""
        if self.zone is None or not len(instants):
            return instants
        return instants + self._offsets(instants)

    def instants(self, readings: Integers) -> Integers:
        """Of rising readings, as `instant` gives them."""
        if self.zone is None or not len(readings):
            return readings
        before, after = self._offsets(readings - DAY), self._offsets(readings + DAY)
        instants, near_change = readings - before, before != after
        instants[near_change] = list(map(self.instant, readings[near_change].tolist()))
        return instants

    def instant(self, reading: int) -> int:
        """The first at which the clock shows this reading or a later one."""
        before, after = self.offset(reading - DAY), self.offset(reading + DAY)
        for offset in (before, after):
            if before == after or self.offset(reading - offset) == offset:
                return reading - offset
        early, late = (reading - after) // SECOND, -((before - reading) // SECOND)
        while late - early > 1:  # the clock skips this reading, so find when it jumps
            middle = (early + late) // 2
            early, late = (
                (middle, late) if self.offset(middle * SECOND) == before else (early, middle)
            )
        return late * SECOND

    def has_just_changed(self, instant: int) -> bool:
        return self.offset(instant) != self.offset(instant - SECOND)

    def common_unit(self) -> int:
        """A length that divides each offset since 1980."""
        return 0 if self.zone is None else math.gcd(*map(self.offset, _SAMPLED_INSTANTS))

    def given(self, name: str, time: Any) -> int:
        """The instant of an argument. Without a zone of its own, it is read on this clock."""
        try:
            parsed = dt.datetime.fromisoformat(time) if isinstance(time, str) else time
            kind, stamp = identity(parsed)
        except (TypeError, ValueError):
            kind = None
        if kind not in ("time", "zoned time"):
            raise ValueError(f"{name} must be a time, such as '2026-03-01 09:00', not {time!r}")
        if kind == "zoned time" and self.zone is None:
            raise ValueError(f"{name} has a time zone, but the events' times have none")
        if abs(stamp) >= 2**63 - 2 * DAY:
            raise ValueError(f"{name} must lie from 1678 to 2261, not at {time!r}")
        return self.instant(stamp) if kind == "time" else stamp

    def labels(self, instants: Integers) -> Array:
        if self.zone is None:
            return instants.view("M8[ns]")
        return np.fromiter(map(self.time, instants.tolist()), object, len(instants))


def months_of(readings: Any) -> Integers:
    """Counted from January 1970."""
    return np.asarray(readings).view("M8[ns]").astype("M8[M]").view(np.int64)


def month_starts(months: Any) -> Integers:
    return np.asarray(months).view("M8[M]").astype("M8[ns]").view(np.int64)
