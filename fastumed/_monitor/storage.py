"""The numbers that the kernel keeps for each stream. simd/watch.h says what they are."""

from collections.abc import Iterator
from contextlib import ExitStack
from typing import NamedTuple

import numpy as np

from fastumed._kernels.monitor.step import (
    BOX_ROWS,
    GENERATIONS,
    SEASON_FIELDS,
    SEASONAL_FIELDS,
    STREAM_FIELDS,
    TILE_WIDTH,
)
from fastumed._util.memory import aligned_zeros
from fastumed._util.types import Array, Integers


def field_names(seasons: int) -> list[str]:
    """Those of a tile's rows. A season's have its number after them."""
    numbered = [f"{name}_{season}" for season in range(seasons) for name in SEASON_FIELDS]
    return [*STREAM_FIELDS, *(SEASONAL_FIELDS if seasons else []), *numbered]


def tiles_for(slots: int) -> int:
    return -(-slots // TILE_WIDTH)


def _lanes(slots: Integers) -> tuple[Integers, Integers]:
    return np.divmod(slots, TILE_WIDTH)


class Storage(NamedTuple):
    """`fields` is by tile, row and lane. Each of the `rings` is by box, tile, row and lane.

    An update writes the fields to `spare`, so that it can be dropped. It changes the rings in
    place, as they are large and few of their boxes change, and first copies those to `journals`.
    """

    fields: Array
    spare: Array
    rings: list[Array]
    journals: list[Array]

    @classmethod
    def empty(cls, sizes: tuple[int, ...], slots: int = 0) -> "Storage":
        def boxes(season: int, count: int) -> Array:
            return aligned_zeros((count, tiles, BOX_ROWS[season > 0], TILE_WIDTH), np.uint16)

        tiles = tiles_for(slots)
        shape = tiles, len(field_names(len(sizes))), TILE_WIDTH
        return cls(
            aligned_zeros(shape, np.float32),
            aligned_zeros(shape, np.float32),
            [boxes(season, size) for season, size in enumerate(sizes)],
            [boxes(season, 1) for season in range(len(sizes))],
        )

    def field(self, name: str, slots: int) -> Array:
        """Of the first slots."""
        row = field_names(len(self.rings)).index(name)
        return self.fields[: tiles_for(slots), row].reshape(-1)[:slots]

    def rows(self) -> Iterator[Array]:
        """Views by tile and lane: each field, and then each row of each box of each ring."""
        yield from self.fields.swapaxes(0, 1)
        for ring in self.rings:
            for box in ring:
                yield from box.swapaxes(0, 1)

    def grown(self, slots: int) -> "Storage":
        """With room for so many. It grows by an eighth, so that new streams seldom cost a copy."""
        tiles = len(self.fields)
        if slots <= tiles * TILE_WIDTH:
            return self
        sizes = tuple(map(len, self.rings))
        larger = self.empty(sizes, max(slots, (tiles + tiles // 8) * TILE_WIDTH))
        larger.fields[:tiles] = self.fields
        for new, old in zip(larger.rings, self.rings, strict=True):
            new[:, :tiles] = old
        return larger

    def reset(self, slots: Integers, fields: Array, undo: ExitStack) -> None:
        """Give some slots the same fields, and empty rings."""
        if not len(slots):
            return
        tiles, lanes = _lanes(slots)
        old = self.fields[tiles, :, lanes]
        undo.callback(self.fields.__setitem__, (tiles, slice(None), lanes), old)
        self.fields[tiles, :, lanes] = fields
        if self.rings:
            row = field_names(len(self.rings)).index("GENERATION")
            self.fields[tiles, row, lanes] = (old[:, row] + 1) % GENERATIONS

    def swapped(self) -> "Storage":
        return self._replace(fields=self.spare, spare=self.fields)

    def guard_boxes(self, left: list[Integers], undo: ExitStack) -> None:
        """Leave on `undo` the reverse of a run that ends visits to these boxes of each ring."""
        for ring, journal, boxes in zip(self.rings, self.journals, left, strict=True):
            if len(boxes):
                room = journal if len(boxes) == 1 else None
                undo.callback(ring.__setitem__, boxes, ring.take(boxes, 0, room, "clip"))
