import copy
import os
import pickle
import struct
import zlib
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fastumed as fu
from tests import awkward
from tests.helpers import REFERENCE, allow_empty_streams, assert_matches_twin, assert_same_fit

pytestmark = pytest.mark.kernels

VERSION_1 = (REFERENCE / "version_1.fumed").read_bytes()


def filled(x):
    accumulator = fu.Accumulator(len(x))
    accumulator.update(x, axis=1)
    return accumulator


def file_of(n_streams, records, version=1):
    """Written from the manual's description of the format."""
    body = b"\x89FUMED\r\n" + struct.pack("<IQQ", version, n_streams, len(records)) + records
    return body + struct.pack("<I", zlib.crc32(body))


@pytest.fixture
def load(tmp_path):
    def load(data):
        (tmp_path / "file").write_bytes(data)
        return fu.Accumulator.load(tmp_path / "file")

    return load


@given(awkward.matrices(), st.randoms())
def test_any_split_and_order_of_merging(x, random):
    cuts = sorted(random.choices(range(x.shape[1] + 1), k=random.randrange(7)))
    parts = [fu.Accumulator(len(x)) for _ in range(3)]
    for piece in np.split(x, cuts, axis=1):
        if random.random() < 0.5:
            random.choice(parts).update(piece.T)
        else:
            random.choice(parts).update_groups(piece.T.ravel(), np.arange(piece.size) % len(x))
    random.shuffle(parts)
    parts[random.randrange(2)].merge(pickle.loads(pickle.dumps(parts[2])))
    parts[0].merge(parts[1])
    assert_matches_twin(parts[0].fit(), x)


def test_many_streams_in_any_memory_order(tmp_path):
    x = awkward.standard(2500, 400)
    accumulator = fu.Accumulator(2500)
    for piece in np.split(x, [1, 2, 300], axis=1):
        accumulator.update(np.asfortranarray(piece.reshape(50, 50, -1)), axis=2, workers=3)
    accumulator.save(tmp_path / "file")
    for same in (accumulator, fu.Accumulator.load(tmp_path / "file")):
        assert_same_fit(same.fit(), fu.fit(x, axis=1))


def test_size_follows_the_distinct_values():
    accumulator = fu.Accumulator(10)
    for _ in range(300):
        accumulator.update(np.tile(np.array([[0], [2**40], [2**64 - 1]], np.uint64), 10))
    assert accumulator.nbytes < 10 * 3 * 20


def test_threads_may_share_one():
    x, accumulator = awkward.standard(1500, 40), fu.Accumulator(1500)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda column: accumulator.update(column, axis=()), x.T))
    assert_same_fit(accumulator.fit(), fu.fit(x, axis=1))


def test_merging_with_itself_and_copying():
    accumulator = filled(np.ones((2, 3)))
    before = copy.copy(accumulator)
    accumulator.merge(accumulator)
    assert (accumulator.fit().n.tolist(), before.fit().n.tolist()) == ([6, 6], [3, 3])


def test_the_fit_decides_about_missing_values():
    accumulator = filled([[1, 2], [np.nan, 4]])
    assert np.isnan(accumulator.fit(nan_policy="propagate").estimate).tolist() == [False, True]
    assert accumulator.fit().umed.tolist() == [1.5, 4]
    with pytest.raises(ValueError, match="stream 1"):
        accumulator.fit(nan_policy="raise")


def test_a_failed_call_changes_nothing():
    x = awkward.standard(3000, 400)
    accumulator, bad = filled(x), x.copy()
    bad[-1, -1] = -1
    before = pickle.dumps(accumulator)
    for call, match in [
        (lambda: accumulator.update(bad, axis=1), r"\(2999, 399\)"),
        (lambda: accumulator.update(x), "400 streams"),
        (lambda: accumulator.update_groups([1, 2], [0, 3000]), "3000 at position 1"),
        (lambda: accumulator.update_groups([1, 2], [0, -1]), "-1 at position 1"),
        (lambda: accumulator.update_groups([1, 2], [0]), "as many"),
        (lambda: accumulator.update_groups([1, 0.5], [0, 1]), "fractional"),
        (lambda: accumulator.merge(fu.Accumulator(2)), "2 streams"),
    ]:
        with pytest.raises(ValueError, match=match):
            call()
    assert pickle.dumps(accumulator) == before


