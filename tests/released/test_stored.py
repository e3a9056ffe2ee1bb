"""What earlier releases stored still opens, and gives the answers that they gave."""

import json
import pickle
import re
import zipfile
from importlib.metadata import version

import numpy as np
import pytest
from numpy.testing import assert_allclose
from packaging.version import Version

import fastumed as fu
from tests.helpers import REFERENCE, allow_empty_streams
from tests.optional import da
from tests.released import cases

ARCHIVES = {path.stem: zipfile.Path(path) for path in sorted(REFERENCE.glob("release_*.zip"))}
ANSWERS = {name: json.loads((path / "answers.json").read_text()) for name, path in ARCHIVES.items()}


def skip_unless_its_library_reads(release, case):
    """No library reads its later versions' pickles. With the newest libraries, nothing skips."""
    makers = json.loads((ARCHIVES[release] / "versions.json").read_text())
    library = "scipy" if case == "from SciPy" else case.replace(",", "").split()[0]
    if library in makers and Version(version(library)) < Version(makers[library]):
        pytest.skip(f"pickled with {library} {makers[library]}")


def is_by_quartiles(release, case):
    """Up to 0.4, each stream's dispersion came from its quartiles."""
    cases_of_them = "dispersion", "groups, integers", "pandas frame", "dask, computed", "rolling"
    is_estimated = "NegativeBinomial(dispersion=" in ANSWERS[release][case][0][0]
    is_own = case.endswith(cases_of_them) and not case.startswith(("given", "shared"))
    return release < "release_0.5" and (case == "dask, lazy" or (is_estimated and is_own))


def check_fit_by_quartiles(loaded, x, options, description, expected):
    """What it stored is unchanged. Its errors were never stored, and are now the outward fit's."""
    is_lazy = isinstance(loaded, fu.LazyFit)  # which stored its input alone
    assert cases.description(loaded) == description
    for result in (loaded, pickle.loads(pickle.dumps(loaded))):
        found = cases.answers(result, x, options)
        plug_in = [name for name in expected if "," in name and not options.get("predictive")]
        for name in ["umed", "n", *([] if is_lazy else ["estimate", *plug_in])]:
            assert_allclose(found[name], expected[name], rtol=1e-9, atol=1e-300, err_msg=name)
        assert 0.7 < np.nanmedian(np.divide(found["stderr"], expected["stderr"])) < 1.4
        scores = cases.numbers(result.pvalues(x, **options))
        assert np.array_equal(np.isnan(scores), np.isnan(expected["pvalues, greater"]))


@allow_empty_streams
@pytest.mark.parametrize(
    ("release", "case"), [(release, case) for release in ANSWERS for case in ANSWERS[release]]
)
def test_a_pickled_fit(release, case):
    skip_unless_its_library_reads(release, case)
    description, expected = ANSWERS[release][case]
    loaded = pickle.loads((ARCHIVES[release] / f"{case}.pickle").read_bytes())
    _, x, options = cases.CASES[case]()
    assert isinstance(loaded, fu.Fit)
    if is_by_quartiles(release, case):
        return check_fit_by_quartiles(loaded, x, options, description, expected)
    assert cases.description(loaded) == description
    for result in (loaded, pickle.loads(pickle.dumps(loaded))):
        found = cases.answers(result, x, options)
        for name, values in expected.items():
            assert_allclose(found[name], values, rtol=1e-9, atol=1e-300, err_msg=name)


def test_a_lazy_fit_that_was_computed_keeps_its_numbers():
    result = fu.fit(da.from_array(cases.SMALL, (5, 2)), "negative-binomial")
    result.compute()._solution.estimate[:] = [1, 2, 3]  # as another release's method might give
    loaded = pickle.loads(pickle.dumps(result))
    assert loaded.estimate.chunks == ((2, 1),) and loaded.estimate.compute().tolist() == [1, 2, 3]


