import multiprocessing
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import fastumed as fu
from fastumed._util.threads import Runner
from tests import awkward
from tests.helpers import assert_same_fit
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


@pytest.mark.parametrize(
    ("family", "exposed"),
    [
        ("poisson", False),
        ("poisson", True),
        ("negative-binomial", False),
        (fu.NegativeBinomial("shared"), False),
        ("beta-binomial", True),
    ],
    ids=str,
)
def test_blocks_of_any_size_give_the_same_bits(family, exposed, monkeypatch):
    x = X[:, :12]
    given = {"exposure": x + np.arange(50, 62)} if exposed else {}

    def answers(workers):
        result = fu.fit(x, family, axis=1, workers=workers, **given)
        flags = result.outliers(x, **given)
        assert flags.any()
        return result.estimate, result.stderr, result.confidence_interval(), flags

    expected = answers(1)
    monkeypatch.setattr(Runner, "block_size", lambda self, total, least, most: total // 23 + 1)
    for found, wanted in zip(answers(3), expected, strict=True):
        assert_array_equal(found, wanted)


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
    assert 1 <= len(started) <= 2 and not any(thread.is_alive() for thread in started)


def test_blocks_heed_the_number_of_workers():
    sizes = [Runner(workers).block_size(10**6, 1000, 50_000) for workers in (1, 2, 25, 400, 9999)]
    assert sizes == [50_000, 50_000, 5000, 1250, 1000]
    runner = Runner(25)
    assert runner.map(lambda _: runner.block_size(10**6, 1000, 50_000), range(2)) == [50_000] * 2


def test_the_earliest_error_is_raised():
    together = threading.Barrier(3, timeout=60)

    def fail(item):
        together.wait()
        raise ValueError(item)

    with pytest.raises(ValueError, match=r"^0$"):
        Runner(3).map(fail, range(30))


def test_an_exit_on_another_thread_is_not_lost():
    together, caller = threading.Barrier(2, timeout=60), threading.get_ident()

    def leave(item):
        together.wait()
        if threading.get_ident() != caller:
            sys.exit()

    with pytest.raises(SystemExit):
        Runner(2).map(leave, range(2))


@pytest.mark.parametrize("allowed", [0, 1])
def test_a_system_that_has_no_more_threads(monkeypatch, allowed):
    starts = [threading.Thread.start] * allowed

    def start(thread):
        if not starts:
            raise RuntimeError("can't start new thread")
        starts.pop()(thread)

    monkeypatch.setattr(threading.Thread, "start", start)
    assert_same_fit(fu.fit(X, axis=1, workers=4), fu.fit(X, axis=1, workers=1))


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
