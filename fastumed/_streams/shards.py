"""Tallies kept as compact bytes, to be merged with others."""

from collections.abc import Iterator, Sequence

import numpy as np

from fastumed._kernels.counting.tally import Tally
from fastumed._kernels.counting.varints import decode, encode, records_length
from fastumed._streams.base import GUESSED_LONGEST, Grid, Layout, merge_all
from fastumed._util.threads import Runner, spans
from fastumed._util.types import Integers, Span

SHARD = 1024  # streams, so that a small update touches few bytes
_FEWEST_FOR_THREADS = 2**18  # bytes in a merge

# A shard's runs, each at least twice the size of the next. A small update is thus
# merged with small runs, and never costs a pass over all that came before.
Runs = tuple[bytes, ...]


class Shards(Layout):
    """Streams in shards of `SHARD`. It never changes, so it can be shared freely."""

    def __init__(
        self, shape: tuple[int, ...], shards: Sequence[Runs] | None = None, omit: bool = False
    ) -> None:
        volume = sum(len(run) for runs in shards or () for run in runs)
        super().__init__(Grid(shape), GUESSED_LONGEST, volume)
        self.shards = [()] * -(-self.size // SHARD) if shards is None else shards
        self._omit = omit

    @classmethod
    def of(cls, layout: Layout, runner: Runner) -> "Shards":
        """The tallies of a layout's streams."""

        def encode_block(span: Span) -> list[tuple[int, bytes]]:
            start, stop = span
            return [
                (first // SHARD, encode(layout.tally(part, runner)))
                for first in range(start - start % SHARD, stop, SHARD)
                for part in [(max(first, start), min(first + SHARD, stop))]
            ]

        pieces: list[list[bytes]] = [[] for _ in range(0, layout.size, SHARD)]
        for block in layout.run(encode_block, runner, tallied=True):
            for shard, records in block:
                pieces[shard].append(records)
        runs = []
        for shard_pieces in pieces:
            run = b"".join(shard_pieces)
            shard_pieces.clear()
            is_empty = run.count(0) == len(run)  # an empty stream's record is one zero byte
            runs.append(() if is_empty else (run,))
        return cls(layout.grid.shape, runs)

    @classmethod
    def from_records(cls, size: int, records: memoryview) -> "Shards":
        """Raises ValueError unless `records` are those of `size` streams."""
        if size > len(records):
            raise ValueError("its records end too soon")
        shards = []
        for start, stop in spans(size, SHARD):
            length = records_length(records, stop - start)
            shards.append((bytes(records[:length]),))
            decode(shards[-1][0], stop - start)
            records = records[length:]
        if len(records):
            raise ValueError("it has more records than streams")
        return cls((size,), shards)

    def records(self) -> Iterator[bytes]:
        for span, runs in zip(spans(self.size, SHARD), self.shards, strict=True):
            yield runs[0] if len(runs) == 1 else encode(_decode_all(runs, span))

    def merged(self, other: "Shards", runner: Runner) -> "Shards":
        def merge(span: Span) -> Runs:
            index = span[0] // SHARD
            runs: list[bytes] = []
            for run in sorted(self.shards[index] + other.shards[index], key=len, reverse=True):
                while runs and len(runs[-1]) < 2 * len(run):
                    run = encode(_decode_all((runs.pop(), run), span))
                runs.append(run)
            return tuple(runs)

        small = self.volume + other.volume < _FEWEST_FOR_THREADS
        return Shards(self.grid.shape, runner.map(merge, spans(self.size, SHARD), small))

    def moved(self, places: Integers, size: int) -> "Shards":
        """With stream i at `places[i]`, among `size` streams of which the rest are empty."""
        sources = np.full(size, -1, np.int64)
        sources[places] = np.arange(self.size)
        shards = []
        for start, stop in spans(size, SHARD):
            wanted = sources[start:stop]
            parts = [
                self.tally((first, min(first + SHARD, self.size)), Runner(1)).take(
                    np.where(wanted // SHARD == first // SHARD, wanted - first, -1)
                )
                for first in (np.unique(wanted[wanted >= 0] // SHARD) * SHARD).tolist()
            ]
            shards.append((encode(merge_all(parts)),) if parts else ())
        return Shards((size,), shards)

    def first_missing(self) -> int | None:
        """The first stream that met a missing value."""
        for span, runs in zip(spans(self.size, SHARD), self.shards, strict=True):
            missing = _decode_all(runs, span).missing
            if missing.any():
                return span[0] + int(missing.argmax())
        return None

    def blocks(self, runner: Runner, tallied: bool) -> list[Span]:
        return spans(self.size, SHARD)

    def tally(self, span: Span, runner: Runner) -> Tally:
        tally = _decode_all(self.shards[span[0] // SHARD], span)
        return tally.take(np.arange(tally.size, dtype=np.int64), False) if self._omit else tally


def _decode_all(runs: Runs, span: Span) -> Tally:
    size = span[1] - span[0]
    return merge_all(decode(run, size) for run in reversed(runs or (bytes(size),)))
