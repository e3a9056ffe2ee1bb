"""A program written against a release keeps working: names and keywords may only be added."""

import ast
import inspect
from operator import attrgetter

import pytest

import fastumed as fu
from tests.helpers import REFERENCE

RELEASED = (REFERENCE / "public_api.txt").read_text().splitlines()


def parameters(function):
    return [item for item in inspect.signature(function).parameters.values() if item.name != "self"]


def stub(arguments):
    """A function with these arguments, whose defaults must be literals."""
    source = f"lambda {arguments}: None"
    assert not any(isinstance(node, ast.Name) for node in ast.walk(ast.parse(source)))
    return eval(source)


def breaks(released, current):
    """Why some call that suited `released` would fail or change."""
    old, new = parameters(released), parameters(current)
    by_name = {item.name: item for item in new}
    for place, item in enumerate(old):
        now = by_name.pop(item.name, None)
        if now is None:
            yield f"{item.name} is gone"
        elif item.kind is item.POSITIONAL_OR_KEYWORD and (
            now.kind is not item.kind or new.index(now) != place
        ):
            yield f"{item.name} has moved"
        elif item.default is not item.empty and repr(now.default) != repr(item.default):
            yield f"{item.name} has another default"
    for item in by_name.values():
        if item.default is item.empty and item.kind not in (item.VAR_POSITIONAL, item.VAR_KEYWORD):
            yield f"{item.name} is new and required"


@pytest.mark.parametrize("line", RELEASED, ids=lambda line: line.partition("(")[0])
def test_a_released_name_still_works(line):
    name, callable_, arguments = line.partition("(")
    member = attrgetter(name)(fu)
    if callable_:
        assert list(breaks(stub(arguments[:-1]), member)) == []
    else:
        assert isinstance(member, property | type)


@pytest.mark.parametrize(
    ("current", "expected"),
    [
        ("x, y=1, z=0, *, new=None, k=2", []),
        ("x=0, y=1, k=2", []),
        ("x, y=1", ["k is gone"]),
        ("w, y=1, *, k=2", ["x is gone", "w is new and required"]),
        ("y=1, x=0, *, k=2", ["x has moved", "y has moved"]),
        ("x, *, y=1, k=2", ["y has moved"]),
        ("x, y=True, *, k=2", ["y has another default"]),
        ("x, y=1, *, k", ["k has another default"]),
    ],
)
def test_the_check_tells_additions_from_breaks(current, expected):
    assert list(breaks(stub("x, y=1, *, k=2"), stub(current))) == expected


def test_nothing_is_public_by_accident():
    assert {name for name in vars(fu) if name[0] != "_"} == set(fu.__all__)
