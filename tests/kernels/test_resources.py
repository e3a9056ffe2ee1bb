"""Nothing leaks, and running out of memory is an error like any other."""

import ctypes
import gc
import os
import sys
from contextlib import suppress

import numpy as np
import pytest
from scipy import sparse

import fastumed as fu
from tests import awkward
from tests.helpers import ROOT, output_of

EMULATED = os.environ.get("HYPOTHESIS_PROFILE") == "emulated"
linux_only = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux")


class MallocInfo(ctypes.Structure):
    _fields_ = [("fields", ctypes.c_size_t * 10)]


def allocated_bytes():
    library = ctypes.CDLL(None)
    library.mallinfo2.restype = MallocInfo
    fields = library.mallinfo2().fields
    return fields[4] + fields[7]  # mapped, and in use on the heap


def accumulate(x):
    accumulator = fu.Accumulator(len(x))
    accumulator.update(x, axis=1)
    accumulator.merge(accumulator)
    return accumulator.fit()


CALLS = [
    lambda x: fu.fit(x).stderr,
    lambda x: fu.fit(x, "negative-binomial").outliers(x),
    lambda x: fu.fit(x, "poisson", method="mt").pvalues(x),
    lambda x: fu.fit(x, "poisson").confidence_interval(),
    lambda x: fu.uquantile(x, [0.1, 0.9]),
    lambda x: fu.fit_rolling(x, 3),
    lambda x: fu.fit_ragged(x),
    lambda x: fu.fit_groups(x[0], x[1] * 10**9),
    lambda x: fu.fit_frequencies(x + 1 * (x >= 0)),
    lambda x: fu.umed(sparse.csr_array(x)),
    accumulate,
]


def growth_in_ten_thousand_calls():
    good = awkward.standard(9, 20)
    bad = np.where(np.arange(20) == 5, -1, good)

    def run(rounds):
        for _ in range(rounds):
            for call in CALLS:
                call(good)
                with suppress(ValueError):
                    call(bad)
        gc.collect(), gc.collect()  # without the GIL, one pass leaves some garbage for the next
        (getattr(sys, "_clear_internal_caches", None) or sys._clear_type_cache)()
        return (
            allocated_bytes(),
            sys.getallocatedblocks(),
            sys.getrefcount(good),
            sys.getrefcount(bad),
        )

    before = run(100)
    return np.subtract(run(500), before).tolist()


@linux_only
@pytest.mark.slow
def test_ten_thousand_calls_leak_nothing():
    if not hasattr(ctypes.CDLL(None), "mallinfo2"):
        pytest.skip("needs glibc 2.33")
    # In a process of its own, where no other test's threads allocate.
    code = f"import {__name__} as module; print(*module.growth_in_ten_thousand_calls())"
    heap, blocks, *references = map(int, output_of(code, cwd=ROOT).split())
    # Caches wobble, but a leak in any one call would add 500 blocks or 16,000 bytes.
    assert heap < 15_000 and blocks < 400
    assert references == [0, 0]


@linux_only
@pytest.mark.skipif(EMULATED, reason="QEMU ignores the limits that a program sets itself")
def test_running_out_of_memory():
    output = output_of("""
        import resource, numpy as np, fastumed as fu
        ones = np.broadcast_to(np.uint8(1), 10**7)
        with open("/proc/self/statm") as file:
            used = int(file.read().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (used + 2**28, used + 2**28))
        for call in [
            lambda: fu.fit(np.broadcast_to(1, (2, 10**10))),
            lambda: fu.fit_rolling(ones, 10**7, workers=2),
            lambda: fu.fit_frequencies(ones, workers=2),
            lambda: fu.fit_groups(np.broadcast_to(1, 10**8), np.broadcast_to(1, 10**8)),
        ]:
            try:
                call()
            except MemoryError:
                print("refused")
        print(fu.umed([1, 2, 3]))
    """)
    assert output.split() == ["refused"] * 4 + ["2.0"]
