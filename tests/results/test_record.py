"""A pickled fit is a versioned record."""

import pickle
import pickletools

import pytest

import fastumed as fu
from tests.helpers import allow_empty_streams
from tests.released import cases


@allow_empty_streams
@pytest.mark.parametrize("case", cases.CASES)
def test_a_pickle_names_nothing_private_and_loses_nothing(case):
    result, x, options = cases.CASES[case]()
    data = pickle.dumps(result)
    texts = [text for _, text, _ in pickletools.genops(data) if isinstance(text, str)]
    assert {text for text in texts if text.startswith("fastumed")} == {"fastumed"}
    loaded = pickle.loads(data)
    assert cases.description(loaded) == cases.description(result)
    assert repr(cases.answers(loaded, x, options)) == repr(cases.answers(result, x, options))


def test_a_later_version_is_refused():
    with pytest.raises(ValueError, match=r"version 99, is newer.*upgrade"):
        object.__new__(fu.Fit).__setstate__({"version": 99})
