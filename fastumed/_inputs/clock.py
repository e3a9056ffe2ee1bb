"""Time zones.

An *instant* is a moment, and a *wall time* is what a local clock shows. Both are held as
nanoseconds since 1970.
"""

import datetime as dt
import re
from typing import Any

import numpy as np

from fastumed._inputs.matching import identity
from fastumed._util.durations import DAY, MICROSECOND, SECOND
from fastumed._util.types import Integers

# Every zone's offset has been a whole number of quarter hours since 1980.
ROUND_OFFSETS_SINCE = 3652 * DAY
# Sixty years, in steps that no summer time falls between.
_SAMPLED_INSTANTS = ROUND_OFFSETS_SINCE + np.arange(0, 22_000, 100) * DAY
# Arrow knows no summer time after 2037. So each later year, from March 1, is moved back to one of
# the eight years before that has the same days of the week.
_MARCHES = (12 * np.arange(2030 - 1970, 2263 - 1970) + 2).astype("M8[M]").astype("M8[D]").view("i8")
_DAYS_BACK = _MARCHES - _MARCHES[((_MARCHES[:, None] - _MARCHES[:8]) % 7).argmin(axis=1)]
_EPOCH = dt.datetime(1970, 1, 1)
_UTC = {"UTC", "Etc/UTC", "GMT", "Etc/GMT", "Z", "Zulu", "Universal", "utc"}


def zone_named(name: str) -> dt.tzinfo:
    """Return a zone. UTC and fixed offsets need no database, which small images lack."""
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
            "'Europe/Berlin' (in DuckDB, with SET TimeZone); if it is one, install tzdata."
        ) from None


def name_of_zone(zone: dt.tzinfo) -> str:
    """Return a name that `zone_named` takes, so that the zone can be stored."""
    path = getattr(zone, "_filename", "")  # of dateutil
    name = getattr(zone, "key", None) or getattr(zone, "zone", None)
    if name := name or re.split(r"zoneinfo[/\\]", path)[-1]:
        zone_named(name)
        return name
    if (offset := zone.utcoffset(None)) is None:
        raise ValueError(f"the time zone {zone!r} has no name; convert the times to a ZoneInfo")
    return dt.timezone(offset).tzname(None).removeprefix("UTC") or "UTC"


class Clock:
    """The clock of a zone. With None, a wall time is its own instant."""

    def __init__(self, zone: dt.tzinfo | None) -> None:
        self.zone = zone

    def time(self, instant: int) -> dt.datetime:
        naive = _EPOCH + dt.timedelta(microseconds=instant // MICROSECOND)
        return naive if self.zone is None else naive.replace(tzinfo=dt.UTC).astimezone(self.zone)

    def in_words(self, instant: int) -> str:
        if abs(instant) < 2**63:
            return str(self.time(instant))
        return str(np.datetime64(instant // SECOND, "s"))

    def _converted(self, stamps: Integers, to_local: bool) -> Integers:
        if self.zone is None or not len(stamps):
            return stamps
        if (fixed := self.zone.utcoffset(None)) is not None:
            return stamps + int(fixed.total_seconds()) * (SECOND if to_local else -SECOND)
        import pyarrow as pa
        import pyarrow.compute as pc

        name, back = name_of_zone(self.zone), np.zeros((), np.int64)
        if stamps.max() >= _MARCHES[8] * DAY:
            years = np.searchsorted(_MARCHES, stamps // DAY, "right") - 1
            back = np.where(years < 8, 0, _DAYS_BACK[years]) * DAY
        if to_local:  # in whole seconds, as Windows rounds a moment just before a change past it
            seconds = (stamps - back) // SECOND
            local = pc.local_timestamp(pa.array(seconds, pa.timestamp("s", name)))
            return stamps + (local.to_numpy().view(np.int64) - seconds) * SECOND
        times = pa.array(stamps - back, pa.timestamp("ns"))
        times = pc.assume_timezone(times, name, ambiguous="earliest", nonexistent="latest")
        return times.to_numpy().view(np.int64) + back

    def wall_times(self, instants: Integers) -> Integers:
        return self._converted(instants, to_local=True)

    def instants(self, wall_times: Integers) -> Integers:
        """Return the first instants at which the clock shows these wall times or later ones."""
        return self._converted(wall_times, to_local=False)

    def wall_time(self, instant: int) -> int:
        return int(self.wall_times(np.array([instant]))[0])

    def offset(self, instant: int) -> int:
        return self.wall_time(instant) - instant

    def has_just_changed(self, instant: int) -> bool:
        return self.offset(instant) != self.offset(instant - SECOND)

    def common_unit(self) -> int:
        """Return a length that divides each offset since 1980."""
        return int(np.gcd.reduce(self.wall_times(_SAMPLED_INSTANTS) - _SAMPLED_INSTANTS))

    def given(self, name: str, time: Any) -> int:
        """Return the instant of an argument. Without a zone, it is a wall time of this clock."""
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
        return int(self.instants(np.array([stamp]))[0]) if kind == "time" else stamp


def months_of(wall_times: Any) -> Integers:
    """Return the months of some wall times, counted from January 1970."""
    return np.asarray(wall_times).view("M8[ns]").astype("M8[M]").view(np.int64)


def month_starts(months: Any) -> Integers:
    return np.asarray(months).view("M8[M]").astype("M8[ns]").view(np.int64)
