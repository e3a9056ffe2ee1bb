"""Holds the peers to one thread, and writes the timings as ratios."""

import os
import platform
from collections import defaultdict
from typing import Any

import pytest

# Before the libraries are imported.
os.environ["POLARS_MAX_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"

_TIMES: dict[str, dict[str, float]] = defaultdict(dict)


@pytest.fixture
def times() -> dict[str, dict[str, float]]:
    """The best time of each contender in each workload."""
    return _TIMES


def _milliseconds(seconds: float) -> str:
    return f"{seconds * 1e3:,.0f}" if seconds > 0.01 else f"{seconds * 1e3:.2g}"


def _ratio(ratio: float) -> str:
    return f"{ratio:.2f}" if ratio > 0.2 else f"1/{1 / ratio:.1f}"


def _row(workload: Any, columns: list[str] | None) -> list[str]:
    """With a column for each peer, or else one for them all."""
    times = dict(_TIMES[workload.name])
    ours = times.pop("fastumed") / workload.calls
    ratios = {peer: _ratio(ours / time) for peer, time in times.items()}
    against = [", ".join(f"{ratio} of {peer}" for peer, ratio in ratios.items())]
    rest = [ratios.get(peer, "") for peer in columns] if columns else against
    return [workload.name, _milliseconds(ours), *rest]


def pytest_terminal_summary(terminalreporter: Any) -> None:
    """A table goes into the manual only if all its rows were timed."""
    from benchmarks.page import markdown, replace_table
    from benchmarks.test_speed import SECTIONS
    from fastumed._kernels.counting.source import instruction_set

    write = terminalreporter.write_line
    terminalreporter.section("fastumed's time over each peer's; under 1 is a win")
    write(f"{platform.machine()}, {instruction_set()}, Python {platform.python_version()}")
    for heading, workloads in SECTIONS.items():
        columns = list(workloads[0].peers) if heading == "Dense arrays" else None
        rows = [_row(one, columns) for one in workloads if "fastumed" in _TIMES[one.name]]
        table = markdown(["workload", "ms", *(columns or ["against"])], rows)
        if rows:
            write(f"\n{heading}\n\n{table}")
        if len(rows) == len(workloads):
            replace_table(heading, table)
