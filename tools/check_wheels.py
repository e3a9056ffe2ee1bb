"""Checks that wheels are what their tags say: python -m tools.check_wheels dist/*.whl"""

import re
import subprocess
import sys
import tempfile
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import lief

LARGEST = 5_000_000  # bytes
MACHINES = {"x86_64": "X86_64", "aarch64": "AARCH64", "arm64": "ARM64", "amd64": "AMD64"}
# Windows 10 has the api-ms-win-crt libraries, and Python brings python3.dll.
WINDOWS_LIBRARIES = r"(?i)kernel32\.dll|python3\.dll|api-ms-win-crt-[a-z0-9-]+\.dll"


def faults_of(binary: Any, tag: str) -> Iterator[str]:
    header = binary.header
    if not any("PyInit_" in function.name for function in binary.exported_functions):
        yield "exports no function that Python could start it with"
    if tag.startswith("win"):
        machine, libraries, allowed = header.machine, binary.libraries, WINDOWS_LIBRARIES
        if binary.optional_header.major_subsystem_version > 10:
            yield "needs more than Windows 10"
    elif tag.startswith("macos"):
        machine, allowed = header.cpu_type, r"/usr/lib/libSystem\.B\.dylib"
        libraries = [
            library.name for library in binary.libraries if "ID_DYLIB" not in str(library.command)
        ]
        if (least := list(binary.build_version.minos[:2])) > [*map(int, tag.split("_")[1:3])]:
            yield f"needs macOS {least}"
        if tag.endswith("arm64") and not binary.has_code_signature:
            yield "has no signature, so macOS would not load it"
    else:
        machine, libraries = header.machine_type, binary.libraries
        allowed = (
            r"libc\.musl-\w+\.so\.1" if "musl" in tag else r"lib(c|m|pthread|dl)\.so\.\d|ld-linux.*"
        )
        if any("PATH" in str(entry.tag) for entry in binary.dynamic_entries):
            yield "has a search path of the machine that built it"
    if not any(tag.endswith(end) and str(machine).endswith(name) for end, name in MACHINES.items()):
        yield f"is for {machine}"
    yield from (f"needs {name}" for name in libraries if not re.fullmatch(allowed, name))


def faults(wheel: Path) -> Iterator[str]:
    tag = wheel.stem.rpartition("-")[2]
    kernels = len(list(Path("fastumed").rglob("*.pyx"))) + 1  # with Cython's shared module
    with zipfile.ZipFile(wheel) as archive, tempfile.TemporaryDirectory() as folder:
        suffix = ".pyd" if tag.startswith("win") else ".abi3.so"
        names = [name for name in archive.namelist() if name.endswith(suffix)]
        for name in names:
            binary = lief.parse(archive.extract(name, folder))
            yield from (f"{name} {fault}" for fault in faults_of(binary, tag))
    if len(names) != kernels:
        yield f"has {len(names)} of {kernels} compiled modules"
    if wheel.stat().st_size > LARGEST:
        yield "is too large"
    if "linux" in tag:
        shown = subprocess.run(["auditwheel", "show", wheel], capture_output=True, text=True)
        found = re.search(r'tag: "(\w+?)_(\d+)_(\d+)_', " ".join(shown.stdout.split()))
        kind, *version = tag.split("_")[:3]
        if not found or found[1] != kind or [*map(int, found.groups()[1:])] > [*map(int, version)]:
            yield f"does not pass auditwheel: {shown.stdout}{shown.stderr}"


def main() -> None:
    lief.logging.disable()
    found = False
    for wheel in map(Path, sys.argv[1:]):
        its_faults = list(faults(wheel))
        print(f"{wheel.name}: {wheel.stat().st_size / 1e6:.1f} MB", *its_faults, sep="\n    ")
        found |= bool(its_faults)
    sys.exit(found)


if __name__ == "__main__":
    main()
