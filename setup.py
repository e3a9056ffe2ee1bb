"""Builds the kernels. Everything else about the package is in pyproject.toml."""

import os
import sysconfig
from collections.abc import Callable
from pathlib import Path
from typing import Any

from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

KERNELS = Path("fastumed/_kernels")
# Cython's own support code is compiled once, into this module, rather than into every kernel.
SHARED = "fastumed._kernels._cyutility"
SANITIZE = os.environ.get("FASTUMED_SANITIZE") == "1"
# GCC and Clang are told each file's instruction set by a pragma in it, and MSVC has no such thing.
MSVC_X86_FLAGS = {"avx2.c": ["/arch:AVX2"], "avx512.c": ["/arch:AVX512"]}
STABLE_ABI = not sysconfig.get_config_var("Py_GIL_DISABLED")


class BuildKernels(build_ext):
    """Chooses flags by the compiler and the target, so that a cross build gets the right ones."""

    def finalize_options(self) -> None:
        super().finalize_options()
        # An editable install drops the options that `setup` is given.
        self.parallel = self.parallel or os.cpu_count()

    def get_ext_filename(self, fullname: str) -> str:
        name = super().get_ext_filename(fullname)
        return name.replace(".abi3.so", ".pyd") if self.is_for_windows() else name

    def is_for_windows(self) -> bool:
        return (self.plat_name or "").startswith(("win", "mingw"))

    def build_extensions(self) -> None:
        # Without contraction into FMA, every CPU rounds alike.
        compiling, linking = ["/std:c11", "/fp:precise"], []
        if self.compiler.compiler_type != "msvc":
            compiling = ["-O3", "-g0", "-ffp-contract=off", "-fno-trapping-math", "-fno-math-errno"]
        if SANITIZE:
            linking = ["-fsanitize=address,undefined,float-cast-overflow"]
            compiling += [*linking, "-O1", "-g1", "-fno-wrapv", "-fno-sanitize-recover=all"]
        windows = self.is_for_windows()
        for module in self.extensions:
            module.extra_compile_args, module.extra_link_args = compiling, linking
            module.libraries = [] if windows else ["m"]
            if windows and self.compiler.compiler_type != "msvc":
                module.define_macros = [*module.define_macros, ("MS_WIN64", None)]
        if self.compiler.compiler_type == "msvc" and self.plat_name == "win-amd64":
            self.compiler.compile = with_flags_of_each_file(self.compiler.compile)
        super().build_extensions()


def with_flags_of_each_file(compile_all: Callable[..., list[str]]) -> Callable[..., list[str]]:
    """setuptools gives all the files of an extension the same flags."""

    def compile_each(sources: list[str], extra_postargs: list[str], **options: Any) -> list[str]:
        objects = []
        for source in sources:
            flags = [*extra_postargs, *MSVC_X86_FLAGS.get(Path(source).name, [])]
            objects += compile_all([source], extra_postargs=flags, **options)
        return objects

    return compile_each


def extension(name: str, sources: list[Path]) -> Extension:
    return Extension(
        name,
        [path.as_posix() for path in sources],
        depends=[path.as_posix() for path in KERNELS.glob("simd/*.h")],
        include_dirs=[KERNELS.as_posix()],
        define_macros=[("Py_LIMITED_API", "0x030B0000")] if STABLE_ABI else [],
        py_limited_api=STABLE_ABI,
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
    cmdclass={"build_ext": BuildKernels},
    options={
        "build": {"build_base": build_base},
        "bdist_wheel": {"py_limited_api": "cp311"} if STABLE_ABI else {},
    },
)
