"""Builds the kernels. Everything else about the package is in pyproject.toml."""

import os
import sys
import sysconfig
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup

KERNELS = Path("fastumed/_kernels")
# Cython's own support code is compiled once, into this module, rather than into every kernel.
SHARED = "fastumed._kernels._cyutility"
SANITIZE = os.environ.get("FASTUMED_SANITIZE") == "1"
STABLE_ABI = not sysconfig.get_config_var("Py_GIL_DISABLED")

compile_args, link_args = [], []
if sys.platform != "win32":
    # Without contraction into FMA, every CPU rounds alike.
    compile_args = ["-O3", "-g0", "-ffp-contract=off", "-fno-trapping-math", "-fno-math-errno"]
if SANITIZE:
    link_args = ["-fsanitize=address,undefined,float-cast-overflow"]
    compile_args += [*link_args, "-O1", "-g1", "-fno-wrapv", "-fno-sanitize-recover=all"]


def extension(name: str, sources: list[Path]) -> Extension:
    return Extension(
        name,
        [path.as_posix() for path in sources],
        depends=[path.as_posix() for path in KERNELS.glob("simd/*.h")],
        include_dirs=[KERNELS.as_posix()],
        libraries=[] if sys.platform == "win32" else ["m"],
        define_macros=[("Py_LIMITED_API", "0x030B0000")] if STABLE_ABI else [],
        py_limited_api=STABLE_ABI,
        extra_compile_args=compile_args,
        extra_link_args=link_args,
    )


def kernel(source: Path) -> Extension:
    vector_code = sorted(KERNELS.glob("simd/*.c")) if source.stem == "source" else []
    return extension(".".join(source.with_suffix("").parts), [source, *vector_code])


build_base = "build/sanitized" if SANITIZE else "build/plain"
setup(
    ext_modules=cythonize(
        [extension(SHARED, []), *map(kernel, sorted(KERNELS.rglob("*.pyx")))],
        shared_utility_qualified_name=SHARED,
        build_dir=build_base,
        compiler_directives={
            "language_level": 3,
            "boundscheck": SANITIZE,
            "initializedcheck": SANITIZE,
            "wraparound": False,
            "cdivision": True,
            "freethreading_compatible": True,
        },
    ),
    options={
        "build": {"build_base": build_base},
        "build_ext": {"parallel": os.cpu_count()},
        "bdist_wheel": {"py_limited_api": "cp311"} if STABLE_ABI else {},
    },
)
