"""Watches services' error ratios in Prometheus, and tells Alertmanager of incidents.

Each poll goes on from ratios.state, so nothing is lost to a restart or to a failed poll.
"""

import argparse
import datetime as dt
import json
import math
import os
import pickle
import sys
import time
from collections import defaultdict
from http.client import HTTPException
from pathlib import Path
from typing import Any
from urllib.error import HTTPError
from urllib.parse import urlencode
from urllib.request import Request, urlopen
from zoneinfo import ZoneInfo

import pyarrow as pa

import fastumed as fu

METRIC, STATE = "http_requests_total", Path("ratios.state")
STEP, LAG, TIMEOUT, DAY = 300, 60, 60, 86_400  # seconds; a scrape may come LAG late
MOST_STEPS, TOO_MANY_SAMPLES = 72, 422  # in a query, and the status of one that is too large
LARGEST = 2**40  # a larger sample is no count of requests
# An alert fires for at least BRIEF, as Alertmanager tells nobody of one that ends before its group
# is sent. An accepted change fires for HOLD, and an idle service is kept as long.
BRIEF, HOLD = 900, 7 * DAY


def new_state(start: float, zone: str | dt.tzinfo) -> dict[str, Any]:
    monitor = fu.Monitor(
        f"{STEP}s", alternative="greater", min_excess=5, expire=f"{HOLD}s", timezone=zone
    )
    return {"monitor": monitor, "until": int(start) // STEP * STEP, "totals": {}, "pages": {}}


def save(state: dict[str, Any]) -> None:
    with STATE.with_suffix(".tmp").open("wb") as file:
        pickle.dump(state, file)
        file.flush()
        os.fsync(file.fileno())
    os.replace(file.name, STATE)


def samples(server: str, start: int, end: int) -> tuple[list[Any], int]:
    """Return the counters' own samples, and their end, which is earlier if there are too many."""
    arguments = urlencode({"query": f"{METRIC}[{end - start}s]", "time": end})
    try:
        with urlopen(f"{server}/api/v1/query?{arguments}", timeout=TIMEOUT) as response:
            answer = json.load(response)
    except HTTPError as error:
        if error.code != TOO_MANY_SAMPLES or end - start == STEP:
            raise
        return samples(server, start, start + (end - start) // STEP // 2 * STEP)
    for warning in answer.get("warnings", []):  # what a sample lacks, the next one still counts
        print(f"Prometheus warns: {warning}", file=sys.stderr)
    return answer["data"]["result"], end


def count(result: list[Any], start: int, totals: dict[str, Any]) -> list[dict[str, Any]]:
    """Return a row for each step and service. `totals` keeps each counter's latest sample."""
    sums: dict[tuple[int, str], list[int]] = defaultdict(lambda: [0, 0])
    for series in result:
        labels, name = series["metric"], json.dumps(series["metric"], sort_keys=True)
        for at, text in series.get("values", []):
            if at > start and 0 <= float(text) < LARGEST:  # which NaN and +Inf are not
                total, before = round(float(text)), totals.get(name, (0, 0))[1]
                added, totals[name] = total - before if total >= before else total, (at, total)
                row = sums[math.ceil(at / STEP - 1) * STEP, labels.get("service", "")]
                row[0] += added * labels.get("code", "").startswith("5")
                row[1] += added
    return [
        {"time": dt.datetime.fromtimestamp(at, dt.UTC), "service": name, "errors": x, "all": n}
        for (at, name), (x, n) in sums.items()
    ]


def watch(state: dict[str, Any], prometheus: str, now: float) -> None:
    monitor, last = state["monitor"], int(now - LAG) // STEP * STEP
    live = state.setdefault("live", last)  # the incidents of the history before it page nobody
    while (start := state["until"]) < last:
        result, end = samples(prometheus, start, min(start + MOST_STEPS * STEP, last))
        news = []
        if rows := count(result, start, state["totals"]):
            names = {"time": "time", "by": "service", "column": "errors", "exposure": "all"}
            news = monitor.update(pa.Table.from_pylist(rows), **names, allow_gap=True).to_pylist()
            state["totals"] = {k: v for k, v in state["totals"].items() if v[0] > start - HOLD}
        for one in news + monitor.incidents("pyarrow").to_pylist() if end >= live else []:
            if one["end"] is None or one["end"].timestamp() >= live:
                state["pages"].setdefault((one["service"], one["start"]), {}).update(one)
        state["until"] = end
        save(state)


def notify(state: dict[str, Any], alertmanager: str, now: float) -> None:
    """Post every alert again, as a restart of Alertmanager loses them. Forget those that end."""
    alerts, firing = [], {}
    for key, page in state["pages"].items():
        outcome, sent = page["outcome"] or "open", page.setdefault("sent", now)
        ends = page["end"].timestamp() + HOLD if outcome == "accepted" else now
        ends = max(now + HOLD if outcome == "open" else ends, sent + BRIEF)
        firing |= {key: page} if ends > now else {}
        since, summary = page["start"].isoformat(), "{peak} errors for {peak_expected:.1f} expected"
        alerts.append(
            {
                "labels": {"alertname": "ErrorRatio", "service": page["service"], "since": since},
                "annotations": {"summary": summary.format(**page), "outcome": outcome},
                "startsAt": since,
                "endsAt": dt.datetime.fromtimestamp(ends, dt.UTC).isoformat(),
            }
        )
    body, headers = json.dumps(alerts).encode(), {"Content-Type": "application/json"}
    urlopen(Request(f"{alertmanager}/api/v2/alerts", body, headers), timeout=TIMEOUT).close()
    save(state | {"pages": firing})  # last, so that a failure repeats alerts rather than loses them


def poll(prometheus: str, alertmanager: str, now: float) -> None:
    for job, server, at in [(watch, prometheus, now), (notify, alertmanager, None)]:
        try:
            job(pickle.loads(STATE.read_bytes()), server, at or time.time())
        except (OSError, HTTPException, ValueError, KeyError) as error:
            print(f"{server} failed, and the next poll makes up for it: {error!r}", file=sys.stderr)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("urls", nargs=2, metavar="URL", help="Prometheus', and Alertmanager's")
    parser.add_argument("--start", type=dt.datetime.fromisoformat, help="of the history to learn")
    parser.add_argument("--timezone", type=ZoneInfo, default=dt.UTC, help="of the traffic's day")
    given = parser.parse_args()
    if not STATE.exists():
        first = given.start or dt.datetime.now(dt.UTC) - dt.timedelta(days=14)
        first = first.replace(tzinfo=first.tzinfo or given.timezone)
        save(new_state(first.timestamp(), given.timezone))
    while True:
        poll(*given.urls, time.time())
        time.sleep(60)
