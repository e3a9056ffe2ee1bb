"""The kernel against its twin, and against itself however the work is cut."""

import pickle
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import fastumed as fu
from fastumed._kernels.counting import source
from fastumed._kernels.monitor.step import CONSTANT_TABLE
from tests.monitor import slow
from tests.monitor.slow_distribution import lower_limit, upper_limit
from tests.monitor.streams import found, merged, troubled

pytestmark = pytest.mark.kernels


@pytest.mark.parametrize(
    ("every", "day", "options"),
    [
        (None, 24, {}),
        ("1h", 24, {}),
        ("15min", 96, {"min_change": 0.4, "min_excess": 12}),
        (None, 9, {"seasons": [9], "memory": 60}),
    ],
)
def test_the_kernel_equals_its_twin(every, day, options):
    x, exposure = troubled(2200, 12, day)
    monitor = fu.Monitor(every, **options)
    table = monitor.update(x, exposure=exposure, library="numpy")
    settings = monitor._state.settings
    rings = list(zip(map(int, settings.seasons.lengths), settings.seasons.sizes, strict=True))
    assert set(table.kind) == {"spike", "dip", "rise", "fall"}
    assert set(table.outcome) >= {"recovered", "accepted"}
    for stream, expected in enumerate(monitor.expected()):
        twin = slow.Stream(settings.for_kernel(), rings, 7 * day if every else 2016)
        for count, each in zip(x[:, stream].tolist(), exposure[:, stream].tolist(), strict=True):
            twin.update(count, each)
        # A visit may still round to the next of the 16-bit numbers, which lie 0.4% apart.
        rows = table[table.stream == stream]
        rows.end[np.isnan(rows.end)] = -1
        exact = [(row[0], row[1] or -1, row[2], *row[5:]) for row in twin.rows]
        assert rows[["start", "end", "kind", "last", "outcome"]].tolist() == exact
        assert_allclose(rows[["expected", "score"]].tolist(), [r[3:5] for r in twin.rows], 1e-2)
        assert_allclose(expected, twin.update(np.nan), 5e-3)


@pytest.mark.parametrize("dispersion", [0, 0.01, 0.2, 1, 4])
@pytest.mark.parametrize("mean", [0.05, 1, 30, 1e3, 1e6])
def test_the_limits_have_about_the_tails_that_the_threshold_says(mean, dispersion):
    """SciPy checks the closed forms that the kernel and its twin share."""
    spread, threshold = 1 + dispersion * mean, 10
    exact = stats.nbinom(1 / dispersion, 1 / spread) if dispersion else stats.poisson(mean)
    high, low = upper_limit(mean, spread, threshold), lower_limit(mean, spread, threshold)
    assert exact.sf(high) < 1.5 * np.exp(-threshold) and exact.cdf(np.ceil(low) - 1) < np.exp(
        -threshold
    )
    assert exact.sf(0.5 * high + 0.5 * mean - 1) > np.exp(-threshold)
    assert low <= 0 or exact.cdf(low + 0.3 * (mean - low)) > np.exp(-threshold)


def test_every_constant_has_a_kind_and_a_reason_and_is_used():
    package = Path(fu.__file__).parent
    sources = [*package.glob("_monitor/*.py"), *package.glob("_kernels/simd/*.h")]
    code = "".join(path.read_text() for path in sources if path.name != "constants.h")
    for name, _, kind, reason in CONSTANT_TABLE:
        assert kind in ("derived", "tuned", "guard") and reason
        assert name in code or not any(package.rglob("*.h"))  # a wheel has no C source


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
        alone = [row[1:] for row in merged([table[table.stream == stream]])]
        assert alone == merged([found(X[:, stream % 7], "1h")]) and len(table) > 4200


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
    monitor.update(rng.poisson(50, (3000, 64)), exposure=1, library="numpy")
    assert_allclose(monitor.expected(), 50, 0.3)
    table = monitor.update(np.full((1, 64), 10**7), exposure=1, library="numpy")
    assert len(set(table.stream)) == 64


@pytest.mark.parametrize("value", [2.0**63, 1e300, np.nan, 0])
@pytest.mark.parametrize("length", [1, 3, 20, 1000])
def test_every_stream_recovers_from_one_spell(value, length):
    x, monitor = np.random.default_rng(0).poisson(50.0, (3500, 64)).astype(float), fu.Monitor("1h")
    for stream, start in enumerate(np.arange(64) ** 2 // 8):
        x[start : start + length, stream] = value
    monitor.update(x, library="numpy")
    assert_allclose(monitor.expected(), 50, 0.15)
    assert len(set(monitor.update(np.full((1, 64), 10**4), library="numpy").stream)) == 64
