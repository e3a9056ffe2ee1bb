"""The example of Prometheus, against real servers on loopback. `.ci/servers` fetches them."""

import importlib.util
import json
import pickle
import shutil
import socket
import subprocess
import sys
import threading
import time
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer
from urllib.error import HTTPError
from urllib.parse import urlencode
from urllib.request import urlopen

import numpy as np
import pytest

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
OLD_ENDS, BURSTS_AT, BURST = 33, 40, 5000
GAPS = [(27, 27.25), (35, 36.25)]  # the hours in which Prometheus scrapes nothing


def line(service, pod, code, total, second):
    labels = f'service={json.dumps(service, ensure_ascii=False)},pod="{pod}",code="{code}"'
    return f"http_requests_total{{{labels}}} {total} {START + second + 7}\n"


def is_scraped(seconds):
    return ~np.any([(seconds >= a * HOUR) & (seconds < b * HOUR) for a, b in GAPS], axis=0)


def samples(service, rng):
    """Two pods at a time. Each lives for 5 hours, restarts once, and misses some scrapes."""
    seconds = np.arange(0, (OLD_ENDS if service == "old" else HOURS) * HOUR, SCRAPE)
    first, last = np.multiply(TROUBLE[service], HOUR)
    chances = np.where((seconds >= first) & (seconds < last), 0.1, 0.01)
    for pod, born in enumerate(range(-5 * HOUR // 2, len(seconds) * SCRAPE, 5 * HOUR // 2)):
        alive = np.flatnonzero((seconds >= born + 7 * SCRAPE) & (seconds < born + 5 * HOUR))
        requests = rng.poisson(200, len(alive))
        errors = rng.binomial(requests, chances[alive])
        scraped = (rng.random(len(alive)) > 0.02) & is_scraped(seconds[alive])
        for code, counts in [(200, requests - errors), (500, errors)]:
            totals = np.concatenate([part.cumsum() for part in np.array_split(counts, 2)])
            for second, total in zip(seconds[alive][scraped], totals[scraped], strict=True):
                yield line(service, pod, code, total, second)


def bursts():
    """One comes between two periods' samples, and the other as a new series' first value."""
    seconds = np.arange(0, HOURS * HOUR, SCRAPE)
    seconds, at = seconds[is_scraped(seconds)].tolist(), BURSTS_AT * HOUR
    for service in ("between", "first"):
        for second in seconds:
            yield line(service, 0, 200, "+Inf" if second == 10 * HOUR else 10 * second, second)
    yield from (line("between", 0, 500, s // 15 + BURST * (s >= at), s) for s in seconds)
    yield from (line("first", 0, 500, BURST, second) for second in seconds if second >= at)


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
def blocks(tmp_path_factory):
    folder, rng = tmp_path_factory.mktemp("blocks"), np.random.default_rng(0)
    lines = [line for service in TROUBLE for line in samples(service, rng)]
    text = "".join(["# TYPE http_requests counter\n", *lines, *bursts(), "# EOF\n"])
    (folder / "samples").write_text(text, "utf-8")
    backfill = [PROMTOOL, "tsdb", "create-blocks-from", "--max-block-duration=200h", "openmetrics"]
    subprocess.run(
        [*backfill, folder / "samples", folder / "data"], check=True, capture_output=True
    )
    return folder / "data"


def a_prometheus(blocks, folder, *options, **settings):
    shutil.copytree(blocks, folder / "data")
    (folder / "prometheus.yml").write_text(json.dumps({"scrape_configs": [], **settings}))
    files = f"--config.file={folder}/prometheus.yml", f"--storage.tsdb.path={folder}/data"
    return serving(PROMETHEUS, *files, *options)


@pytest.fixture(scope="module")
def prometheus(blocks, tmp_path_factory):
    with a_prometheus(blocks, tmp_path_factory.mktemp("prometheus")) as url:
        yield url


def an_alertmanager(folder, webhook=None):
    route = {"receiver": "a", "group_by": ["service"], "group_wait": "1s"}
    receiver = {"name": "a", "webhook_configs": [{"url": webhook}] if webhook else []}
    (folder / "alertmanager.yml").write_text(json.dumps({"route": route, "receivers": [receiver]}))
    files = f"--config.file={folder}/alertmanager.yml", f"--storage.path={folder}/alerts"
    return serving(ALERTMANAGER, *files, "--cluster.listen-address=")


@pytest.fixture
def alertmanager(tmp_path):
    with an_alertmanager(tmp_path) as url:
        yield url


@pytest.fixture
def down():
    with socket.socket() as unused:  # bound, so that nothing else can listen there
        unused.bind(("127.0.0.1", 0))
        yield f"http://127.0.0.1:{unused.getsockname()[1]}"


@contextmanager
def answering(status, body=b"", delay=0):
    """Yield the address of a server that has one answer, and the bodies that it is sent."""
    bodies = []

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            bodies.append(self.rfile.read(int(self.headers.get("Content-Length", 0))))
            time.sleep(delay)
            if not delay:
                self.send_response(status), self.end_headers(), self.wfile.write(body)

        do_POST = do_GET

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}", bodies
        finally:
            server.shutdown()


@pytest.fixture
def example(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    spec = importlib.util.spec_from_file_location("example", ROOT / "examples" / "prometheus.py")
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    module.save(module.new_state(START, "UTC"))
    return module


def firing(alertmanager, field="outcome"):
    with urlopen(f"{alertmanager}/api/v2/alerts", timeout=10) as response:
        alerts = json.load(response)
    return {alert["labels"]["service"]: alert["annotations"][field] for alert in alerts}


def state_of(example):
    state = pickle.loads(example.STATE.read_bytes())
    return state | {"monitor": pickle.dumps(state["monitor"]), "pages": state["pages"].keys()}


def wait_until(condition):
    deadline = time.monotonic() + 50
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.1)


def test_only_what_has_recovered_is_resolved(example, prometheus, alertmanager, tmp_path):
    def after(hour):
        example.poll(prometheus, alertmanager, START + hour * HOUR)
        return firing(alertmanager)

    example.BRIEF = 0
    # Replaced pods, resets, an infinite sample and a brief gap are no incident.
    assert [after(hour) for hour in (5, 20, 20, 26.9, 27.2, 27.4, 30)] == [{}] * 7
    assert after(30.3) == dict.fromkeys(["web", "db", "old", ODD], "open")
    # Neither a service that vanishes nor 75 minutes without a scrape resolves anything.
    for hour in (33.6, 35.5, 36.2, 36.4, 39):
        assert after(hour) == {"db": "open", "old": "open"}
    assert after(90) == after(95) == {"db": "accepted", "old": "open"}
    with an_alertmanager(tmp_path) as restarted:
        assert not firing(restarted)
        example.poll(prometheus, restarted, START + 95.1 * HOUR)
        assert firing(restarted) == {"db": "accepted", "old": "open"}


def test_a_burst_is_counted_whole(example, prometheus, alertmanager):
    example.poll(prometheus, alertmanager, START + (BURSTS_AT + 0.2) * HOUR)
    summaries = firing(alertmanager, "summary")
    assert summaries["between"].startswith(f"{BURST + 20} errors")
    assert summaries["first"].startswith(f"{BURST} errors")


@pytest.mark.parametrize("failing", ["prometheus", "alertmanager"])
def test_what_came_and_went_during_failed_polls_is_sent(
    example, prometheus, down, failing, tmp_path
):
    with answering(200) as (webhook, sent), an_alertmanager(tmp_path, webhook) as alertmanager:
        example.poll(prometheus, alertmanager, START + 29 * HOUR)
        broken = (down, alertmanager) if failing == "prometheus" else (prometheus, down)
        for hour in (30.5, 34):
            example.poll(*broken, START + hour * HOUR)
        assert not firing(alertmanager)
        example.poll(prometheus, alertmanager, START + 34.1 * HOUR)
        wait_until(lambda: len(sent) >= 4)
    alerts = [alert for body in sent for alert in json.loads(body)["alerts"]]
    told = {one["labels"]["service"]: one["annotations"]["outcome"] for one in alerts}
    assert told == {"web": "recovered", ODD: "recovered", "db": "open", "old": "open"}
    assert {one["status"] for one in alerts} == {"firing"}


def test_a_failed_poll_loses_no_period(example, prometheus, alertmanager, down, capsys):
    example.poll(prometheus, alertmanager, START + 29 * HOUR)
    saved, before, later = example.STATE.read_bytes(), state_of(example), START + 30.5 * HOUR
    example.poll(prometheus, alertmanager, later)
    unbroken = state_of(example)
    example.STATE.write_bytes(saved)

    for failure in [(503,), (422,), (200, b"{}"), (200, b"<html>"), (200, b"", 0.6)]:
        example.TIMEOUT = 0.2 if len(failure) == 3 else 30
        with answering(*failure) as (broken, _):
            example.poll(broken, alertmanager, later)
        assert f"{broken} failed" in capsys.readouterr().err
    example.TIMEOUT = 30
    example.poll(down, down, later)
    assert state_of(example) == before != unbroken
    example.poll(prometheus, alertmanager, later)
    assert state_of(example) == unbroken


def test_a_limit_on_samples_and_a_lasting_warning_change_nothing(
    example, prometheus, alertmanager, blocks, down, tmp_path, capsys
):
    saved, end = example.STATE.read_bytes(), START + 31 * HOUR
    example.poll(prometheus, alertmanager, end)
    usual = state_of(example)
    example.STATE.write_bytes(saved)
    remote = [{"url": down, "read_recent": True}]
    with a_prometheus(blocks, tmp_path, "--query.max-samples=3000", remote_read=remote) as strict:
        whole = urlencode({"query": f"{example.METRIC}[6h]", "time": end})
        with pytest.raises(HTTPError, match="422"):
            urlopen(f"{strict}/api/v1/query?{whole}", timeout=30)
        example.poll(strict, alertmanager, end)
    assert "Prometheus warns" in capsys.readouterr().err
    assert state_of(example) == usual and len(usual["pages"]) == 4


def test_the_program_runs_until_it_is_stopped(example, prometheus, alertmanager):
    program = ROOT / "examples" / "prometheus.py"
    assert len(program.read_text().splitlines()) <= 150
    example.STATE.unlink()
    first = time.strftime("%Y-%m-%dT%H:%M", time.gmtime(START + (24 + 9) * HOUR))
    options = "--start", first, "--timezone", "Asia/Tokyo"
    with subprocess.Popen([sys.executable, program, prometheus, alertmanager, *options]) as run:
        try:
            wait_until(lambda: "old" in firing(alertmanager))
            assert run.poll() is None
        finally:
            run.kill()
    state = pickle.loads(example.STATE.read_bytes())
    assert 0 < time.time() - state["until"] < 8 * 60 and state["monitor"].timezone == "Asia/Tokyo"
    assert f"{(HOURS - 24) * 12} ticks" in repr(state["monitor"])
