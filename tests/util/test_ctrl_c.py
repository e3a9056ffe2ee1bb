"""Ctrl-C at any moment leaves no work running. Each test has a process of its own."""

import itertools
import os
import signal
import sys
import threading
import time

import numpy as np
import pytest

import fastumed as fu
from fastumed._util.threads import Runner
from tests.helpers import ROOT, output_of

needs_signals = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")


def in_a_new_process(call):
    # An interrupt within the standard library's locks can strand an idle thread, which Python
    # would wait for at its exit.
    code = f"import os, {__name__} as module; print(module.{call}, flush=True); os._exit(0)"
    return output_of(code, cwd=ROOT)


def interrupt_at(moment):
    """Raises at the given one of the calls and returns, where Python handles its signals too."""
    events = itertools.count()

    def profile(frame, event, argument):
        # Python 3.14 can be interrupted between taking a lock and guarding it. After that happens
        # to a lock that all pools or threads share, no program can start another.
        shared = frame.f_code.co_name in ("submit", "start")
        if shared and getattr(argument, "__name__", "") == "__enter__":
            return
        if event in ("call", "c_return") and next(events) == moment:
            raise KeyboardInterrupt

    sys.setprofile(profile)
    return events


def interrupts_heard_at_each_moment():
    Runner(2).map(abs, range(2))  # imports the pool
    heard, returned, late, ignored = 0, set(), [], []
    sys.unraisablehook = ignored.append  # Python itself drops one that comes in a finalizer

    def block(moment):
        time.sleep(0.001)
        if moment in returned:
            late.append(moment)

    for moment in itertools.count():
        events = interrupt_at(moment)
        try:
            Runner(3).map(block, [moment] * 9)
        except KeyboardInterrupt:
            heard += 1
        sys.setprofile(None)
        returned.add(moment)
        if next(events) <= moment:
            time.sleep(0.05)
            assert late == [] and heard + len(ignored) == moment
            return heard


def test_at_each_moment_of_a_loop():
    assert int(in_a_new_process("interrupts_heard_at_each_moment()")) > 100


def threads_left_by_signals(axis, workers):
    signal.signal(signal.SIGALRM, signal.default_int_handler)
    x = np.broadcast_to(np.arange(1000, dtype="f2"), (4, 10**8, 1000))
    fu.fit(x[:, :3000], axis=axis, workers=workers)  # imports all that it needs
    for delay in np.geomspace(1e-4, 0.2, 12):
        with pytest.raises(KeyboardInterrupt):
            signal.setitimer(signal.ITIMER_REAL, delay)
            fu.fit(x, axis=axis, workers=workers)
    helpers = [thread for thread in threading.enumerate() if thread.name.startswith("fastumed")]
    for thread in filter(threading.Thread.is_alive, helpers):
        thread.join(10)
    return sum(thread.is_alive() for thread in helpers)


@needs_signals
@pytest.mark.parametrize("axis", [(1, 2), None])
@pytest.mark.parametrize("workers", [1, 3])
def test_ctrl_c_ends_a_call_that_would_take_days(axis, workers):
    assert in_a_new_process(f"threads_left_by_signals({axis}, {workers})") == "0"
