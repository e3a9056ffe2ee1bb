"""import-linter checks the Python folders' order; it cannot read the kernels."""

import re
from pathlib import Path

import fastumed as fu

PACKAGE = Path(fu.__file__).parent
ORDER = ["counting", "models", "estimators", "scoring"]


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
