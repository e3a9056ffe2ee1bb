"""How many threads a call takes unless it is told."""

import os
from functools import cache

# It is read once, as OpenMP reads it. Starting a Dask Client sets it to 1 here for the sake of the
# Client's worker processes, and nothing sets it back.
_OMP_NUM_THREADS = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()


@cache
def usable_cpus() -> int:
    """Count the CPUs that the process may run on, within its container's quota."""
    try:
        import joblib  # which takes about as long as importing NumPy
    except RuntimeError:  # Python is exiting, and thread pools take no more work
        return 1
    return joblib.cpu_count()


def default_workers() -> int:
    cap = int(_OMP_NUM_THREADS) if _OMP_NUM_THREADS.isdecimal() else 0
    return min(usable_cpus(), cap) if cap else usable_cpus()


if hasattr(os, "register_at_fork"):  # a server often pins each child to CPUs of its own
    os.register_at_fork(after_in_child=usable_cpus.cache_clear)
