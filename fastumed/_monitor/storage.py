"""The numbers that the kernel keeps for each stream. simd/watch.h says what they are."""

from collections.abc import Iterator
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
from fastumed._util.threads import Runner, spans
from fastumed._util.types import Array, Integers, Span

_LEAST_COPY = 2**20  # elements that repay a thread


def field_names(seasons: int) -> list[str]:
    """Return the names of a tile's rows. A season's have its number after them."""
    numbered = [f"{name}_{season}" for season in range(seasons) for name in SEASON_FIELDS]
    return [*STREAM_FIELDS, *(SEASONAL_FIELDS if seasons else []), *numbered]


def tiles_for(slots: int) -> int:
    return -(-slots // TILE_WIDTH)


def _copy(pairs: list[tuple[Array, Array]], runner: Runner) -> None:
    """Copy the second array of each pair to the start of the first."""

    def copy(tiles: Span) -> None:
        for new, old in pairs:
            new[slice(*tiles)] = old[slice(*tiles)]

    tiles, size = len(pairs[0][1]), sum(old.size for _, old in pairs)
    if size:
        least = -(-_LEAST_COPY * tiles // size)
        runner.map(copy, spans(tiles, runner.block_size(tiles, least, tiles)))


class Storage(NamedTuple):
    """`fields`, and each box of each of the `rings`, is an array by tile, row and lane.

    No array of a monitor's state is ever written to. An update writes the fields to `spare`, and
    makes copies of the few boxes that it changes. The next state shares the other boxes.
    """

    fields: Array
    spare: Array
    rings: list[list[Array]]

    @classmethod
    def empty(cls, sizes: tuple[int, ...], slots: int = 0) -> "Storage":
        tiles = tiles_for(slots)
        shape = tiles, len(field_names(len(sizes))), TILE_WIDTH
        rings = [
            [np.zeros((tiles, BOX_ROWS[k > 0], TILE_WIDTH), np.uint16) for _ in range(size)]
            for k, size in enumerate(sizes)
        ]
        return cls(aligned_zeros(shape, np.float32), aligned_zeros(shape, np.float32), rings)

    def field(self, name: str, slots: int) -> Array:
        """Return one field of the first slots."""
        row = field_names(len(self.rings)).index(name)
        return self.fields[: tiles_for(slots), row].reshape(-1)[:slots]

    def arrays(self) -> Iterator[Array]:
        """Yield the fields, and then each box of each ring."""
        yield self.fields
        for ring in self.rings:
            yield from ring

    def grown(self, slots: int, runner: Runner) -> "Storage":
        """Make room for so many. It grows by an eighth, so that new streams seldom cost a copy."""
        tiles = len(self.fields)
        if slots <= tiles * TILE_WIDTH:
            return self
        sizes = tuple(map(len, self.rings))
        larger = self.empty(sizes, max(slots, (tiles + tiles // 8) * TILE_WIDTH))
        _copy(list(zip(larger.arrays(), self.arrays(), strict=True)), runner)
        return larger

    def with_own_spare(self) -> "Storage":
        return self._replace(spare=aligned_zeros(self.fields.shape, np.float32))

    def reset_in_spare(self, slots: Integers, fields: Array, runner: Runner) -> None:
        """Copy the fields to the spare, where some slots get `fields` and empty rings."""
        _copy([(self.spare, self.fields)], runner)
        tiles, lanes = np.divmod(slots, TILE_WIDTH)
        self.spare[tiles, :, lanes] = fields
        if self.rings:
            row = field_names(len(self.rings)).index("GENERATION")
            self.spare[tiles, row, lanes] = (self.fields[tiles, row, lanes] + 1) % GENERATIONS

    def swapped(self) -> "Storage":
        return self._replace(fields=self.spare, spare=self.fields)

    def with_own_boxes(self, boxes: list[list[int]], other: "Storage", runner: Runner) -> "Storage":
        """Replace by copies some boxes of each ring, so far as they are shared with `other`."""
        rings, pairs = [list(ring) for ring in self.rings], []
        for ring, theirs, chosen in zip(rings, other.rings, boxes, strict=True):
            for box in chosen:
                if ring[box] is theirs[box]:
                    ring[box] = np.empty_like(ring[box])
                    pairs.append((ring[box], theirs[box]))
        if pairs:
            _copy(pairs, runner)
        return self._replace(rings=rings)
