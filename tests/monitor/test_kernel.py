"""The kernel against its twin, and against itself however the work is cut."""

import pickle
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import fastumed as fu
from fastumed._kernels.counting import source
from fastumed._monitor.settings import as_settings
from tests.monitor import slow
from tests.monitor.streams import found, merged, troubled

pytestmark = pytest.mark.kernels


@pytest.mark.parametrize(
    ("every", "seasons", "day", "memory"),
    [(None, None, 24, None), ("1h", None, 24, None), ("15min", None, 96, None), (None, [9], 9, 50)],
)
def test_the_kernel_equals_its_twin(every, seasons, day, memory):
    x, exposure = troubled(1800, 12, day)
    monitor = fu.Monitor(every, seasons=seasons, memory=memory)
    table = monitor.update(x, exposure=exposure, library="numpy")
    settings = as_settings(every, seasons, 1e-4, "two-sided", memory)
    rings = list(zip(map(int, settings.seasons), settings.ring_sizes().tolist(), strict=True))
    assert set(table.kind) == {"spike", "dip", "rise", "fall"}
    for stream, expected in enumerate(monitor.expected()):
        twin = slow.Stream(settings.constants(), rings)
        for count, each in zip(x[:, stream].tolist(), exposure[:, stream].tolist(), strict=True):
            twin.update(count, each)
        rows = merged([table[table.stream == stream]])
        assert [list(row[1:4]) for row in rows] == [row[:3] for row in twin.rows]
        assert_allclose([row[5:] for row in rows], [row[3:] for row in twin.rows], 2e-3)
        assert_allclose(expected, twin.update(np.nan), 1e-3)


X, EXPOSURE = troubled(700)
WHOLE = fu.Monitor("1h")
TABLE = WHOLE.update(X, exposure=EXPOSURE, library="numpy")


@given(st.lists(st.integers(0, len(X)), max_size=6), st.randoms(use_true_random=False))
def test_cuts_saves_threads_and_instruction_sets_change_nothing(cuts, random):
    monitor, tables, usual = fu.Monitor("1h"), [], source.instruction_set()
    try:
        for start, stop in pairwise([0, *sorted(cuts), len(X)]):
            source.use_instruction_set(random.choice(source.instruction_sets()))
            x, exposure, axis = X[start:stop], EXPOSURE[start:stop], random.randrange(2)
            x, exposure = (x.T.copy(), exposure.T.copy()) if axis else (x, exposure)
            options = {"axis": axis, "workers": random.randint(1, 3), "library": "numpy"}
            tables.append(monitor.update(x, exposure=exposure, **options))
            if random.random() < 0.5:
                monitor.expected()
                monitor = pickle.loads(pickle.dumps(monitor))
    finally:
        source.use_instruction_set(usual)
    assert merged(tables) == merged([TABLE]) and len(TABLE) > 100
    assert pickle.dumps(monitor) == pickle.dumps(WHOLE)


def test_a_tick_at_a_time(instruction_set):
    monitor = fu.Monitor("1h")
    tables = [
        monitor.update(x, axis=(), exposure=each, library="numpy")
        for x, each in zip(X, EXPOSURE, strict=True)
    ]
    assert merged(tables) == merged([TABLE]) and pickle.dumps(monitor) == pickle.dumps(WHOLE)
    still_open = [row for row in merged([TABLE]) if row[2] is None]
    assert merged([monitor.incidents("numpy")]) == still_open and still_open


def test_a_stream_does_not_depend_on_the_others():
    x = np.tile(X[:, :7], 600)  # several blocks of ticks, and several tasks in each
    table = fu.Monitor("1h").update(x, workers=3, library="numpy")
    for stream in (1, 3, 4199):
        own = [row[1:] for row in merged([table[table.stream == stream]])]
        assert own == merged([found(X[:, stream % 7], "1h")]) and len(table) > 4200


@given(st.integers(0, 2**32), st.sampled_from([None, [4], [2, 6, 60]]))
def test_no_values_spoil_the_state(seed, seasons):
    rng = np.random.default_rng(seed)
    pool = [0, 0, 1, 7, 1e6, 2.0**63, 1e300, np.nan]
    x = np.repeat(rng.choice(pool, (60, 64)), rng.choice([1, 1, 3, 70], 60), axis=0)
    exposure = np.repeat(rng.choice([0, 1e-15, 1, 1, 1e15], (len(x), 64)), 1 + seed % 50, axis=0)
    monitor = fu.Monitor("1D", seasons=seasons)
    table = monitor.update(x, exposure=exposure[: len(x)], library="numpy")
    assert np.all(np.isfinite(table.score) & (table.expected > 0))
    monitor = pickle.loads(pickle.dumps(monitor))  # which refuses what is not finite
    monitor.update(rng.poisson(50, (3000, 64)), library="numpy")
    # After hundreds of overflows, an odd stream has a habit of them or takes longer to recover.
    assert np.sum(np.abs(monitor.expected() / 50 - 1) < 0.3) >= 63
    assert len(set(monitor.update(np.full((1, 64), 10**7), library="numpy").stream)) >= 62


@pytest.mark.parametrize("value", [2.0**63, 1e300, np.nan, 0])
@pytest.mark.parametrize("length", [1, 3, 20, 1000])
def test_every_stream_recovers_from_one_spell(value, length):
    x, monitor = np.random.default_rng(0).poisson(50.0, (3500, 64)).astype(float), fu.Monitor("1h")
    for stream, start in enumerate(np.arange(64) ** 2 // 8):
        x[start : start + length, stream] = value
    monitor.update(x, library="numpy")
    assert_allclose(monitor.expected(), 50, 0.15)
    assert len(set(monitor.update(np.full((1, 64), 10**4), library="numpy").stream)) == 64
