"""Holds the peers to one thread, and prints the timings as ratios."""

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


def pytest_terminal_summary(terminalreporter: Any) -> None:
    from benchmarks.combined import COMBINED
    from benchmarks.jobs import JOBS
    from benchmarks.monitoring import MONITORING
    from benchmarks.workloads import DENSE, OTHERS
    from fastumed._kernels.counting.source import instruction_set

    write = terminalreporter.write_line
    terminalreporter.section("fastumed's time over each peer's; under 1 is a win")
    write(f"{platform.machine()}, {instruction_set()}, Python {platform.python_version()}\n")
    peers = list(DENSE[0].peers)
    write(f"| workload | ms | {' | '.join(peers)} |\n|{'---|' * (len(peers) + 2)}")
    for workload in [*DENSE, None, *JOBS, *MONITORING, None, *COMBINED, None, *OTHERS]:
        if workload is None:
            write("\n| workload | ms | against |\n|---|---|---|")
            continue
        times = dict(_TIMES[workload.name])
        if (ours := times.pop("fastumed", None)) is None:
            continue
        ours /= workload.calls
        ratios = {peer: _ratio(ours / time) for peer, time in times.items()}
        if workload in DENSE:
            rest = " | ".join(ratios.get(peer, "") for peer in peers)
        else:
            rest = ", ".join(f"{ratio} of {peer}" for peer, ratio in ratios.items())
        write(f"| {workload.name} | {_milliseconds(ours)} | {rest} |")
