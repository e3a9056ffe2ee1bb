"""The CPUs that a process may use, Dask's environment, forks, and Python's exit."""

import os

import pytest

from tests.helpers import output_of
from tests.optional import is_absent

needs_fork = pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")


def output_on_six_cpus(code, setting=None):
    start = """
        import joblib
        joblib.cpu_count = lambda: 6
        from fastumed._util.threads import Runner
    """
    wanted = os.environ | {"OMP_NUM_THREADS": setting}
    return output_of(start + code, env={k: v for k, v in wanted.items() if v is not None})


@pytest.mark.parametrize(
    ("setting", "default"), [("1", 1), ("4,2", 4), ("9", 6), ("0", 6), ("x", 6)]
)
def test_omp_num_threads_caps_the_default(setting, default):
    code = """
        print(*[Runner(workers).workers for workers in (None, -1, 8)])
    """
    assert output_on_six_cpus(code, setting) == f"{default} 6 8"


@pytest.mark.slow
@pytest.mark.skipif(is_absent("distributed"), reason="needs Dask")
def test_a_dask_client_caps_its_workers_and_not_its_parent():
    code = """
        import os
        from distributed import Client

        def in_worker():
            from fastumed._util.threads import Runner
            return Runner().workers

        with Client(n_workers=1, host="127.0.0.1", dashboard_address=None) as client:
            print(client.submit(in_worker).result(), Runner().workers)
        print(os.environ["OMP_NUM_THREADS"], Runner().workers)
    """
    assert output_on_six_cpus(code).split() == ["1", "6", "1", "6"]


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs Linux")
def test_a_child_that_is_pinned_to_one_cpu_takes_one_thread():
    code = """
        import os
        from fastumed._util.threads import Runner

        Runner(-1).workers
        if os.fork() == 0:
            os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
            os._exit(Runner(-1).workers)
        print(os.waitstatus_to_exitcode(os.wait()[1]))
    """
    assert output_of(code) == "1"


def test_only_a_large_call_imports_what_threads_need():
    code = """
        import sys, numpy as np, fastumed as fu

        for streams in (100, 100_000):
            fu.fit(np.ones((50, streams), int), workers=-1)
            print("joblib" in sys.modules)
    """
    assert output_of(code).split() == ["False", "True"]


@pytest.mark.parametrize("workers", [None, 3])
def test_a_call_while_python_exits(workers):
    code = f"""
        import atexit, numpy as np, fastumed as fu

        x = np.full((50, 100_000), 7)
        atexit.register(lambda: print(fu.umed(x, workers={workers}).mean()))
    """
    assert output_of(code) == "7.0"


@needs_fork
def test_a_child_forked_during_a_call_can_use_threads():
    code = """
        import os, signal, threading
        from fastumed._util.threads import Runner

        inside, done = threading.Barrier(4), threading.Event()
        stalled = lambda item: (inside.wait(), done.wait())
        threading.Thread(target=Runner(3).map, args=(stalled, range(3))).start()
        inside.wait()
        if os.fork() == 0:
            signal.alarm(20)
            together = threading.Barrier(3)
            os._exit(sum(Runner(3).map(lambda item: together.wait(), range(3))))
        done.set()
        print(os.waitstatus_to_exitcode(os.wait()[1]))
    """
    assert output_of(code) == "3"


@needs_fork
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
