"""The kernel's search for the ends of exact intervals, and how threads share it."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fastumed as fu
from fastumed._estimators import exact_interval
from tests.helpers import allow_empty_streams

pytestmark = pytest.mark.kernels

STREAMS = 60


def counts(n, highest=1e12):
    rng = np.random.default_rng(n)
    return rng.poisson(np.geomspace(1e-3, highest, STREAMS), (n, STREAMS))


@pytest.mark.parametrize("n", [1, 2, 7, 300])
@pytest.mark.parametrize(
    ("family", "change"),
    [
        (fu.Poisson(), lambda x: x),
        (fu.ZeroTruncatedPoisson(), lambda x: x + 1),
        (fu.NegativeBinomial(np.geomspace(100, 1e-4, STREAMS)), lambda x: x),
        (fu.Binomial(20), lambda x: np.minimum(x, 20)),
        (fu.Binomial(10**9), lambda x: np.maximum(10**9 - x, 0)),
    ],
    ids=["poisson", "truncated", "negative-binomial", "few trials", "many trials"],
)
def test_the_kernel_agrees_with_scipys_root_finder(family, change, n, monkeypatch):
    result, levels = fu.fit(change(counts(n)), family, method="umed"), (1e-9, 0.999)
    quick = [result.confidence_interval(level) for level in levels]
    monkeypatch.setattr(exact_interval, "CompiledModel", ())
    slow = [result.confidence_interval(level) for level in levels]
    assert_allclose(quick, slow, rtol=1e-8, equal_nan=False)


@allow_empty_streams
@pytest.mark.parametrize("highest", [30, 1e18], ids=["packed", "too large to pack"])
@pytest.mark.parametrize("dispersion", [0.3, np.arange(1, 8).repeat(STREAMS) / 10], ids=np.size)
def test_each_stream_gets_its_own_interval(highest, dispersion, monkeypatch):
    for name, size in {"_WORDS_AT_ONCE": 300, "_COPIED_AT_ONCE": 40, "_LEAST_WORK": 5}.items():
        monkeypatch.setattr(exact_interval, name, size)
    monkeypatch.setattr("fastumed._streams.alike._COMPARED", 25)
    x = np.tile(counts(4, highest), 7).astype(float)
    x[:, 33] = np.nan

    def interval(x, dispersion, workers=1):
        family = fu.NegativeBinomial(dispersion)
        return fu.fit(x, family, method="umed", workers=workers).confidence_interval()

    together = np.array(interval(x, dispersion))
    assert_array_equal(interval(x, dispersion, workers=5), together)
    each = np.broadcast_to(dispersion, x.shape[1])
    alone = [interval(x[:, place], each[place]) for place in range(0, x.shape[1], 3)]
    assert_allclose(together[:, ::3].T, alone, rtol=1e-10)
    assert np.isnan(together).any(axis=0).nonzero()[0].tolist() == [33]
