"""CPU quotas and forks."""

import os

import pytest

from fastumed._util import cpus
from fastumed._util.threads import Runner
from tests.helpers import output_of


@pytest.mark.parametrize(
    ("groups", "files", "expected"),
    [
        ("0::/", {"cpu.max": "200000 100000"}, 2),
        ("0::/", {"cpu.max": "max 100000"}, None),
        ("0::/pod/app", {"pod/cpu.max": "150000 100000", "pod/app/cpu.max": "800000 100000"}, 2),
        ("0::/pod", {"other/cpu.max": "100000 100000"}, None),
        ("0::/gone", {"cpu.max": "10000 100000"}, 1),
        (
            "4:cpu,cpuacct:/a\n3:memory:/b",
            {
                "cpu,cpuacct/a/cpu.cfs_quota_us": "300000\n",
                "cpu,cpuacct/a/cpu.cfs_period_us": "100000",
            },
            3,
        ),
        ("4:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, None),
        ("nonsense", {"cpu.max": "0 0"}, None),
    ],
)
def test_quotas(tmp_path, groups, files, expected):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (files | {"proc/self/cgroup": groups}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert cpus.cpu_quota(tmp_path) == expected


def test_the_quota_caps_the_workers(monkeypatch):
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(96), raising=False)
    monkeypatch.setattr(cpus, "cpu_quota", lambda: 2)
    assert [Runner(workers).workers for workers in (None, -1, 5)] == [2, 2, 5]


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_child_forked_during_an_update_can_update():
    code = """
        import os, signal, threading
        import fastumed as fu
        from fastumed._streams.shards import Shards

        accumulator, inside, done = fu.Accumulator(1), threading.Event(), threading.Event()
        merged = Shards.merged

        def stalled(*arguments):
            Shards.merged = merged
            inside.set()
            done.wait()
            return merged(*arguments)

        Shards.merged = stalled
        threading.Thread(target=accumulator.update, args=([1],)).start()
        inside.wait()
        if os.fork() == 0:
            signal.alarm(20)
            accumulator.update([5, 5, 5])
            os._exit(int(accumulator.fit().n[0]))
        done.set()
        print(os.waitstatus_to_exitcode(os.wait()[1]))
    """
    assert output_of(code) == "3"


def test_a_mount_that_starts_at_a_group_of_its_own(tmp_path):
    files = {
        "proc/self/cgroup": "2:cpu:/pod/app",
        "proc/self/mountinfo": "396 394 0:21 /pod /cgroups/cpu ro - cgroup cgroup rw,cpu",
        "cgroups/cpu/app/cpu.cfs_quota_us": "300000",
        "cgroups/cpu/app/cpu.cfs_period_us": "100000",
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert cpus.cpu_quota(tmp_path) == 3
