"""Streams with trouble in them, and ways to compare what monitors make of them."""

import numpy as np

import fastumed as fu


def troubled(length=1500, streams=70, day=24, seed=0):
    """Seasons, spikes, outages, lasting changes and gaps, at all rates. With an exposure."""
    rng, ticks = np.random.default_rng(seed), np.arange(length)[:, None]
    rates = np.exp(rng.uniform(-4, 10, streams)) * np.ones((length, 1))
    rates *= 1 + rng.choice([0, 0.7], streams) * np.sin(2 * np.pi * ticks / day)
    rates *= np.where(ticks // day % 7 > 4, rng.choice([1, 0.4], streams), 1)
    for stream in np.repeat(np.arange(streams), 5):
        start, span = rng.integers(length), rng.choice([1, 1, 5, 40, length])
        rates[start : start + span, stream] *= rng.choice([0.02, 0.5, 2, 30])
    exposure = rng.lognormal(0, 0.4, rates.shape) * (rng.random(rates.shape) > 0.01)
    shapes = rng.choice([1e6, 20, 2], streams)
    x = rng.poisson(np.minimum(rng.gamma(shapes, rates / shapes) * exposure, 1e12)).astype(float)
    x[rng.random(x.shape) < 0.01] = np.nan
    return x, exposure


def found(x, every="5min", exposure=None, **options):
    return fu.Monitor(every, **options).update(x, exposure=exposure, library="numpy")


def merged(tables):
    """Each incident once, as it was last reported, and in order, up to its score."""
    rows = [
        row[: -5 if "outcome" in table.dtype.names else None]
        for table in tables
        for row in table.tolist()
    ]
    latest = {row[:-5]: tuple(cell if cell == cell else None for cell in row) for row in rows}
    return [latest[key] for key in sorted(latest)]
