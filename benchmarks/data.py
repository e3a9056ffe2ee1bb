from typing import Any

import numpy as np
from numpy.typing import NDArray

Counts = NDArray[np.int64]


def standard(streams: int, length: int, low: float = 0.5, high: float = 100) -> Counts:
    """Poisson rows with log-uniform rates, and 5% of the values replaced by 20x + 50."""
    rng = np.random.default_rng(0)
    rates = np.exp(rng.uniform(np.log(low), np.log(high), (streams, 1)))
    x = np.empty((streams, length), np.int64)
    step = max(2**22 // length, 1)
    for start in range(0, streams, step):
        block = x[start : start + step]
        block[:] = rng.poisson(rates[start : start + step], block.shape)
        spoilt = rng.random(block.shape, np.float32) < 0.05
        block[spoilt] = 20 * block[spoilt] + 50
    return x


def overdispersed(
    streams: int, length: int, low: float = 1, high: float = 1000, dispersion: float = 0.2
) -> Counts:
    """Negative binomial rows with log-uniform means, and 1% of the values replaced by 20x + 50."""
    rng = np.random.default_rng(0)
    means = np.exp(rng.uniform(np.log(low), np.log(high), (streams, 1)))
    x = rng.poisson(rng.gamma(1 / dispersion, dispersion * means, (streams, length)))
    return np.where(rng.random(x.shape, np.float32) < 0.01, 20 * x + 50, x)


def events(streams: int, length: int) -> tuple[Counts, Counts]:
    """The standard data as shuffled rows: the values, and their streams."""
    order = np.random.default_rng(0).permutation(streams * length)
    return standard(streams, length).ravel()[order], order // length


def sparse_matrix(rows: int, columns: int = 20_000, share: float = 0.01) -> object:
    """CSR of floats, with one entry at a random place in each stretch of a row."""
    from scipy import sparse

    rng, stretch = np.random.default_rng(0), round(1 / share)
    shape = rows, columns // stretch
    indices = rng.integers(0, stretch, shape, np.int32) + np.arange(0, columns, stretch, np.int32)
    indptr = np.arange(rows + 1, dtype=np.int32) * shape[1]
    values = rng.poisson(1.0, indices.size) + 1.0
    return sparse.csr_array((values, indices.ravel(), indptr), shape=(rows, columns))


def exposed(streams: int, length: int) -> tuple[Counts, NDArray[np.float64]]:
    """The standard data with log-normal exposures, and those."""
    rng = np.random.default_rng(0)
    rates = np.exp(rng.uniform(np.log(0.5), np.log(100), (streams, 1)))
    exposure = rng.lognormal(0, 0.5, (streams, length))
    x = rng.poisson(rates * exposure)
    return np.where(rng.random(x.shape, np.float32) < 0.05, 20 * x + 50, x), exposure


def frames() -> tuple[NDArray[np.uint16], NDArray[np.float64]]:
    """50 frames of 100,000 pixels with 1% cosmic rays, and the pixels' log-uniform rates."""
    rng = np.random.default_rng(0)
    rates = np.exp(rng.uniform(np.log(0.05), np.log(100), 100_000))
    x = rng.poisson(rates, (50, len(rates)))
    hit = rng.random(x.shape) < 0.01
    x[hit] += rng.integers(200, 5000, hit.sum())
    return x.astype(np.uint16), rates


def log(rows: int = 20_000_000, keys: int = 1000) -> Any:
    """A polars table of events in no order, over 10,000 minutes."""
    import polars as pl

    rng = np.random.default_rng(0)
    times = np.datetime64("2026-03-02", "us") + rng.integers(0, 10_000 * 60 * 10**6, rows)
    return pl.DataFrame({"time": times, "key": (keys * rng.random(rows) ** 3).astype(np.int64)})