def test_totals_never_wrap():
    accumulator = filled([[1]])
    with pytest.raises(ValueError, match="total"):
        for _ in range(70):
            accumulator.merge(accumulator)
    assert accumulator.fit().n == 2**61


def test_a_failed_save_keeps_the_old_file(tmp_path, monkeypatch):
    def full_disk(descriptor):
        raise OSError("no space left")

    (tmp_path / "file").write_bytes(VERSION_1)
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="no space"):
        filled([[1]]).save(tmp_path / "file")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [VERSION_1]


@allow_empty_streams
def test_a_version_1_file(load):
    accumulator = load(VERSION_1)
    streams = [[0, 0, 1, 3], [], [2**64 - 1, 300, 300], [7]]
    assert_matches_twin(accumulator.fit(nan_policy="omit"), streams)
    propagated = accumulator.fit(nan_policy="propagate").estimate
    assert np.isnan(propagated).tolist() == [False, True, False, True]


def test_the_format_is_as_documented(tmp_path):
    filled([[3, 300, 3], [np.nan] * 3]).save(tmp_path / "file")
    body = struct.pack("<Q", 4) + b"null" + bytes([8, 3, 2, 0xA9, 2, 1, 1])
    assert (tmp_path / "file").read_bytes() == file_of(2, body, version=3)


def test_cut_off_and_corrupt_files(load):
    for place in range(len(VERSION_1)):
        with pytest.raises(ValueError, match="cut off"):
            load(VERSION_1[:place])
        damaged = bytearray(VERSION_1)
        damaged[place] ^= 0x10
        with pytest.raises(ValueError, match="cannot load"):
            load(damaged)
    for data, reason in [
        (VERSION_1 + b"\n", "follow its end"),
        (file_of(1, b"\0", version=4), "version 4, is newer"),
        (file_of(1, b"\0", version=2), "corrupt"),
        (pickle.dumps([1]), "not a saved"),
        (file_of(2**60, b"\0"), "corrupt"),
        (file_of(1, b"\0\0"), "corrupt"),
        (file_of(1, bytes([4, 1, 0])), "corrupt"),
        (file_of(1, bytes([8, 1, 1, 0, 1])), "corrupt"),
        (file_of(1, bytes([4, *[255] * 10, 1, 1])), "corrupt"),
        (file_of(1, bytes([4, 1, *[255] * 9, 1])), "corrupt"),
    ]:
        with pytest.raises(ValueError, match=reason):
            load(data)


@allow_empty_streams
@given(st.integers(0, 3), st.lists(st.sampled_from([0, 1, 2, 4, 5, 8, 128, 255]), max_size=9))
def test_arbitrary_records_are_refused_or_usable(load, n_streams, records):
    try:
        accumulator = load(file_of(n_streams, bytes(records)))
    except ValueError as error:
        assert "corrupt" in str(error)
    else:
        assert accumulator.fit(method="ql").n.shape == (n_streams,)


@pytest.mark.filterwarnings("ignore:NaN for")
@pytest.mark.parametrize("nan_policy", ["propagate", "omit"])
def test_small_updates_wait_and_lose_nothing(nan_policy, tmp_path):
    rng, size = np.random.default_rng(0), 3000
    ids, values = rng.integers(0, 60, (41, 9)) * 50, rng.poisson(4, (41, 9)).astype(float)
    values[::5, 0], values[3, 1] = np.nan, 2.0**70
    small, whole, merged = (fu.Accumulator(size) for _ in range(3))
    whole.update_groups(values.ravel(), ids.ravel(), nan_policy=nan_policy)
    reused = np.empty(9), np.empty(9, int)
    for reused[0][:], reused[1][:] in zip(values, ids, strict=True):
        small.update_groups(*reused, nan_policy=nan_policy)
        with pytest.raises(ValueError, match=r"negative.*position 1"):
            small.update_groups([1, -1], [0, 0])
    assert small._backlog.waiting is not None
    for use in (
        merged.merge,
        pickle.dumps,
        lambda accumulator: accumulator.save(tmp_path / "saved"),
    ):
        twin = fu.Accumulator(0)
        twin._backlog = small._backlog
        use(twin)
        assert twin._backlog.waiting is None
    for same in (merged, fu.Accumulator.load(tmp_path / "saved"), small):
        assert_same_fit(same.fit(), whole.fit())
        assert pickle.dumps(same) == pickle.dumps(whole)
