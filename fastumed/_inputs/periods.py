"""The edges of the periods that events are counted in."""

import datetime as dt
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np

from fastumed._inputs.matching import identity
from fastumed._util.durations import DAY, in_words
from fastumed._util.types import Array, Integers

MOST_PERIODS = 5_000_000
_EPOCH, _MONDAY = dt.datetime(1970, 1, 1), 4 * DAY


class Clock:
    """Instants and readings of a zone's clock, in nanoseconds since 1970. The zone may be None."""

    def __init__(self, zone: str | None) -> None:
        self.name = str(zone)
        self.zone: Any = None
        if zone is not None:
            offset = zone.removeprefix("UTC")
            fixed = offset[:1] in ("+", "-")
            self.zone = dt.datetime.strptime(offset, "%z").tzinfo if fixed else ZoneInfo(zone)

    def time(self, instant: int) -> dt.datetime:
        naive = _EPOCH + dt.timedelta(microseconds=instant // 1000)
        return naive if self.zone is None else naive.replace(tzinfo=dt.UTC).astimezone(self.zone)

    def reading(self, instant: int) -> int:
        return instant + _offset(self.time(instant))

    def instant(self, reading: int) -> int:
        naive = _EPOCH + dt.timedelta(microseconds=reading // 1000)
        return reading - _offset(naive.replace(tzinfo=self.zone))

    def given(self, name: str, time: Any) -> int:
        """The instant of an argument. Without a zone of its own, it is read on this clock."""
        try:
            parsed = dt.datetime.fromisoformat(time) if isinstance(time, str) else time
            kind, ticks = identity(parsed)
        except (TypeError, ValueError):
            kind = None
        if kind not in ("time", "zoned time"):
            raise ValueError(f"{name} must be a time, such as '2026-03-01 09:00', not {time!r}")
        if kind == "zoned time" and self.zone is None:
            raise ValueError(f"{name} has a time zone, but the events' times have none")
        return self.instant(ticks) if kind == "time" else ticks

    def labels(self, instants: Integers) -> Array:
        if self.zone is None:
            return instants.view("M8[ns]")
        return np.fromiter(map(self.time, instants.tolist()), object, len(instants))


def _offset(time: dt.datetime) -> int:
    return int((time.utcoffset() or dt.timedelta()).total_seconds()) * 10**9


def period_edges(
    clock: Clock, every: int, first: int, last: int, start: int | None, end: int | None
) -> Integers:
    """Their instants, for events from `first` to `last`. Whole days follow the local clock."""
    if start is None:
        reading = clock.reading(first)
        past = (reading - (_MONDAY if every % (7 * DAY) == 0 else 0)) % every
        start = clock.instant(reading - past) if every % DAY == 0 else first - past
    in_days = clock.zone is not None and every % DAY == 0
    read = clock.reading if in_days else int
    count = (read(last) - read(start)) // every + 1
    if end is not None:
        count, rest = divmod(read(end) - read(start), every)
        if rest:
            raise ValueError(
                f"end, {clock.time(end)}, is no whole number of periods of {in_words(every)} after "
                f"the start, {clock.time(start)}; the last period would be counted short"
            )
    if count < 1:
        raise ValueError(
            f"there is no period from the start, {clock.time(start)}; check start and end"
        )
    if count > MOST_PERIODS or not -(2**63) < start < start + count * every < 2**63 - DAY:
        raise ValueError(
            f"the times run from {clock.time(first)} to {clock.time(last)}, and there would be "
            f"{count:,} periods of {in_words(every)}; the limit is {MOST_PERIODS:,}, from 1678 to "
            "2261. If one of those times is a stray, leave it out with start= or end=."
        )
    edges = read(start) + every * np.arange(count + 1)
    return np.array([*map(clock.instant, edges.tolist())]) if in_days else edges
