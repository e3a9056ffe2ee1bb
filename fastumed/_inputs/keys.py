"""Keys of any kind, as integer codes. Equal values share a code, and so do all missing ones."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from fastumed._inputs.libraries import as_numpy, library_for, plain, take
from fastumed._inputs.matching import as_objects, identities
from fastumed._kernels.counting.keys import ByteStrings, KeyTable, renumber
from fastumed._streams.counting_sort import computed, extremes, pieces, stretches
from fastumed._streams.grouped import Codes
from fastumed._util.libraries import library_of
from fastumed._util.threads import Runner
from fastumed._util.types import Array, Column, Integers, Span

_FEW_CODES = 4096  # a table of so many costs next to nothing, however few the rows


def encode_columns(columns: Sequence[Column], runner: Runner, sort: bool = True) -> Codes:
    """Return codes for one key column or several.

    With `sort`, they are ordered by the first column and then by the next, with missing keys last.
    """
    keys = (library_for(c).keys(c) if library_of(c) else c for c in columns)
    return _combined([_encode(column, runner) for column in keys], runner, sort)


def keys_of(columns: Sequence[Column], codes: Codes, used: Integers) -> list[Column]:
    """Return the keys that have some codes, each column in its own library and type."""
    if codes.integers is None:
        rows = codes.rows_of(used)
        return [take(column, rows) for column in columns]
    [column], keys = columns, codes.integers(used)
    return [library_for(column).integers_like(keys, column) if library_of(column) else keys]


def as_labels(columns: Sequence[Column]) -> Array:
    """Return key columns as one NumPy array, which holds tuples if they are several."""
    if len(columns) == 1:
        return as_numpy(columns[0])
    levels = [as_objects(as_numpy(column)) for column in columns]
    return np.fromiter(zip(*levels, strict=True), object, len(levels[0]))


def places_among(known: Sequence[Column], columns: Sequence[Column]) -> Integers | None:
    """Return each row's place among the rows of some known key columns, or -1.

    It is None unless the columns are arrays of the same types, whose bytes can be compared.
    """
    both = []
    for pair in zip(known, columns, strict=True):
        if not all(library_of(column) or type(column) is np.ndarray for column in pair):
            return None
        first, second = map(plain, pair)
        if type(first) is type(second) is np.ndarray and first.dtype == second.dtype:
            both.append(np.concatenate([first, second]))
        elif hasattr(first, "type") and first.type == getattr(second, "type", None):
            import pyarrow as pa

            both.append(pa.chunked_array([*first.chunks, *second.chunks], first.type))
        else:
            return None
    return encode_columns(both, Runner(1), sort=False).places_among_first(len(known[0]))


def _combined(parts: Sequence[Codes], runner: Runner, sort: bool) -> Codes:
    """Make the parts the digits of one number, which is hashed if most numbers are not in use."""
    if len(parts) == 1:
        return parts[0]
    span, size = math.prod(part.span for part in parts), len(parts[0].numbers)
    if span >= 2**63:
        if len(parts) == 2:
            raise ValueError("the key columns in by have too many combinations; join them into one")
        return _combined([_combined(parts[:2], runner, sort), *parts[2:]], runner, sort)
    worths = [
        (part.ranks() if sort else np.arange(part.span))
        * math.prod(later.span for later in parts[place + 1 :])
        for place, part in enumerate(parts)
    ]

    def add_up(rows: Span) -> Integers:
        total = worths[0].take(parts[0].piece(rows))
        for worth, part in zip(worths[1:], parts[1:], strict=True):
            total += worth.take(part.piece(rows))
        return total

    numbers = computed(add_up, size, np.int32 if span < 2**31 else np.int64, runner)
    return Codes(numbers, span) if span <= max(size, _FEW_CODES) else _of_bytes(numbers, runner)


def _not_keys(dtype: object) -> TypeError:
    return TypeError(
        f"keys must be integers, strings, dates or categoricals, not {dtype}; convert by"
    )


def _encode(keys: Column, runner: Runner) -> Codes:
    """Number a plain column."""
    if not isinstance(keys, np.ndarray):
        return _arrow(keys, runner)
    kind = keys.dtype.kind
    if kind in "biu":
        return _integers(keys, runner)
    if kind == "f" and keys.dtype.itemsize <= 8:
        return _of_bytes(keys + 0, runner, np.isnan(keys))  # which makes -0.0 the same key as 0.0
    if kind in "mMUS":
        return _of_bytes(keys, runner)
    if kind in "OT":
        return _objects(keys)
    raise _not_keys(keys.dtype)


def _integers(keys: Array, runner: Runner) -> Codes:
    """Number integers. Those that lie close together are their own codes."""
    (low, high), dtype = extremes(keys, runner), keys.dtype.newbyteorder("=")
    if high - low > max(len(keys), _FEW_CODES):
        return _of_bytes(keys, runner)

    def integers(used: Integers) -> Array:
        return (used.view(np.uint64) + np.uint64(low % 2**64)).astype(dtype)

    return Codes(keys, high - low + 1, integers, low=low)


def _of_bytes(keys: Array, runner: Runner, nulls: Array | None = None) -> Codes:
    data = np.ascontiguousarray(keys).view(np.uint8)
    mask = None if nulls is None else nulls.view(np.uint8)
    codes = _hashed([ByteStrings("fixed", data, keys.dtype.itemsize, mask)], runner)
    return codes._replace(sorter=lambda: keys[codes.firsts].argsort())


def _in_chunks(lengths: list[int], stretch: Span) -> Iterator[tuple[int, int, slice]]:
    """Yield the pieces of some rows: each one's chunk, where it starts in that, and its rows."""
    first = 0
    for chunk, length in enumerate(lengths):
        for start, stop in pieces((max(stretch[0], first), min(stretch[1], first + length))):
            yield chunk, start - first, slice(start, stop)
        first += length


