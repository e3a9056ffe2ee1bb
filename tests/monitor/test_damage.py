"""No interruption, fork, stray time, odd size or older file damages a monitor or stalls it."""

import io
import os
import pickle
import signal
import stat
import sys
import threading
import tracemalloc
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest

import fastumed as fu
from fastumed._monitor import advance, file, tables
from fastumed._util.files import json_part, split_json
from tests.helpers import REFERENCE, one_warning
from tests.monitor.streams import troubled
from tests.optional import pd

X = troubled(120, 5)[0]
START = pd.Timestamp("2026-01-01")


def frame(rows, keys="abc", every="1h", start=START):
    times = pd.date_range(start, periods=rows.stop, freq=every)
    return pd.DataFrame(X[: rows.stop, : len(keys)], times, list(keys))[rows]


# Keys come and expire in it, and the rings turn.
LATER = frame(slice(100, 106), "cde")
CALLS = {
    "update": lambda monitor: monitor.update(LATER, library="numpy"),
    "forget": lambda monitor: monitor.forget(["a"]),
    "bands": lambda monitor: monitor.bands(LATER),
    "status": lambda monitor: monitor.status("numpy"),
}


def a_monitor():
    monitor = fu.Monitor("1h", seasons=[4, 8], expire=3)
    monitor.update(frame(slice(0, 90), "abcz"))
    monitor.update(frame(slice(90, 100)))
    return monitor


@pytest.fixture
def monitor():
    return a_monitor()


def interrupted(call, monitor, moment):
    """Python takes a signal as a function starts or returns. This raises at the nth such moment."""
    home, left = str(Path(advance.__file__).parent), [moment]

    def interrupt(frame, event, _):
        if frame.f_code.co_filename.startswith(home) and event != "c_call":
            left[0] -= 1
            if left[0] < 0:
                raise KeyboardInterrupt

    sys.setprofile(interrupt)
    try:
        with suppress(KeyboardInterrupt):
            call(monitor)
    finally:
        sys.setprofile(None)
    return left[0] < 0


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
@pytest.mark.parametrize("name", CALLS)
def test_ctrl_c_at_any_moment_leaves_the_old_state_or_the_new(monitor, name):
    call, before = CALLS[name], pickle.dumps(monitor)
    whole, moment = a_monitor(), 0
    call(whole)
    after = pickle.dumps(whole)
    assert (after == before) == (name in ("bands", "status"))
    while interrupted(call, monitor, moment):
        if pickle.dumps(monitor) != before:
            assert pickle.dumps(monitor) == after
            monitor = a_monitor()
        moment += 1
    assert moment > 20 and pickle.dumps(monitor) == after


def test_ctrl_c_while_new_keys_are_entered_loses_none(monitor):
    moment, keys = 0, lambda monitor: monitor.keys
    CALLS["update"](monitor)
    after = pickle.dumps(monitor)
    while True:
        CALLS["update"](monitor := a_monitor())
        is_over, moment = not interrupted(keys, monitor, moment), moment + 1
        assert pickle.dumps(monitor) == after
        if is_over:
            break
    assert moment > 5 and "d" in monitor.keys


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs POSIX timers")
@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
def test_real_signals_leave_it_unlocked_and_unchanged(monitor):
    before, errors = pickle.dumps(monitor), []
    handler = signal.signal(signal.SIGVTALRM, signal.default_int_handler)
    try:
        for _ in range(60):
            try:
                signal.setitimer(signal.ITIMER_VIRTUAL, 1e-4)
                for _ in range(200):
                    monitor.status("numpy"), monitor.keys
            except KeyboardInterrupt as error:
                errors.append(error)  # which keeps its frames, as a notebook does
            assert pickle.dumps(monitor) == before
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        signal.signal(signal.SIGVTALRM, handler)
    assert len(errors) > 50


