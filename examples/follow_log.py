"""Follows a growing Parquet log with DuckDB and prints incidents. It needs duckdb and pyarrow.

    python follow_log.py [polls] [--start 2026-03-02] [--timezone Europe/Berlin]

It works in the current directory. Stop it at any time and run it again: it goes on from where
errors.monitor says that it was. In place of a real service, each poll first adds a day to log/.
"""

import argparse
import datetime as dt
from pathlib import Path
from zoneinfo import ZoneInfo

import duckdb
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

import fastumed as fu

parser = argparse.ArgumentParser()
parser.add_argument("polls", type=int, nargs="?", default=7)
parser.add_argument("--start", type=dt.datetime.fromisoformat, default="2026-03-02")
parser.add_argument("--timezone", type=ZoneInfo, default=dt.UTC, help="of the traffic's day")
given = parser.parse_args()

LOG, STATE, STEP = Path("log"), Path("errors.monitor"), dt.timedelta(minutes=5)
# The log's times are in UTC and name no zone, as many logs' are. The seasons follow ZONE.
ZONE, start = given.timezone, given.start.replace(tzinfo=given.start.tzinfo or given.timezone)
FIRST = start.astimezone(dt.UTC).replace(tzinfo=None)


def local(time: dt.datetime) -> dt.datetime:
    return time.replace(tzinfo=dt.UTC).astimezone(ZONE)


def add_a_day() -> None:
    """Errors that follow the day. On the fifth `web` has a burst, and on the sixth `db` stops."""
    day = len(list(LOG.glob("*.parquet")))
    rng = np.random.default_rng(day)
    times = [local(FIRST + (288 * day + step) * STEP) for step in range(288)]
    hours = np.array([time.hour + time.minute / 60 for time in times])
    rates = np.outer(1.3 - np.cos(2 * np.pi * hours / 24), [20, 4, 0.05])
    rates[100:106, 0] *= 6 if day == 4 else 1
    rates[150:186, 1] *= 0 if day == 5 else 1
    step, host = np.divmod(np.repeat(np.arange(rates.size), rng.poisson(rates).ravel()), 3)
    seconds = 86_400 * day + 300 * step + rng.integers(0, 300, len(step))
    rows = {
        "time": np.datetime64(FIRST, "s") + seconds,
        "host": np.array(["web", "db", "backup"])[host],
    }
    LOG.mkdir(exist_ok=True)
    pq.write_table(pa.table(rows), LOG / "part")
    (LOG / "part").rename(LOG / f"{day:04}.parquet")


def now() -> dt.datetime:
    """The pretended service's clock. A real program would call `dt.datetime.now(dt.UTC)`."""
    return FIRST + dt.timedelta(days=len(list(LOG.glob("*.parquet"))))


def poll(monitor: fu.Monitor) -> None:
    log = duckdb.read_parquet(str(LOG / "*.parquet"))
    # The end comes from a clock and not from the log, where one stray row could move it by years.
    # A period that is still filling waits for the next poll.
    limits = {"start": monitor.next_time or FIRST, "end": now(), "partial": "drop"}
    counts = fu.count_events(log, "time", STEP, by="host", **limits)
    for incident in monitor.update(counts, library="pyarrow").to_pylist():
        until = "goes on" if incident["end"] is None else f"until {local(incident['end']):%H:%M}"
        line = "{host} {kind}: {count} for {expected:.1f} expected,".format(**incident)
        print(f"{local(incident['start']):%Y-%m-%d %H:%M}", line, until)
    # After the alerts: a crash in between repeats them rather than loses them.
    monitor.save(STATE)


monitor = fu.Monitor.load(STATE) if STATE.exists() else fu.Monitor(STEP, timezone=ZONE)
for _ in range(given.polls):
    add_a_day()
    poll(monitor)
