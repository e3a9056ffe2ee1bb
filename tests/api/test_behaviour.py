"""What counts as a count, and what happens otherwise."""

import pickle
import re
from decimal import Decimal

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import fastumed as fu
from tests import awkward
from tests.helpers import REFERENCE, assert_same_fit, one_warning

pytestmark = pytest.mark.kernels

BAD_VALUES = [(-1, code, "negative") for code in ["i1", "i2", "i4", "i8", "f2", "f4", "f8", ">i4"]]
BAD_VALUES += [(2.5, code, "fractional") for code in ["f2", "f4", "f8", "g"]]
BAD_VALUES += [(value, "f8", "fractional") for value in (1e-300, 2**30 + 0.5, 2**51 + 0.5)]
BAD_VALUES += [(value, code, "infinite") for value in (np.inf, -np.inf) for code in ("f4", "f8")]
BAD_VALUES += [
    (-(2**63), "i8", "negative"),
    (-(2**32), "i8", "negative"),
    (-1e-9, "f4", "negative"),
]


@pytest.mark.parametrize(("value", "code", "problem"), BAD_VALUES)
@pytest.mark.parametrize("shape", [(70, 9), (9, 3000)])
def test_the_first_bad_value_is_named(instruction_set, value, code, problem, shape):
    x = np.ones(shape, code)
    x[5, 7] = x[-1, 2] = value
    message = f"{problem} value {re.escape(str(x[5, 7]))} at position \\(5, 7\\)"
    for same in (x, np.asfortranarray(x)):
        for call in (fu.fit, fu.umed, fu.mid_median):
            for axis in (0, 1, None):
                with pytest.raises(ValueError, match=message):
                    call(same, axis=axis)
        with pytest.raises(ValueError, match=message):
            fu.fit_rolling(same, 3)
        with pytest.raises(ValueError, match=message):
            fu.fit_frequencies(same)


def test_a_bad_value_is_found_wherever_it_lies(instruction_set):
    for place in np.ndindex(37, 7):
        x = np.ones((37, 7), np.int64, order="F" if place[1] % 2 else "C")
        x[place] = -3
        with pytest.raises(ValueError, match=re.escape(str(place))):
            fu.fit(x, axis=1)


def test_a_missing_value_does_not_hide_a_bad_one():
    with pytest.raises(ValueError, match="position 2"):
        fu.fit([np.nan, 1, -1])


@pytest.mark.parametrize(
    "x",
    [["1"], [1, "1", None], np.array(["2020"], "M8[D]"), np.ones(2, "m8[s]"), [1j], {1: 2}, None],
)
def test_other_types_are_refused(x):
    with pytest.raises(TypeError, match="counts must be"):
        fu.fit(x)


@pytest.mark.parametrize(
    ("options", "error", "match"),
    [
        ({"axis": 2}, ValueError, "axis 2"),
        ({"axis": (0, -2)}, ValueError, "repeats"),
        ({"axis": 1.0}, TypeError, "axis"),
        ({"axis": "time"}, ValueError, "'time'"),
        ({"nan_policy": "drop"}, ValueError, "nan_policy"),
        ({"workers": 0}, ValueError, "workers"),
        ({"workers": 1.5}, TypeError, "workers"),
        ({"family": "normal"}, ValueError, "'poisson'"),
        ({"family": fu.Poisson}, TypeError, "instance"),
        ({"method": "huber"}, ValueError, "'ql'"),
        ({"family": "geometric", "method": "mt"}, ValueError, "method='umed'"),
        ({"family": fu.Binomial([5, 6, 7])}, ValueError, "trials has shape"),
    ],
)
def test_bad_arguments(options, error, match):
    with pytest.raises(error, match=match):
        fu.fit(np.ones((3, 2)), **options)


@pytest.mark.parametrize("q", [-0.1, 1.1, np.nan, [0.5, 2]])
def test_bad_levels(q):
    with pytest.raises(ValueError, match="q must"):
        fu.uquantile([1], q)


def test_ragged_lists_point_to_fit_ragged():
    with pytest.raises(ValueError, match="fit_ragged"):
        fu.fit([[1, 2], [3]])


def test_python_objects():
    assert fu.umed([1, None, Decimal(2), 2.0, 10**400], nan_policy="omit") == 2
    assert fu.ecdf([1, 2**64 - 1, 2**64 - 2]).values.tolist() == [1, 2**64 - 2, 2**64 - 1]
    assert fu.umed([np.ma.array([1, 9], mask=[0, 1]), np.ma.array([1, 3])]).tolist() == [1, 3]
    assert fu.umed(7) == fu.umed([-0.0, 7, 7, 9]) == 7


def test_any_byte_but_zero_is_true(instruction_set):
    x = np.tile(np.array([0, 255, 2], np.uint8), (40, 1)).view(bool)  # as 1-bit images are
    assert {*fu.umed(x, axis=1), *fu.uquantile(x, 0.5, axis=1)} == {0.75}


