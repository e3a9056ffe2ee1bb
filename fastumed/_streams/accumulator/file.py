"""The Accumulator's file, which docs/formats.md specifies."""

from typing import Any, BinaryIO

from fastumed._streams.accumulator.backlog import Backlog
from fastumed._streams.shards import Shards
from fastumed._util.files import Format, as_tuples, json_part, split_json

_FORMAT = Format("Accumulator", b"\x89FUMED\r\n", 3)


def write(settled: Backlog, file: BinaryIO) -> None:
    body = [json_part(settled.labels), *settled.shards.records()]
    _FORMAT.write(file, _FORMAT.newest, settled.shards.size, body)


def read(file: BinaryIO, name: str) -> Backlog:
    return _FORMAT.read(file, name, _parse)


def _parse(version: int, size: int, body: memoryview) -> Backlog:
    labels: Any = None
    if version > 1:
        labels, body = split_json(body)
    if labels is not None:
        labels = list(as_tuples(labels))
        if not len(set(labels)) == len(labels) == size:
            raise ValueError("it does not have one label for each stream")
    return Backlog(Shards.from_records(size, body), labels=labels)
