"""Refusals, interruptions and damage change nothing."""

import os
import pickle
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import fastumed as fu
from fastumed._monitor import tables, wide_feed
from tests.monitor.streams import found, merged, troubled
from tests.optional import optional, pd

X = troubled(400, 3)[0]


def frame(start, values=((1, 2, 3),) * 30, every="1h", columns=("a", "b", "c"), zone=None):
    times = pd.date_range(start, periods=len(values), freq=every, tz=zone)
    return pd.DataFrame(np.array(values), times, list(columns))


def last_is(value, length=300):
    return np.r_[np.ones((length, 3)), [[1, 1, value]]]


LATER = "2026-01-20"
REFUSED = {
    "negative": (lambda: last_is(-1), {}, r"-1.* at position \(300, 2\)"),
    "fraction": (lambda: last_is(0.5), {}, "0.5"),
    "infinite": (lambda: last_is(np.inf), {}, "inf"),
    "after many blocks": (lambda: last_is(-1, 140_000), {}, "140000"),
    "with a new key": (lambda: frame(LATER, last_is(-1), columns="abz"), {}, "-1"),
    "negative exposure": (lambda: last_is(1), {"exposure": last_is(-2)}, "exposure"),
    "huge exposure": (lambda: last_is(1), {"exposure": 1e20}, "another unit"),
    "a seen time": (lambda: frame("2026-01-17 15:00"), {}, "already seen"),
    "a time twice": (lambda: frame(LATER).iloc[[0, 1, 1]], {}, "2026-01-20.01:00"),
    "backwards": (lambda: frame(LATER)[::-1], {}, "sort"),
    "between steps": (lambda: frame("2026-01-20 00:30"), {}, "no whole number of steps"),
    "a zone": (lambda: frame(LATER, zone="UTC"), {}, "zone"),
    "another shape": (lambda: np.ones((5, 4)), {}, "only if they have labels"),
    "a flat tick": (lambda: np.ones(3), {}, r"axis=\(\)"),
    "a label twice": (lambda: frame(LATER, columns="aab"), {}, "unique"),
    "labels of another type": (lambda: frame(LATER, columns=[7, 8, 9]), {}, "int keys"),
    "labels for times": (lambda: frame(LATER).T, {}, "text there"),
    "two axes": (lambda: last_is(1), {"axis": (0, 1)}, "one axis"),
    "no such library": (lambda: last_is(1), {"library": "excel"}, "library"),
}


@pytest.mark.parametrize("case", REFUSED)
def test_a_refused_update_changes_nothing(case):
    make, options, message = REFUSED[case]
    monitor = fu.Monitor("1h")
    monitor.update(frame("2026-01-01", X))
    before = pickle.dumps(monitor)
    with pytest.raises((ValueError, TypeError), match=message), warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*last values had no exposure")
        monitor.update(make(), **options)
    assert pickle.dumps(monitor) == before
    untouched, later = pickle.loads(before), frame(LATER, X, columns="zab")
    assert monitor.update(later).equals(untouched.update(later))
    assert pickle.dumps(monitor) == pickle.dumps(untouched)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"every": "soon"}, "every"),
        ({"seasons": ["1D"]}, "needs a step"),
        ({"every": "1h", "seasons": ["1y"]}, "364D"),
        ({"seasons": [24, 100]}, "multiple"),
        ({"seasons": [1]}, "from 2"),
        ({"seasons": [2, 4, 8, 16]}, "at most 3"),
        ({"alpha": 0}, "alpha"),
        ({"alternative": "up"}, "two-sided"),
        ({"every": "1h", "memory": "1min"}, "memory"),
    ],
)
def test_refused_settings(options, message):
    with pytest.raises(ValueError, match=message):
        fu.Monitor(**options)


def test_other_refusals():
    monitor = fu.Monitor("1h")
    monitor.update(frame(LATER))
    with pytest.raises(KeyError, match="no stream 'z'"):
        monitor.forget(["a", "z"])
    log = pd.DataFrame({"time": frame("2026-03-01").index, "key": "a"})
    with pytest.raises(ValueError, match="same periods"):
        monitor.update(fu.count_events(log, "time", "2h", by="key"))
    assert monitor.keys == ["a", "b", "c"]
    with pytest.raises(ValueError, match="no labels"):
        fu.Monitor().forget([0])


