"""The awkward arrays that the tests share."""

import numpy as np
from hypothesis import strategies as st

DTYPES = [np.dtype(code) for code in "?bBhHiIqQefdg"]

# Both sides of every width at which a kernel changes its ways.
SATURATED = 0x3FFFFF80
LEVELS = [
    0,
    1,
    5,
    127,
    252,
    255,
    256,
    2047,
    4095,
    4096,
    65535,
    2**23,
    2**29,
    SATURATED,
    2**31,
    2**32,
]
LEVELS += [2**53, 2**63, 2**64 - 1]
LENGTHS = [
    *range(1, 20),
    31,
    32,
    33,
    50,
    63,
    64,
    65,
    127,
    128,
    129,
    247,
    248,
    249,
    255,
    256,
    257,
    1023,
    1025,
]
LENGTHS += [2047, 2048, 2049, 4097]
PATTERNS = ["narrow", "wide", "constant", "sorted", "two clusters", "outliers", "mixed"]


def largest(dtype):
    if dtype.kind == "f":
        return 2048 if dtype.itemsize == 2 else 2**63
    return 1 if dtype.kind == "b" else int(np.iinfo(dtype).max)


def make(seed, shape, level, pattern, dtype=np.dtype("u8")):  # noqa: B008
    """Counts around `level`, with streams along the last axis."""
    rng = np.random.default_rng(seed)
    top = largest(dtype)

    def around(level, reach):
        level = min(level, top)
        low, high = max(level - reach, 0), min(level + reach, top)
        return rng.integers(low, high, shape, np.uint64, endpoint=True)

    x = around(level, {"wide": level // 2 + 40, "constant": 0}.get(pattern, 3))
    if pattern == "sorted":
        x = np.sort(around(level, 300))
    if pattern in ("two clusters", "outliers"):
        far = around(LEVELS[rng.integers(len(LEVELS))], 2)
        x = np.where(rng.random(shape) < (0.5 if pattern == "two clusters" else 0.1), far, x)
    if pattern == "mixed":
        other = around(LEVELS[rng.integers(len(LEVELS))], 20)
        x = np.where(rng.random((*shape[:-1], 1)) < 0.3, other, x)
    return x.astype(dtype)


def disguises(x):
    """The same values, stored in other ways."""
    yield x
    yield np.asfortranarray(x)
    yield np.flip(np.flip(x).copy())
    yield np.repeat(x, 2, axis=-1)[..., ::2]
    yield np.asfortranarray(np.repeat(x, 2, axis=0))[::2]
    yield x.astype(x.dtype.newbyteorder())
    yield np.frombuffer(b"\0" + x.tobytes(), x.dtype, offset=1).reshape(x.shape)


@st.composite
def matrices(draw, lengths=LENGTHS[:30], dtypes=DTYPES, levels=LEVELS, streams=(1, 70)):
    shape = draw(st.integers(*streams)), draw(st.sampled_from(lengths))
    choices = [draw(st.sampled_from(options)) for options in (levels, PATTERNS, dtypes)]
    return make(draw(st.integers(0, 2**16)), shape, *choices)


def standard(streams, length, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.poisson(np.exp(rng.uniform(np.log(0.5), np.log(100), (streams, 1))), (streams, length))
    return np.where(rng.random(x.shape) < 0.05, 20 * x + 50, x)


def with_gaps(x, seed=0, share=0.2):
    return np.where(np.random.default_rng(seed).random(x.shape) < share, np.nan, x)
