"""The public names and their keywords change only on purpose, with a line in the changelog."""

import inspect

import fastumed as fu
from tests.helpers import REFERENCE
from tests.test_docs import PUBLIC


def outline(name, member):
    """Return a name with its parameters. One that has a default ends in `=`."""
    if not callable(member) or name in ("EventCounts", "Family", "Fit", "LazyFit"):
        return name
    parameters = [
        item.replace(annotation=item.empty, default=item.empty if item.default is item.empty else 0)
        for item in inspect.signature(member).parameters.values()
        if item.name != "self"
    ]
    return name + str(inspect.Signature(parameters)).replace("=0", "=")


def test_the_public_names_are_those_of_the_snapshot():
    snapshot = (REFERENCE / "public_api.txt").read_text().splitlines()
    assert [outline(*item) for item in sorted(PUBLIC.items())] == snapshot


def test_nothing_is_public_by_accident():
    assert {name for name in vars(fu) if name[0] != "_"} == set(fu.__all__)
