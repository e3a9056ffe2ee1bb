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


def test_only_an_absent_library_skips_a_test(monkeypatch):
    error = ImportError("cannot import name 'gone' from 'pandas'", name="pandas")
    for is_absent in (False, True):
        monkeypatch.setattr(optional, "is_absent", lambda name, answer=is_absent: answer)
        assert optional.is_about_one(error) == is_absent
