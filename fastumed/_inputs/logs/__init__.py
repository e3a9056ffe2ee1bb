"""From a log of events to `EventCounts`."""