def test_nan_policy_raise(instruction_set):
    for shape in [(40, 3), (2, 3000)]:
        x = np.ones(shape)
        x[1, 2] = np.nan
        with pytest.raises(ValueError, match=r"missing value at position \(1, 2\)"):
            fu.fit(x, axis=1, nan_policy="raise")


def test_streams_without_an_answer_share_one_warning():
    x = np.array([[1, 2], [np.nan, np.nan], [7, 7], [9, 9], [np.nan, 1], [1e30, 1e30]])
    with one_warning("4 of 6 streams: 1 empty"):
        result = fu.fit(x, fu.Binomial(5), axis=1, nan_policy="propagate")
    assert np.isnan(result.estimate).tolist() == [False] + [True] * 5
    assert result.n.tolist() == [2, 0, 2, 2, 1, 2]
    assert np.isnan([result.stderr[1:], *(end[1:] for end in result.confidence_interval())]).all()


@pytest.mark.parametrize("call", [lambda x: fu.fit(x).estimate, fu.umed, fu.mid_median])
def test_empty_input(call):
    with one_warning("3 of 3 streams"):
        assert np.isnan(call(np.empty((0, 3)))).all()
    with one_warning("1 of 1"):
        assert np.isnan(call([]))
    assert call(np.empty((3, 0))).shape == (0,)


def test_all_zeros_give_zero():
    for family in ["poisson", "geometric", "negative-binomial", fu.Binomial(3)]:
        result = fu.fit([0] * 9, family)
        assert (result.estimate, result.stderr) == (0, 0)


def test_a_huge_outlier_is_ordinary():
    expected = fu.fit([1, 2, 2, 3, 9])
    assert_same_fit(fu.fit(np.array([1, 2, 2, 3, 2**64 - 1], np.uint64)), expected)
    assert_same_fit(fu.fit([1, 2, 2, 3, 1e300]), expected)


def test_one_stream_gives_scalars():
    result = fu.fit([1, 2, 2], "poisson")
    for value in (result.estimate, result.umed, result.stderr, *result.confidence_interval()):
        assert type(value) is np.float64
    assert type(result.n) is np.int64


def test_a_memory_map_is_read_and_left_alone(tmp_path):
    x = awkward.standard(300, 20)
    np.save(tmp_path / "x.npy", x)
    mapped = np.load(tmp_path / "x.npy", mmap_mode="r+")
    assert_same_fit(fu.fit(mapped), fu.fit(x))
    assert_array_equal(mapped, x)


def test_a_fit_does_not_follow_later_changes():
    x, trials = awkward.standard(100, 9), np.full(100, 5000.0)
    expected, result = fu.fit(x, fu.Binomial(5000), axis=1), fu.fit(x, fu.Binomial(trials), axis=1)
    x[:], trials[:] = 0, 1
    np.testing.assert_allclose(result.stderr, expected.stderr)
    with pytest.raises(ValueError, match="read-only"):
        result.estimate[0] = 1


def test_the_repr_of_a_large_fit_is_short():
    text = repr(fu.fit(awkward.standard(5000, 5), "negative-binomial", axis=1))
    assert text.startswith("Fit(NegativeBinomial(dispersion=[") and len(text) < 300


def stored_fits():
    x = np.arange(900).reshape(9, 100) ** 2 % 17
    return [
        fu.fit(x, "poisson"),
        fu.fit(x, fu.Binomial(20), axis=1, keepdims=True),
        fu.fit(x[0], "poisson", method=fu.Hampel(1)),
        fu.fit_rolling(x[0], 5, "geometric"),
        fu.fit_groups(x[0], x[1], "negative-binomial"),
        fu.fit_ragged([x[0], x[1, :5]], "poisson", method="mt"),
    ]


@pytest.mark.parametrize("source", ["now", "release 0.1"])
def test_fits_pickle(source):
    fits = stored_fits()
    data = pickle.dumps(fits) if source == "now" else (REFERENCE / "fit_0.1.pickle").read_bytes()
    for loaded, fresh in zip(pickle.loads(data), fits, strict=True):
        if source != "now" and fresh.keys is not None:
            # It keeps the dispersions that its release found, though outliers had set two of them.
            assert (round(loaded.estimate[1], 3), round(fresh.estimate[1], 3)) == (7.248, 5)
            assert_array_equal([loaded.umed, loaded.n], [fresh.umed, fresh.n])
            continue
        assert repr(loaded) == repr(fresh)
        np.testing.assert_allclose(loaded.confidence_interval(), fresh.confidence_interval())


@pytest.mark.parametrize("family", ["poisson", fu.Binomial(9999), "negative-binomial"], ids=repr)
def test_the_shortcut_for_one_stream_equals_the_general_path(family):
    for row in awkward.standard(30, 50) * np.arange(1, 31)[:, None]:
        short, general = fu.fit(row, family), fu.fit(row.tolist(), family)
        assert_same_fit(short, general)
        assert (short.stderr, repr(short)) == (general.stderr, repr(general))