@pytest.mark.parametrize("release", ARCHIVES)
def test_a_pickled_and_a_saved_accumulator(release, tmp_path):
    (tmp_path / "saved").write_bytes((ARCHIVES[release] / "accumulator.fumed").read_bytes())
    pickled = pickle.loads((ARCHIVES[release] / "accumulator.pickle").read_bytes())
    for loaded in (pickled, fu.Accumulator.load(tmp_path / "saved")):
        assert np.isnan(loaded.fit(nan_policy="propagate").estimate).tolist() == [
            False,
            True,
            False,
        ]
        found = cases.answers(loaded.fit("poisson"), cases.SMALL, {})
        for name, values in ANSWERS[release]["accumulated"][1].items():
            assert_allclose(found[name], values, rtol=1e-9, atol=1e-300, err_msg=name)


@pytest.mark.parametrize("case", cases.OTHERS)
@pytest.mark.parametrize("release", [name for name in ARCHIVES if name != "release_0.1"])
def test_other_pickled_results(release, case):
    skip_unless_its_library_reads(release, case)
    labels, values = json.loads((ARCHIVES[release] / "others.json").read_text())[case]
    loaded = pickle.loads((ARCHIVES[release] / f"{case}.pickle").read_bytes())
    assert cases.contents(loaded) == (labels, values)


SEQUELS = {
    (name, case): sequel
    for name, path in ARCHIVES.items()
    if name > "release_0.2"
    for case, sequel in json.loads((path / "sequels.json").read_text()).items()
}


@pytest.mark.parametrize(("release", "case"), SEQUELS)
def test_what_was_saved_goes_on_as_it_would_have(release, case, tmp_path):
    rows, values = SEQUELS[release, case]
    (tmp_path / "saved").write_bytes((ARCHIVES[release] / f"{case}.saved").read_bytes())
    pickled = pickle.loads((ARCHIVES[release] / f"{case}.pickle").read_bytes())
    for loaded in (pickled, type(pickled).load(tmp_path / "saved")):
        found = cases.SAVED[case][1](loaded)
        if release > "release_0.4" or "accumulator" in case:
            assert found[0] == rows
            assert_allclose(found[1], values, 1e-6)
        else:  # whose method was another, so only the large incidents must start alike
            starts = [
                {re.sub(r", \S+\(.*?\), '.*|, [\w.]+, '.*", "", row) for row in part}
                for part in (rows, found[0])
            ]
            assert len(starts[0] & starts[1]) >= 0.8 * len(starts[0]) > 0


@pytest.mark.parametrize(("release", "min_change"), [("0.3", 0), ("0.4", 0.05)])
def test_an_older_monitor_carries_on_without_a_warm_up(release, min_change):
    x, monitor = cases.shaped_streams(30), fu.Monitor.load(REFERENCE / f"monitor_{release}.fumed")
    later = x[22 * 288 :].copy()
    assert (monitor.next_time, monitor.min_change) == (later.index[0], min_change)
    [open_before] = monitor.incidents("numpy")
    assert (open_before.stream, open_before.start) == ("stops", x.index[22 * 288 - 12])
    assert_allclose(monitor.expected(), [100, 50, 20, 0, 50, 100], 0.1, 0.1)
    assert monitor.status().last_seen.eq(monitor.last_time).all()

    at_once = pickle.loads(pickle.dumps(monitor)).update(later[:1] + 400)
    assert at_once.kind.tolist().count("spike") == 6
    later.loc["2026-03-25 11:00":"2026-03-25 11:55"] = 0
    table = monitor.update(later)
    assert (table.stream[0], table.outcome[0]) == ("stops", "recovered")
    assert table.start.eq("2026-03-25 11:00").sum() == 6 and len(table) <= 1 + 6 + 3
    assert monitor.keys == list(x.columns)


def test_young_incidents_of_release_0_3_go_on_and_are_not_reported_again():
    monitor = fu.Monitor.load(REFERENCE / "monitor_0.3_spikes.fumed")
    starts, last = monitor.incidents("numpy").start.tolist(), [300, 300, 5000, 100, 1000, 0]
    assert starts == [298] * 4 + [299] * 2 and not len(monitor.update([last] * 3))
    worse = pickle.loads(pickle.dumps(monitor)).update(np.full((1, 6), 10**6), library="numpy")
    assert worse.outcome.tolist() == ["replaced"] * 6 + [""] * 6
    table = monitor.update(np.full((40, 6), 100), library="numpy")
    assert table.start.tolist() == starts and set(table.outcome) == {"recovered"}
