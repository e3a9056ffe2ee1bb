"""Run with `pytest benchmarks`; choose workloads with -k."""

import math
import time
from functools import lru_cache

import numpy as np
import pytest

import fastumed as fu
from benchmarks.combined import COMBINED
from benchmarks.jobs import JOBS
from benchmarks.long_tables import LONG_TABLES
from benchmarks.monitoring import MONITORING
from benchmarks.workloads import DENSE, OTHERS, Seconds, plain_fit, standard

SECTIONS = {
    "Dense arrays": DENSE,
    "Whole jobs": JOBS,
    "Long tables": LONG_TABLES,
    "The monitor": MONITORING,
    "Keywords in combination": COMBINED,
    "Other dtypes, families, methods and layouts": OTHERS,
}
WORKLOADS = {workload.name: workload for section in SECTIONS.values() for workload in section}
TURN = 0.25  # seconds
# A virtual machine takes back idle memory, and the first call after a pause pays to map it again.
CALLS_IN_A_ROW = 2
MOST_CALLS = 5000  # in a turn, as the time of each is kept
PASSES = 3  # contenders take turns, so that a slow spell of the machine hits them alike
LONG_CALL = 4  # seconds; one that takes less is timed again, as its first time may be a slow one


@lru_cache(1)
def input_of(name):
    return WORKLOADS[name].make()


def calls_in_a_turn(seconds):
    return min(max(math.ceil(TURN / seconds), CALLS_IN_A_ROW), MOST_CALLS)


@pytest.mark.parametrize(
    ("name", "turn", "contender"),
    [
        (name, turn, contender)
        for name, workload in WORKLOADS.items()
        for turn in range(PASSES)
        for contender in ["fastumed", *workload.peers]
    ],
)
def test_speed(benchmark, times, name, turn, contender):
    if turn and (times[name][contender] > LONG_CALL or not WORKLOADS[name].repeats):
        pytest.skip("one timing of so long a call will do")
    workload, x = WORKLOADS[name], input_of(name)
    call = workload.peers.get(contender, workload.ours)
    start = time.perf_counter()
    benchmark.group = name
    rounds = calls_in_a_turn(times[name][contender]) if turn else 1
    result = benchmark.pedantic(call, [x], rounds=rounds)
    assert result is not None
    best = benchmark.stats.stats.min if benchmark.enabled else time.perf_counter() - start
    best = result if isinstance(result, Seconds) else best
    times[name][contender] = min(best, times[name].get(contender, math.inf))


def test_the_plain_fit_is_the_same_estimator():
    x = standard(5000, 50)
    np.testing.assert_allclose(plain_fit(x, 1), fu.fit(x, axis=1).estimate, rtol=1e-9)
