import multiprocessing
import os
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import fastumed as fu
from fastumed._util.threads import Runner, usable_cpus
from tests import awkward
from tests.helpers import assert_same_fit, output_of
from tests.optional import pd

X = awkward.standard(30_000, 50)


@pytest.fixture
def started(monkeypatch):
    threads, start = [], threading.Thread.start
    monkeypatch.setattr(threading.Thread, "start", lambda self: (threads.append(self), start(self)))
    return threads


@pytest.mark.kernels
@pytest.mark.parametrize(
    "options", [{}, {"axis": 0}, {"family": fu.Binomial(5000)}, {"method": "ql"}], ids=repr
)
def test_results_do_not_depend_on_workers(options):
    options = {"axis": 1} | options
    x = X * np.arange(1, 5).repeat(7500)[:, None]
    expected = fu.fit(x, workers=1, **options)
    for workers in (4, 7, -1, None):
        assert_same_fit(fu.fit(x, workers=workers, **options), expected)


@pytest.mark.parametrize("method", ["umed", "mle", "reweighted"])
def test_groups_with_exposure_equal_each_alone_on_any_number_of_workers(method, monkeypatch):
    monkeypatch.setattr("fastumed._streams.counting_sort.PIECE", 100)
    rng = np.random.default_rng(0)
    keys, exposure = rng.integers(0, 20, 5000), rng.lognormal(0, 0.5, 5000)
    x = rng.poisson(5 * exposure)
    alone = [fu.fit(x[keys == k], exposure=exposure[keys == k], method=method) for k in range(20)]
    for workers in (1, 2, 7):
        result = fu.fit_groups(x, keys, exposure=exposure, method=method, workers=workers)
        assert_array_equal(result.estimate, [one.estimate for one in alone])
        assert_array_equal(result.stderr, [one.stderr for one in alone])


@pytest.mark.parametrize("cpus", [1, 2, 7])
def test_a_log_is_summed_in_the_order_of_its_rows(cpus, monkeypatch):
    monkeypatch.setattr("fastumed._streams.counting_sort.PIECE", 100)
    monkeypatch.setattr(Runner, "workers", cpus)
    rng = np.random.default_rng(0)
    keys, seconds = rng.integers(0, 20, 5000), rng.lognormal(0, 0.5, 5000)
    log = pd.DataFrame({"time": pd.Timestamp("2026-03-02"), "key": keys, "seconds": seconds})
    totals = fu.count_events(log, "time", "1h", by="key", column="seconds")
    assert_array_equal(totals, [np.bincount(keys, seconds)])


def test_every_instruction_set_agrees(instruction_set):
    expected = [fu.fit(row).estimate for row in X[:500]]
    assert fu.fit(X, axis=1).estimate[:500].tolist() == expected


def test_small_input_stays_on_the_calling_thread(started):
    fu.fit(X[:1000], axis=1, workers=4)
    fu.fit(X, axis=1, workers=1)
    assert not started
    fu.fit(X, axis=1, workers=3)
    assert len(started) == 2 and not any(thread.is_alive() for thread in started)


@pytest.mark.parametrize(("setting", "cap"), [("1", 1), ("1,4", 1), ("", 9999), ("x", 9999)])
def test_omp_num_threads_caps_the_default(monkeypatch, setting, cap):
    monkeypatch.setenv("OMP_NUM_THREADS", setting)
    assert Runner().workers == min(usable_cpus(), cap)
    assert (Runner(-1).workers, Runner(5).workers) == (usable_cpus(), 5)


def test_calls_from_several_threads():
    families = [fu.NegativeBinomial(0.123), fu.Binomial(4321), "poisson"] * 4
    with ThreadPoolExecutor(6) as pool:
        results = list(pool.map(lambda family: fu.fit(X, family, axis=1, workers=2), families))
    for family, result in zip(families, results, strict=True):
        assert_same_fit(result, fu.fit(X, family, axis=1, workers=1))


def estimate_in_child():
    return fu.fit(X, axis=1, workers=2).estimate


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize(
    "start", sorted({"fork", "spawn"} & {*multiprocessing.get_all_start_methods()})
)
def test_children_after_the_parent_used_threads(start):
    expected = estimate_in_child()
    with multiprocessing.get_context(start).Pool(1) as pool:
        assert_array_equal(pool.apply_async(estimate_in_child).get(timeout=120), expected)


def test_progress(capsys, monkeypatch):
    assert_same_fit(fu.fit(X, axis=1, progress=True), fu.fit(X, axis=1))
    assert "100%" in capsys.readouterr().err
    monkeypatch.setitem(sys.modules, "tqdm.auto", None)
    with pytest.raises(ImportError, match="needs tqdm"):
        fu.fit(X, progress=True)


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
@pytest.mark.parametrize("axis", [1, None])
@pytest.mark.parametrize("workers", [1, 3])
def test_ctrl_c_ends_a_call_that_would_take_days(axis, workers):
    output = output_of(f"""
        import os, signal, threading, numpy as np, fastumed as fu
        signal.signal(signal.SIGINT, signal.default_int_handler)
        x = np.broadcast_to(np.arange(1000, dtype="f2"), (4, 10**8, 1000))
        threading.Timer(0.5, os.kill, (os.getpid(), signal.SIGINT)).start()
        try:
            fu.fit(x, axis={axis and (1, 2)}, workers={workers})
        except KeyboardInterrupt:
            print([thread.name for thread in threading.enumerate()].count("fastumed"))
    """)
    assert output == "0"
