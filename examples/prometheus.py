"""Watches error ratios in Prometheus, and tells Alertmanager of incidents. It needs pyarrow.

    python prometheus.py <Prometheus' URL> <Alertmanager's URL>

Each poll goes on from ratios.monitor, so no period is lost to a restart or to a failed poll.
"""

import datetime as dt
import json
import sys
import time
from http.client import HTTPException
from pathlib import Path
from urllib.parse import urlencode
from urllib.request import Request, urlopen

import pyarrow as pa

import fastumed as fu

STEP, LAG, HISTORY, TIMEOUT = 300, 60, 14 * 86_400, 30  # seconds; a scrape may come LAG late
ERRORS = f'sum by (service) (increase(http_requests_total{{code=~"5.."}}[{STEP}s]))'
REQUESTS = f"sum by (service) (increase(http_requests_total[{STEP}s]))"
MOST_POINTS = 10_000  # Prometheus refuses a query of over 11,000 steps
HOLD = dt.timedelta(days=7)  # or Alertmanager would itself resolve an alert that is not repeated
STATE, SCHEMA = Path("ratios.monitor"), {"time": pa.timestamp("s", "UTC"), "labels": pa.string()}
SCHEMA |= {"errors": pa.float64(), "requests": pa.float64()}


def query(server: str, text: str, start: int, end: int) -> dict[tuple[int, str], float]:
    """The value at each time, for each set of labels. Those are kept as JSON."""
    arguments = urlencode({"query": text, "start": start, "end": end, "step": STEP})
    with urlopen(f"{server}/api/v1/query_range?{arguments}", timeout=TIMEOUT) as response:
        answer = json.load(response)
    if answer["status"] != "success" or answer.get("warnings"):  # which may mean partial data
        raise OSError(f"Prometheus answered {answer.get('error') or answer.get('warnings')}")
    return {
        (int(at), json.dumps(series["metric"], sort_keys=True)): float(value)
        for series in answer["data"]["result"]
        for at, value in series["values"]
    }


def counts(server: str, start: int, end: int) -> pa.Table:
    errors, requests = (query(server, text, start, end) for text in (ERRORS, REQUESTS))
    # A counter of errors exists only from the first one. A row without labels lets time pass.
    rows = [(*key, errors.get(key, 0), total) for key, total in requests.items()]
    rows += [(at, None, 0, 0) for at in range(start, end + 1, STEP)]
    return pa.table(list(zip(*rows, strict=True)), pa.schema(SCHEMA))


def alert(incident: dict, now: dt.datetime) -> dict:
    is_over = incident["outcome"] in ("recovered", "expired")
    summary = "{kind}: {peak:.0f} errors for {peak_expected:.1f} expected".format(**incident)
    return {
        "labels": json.loads(incident["labels"]) | {"alertname": "ErrorRatio"},
        "annotations": {"summary": summary, "outcome": incident["outcome"] or "open"},
        "startsAt": incident["start"].isoformat(),
        "endsAt": (incident["end"] if is_over else now + HOLD).isoformat(),
    }


def poll(prometheus: str, alertmanager: str, now: float) -> None:
    options = {"alternative": "greater", "min_excess": 5, "expire": "1h", "fractional": True}
    monitor = fu.Monitor.load(STATE) if STATE.exists() else fu.Monitor(f"{STEP}s", **options)
    last, is_replay = int(now - LAG) // STEP * STEP, monitor.next_time is None
    first, news = last - HISTORY if is_replay else int(monitor.next_time.timestamp()), []
    for start in range(first, last + 1, MOST_POINTS * STEP):
        table = counts(prometheus, start, min(start + (MOST_POINTS - 1) * STEP, last))
        names = {"time": "time", "by": "labels", "column": "errors", "exposure": "requests"}
        news += monitor.update(table, **names, details=True).to_pylist()
    incidents = ([] if is_replay else news) + monitor.incidents("pyarrow", True).to_pylist()
    sent = dt.datetime.now(dt.UTC)
    latest = {incident["labels"]: alert(incident, sent) for incident in incidents}
    body, headers = json.dumps([*latest.values()]).encode(), {"Content-Type": "application/json"}
    urlopen(Request(f"{alertmanager}/api/v2/alerts", body, headers), timeout=TIMEOUT).close()
    monitor.save(STATE)  # last, so that a failure repeats alerts rather than loses them


if __name__ == "__main__":
    while True:
        try:
            poll(sys.argv[1], sys.argv[2], time.time())
        except (OSError, HTTPException, json.JSONDecodeError) as error:
            print(f"the poll failed, and the next will make up for it: {error}", file=sys.stderr)
        time.sleep(60)
