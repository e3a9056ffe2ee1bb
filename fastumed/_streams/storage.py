"""The Accumulator's file, which docs/formats.md specifies."""

import contextlib
import os
import shutil
import struct
import zlib
from typing import BinaryIO

from fastumed._streams.shards import Shards

_MAGIC = b"\x89FUMED\r\n"
_VERSION = 1
_HEADER = struct.Struct("<8sIQQ")  # magic, version, streams, bytes of records
_CHECKSUM = struct.Struct("<I")


def write(shards: Shards, file: BinaryIO) -> None:
    records = list(shards.records())
    checksum = 0
    for part in [_HEADER.pack(_MAGIC, _VERSION, shards.size, sum(map(len, records))), *records]:
        file.write(part)
        checksum = zlib.crc32(part, checksum)
    file.write(_CHECKSUM.pack(checksum))


def save(shards: Shards, path: str | os.PathLike[str]) -> None:
    target = os.path.realpath(path)  # a link keeps pointing at the new file
    if os.path.exists(target) and not os.path.isfile(target):
        raise OSError(f"cannot save to {os.fspath(path)!r}: it is not a regular file")
    temporary = os.path.join(os.path.dirname(target), f".fastumed-{os.urandom(8).hex()}.tmp")
    try:
        with open(temporary, "xb") as file:
            with contextlib.suppress(FileNotFoundError):
                shutil.copymode(target, temporary)
            write(shards, file)
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, target)
    except BaseException as error:
        with contextlib.suppress(OSError):
            os.remove(temporary)
        if isinstance(error, OSError) and error.filename == temporary:
            error.filename = os.fspath(path)
        raise


def read(file: BinaryIO, name: str) -> Shards:
    def refusal(reason: str) -> ValueError:
        return ValueError(f"cannot load {name}: {reason}")

    header = file.read(_HEADER.size)
    if not _MAGIC.startswith(header[: len(_MAGIC)]):
        raise refusal("it is not a saved fastumed Accumulator")
    version = int.from_bytes(header[8:12], "little")
    if len(header) >= 12 and version > _VERSION:
        raise refusal(
            f"its format, version {version}, is newer than this release's, {_VERSION}; "
            "upgrade fastumed"
        )
    if len(header) < _HEADER.size:
        raise refusal(f"it is cut off after {len(header)} bytes, within its header")
    _, _, size, length = _HEADER.unpack(header)
    rest = memoryview(file.read())
    missing = length + _CHECKSUM.size - len(rest)
    if missing > 0:
        raise refusal(f"it is cut off, {missing:,} bytes short of what its header says")
    if missing < 0:
        raise refusal(f"it is corrupt: {-missing:,} bytes follow its end")
    checksum = zlib.crc32(rest[:length], zlib.crc32(header))
    if version != _VERSION or _CHECKSUM.unpack(rest[length:]) != (checksum,):
        raise refusal("it is corrupt: its checksum does not match")
    try:
        return Shards.from_records(size, rest[:length])
    except ValueError as error:
        raise refusal(f"it is corrupt: {error}") from None
