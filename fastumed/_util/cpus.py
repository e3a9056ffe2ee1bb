"""How many CPUs this process may use."""

import math
import os
from collections.abc import Iterator
from functools import cache
from pathlib import Path


def usable_cpus() -> int:
    cpus = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(cpus, cpu_quota() or cpus)


@cache
def cpu_quota(root: Path = Path("/")) -> int | None:
    """The tightest quota of the process's control groups and their parents, rounded up."""
    return min(_quotas(root), default=None)


def _read(path: Path) -> str:
    try:
        return path.read_text()
    except (OSError, ValueError):
        return ""


def _mounts(root: Path) -> Iterator[tuple[str, str]]:
    """Where hierarchies of control groups are mounted, each with the group at its top."""
    for name in ("", "unified", "cpu", "cpu,cpuacct", "cpuacct,cpu"):
        yield f"/sys/fs/cgroup/{name}", "/"
    for line in _read(root / "proc/self/mountinfo").splitlines():
        if " - cgroup" in line and len(fields := line.split()) > 4:
            yield fields[4], fields[3]


def _quotas(root: Path) -> Iterator[int]:
    """In CPUs, from the files of either version of control groups, up each group's ancestors."""
    groups = [line.split(":", 2) for line in _read(root / "proc/self/cgroup").splitlines()]
    paths = {"/", *(g[2] for g in groups if len(g) == 3 and {"", "cpu"} & {*g[1].split(",")})}
    for mount, top in _mounts(root):
        # In a container a mount may start at a group of its own, which the paths still name.
        for path in (
            Path(name).relative_to(top) for name in paths if Path(name).is_relative_to(top)
        ):
            for group in (path, *path.parents):
                folder = root / mount.lstrip("/") / group
                version_1 = [_read(folder / f"cpu.cfs_{name}_us") for name in ("quota", "period")]
                for fields in (_read(folder / "cpu.max").split(), " ".join(version_1).split()):
                    if len(fields) == 2 and all(f.isdecimal() and int(f) for f in fields):
                        yield math.ceil(int(fields[0]) / int(fields[1]))