def test_status_and_bands_write_nothing(monitor):
    def contents():
        storage, roster = monitor._state.storage, monitor._state.roster
        return pickle.dumps([storage, roster.slots, roster.labels])

    assert monitor.keys == ["a", "b", "c"]
    before = contents()
    CALLS["bands"](monitor), CALLS["status"](monitor), monitor.expected()
    assert contents() == before


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_fork_during_another_threads_update_gets_the_old_state(monitor, monkeypatch):
    before, usual, midway, go_on = (
        pickle.dumps(monitor),
        tables.incident_table,
        *[threading.Event() for _ in range(2)],
    )

    def waiting(*arguments):
        midway.set(), go_on.wait(20)
        return usual(*arguments)

    monkeypatch.setattr(tables, "incident_table", waiting)
    (thread := threading.Thread(target=CALLS["update"], args=[monitor])).start()
    assert midway.wait(20)
    if not (child := os.fork()):
        try:
            os._exit(pickle.dumps(monitor) != before)
        finally:
            os._exit(2)
    go_on.set(), thread.join()
    assert os.waitpid(child, 0)[1] == 0 and pickle.dumps(monitor) != before


@pytest.mark.parametrize(
    ("every", "step"), [("1s", "1s"), ("1h", "1h"), ("1mo", "MS"), (None, "1h")]
)
@pytest.mark.parametrize("rows", [slice(100, 101), slice(90, 101)])
def test_a_time_far_beyond_the_rest_is_refused_unless_it_is_said_to_be_real(every, step, rows):
    x, monitor = frame(slice(0, 101), every=step), fu.Monitor(every)
    monitor.update(x[: rows.start])
    before, late = pickle.dumps(monitor), x.index[-1] + pd.DateOffset(years=1)
    stray = x.set_axis([*x.index[:-1], late])[rows]
    with pytest.raises(ValueError, match=f"jump from {x.index[-2]} to {late}.*allow_gap=True"):
        monitor.update(stray)
    assert pickle.dumps(monitor) == before
    monitor.update(x[rows])
    assert monitor.last_time == x.index[-1]
    monitor = pickle.loads(before)
    monitor.update(stray, allow_gap=True)
    assert monitor.last_time == late


@pytest.mark.parametrize("stray", ["2027-01-03", "2027-01-03 00:01"])
@pytest.mark.parametrize("seen", [0, 200, 300])
def test_a_stray_row_of_a_log_is_refused_but_no_rare_event(stray, seen):
    def counted(times, **limits):
        return fu.count_events(pd.DataFrame({"time": times}), "time", "1h", **limits)

    times, monitor = pd.date_range(START, periods=300, freq="h"), fu.Monitor("1h")
    if seen:
        monitor.update(counted(times[:seen]))
    before, wrong = pickle.dumps(monitor), [*times[seen:], pd.Timestamp(stray)]
    with pytest.raises(ValueError, match="jump from 2026-01-13 11:00:00 to 2027-01-03"):
        monitor.update(counted(wrong, start=monitor.next_time))
    assert pickle.dumps(monitor) == before
    monitor.update(counted(wrong, start=monitor.next_time, end="2026-03-01"))
    assert monitor.next_time == pd.Timestamp("2026-03-01")
    fu.Monitor("1h").update(counted(START + pd.to_timedelta([0, 9, 30, 34, 90], "D")))


def test_a_week_without_values_is_no_stray_nor_a_gap_that_much_follows():
    x = pd.Series(50, pd.date_range(START, periods=2000, freq="h"))
    fu.Monitor("1h").update(x[:300].drop(x.index[130:298]))
    fu.Monitor("1h").update(x.drop(x.index[130:900]))
    first_is_wrong = x[:300].set_axis([pd.Timestamp(0), *x.index[1:300]])
    for wrong in (x[:300].drop(x.index[129:298]), first_is_wrong):
        with pytest.raises(ValueError, match="jump from"):
            fu.Monitor("1h").update(wrong)


def peak_memory(job):
    tracemalloc.start()
    try:
        job()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_gaps_cost_nothing():
    x, monitor = pd.Series(50, pd.date_range(START, periods=10_000, freq="h")), fu.Monitor("1s")
    x.iloc[-1] = 500
    with one_warning("one step of 1s apart"):
        assert peak_memory(lambda: monitor.update(x)) < 1000 * len(x)
    assert monitor.incidents().start.tolist() == [x.index[-1]]


