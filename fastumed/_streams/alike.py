"""Finds the streams that are alike, so that work on them is done once. Threads share the search."""

from collections.abc import Callable

import numpy as np

from fastumed._kernels.counting.examples import first_places
from fastumed._kernels.counting.groups import Numbering
from fastumed._util.threads import Runner, spans
from fastumed._util.types import Array, Integers, Span, Streams

_COMPARED = 2**16  # streams in a block, whose hash table then stays in the cache
_USUAL_REPEATS = 8  # of a key; it sizes a hash table, which grows if it must


def number_alike(
    keys: Callable[[Streams], Array], span: Span, runner: Runner
) -> tuple[Integers, Integers]:
    """Return a number for each stream of `span`, and for each number a stream that has it.

    Streams get the same number if `keys` gives them the same row of words. Each block is numbered
    by itself first, so one thread has to compare only the blocks' distinct streams.
    """
    first, numbers = span[0], np.empty(span[1] - span[0], np.int64)
    blocks = [slice(*block) for block in spans(len(numbers), _COMPARED)]

    def in_block(block: slice) -> Integers:
        streams = slice(first + block.start, first + block.stop)
        return streams.start + number_rows(keys(streams), numbers[block])

    examples = runner.map(in_block, blocks)
    if len(blocks) == 1:
        return numbers, examples[0]
    streams, starts = np.concatenate(examples), np.cumsum([0, *map(len, examples)])
    overall = np.empty(len(streams), np.int64)
    distinct = number_rows(keys(streams), overall)

    def renumber(place: int) -> None:
        numbers[blocks[place]] = overall[starts[place] :].take(numbers[blocks[place]])

    runner.map(renumber, range(len(blocks)))
    return numbers, streams[distinct]


def number_rows(keys: Array, out: Integers, repeats: int = _USUAL_REPEATS) -> Integers:
    """Write each row's number among the distinct ones, and return a row that has each number."""
    numbering = Numbering(keys.shape[1], len(keys) // repeats)
    numbering.number(keys, out)
    return first_places(out, numbering.size)
