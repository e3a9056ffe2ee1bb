"""Runs the manual's examples. To redraw their figures: python -m tools.examples"""

import contextlib
import doctest
import re
import shutil
import sys
import tempfile
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks_of(page: Path) -> list[tuple[str, str]]:
    """The kind and the text of each fenced block."""
    return re.findall(
        r"^```(\S*)[^\n]*\n(.*?)^```", page.read_text("utf-8"), re.MULTILINE | re.DOTALL
    )


def failures(text: str, name: str, names: dict[str, Any]) -> int:
    test = doctest.DocTestParser().get_doctest(text, names, name, name, 0)
    failed, _ = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(test)
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")
    return failed


def page_failures(page: Path) -> int:
    code = "\n".join(block for kind, block in blocks_of(page) if kind == "pycon")
    return failures(code, page.name, {})


def main() -> None:
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        if sum(map(page_failures, PAGES)):
            raise SystemExit("an example failed, so the figures are left as they were")
        for figure in Path(folder).glob("*.png"):
            shutil.copy(figure, ROOT / "docs" / "images")


if __name__ == "__main__":
    main()
