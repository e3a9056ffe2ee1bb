"""Writes the manual's tables of timings, a section at a time."""

import re
from collections.abc import Iterable
from pathlib import Path

DOCS = Path(__file__).parents[1] / "docs"
PAGE = DOCS / "timings.md"


def markdown(heads: Iterable[str], rows: Iterable[Iterable[str]]) -> str:
    heads = list(heads)
    lines = [f"| {' | '.join(cells)} |" for cells in [heads, *rows]]
    return "\n".join([lines[0], "|---" * len(heads) + "|", *lines[1:]])


def replace_table(heading: str, table: str, page: Path = PAGE) -> None:
    """Replace the first table under a heading."""
    pattern = rf"(^## {re.escape(heading)}\n(?:[^|\n].*\n|\n)*)(?:\|.*\n)+"
    text, found = re.subn(
        pattern, lambda match: f"{match[1]}{table}\n", page.read_text("utf-8"), flags=re.MULTILINE
    )
    if found != 1:
        raise ValueError(f"{page.name} has no table under {heading!r}")
    page.write_text(text, "utf-8")
