"""The numbers that the kernel keeps for each stream. simd/watch.h names them."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from fastumed._kernels.monitor.step import LANES, RING_ROWS, SEASON_ROWS, STREAM_ROWS
from fastumed._util.types import Array, Flags, Integers


def _zeros(*shape: int) -> Array:
    """Floats that start on a cache line."""
    room = np.zeros(np.prod(shape) + 16, np.float32)
    start = -room.ctypes.data % 64 // 4
    return room[start : start + len(room) - 16].reshape(shape)


def row_counts(sizes: Integers) -> tuple[int, int]:
    """The fields of a stream, and the rows of its rings, for rings of these sizes."""
    return STREAM_ROWS + SEASON_ROWS * len(sizes), int(np.sum(RING_ROWS + sizes))


class Tiles(NamedTuple):
    """`fields` has a tile for every 64 slots, and `rings` a column for every slot.

    An update writes the fields to `spare`, so that it can be dropped. It changes the rings in
    place, as they are large and few of their rows change, and keeps those in `journal`.
    """

    fields: Array
    spare: Array
    rings: Array
    journal: Array

    @classmethod
    def empty(cls, sizes: Integers, slots: int = 0) -> "Tiles":
        (fields, rows), tiles = row_counts(sizes), -(-slots // LANES)
        rings, journal = (
            _zeros(own, tiles * LANES) for own in (rows, (RING_ROWS + 1) * len(sizes))
        )
        return cls(_zeros(tiles, fields, LANES), _zeros(tiles, fields, LANES), rings, journal)

    def field(self, row: int, size: int) -> Array:
        return self.fields[:, row].reshape(-1)[:size]

    def rows(self, size: int) -> Iterator[Array]:
        """Each field and then each row of the rings, for the first slots."""
        yield from (self.field(row, size) for row in range(self.fields.shape[1]))
        yield from self.rings[:, :size]

    @classmethod
    def of_rows(cls, sizes: Integers, size: int, rows: Iterator[Array]) -> "Tiles":
        tiles = cls.empty(sizes, size)
        padded = np.zeros(tiles.rings.shape[1], np.float32)
        for row in range(tiles.fields.shape[1]):
            padded[:size] = next(rows)
            tiles.fields[:, row] = padded.reshape(-1, LANES)
        for ring, values in zip(tiles.rings, rows, strict=True):
            ring[:size] = values
        return tiles

    def only(self, sizes: Integers, stays: Flags) -> "Tiles":
        return self.of_rows(sizes, int(stays.sum()), (row[stays] for row in self.rows(len(stays))))

    def grown(self, sizes: Integers, old: int, new: int) -> "Tiles":
        """With blank slots from `old` to `new`. Slots past `old` may be blanked in place."""
        tiles, used = self, -(-old // LANES)
        if new > self.rings.shape[1]:
            tiles = self.empty(sizes, max(new, old + old // 32))
            tiles.fields[:used], tiles.rings[:, :old] = self.fields[:used], self.rings[:, :old]
        elif new > old:
            tiles.fields[used:], tiles.rings[:, old:new] = 0, 0
        if new > old and old % LANES:
            tiles.fields[used - 1, :, old % LANES :] = 0
        return tiles

    def swapped(self) -> "Tiles":
        return Tiles(self.spare, self.fields, self.rings, self.journal)

    def rings_keeper(self, sizes: Integers, boxes: Integers) -> Callable[[], None]:
        """A function that undoes what a run through some boxes will do to the rings."""
        rows: list[int] = []
        for start, own in zip(np.cumsum(RING_ROWS + sizes) - sizes, boxes.T, strict=True):
            if len(left := own[:-1][own[:-1] != own[1:]]):
                rows += [*range(start - RING_ROWS, start), *(start + np.unique(left))]
        room = self.journal[: len(rows)] if len(rows) <= len(self.journal) else None
        kept = np.take(self.rings, np.array(rows, np.intp), axis=0, out=room, mode="clip")

        def restore() -> None:
            self.rings[rows] = kept

        return restore
