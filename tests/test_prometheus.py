"""The example of Prometheus, against real servers on loopback. `.ci/servers` fetches them."""

import datetime as dt
import importlib.util
import json
import shutil
import socket
import subprocess
import sys
import threading
import time
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer
from urllib.error import HTTPError
from urllib.request import urlopen

import numpy as np
import pytest

import fastumed as fu
from tests.helpers import ROOT

PROMETHEUS, PROMTOOL = map(shutil.which, ["prometheus", "promtool"])
ALERTMANAGER = shutil.which("prometheus-alertmanager") or shutil.which("alertmanager")
pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(
        not (PROMETHEUS and PROMTOOL and ALERTMANAGER and importlib.util.find_spec("pyarrow")),
        reason="needs Prometheus, Alertmanager and pyarrow",
    ),
]

HOUR, SCRAPE, HOURS = 3600, 60, 96
START = (int(time.time()) // HOUR - HOURS - 1) * HOUR
ODD = 'a"} or vector(1) \\ é'  # a label that would break a query
# For each service, the hours from and to which its errors are ten times as likely.
TROUBLE = {"web": (30, 31), "db": (30, 96), "old": (30, 96), ODD: (30, 31), "calm": (0, 0)}
OLD_ENDS = 33


def samples(service, rng):
    """Two pods at a time. Each lives for 5 hours, restarts once, and misses some scrapes."""
    seconds = np.arange(0, (OLD_ENDS if service == "old" else HOURS) * HOUR, SCRAPE)
    first, last = np.multiply(TROUBLE[service], HOUR)
    chances = np.where((seconds >= first) & (seconds < last), 0.1, 0.01)
    for pod, born in enumerate(range(-5 * HOUR // 2, len(seconds) * SCRAPE, 5 * HOUR // 2)):
        alive = np.flatnonzero((seconds >= born + 7 * SCRAPE) & (seconds < born + 5 * HOUR))
        requests = rng.poisson(200, len(alive))
        errors = rng.binomial(requests, chances[alive])
        scraped = (rng.random(len(alive)) > 0.02) & (seconds[alive] // 900 != 4 * 27)
        for code, counts in [(200, requests - errors), (500, errors)]:
            totals = np.concatenate([part.cumsum() for part in np.array_split(counts, 2)])
            labels = f'service={json.dumps(service, ensure_ascii=False)},pod="{pod}",code="{code}"'
            for second, total in zip(seconds[alive][scraped], totals[scraped], strict=True):
                yield f"http_requests_total{{{labels}}} {total} {START + second + 7}\n"


def free_address():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return f"127.0.0.1:{listener.getsockname()[1]}"


@contextmanager
def serving(*command):
    address = free_address()
    arguments = [*command, f"--web.listen-address={address}"]
    with subprocess.Popen(arguments, stderr=subprocess.DEVNULL) as server:
        try:
            for _ in range(300):
                try:
                    urlopen(f"http://{address}/-/ready", timeout=5).close()
                    break
                except OSError:
                    assert server.poll() is None
                    time.sleep(0.1)
            yield f"http://{address}"
        finally:
            server.kill()


@pytest.fixture(scope="module", autouse=True)
def without_a_proxy():
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("no_proxy", "127.0.0.1")
        yield


@pytest.fixture(scope="module")
def prometheus(tmp_path_factory):
    folder, rng = tmp_path_factory.mktemp("prometheus"), np.random.default_rng(0)
    lines = [line for service in TROUBLE for line in samples(service, rng)]
    text = "".join(["# TYPE http_requests counter\n", *lines, "# EOF\n"])
    (folder / "samples").write_text(text, "utf-8")
    backfill = [PROMTOOL, "tsdb", "create-blocks-from", "--max-block-duration=200h", "openmetrics"]
    subprocess.run(
        [*backfill, folder / "samples", folder / "data"], check=True, capture_output=True
    )
    (folder / "prometheus.yml").write_text("scrape_configs: []\n")
    options = f"--config.file={folder}/prometheus.yml", f"--storage.tsdb.path={folder}/data"
    with serving(PROMETHEUS, *options) as url:
        yield url


@pytest.fixture
def alertmanager(tmp_path):
    (tmp_path / "alertmanager.yml").write_text("route: {receiver: a}\nreceivers: [{name: a}]\n")
    options = f"--config.file={tmp_path}/alertmanager.yml", f"--storage.path={tmp_path}/alerts"
    with serving(ALERTMANAGER, *options, "--cluster.listen-address=") as url:
        yield url


@pytest.fixture
def example(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    spec = importlib.util.spec_from_file_location("example", ROOT / "examples" / "prometheus.py")
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    return module


def firing(alertmanager):
    with urlopen(f"{alertmanager}/api/v2/alerts", timeout=10) as response:
        alerts = json.load(response)
    return {alert["labels"]["service"]: alert["annotations"]["outcome"] for alert in alerts}


def test_only_what_recovered_or_expired_is_resolved(example, prometheus, alertmanager):
    def after(hour):
        example.poll(prometheus, alertmanager, START + hour * HOUR)
        return firing(alertmanager)

    # Replaced pods, resets and a quarter of an hour without any scrape are no incident.
    assert [after(hour) for hour in (20, 20, 26.9, 27.2, 27.4, 30)] == [{}] * 6
    assert after(30.3) == dict.fromkeys(["web", "db", "old", ODD], "open")
    assert after(33.6) == {"db": "open", "old": "open"}
    assert after(35) == {"db": "open"}
    assert after(90) == after(95) == {"db": "accepted"}
    monitor = fu.Monitor.load("ratios.monitor")
    assert sorted(json.loads(key)["service"] for key in monitor.keys) == [ODD, "calm", "db", "web"]


@contextmanager
def misbehaving(status, body, delay=0):
    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            time.sleep(delay)
            if not delay:
                self.send_response(status), self.end_headers(), self.wfile.write(body)

        do_POST = do_GET

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()


def test_a_failed_poll_loses_no_period(example, prometheus, alertmanager, tmp_path):
    example.poll(prometheus, alertmanager, START + 29 * HOUR)
    before, later = example.STATE.read_bytes(), START + 30.5 * HOUR
    example.poll(prometheus, alertmanager, later)
    unbroken = example.STATE.read_bytes()
    example.STATE.write_bytes(before)

    partial = json.dumps({"status": "success", "warnings": ["partial"]}).encode()
    for failure in [(503, b""), (200, partial), (200, b"<html>"), (200, b"", 0.6)]:
        example.TIMEOUT = 0.2 if len(failure) == 3 else 30
        with misbehaving(*failure) as broken, pytest.raises((OSError, json.JSONDecodeError)):
            example.poll(broken, alertmanager, later)
    example.TIMEOUT = 30
    with socket.socket() as unused:  # bound, so that nothing else can listen there
        unused.bind(("127.0.0.1", 0))
        down = f"http://127.0.0.1:{unused.getsockname()[1]}"
        for servers in [(down, alertmanager), (prometheus, down)]:
            with pytest.raises(OSError, match="refused"):
                example.poll(*servers, later)
    assert example.STATE.read_bytes() == before
    example.poll(prometheus, alertmanager, later)
    assert example.STATE.read_bytes() == unbroken


def test_a_long_history_is_asked_for_in_parts(example, prometheus, alertmanager):
    end = START + 31 * HOUR
    assert example.query(prometheus, example.REQUESTS, end - 11_000 * example.STEP, end)
    with pytest.raises(HTTPError, match="400"):
        example.query(prometheus, example.REQUESTS, end - 11_001 * example.STEP, end)
    example.HISTORY = 12_000 * example.STEP
    example.poll(prometheus, alertmanager, end)
    assert set(firing(alertmanager)) == {"web", "db", "old", ODD}


def test_the_program_runs_until_it_is_stopped(example, prometheus, alertmanager):
    assert len((ROOT / "examples" / "prometheus.py").read_text().splitlines()) < 100
    command = [sys.executable, ROOT / "examples" / "prometheus.py", prometheus, alertmanager]
    with subprocess.Popen(command) as program:
        try:
            deadline = time.monotonic() + 50
            while not example.STATE.exists() and time.monotonic() < deadline:
                time.sleep(0.1)
            assert program.poll() is None
        finally:
            program.kill()
    behind = dt.datetime.now(dt.UTC) - fu.Monitor.load(example.STATE).last_time
    assert dt.timedelta(0) < behind < dt.timedelta(minutes=8)
