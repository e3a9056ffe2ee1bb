"""Rules for the code's layout that import-linter cannot check."""

import ast
import re
from collections import defaultdict
from pathlib import Path

import pytest

import fastumed as fu
from tests import optional

PACKAGE = Path(fu.__file__).parent
ORDER = ["counting", "models", "estimators", "scoring", "monitor"]


@pytest.mark.skipif(not any(PACKAGE.rglob("*.pyx")), reason="a wheel has no Cython source")
def test_kernels_import_one_way():
    edges = {
        (path.relative_to(PACKAGE).parts[1], folder)
        for path in PACKAGE.glob("_kernels/*/**/*.p[xy][dxi]")
        for folder in re.findall(r"from (?:\.\.+|fastumed\._kernels\.)(\w+)", path.read_text())
        if folder in ORDER
    }
    assert ("counting", "counting") in edges
    assert [edge for edge in edges if ORDER.index(edge[0]) < ORDER.index(edge[1])] == []


def test_few_private_modules_lie_loose():
    assert len(list(PACKAGE.glob("_[a-z]*.py"))) <= 3


TREES = {
    path.relative_to(PACKAGE): ast.parse(path.read_text("utf-8")) for path in PACKAGE.rglob("*.py")
}


def test_every_module_and_class_says_what_it_is_for():
    silent = [
        f"{path}: {getattr(node, 'name', '')}"
        for path, tree in TREES.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.Module | ast.ClassDef) and not ast.get_docstring(node)
    ]
    assert Path("_api/fitting.py") in TREES and silent == []


def test_no_two_files_import_each_other():
    edges = set()
    for path, tree in TREES.items():
        module = ".".join(["fastumed", *path.with_suffix("").parts]).removesuffix(".__init__")
        for node in ast.walk(tree):
            if isinstance(node, ast.ImportFrom) and node.module != "fastumed":
                edges |= {
                    (module, node.module),
                    *((module, f"{node.module}.{a.name}") for a in node.names),
                }
    assert ("fastumed._api.fitting", "fastumed._results.running") in edges
    assert [edge for edge in edges if edge[0] < edge[1] and edge[::-1] in edges] == []


def test_no_folder_uses_anothers_private_members():
    owners, uses = defaultdict(set), set()
    for path, tree in TREES.items():
        for node in ast.walk(tree):
            match node:
                case (
                    ast.FunctionDef(name=name)
                    | ast.Attribute(attr=name, ctx=ast.Store())
                    | ast.Name(id=name, ctx=ast.Store())
                ):
                    owners[name].add(path.parts[0])
                case ast.Attribute(attr=name) if re.match("_(?!fields)[a-z]", name):
                    uses.add((path.parts[0], name))
    assert ("_results", "_solution") in uses
    assert [use for use in uses if owners[use[1]] and use[0] not in owners[use[1]]] == []


# Where tables come in and go out, and where the libraries' names are public or stored.
DOOR = "_inputs/libraries/", "_inputs/labels.py", "_util/libraries.py", "_results/partitions.py"
LISTS_OF_NAMES = "_util/types.py", "_api/config.py", "_results/record.py"


def names_a_table_library(node):
    """Sentences may speak of one. Arrow is what all become, so only telling it apart counts."""
    match node:
        case ast.alias(name=name) | ast.ImportFrom(module=name) | ast.Name(id=name):
            pass
        case ast.Attribute(attr=name) | ast.FunctionDef(name=name) | ast.ClassDef(name=name):
            pass
        case ast.Constant(value=str(name)) if " " not in name:
            return re.match(r"pandas|polars|duckdb|pyarrow|dask\.dataframe", name)
        case _:
            return False
    return re.search(r"(?i)pandas|polars|duckdb|narwhals|dask\.dataframe", name or "")


def test_only_the_files_at_the_door_name_a_table_library():
    files = {
        path.as_posix()
        for path, tree in TREES.items()
        if any(map(names_a_table_library, ast.walk(tree)))
    }
    assert {"_inputs/libraries/polars.py", "_util/libraries.py"} <= files
    assert [name for name in files if not name.startswith(DOOR + LISTS_OF_NAMES)] == []


def test_only_an_absent_library_skips_a_test(monkeypatch):
    error = ImportError("cannot import name 'gone' from 'pandas'", name="pandas")
    for is_absent in (False, True):
        monkeypatch.setattr(optional, "is_absent", lambda name, answer=is_absent: answer)
        assert optional.is_about_one(error) == is_absent
