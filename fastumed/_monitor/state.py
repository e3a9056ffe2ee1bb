"""All that a monitor knows."""

from typing import NamedTuple

import numpy as np

from fastumed._monitor.incidents import NO_INCIDENTS
from fastumed._monitor.roster import Roster
from fastumed._monitor.settings import MonitorSettings
from fastumed._monitor.storage import Storage, field_names
from fastumed._monitor.timeline import Timeline
from fastumed._util.threads import Runner
from fastumed._util.types import Array, Integers


class State(NamedTuple):
    """A call builds a new one aside, so an interruption or a fork finds this one whole."""

    settings: MonitorSettings
    storage: Storage
    # The fields of a new stream. In `EventCounts` it has had a 0 in every period so far.
    newcomer: Array
    roster: Roster = Roster()
    timeline: Timeline = Timeline()
    open_incidents: Array = NO_INCIDENTS
    library: str | None = None  # of the last input
    unit: str | None = None  # of the first exposure that had one
    exposed: bool | None = None  # whether the last values had an exposure, if that is known
    waiting: bool = False  # whether the last update ended within a period, which it left out

    @classmethod
    def first(cls, settings: MonitorSettings) -> "State":
        sizes = settings.seasons.sizes
        return cls(settings, Storage.empty(sizes), np.zeros(len(field_names(len(sizes))), "f4"))

    def without(self, slots: Integers) -> "State":
        """Forget some streams, and their incidents."""
        self.storage.reset_in_spare(slots, np.zeros_like(self.newcomer), Runner(1))
        kept = self.open_incidents.compress(~np.isin(self.open_incidents["slot"], slots))
        roster = self.roster.without(slots)
        return self._replace(storage=self.storage.swapped(), roster=roster, open_incidents=kept)

    def without_expired(self) -> "State":
        """The kernel has already made newcomers of them, so only their slots are left to free."""
        if self.settings.expire is None or self.roster.slots is None:
            return self
        is_blank = self.storage.field("UNSEEN", self.roster.size) == 0
        is_blank[self.roster.vacant] = False
        if not is_blank.any():
            return self
        return self._replace(roster=self.roster.without(np.flatnonzero(is_blank)))
