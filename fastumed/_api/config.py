"""What a bug report needs to say."""

import os
import platform

from fastumed._kernels.counting.source import instruction_set, instruction_sets
from fastumed._util.cpus import usable_cpus
from fastumed._util.threads import Runner
from fastumed._util.version import VERSION

_LIBRARIES = (
    "numpy",
    "scipy",
    "joblib",
    "pandas",
    "polars",
    "pyarrow",
    "duckdb",
    "xarray",
    "dask",
    "matplotlib",
)


def _version(library: str) -> str:
    from importlib import metadata  # which is slow to import

    try:
        return metadata.version(library)
    except metadata.PackageNotFoundError:
        return "not installed"


def show_config() -> None:
    """Print the versions, the instruction set and the threads in use, for a bug report.

    Examples
    --------
    >>> fu.show_config()  # doctest: +ELLIPSIS
    fastumed: ...
    instruction set: ...
    threads: ...
    """
    lines = {
        "fastumed": VERSION,
        "Python": f"{platform.python_version()} ({platform.python_implementation()})",
        "platform": platform.platform(),
        "instruction set": f"{instruction_set()} (this CPU runs {', '.join(instruction_sets())})",
        "threads": f"{Runner().workers} by default, of {usable_cpus()} usable CPUs",
        **{
            name: os.environ[name]
            for name in ("FASTUMED_SIMD", "OMP_NUM_THREADS")
            if name in os.environ
        },
        **{library: _version(library) for library in _LIBRARIES},
    }
    for name, value in lines.items():
        print(f"{name}: {value}")