@pytest.mark.parametrize("every", ["5min", "1h", "1D"])
@pytest.mark.parametrize("seed", range(3))
def test_a_gap_gives_what_missing_values_do(every, seed):
    x, rng = troubled(3000, 8, 288 if every == "5min" else 24, seed)[0], np.random.default_rng(seed)
    x = pd.DataFrame(x, pd.date_range(START, periods=len(x), freq=every))
    for start, length in zip(
        rng.integers(1, 2200, 9), [1, 2, 5, 6, 7, 23, 24, 288, 700], strict=True
    ):
        x.iloc[start : start + length] = np.nan
    gappy, masked = fu.Monitor(every), fu.Monitor(every)
    table = gappy.update(x.dropna(how="all"), allow_gap=True)
    assert table.equals(masked.update(x)) and len(table) > 8
    assert pickle.dumps(gappy) == pickle.dumps(masked)


def fleeting_keys(rows):
    times = pd.date_range(START, periods=rows, freq="5min")
    table = pd.DataFrame({"time": times, "key": np.arange(rows), "n": 5})
    return table, {"time": "time", "by": "key", "column": "n"}


@pytest.mark.parametrize("call", [fu.Monitor.update, fu.Monitor.bands])
def test_a_new_key_in_each_row_is_refused_at_once_and_the_advice_works(call):
    (table, names), monitor = fleeting_keys(20_000), fu.Monitor("5min", expire="1h")
    with pytest.raises(ValueError, match=r"20,000 times and 20,000 keys.*a shorter span"):
        call(monitor, table, **names)
    for start in range(0, 2000, 200):
        monitor.update(table[start : start + 200], **names)
    assert len(monitor.keys) == 12


def test_the_bands_of_a_long_table_take_no_room_for_its_absent_rows(monkeypatch):
    (table, names), monitor = fleeting_keys(1000), fu.Monitor("5min", seasons=[])
    monkeypatch.setattr(advance, "_BLOCK", 2**14)
    assert peak_memory(lambda: monitor.bands(table, **names)) < 3 * 8 * len(table) ** 2 / 10


def rewritten(saved, streams=None, **changes):
    """Returns a file with a true checksum, whose head or number of streams is another."""
    version, size, body = file._FORMAT.read(io.BytesIO(saved), "", lambda *parts: parts)
    (head, rest), out = split_json(body), io.BytesIO()
    file._FORMAT.write(out, version, streams or size, [json_part(head | changes), rest])
    return out.getvalue()


HUGE = 10**15
FALSE_HEADS = [
    {"ring_sizes": [HUGE, HUGE]},
    {"seasons": [[2, 1], [2 * HUGE, 1]], "ring_sizes": [2, 24 * HUGE]},
    {"seasons": [[24, 1]] * 40, "ring_sizes": [24] * 40},
    {"seasons": [[24, 0], [168, 1]]},
    {"streams": HUGE, "shape": [HUGE], "keys": None},
    {"shape": [-1, -HUGE], "keys": None},
    {"every": [0, 0]},
    {"ticks": 10**400},
    {"memory": "long"},
]


@pytest.mark.parametrize("changes", FALSE_HEADS, ids=lambda changes: "-".join(changes))
@pytest.mark.parametrize("version", [1, 3])
def test_a_file_that_states_false_sizes_is_refused(changes, version, tmp_path):
    fu.Monitor("1h").save(path := tmp_path / "state")
    saved = path.read_bytes() if version == 3 else (REFERENCE / "monitor_0.3.fumed").read_bytes()
    path.write_bytes(rewritten(saved))
    fu.Monitor.load(path)
    if (version, [*changes]) != (1, ["ring_sizes"]):  # which version 1 did not state
        path.write_bytes(rewritten(saved, **changes))
        with pytest.raises(ValueError, match="it is corrupt"):
            fu.Monitor.load(path)


@pytest.mark.skipif(os.name != "posix", reason="Windows cannot sync a folder")
def test_a_save_syncs_its_file_and_then_its_folder(tmp_path, monkeypatch):
    synced = []

    def sync(descriptor):
        synced.append((stat.S_ISDIR(os.fstat(descriptor).st_mode), (tmp_path / "state").exists()))

    monkeypatch.setattr(os, "fsync", sync)
    fu.Monitor().save(tmp_path / "state")
    assert synced == [(False, False), (True, True)]