@pytest.mark.parametrize(
    ("owner", "name", "calls"), [(wide_feed.WideFeed, "block", 2), (tables, "incident_table", 0)]
)
def test_an_interrupted_update_changes_nothing(owner, name, calls, monkeypatch):
    x, monitor, usual = np.tile(X, 5000), fu.Monitor("1h"), getattr(owner, name)
    monitor.update(x[:50], library="numpy")
    before, left = pickle.dumps(monitor), list(range(calls))

    def interrupted(*arguments):
        if not left:
            raise KeyboardInterrupt
        left.pop()
        return usual(*arguments)

    monkeypatch.setattr(owner, name, interrupted)
    with pytest.raises(KeyboardInterrupt):
        monitor.update(x[50:], library="numpy")
    assert pickle.dumps(monitor) == before


def test_threads_may_share_it():
    shared, alone, x = fu.Monitor("1h"), fu.Monitor("1h"), np.tile(X[:1], 500)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda _: (shared.update(x, library="numpy"), shared.expected()), range(60)))
    alone.update(x.repeat(60, 0), library="numpy")
    assert pickle.dumps(shared) == pickle.dumps(alone)


@pytest.fixture
def saved(tmp_path):
    monitor = fu.Monitor(alpha=0.01, alternative="less", memory=70)
    monitor.update(np.r_[X, np.zeros((3, 3))], library="numpy")
    monitor.save(tmp_path / "state")
    assert pickle.dumps(fu.Monitor.load(tmp_path / "state")) == pickle.dumps(monitor)
    return tmp_path / "state"


def test_any_damage_is_refused(saved):
    whole = saved.read_bytes()
    for place in range(0, len(whole), 3):
        flipped = whole[:place] + bytes([whole[place] ^ 16]) + whole[place + 1 :]
        for damaged in (whole[:place], flipped):
            saved.write_bytes(damaged)
            with pytest.raises(
                ValueError, match=r"cannot load .*(cut off|corrupt|not a saved|newer)"
            ):
                fu.Monitor.load(saved)
    fu.Accumulator(2).save(saved)
    with pytest.raises(ValueError, match="not a saved fastumed Monitor"):
        fu.Monitor.load(saved)


STALLS = """
import os, sys, time, fastumed as fu
monitor = fu.Monitor.load(sys.argv[1])
monitor.update([[1, 2, 3]], library="numpy")
os.fsync = lambda _: (print("writing", flush=True), time.sleep(100))
monitor.save(sys.argv[1])
"""


def test_a_kill_during_a_save_leaves_the_old_file(saved):
    before, where = saved.read_bytes(), {"PYTHONPATH": str(Path(fu.__file__).parents[1])}
    command = [sys.executable, "-c", STALLS, saved]
    with subprocess.Popen(command, stdout=subprocess.PIPE, env=os.environ | where) as child:
        assert child.stdout.readline().strip() == b"writing"
        child.kill()
    assert saved.read_bytes() == before


@pytest.mark.parametrize(("every", "most"), [(None, 350), ("5min", 3000), ("1s", 3000)])
def test_the_size_of_the_state(every, most):
    monitor = fu.Monitor(every)
    monitor.update(np.ones((3, 6400)), library="numpy")
    storage = monitor._state.storage
    assert most / 2 < sum(part.nbytes for part in [storage.spare, *storage.arrays()]) / 6400 <= most


def advance(monitor, part):
    return monitor, monitor.update(part, library="numpy")


@pytest.mark.slow
def test_shards_on_a_cluster_find_what_one_monitor_does():
    x = pd.DataFrame(troubled(600, 90)[0]).add_prefix("host ")
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with optional("dask.distributed").Client(**options) as client:
        steps = []
        for shard in range(3):
            monitor = fu.Monitor("1h")
            for day in range(0, 600, 120):
                steps.append(client.submit(advance, monitor, x.iloc[day : day + 120, shard::3]))
                monitor = client.submit(lambda both: both[0], steps[-1])
        tables = [table for _, table in client.gather(steps)]
    assert merged(tables) == merged([found(x, "1h")]) and len(merged(tables)) > 100