def _hashed(chunks: list[ByteStrings], runner: Runner) -> Codes:
    """Number the keys as they first appear. Each thread has a table, and the first takes in all."""
    lengths = [chunk.size for chunk in chunks]
    numbers = np.empty(sum(lengths), np.int32)
    shares = stretches(len(numbers), runner)

    def number(stretch: Span) -> KeyTable:
        table, parts = KeyTable(), list(_in_chunks(lengths, stretch))
        runner.map(lambda at: table.number(chunks[at[0]], at[1], numbers[at[2]]), parts, small=True)
        return table

    table, *others = runner.map(number, shares)
    later = zip(shares[1:], map(table.absorb, others), strict=True)
    tasks = [(numbers[slice(*piece)], new) for stretch, new in later for piece in pieces(stretch)]
    runner.map(lambda task: renumber(*task), tasks)
    firsts = table.first_rows()
    return Codes(numbers, len(firsts), firsts=firsts)


def _nulls_last(key: Any) -> tuple[bool, Any]:
    return key is None, tuple(map(_nulls_last, key)) if isinstance(key, tuple) else key


def _objects(keys: Array) -> Codes:
    items, places = identities(keys), dict[Any, int]()
    try:
        numbers = np.fromiter((places.setdefault(key, len(places)) for key in items), np.int64)
    except TypeError as error:
        raise _not_keys(f"objects that cannot be compared ({error})") from None

    def sorter() -> Integers:
        ranks = list(map(_nulls_last, places))
        try:
            return np.array(sorted(range(len(ranks)), key=ranks.__getitem__), np.int64)
        except TypeError as error:
            raise TypeError(
                f"the keys must be of one kind, so that they sort: {error}. Convert by to one type."
            ) from None

    return Codes(numbers, len(places), sorter=sorter)


def _arrow(keys: Column, runner: Runner) -> Codes:
    import pyarrow as pa
    import pyarrow.compute as pc

    from fastumed._inputs.libraries.arrow import byte_strings, chunks_of, decoded

    kind, chunks = keys.type, chunks_of(keys)
    if pa.types.is_integer(kind) and not keys.null_count:
        return _integers(_joined(keys, runner), runner)
    if pa.types.is_floating(kind):
        return _encode(np.asarray(keys), runner)
    if pa.types.is_interval(kind):  # whose bytes differ between a day and 24 hours
        return _objects(as_numpy(keys))
    if pa.types.is_dictionary(kind):
        return _dictionary(chunks, runner)
    if isinstance(kind, pa.BaseExtensionType):
        parts = [pa.chunked_array([chunk.storage for chunk in chunks])]
    elif pa.types.is_struct(kind) and kind.num_fields:  # as intervals are stored
        parts = keys.flatten()
    elif pa.types.is_run_end_encoded(kind):
        parts = [decoded(keys)]
    elif pa.types.is_boolean(kind) or pa.types.is_null(kind):
        parts = [keys.cast(pa.int8())]
    elif pa.types.is_nested(kind):
        raise _not_keys(kind)
    else:
        codes = _hashed([ByteStrings(*byte_strings(chunk)) for chunk in chunks], runner)

        def sorter() -> Integers:
            distinct = decoded(take(keys, codes.rows_of(np.arange(codes.span))))
            try:
                return np.asarray(pc.sort_indices(distinct), np.int64)
            except pa.ArrowNotImplementedError:  # as for short decimals
                return _objects(as_numpy(distinct)).order()

        return codes._replace(sorter=sorter)
    return encode_columns(parts, runner)._replace(integers=None)


def _joined(integers: Column, runner: Runner) -> Array:
    """Return an Arrow column in NumPy. All the threads copy one that has several chunks."""
    if integers.num_chunks <= 1:
        return np.asarray(integers)
    dtype = np.asarray(integers[:0]).dtype.type
    return computed(lambda rows: np.asarray(integers[slice(*rows)]), len(integers), dtype, runner)


def _dictionary(chunks: list[Any], runner: Runner) -> Codes:
    """Number the dictionaries' entries, which may repeat, with one more entry for a null."""
    import pyarrow as pa
    import pyarrow.compute as pc

    dictionaries, starts, size = list[Any](), [], 0
    for chunk in chunks:
        if not (dictionaries and chunk.dictionary.equals(dictionaries[-1])):
            dictionaries.append(chunk.dictionary)
            size += len(chunk.dictionary)
        starts.append(size - len(chunk.dictionary))
    entries = _arrow(pa.chunked_array([*dictionaries, pa.nulls(1, dictionaries[0].type)]), runner)
    table = entries.piece((0, size + 1))

    def as_listed() -> Integers:
        places = entries.rows_of(np.arange(entries.span))
        places[table[-1]] = size
        return places.argsort()

    indices = [chunk.indices for chunk in chunks]
    if len(dictionaries) > 1 or any(part.null_count for part in indices):
        pairs = zip(indices, starts, strict=True)
        indices = [pc.add(part.cast("int64"), start).fill_null(size) for part, start in pairs]
    numbers = _joined(pa.chunked_array(indices), runner)
    if not np.array_equal(table, np.arange(size + 1)):
        numbers = Codes(numbers, size + 1).translated(table, runner)
    order = as_listed if chunks[0].type.ordered else entries.order
    return Codes(numbers, entries.span, sorter=order)
