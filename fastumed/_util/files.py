"""The header and checksum around every saved file, which docs/formats.md specifies."""

import contextlib
import errno
import os
import shutil
import struct
import zlib
from collections.abc import Callable, Sequence
from typing import Any, BinaryIO, NamedTuple

_HEADER = struct.Struct("<8sIQQ")  # magic, version, streams, bytes in the body
_VERSION = slice(8, 12)  # its bytes in the header
_CHECKSUM = struct.Struct("<I")


class Format(NamedTuple):
    """A kind of file."""

    owner: str
    magic: bytes
    newest: int

    def write(self, file: BinaryIO, version: int, streams: int, body: Sequence[Any]) -> None:
        """The parts of `body` are flat buffers of bytes."""
        checksum = 0
        for part in [_HEADER.pack(self.magic, version, streams, sum(map(len, body))), *body]:
            file.write(part)
            checksum = zlib.crc32(part, checksum)
        file.write(_CHECKSUM.pack(checksum))

    def read(self, file: BinaryIO, name: str, parse: Callable[[int, int, memoryview], Any]) -> Any:
        """What `parse` makes of the version, the number of streams and the body."""

        def refusal(reason: str) -> ValueError:
            return ValueError(f"cannot load {name}: {reason}")

        header = file.read(_HEADER.size)
        if not self.magic.startswith(header[: len(self.magic)]):
            raise refusal(f"it is not a saved fastumed {self.owner}")
        # A newer format may have another header, so its version is read before the rest.
        version = int.from_bytes(header[_VERSION], "little")
        if len(header) >= _VERSION.stop and version > self.newest:
            raise refusal(
                f"its format, version {version}, is newer than this release's, {self.newest}; "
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
        if not version or _CHECKSUM.unpack(rest[length:]) != (checksum,):
            raise refusal("it is corrupt: its checksum does not match")
        try:
            return parse(version, size, rest[:length])
        except (ValueError, TypeError, LookupError, ArithmeticError, RecursionError) as error:
            raise refusal(f"it is corrupt: {error}") from None


def json_part(value: Any) -> bytes:
    import json

    text = json.dumps(value, separators=(",", ":")).encode()
    return len(text).to_bytes(8, "little") + text


def split_json(body: memoryview) -> tuple[Any, memoryview]:
    """The value that `json_part` wrote at the start of a body, and what follows it."""
    import json

    end = 8 + int.from_bytes(body[:8], "little")
    return json.loads(bytes(body[8:end])), body[end:]


def as_tuples(value: Any) -> Any:
    """JSON has only lists, and labels must hash."""
    return tuple(map(as_tuples, value)) if isinstance(value, list) else value


def save(write: Callable[[BinaryIO], None], path: str | os.PathLike[str]) -> None:
    """Replace a file whole or not at all, and return once that would survive a power cut."""
    target = os.path.realpath(path)  # a link keeps pointing at the new file
    if os.path.exists(target) and not os.path.isfile(target):
        raise OSError(f"cannot save to {os.fspath(path)!r}: it is not a regular file")
    temporary = os.path.join(os.path.dirname(target), f".fastumed-{os.urandom(8).hex()}.tmp")
    try:
        with open(temporary, "xb") as file:
            with contextlib.suppress(FileNotFoundError):
                shutil.copymode(target, temporary)
            write(file)
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, target)
    except BaseException as error:
        with contextlib.suppress(OSError):
            os.remove(temporary)
        if isinstance(error, OSError) and error.filename == temporary:
            error.filename = os.fspath(path)
        raise
    _sync_folder(os.path.dirname(target))


def _sync_folder(folder: str) -> None:
    """A file's new name is on the disk only once its folder is."""
    try:
        descriptor = os.open(folder, os.O_RDONLY)
    except PermissionError:  # Windows opens no folder, nor POSIX one that may only be written to
        return
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno != errno.EINVAL:  # which a file system that cannot do this gives
            raise
    finally:
        os.close(descriptor)
