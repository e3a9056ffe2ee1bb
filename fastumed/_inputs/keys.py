"""Group keys of any kind, as integer codes."""

import math
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any

import numpy as np

from fastumed._inputs.columns import as_arrow, column_chunks, decoded
from fastumed._inputs.many_strings import number_many_strings
from fastumed._inputs.matching import as_objects, identities, is_missing
from fastumed._inputs.native import as_numpy, end_to_end
from fastumed._kernels.counting.groups import Numbering
from fastumed._streams.counting_sort import PIECE
from fastumed._streams.counts import join
from fastumed._streams.grouped import Codes
from fastumed._util.libraries import is_instance, library_of
from fastumed._util.masks import split_mask
from fastumed._util.threads import Runner, spans
from fastumed._util.types import Array, Integers, Span

_FEW_CODES = 4096  # a table of so many costs next to nothing, however few the rows


def encode_keys(keys: Any) -> Codes:
    library = library_of(keys)
    if library is not None:
        return {"pandas": _pandas, "polars": _polars, "pyarrow": _arrow}[library](keys)
    array, missing = split_mask(keys)
    if array.ndim != 1:
        raise ValueError(
            f"by must be flat, not of shape {array.shape}; pass several key columns as a table"
        )
    return _numpy(array, missing)


def encode_columns(columns: Sequence[Any], runner: Runner, sort: bool = True) -> Codes:
    """Codes for one key column or several, whose keys are then tuples.

    With `sort`, they are ordered by the first column and then by the next.
    """
    if len(columns) == 1:
        return encode_keys(columns[0])
    parts = runner.map(encode_keys, columns, small=len(columns[0]) < PIECE)
    combined = _combined(parts, runner, sort)

    def label(used: Integers) -> Array:
        rows = combined.rows_of(used)
        levels = [part.label(part.numbers[rows].astype(np.int64) - part.low) for part in parts]
        return np.fromiter(zip(*map(as_objects, levels), strict=True), object, len(used))

    return combined._replace(label=label)


def places_among(known: Sequence[Any], columns: Sequence[Any]) -> Integers | None:
    """Each row's place among the rows of some known key columns, or -1.

    It is None unless the columns are of the same types, so that their library can join them.
    """
    joined = [end_to_end(*pair) for pair in zip(known, columns, strict=True)]
    if any(column is None for column in joined):
        return None
    codes, size = encode_columns(joined, Runner(1), sort=False), len(known[0])
    return codes.lookup(codes.piece((0, size))).take(codes.piece((size, len(codes.numbers))))


def _combined(parts: Sequence[Codes], runner: Runner, sort: bool) -> Codes:
    """The parts are the digits of one number, which is hashed if most numbers are not in use."""
    span, size = math.prod(part.span for part in parts), len(parts[0].numbers)
    if span * len(parts) >= 2**63:
        if len(parts) == 2:
            raise ValueError("the key columns in by have too many combinations; join them into one")
        return _combined([_combined(parts[:2], runner, sort), *parts[2:]], runner, sort)
    worths = []
    for place, part in enumerate(parts):
        digits = part.ranks() if sort else np.arange(part.span + 1)
        worths.append(digits * math.prod(later.span for later in parts[place + 1 :]))
        worths[-1][-1] = -span - 1  # so that any missing part leaves the sum negative
    numbers: Array = np.empty(size, np.int32 if span < 2**31 else np.int64)

    def add_up(rows: Span) -> None:
        total = worths[0].take(parts[0].piece(rows))
        for worth, part in zip(worths[1:], parts[1:], strict=True):
            total += worth.take(part.piece(rows))
        np.maximum(total, -1, out=numbers[slice(*rows)], casting="unsafe")

    runner.map(add_up, spans(size, PIECE))
    if span <= max(size, _FEW_CODES):
        return Codes(numbers, span, np.asarray)
    return _hashed(numbers, np.int64, _either(None, numbers < 0))


def _either(first: Array | None, second: Array) -> Array | None:
    both = second if first is None else first | second
    return both if both.any() else None


def _numpy(keys: Array, missing: Array | None) -> Codes:
    """Small integers are their own codes, and other keys of a fixed width are hashed."""
    keys = keys.astype(keys.dtype.newbyteorder("="), copy=False) if keys.dtype.kind != "T" else keys
    dtype, kind = keys.dtype, keys.dtype.kind
    if kind in "mM":
        codes = _integers(keys.view(np.int64), _either(missing, np.isnat(keys)))
        return codes._replace(label=lambda used: codes.label(used).view(dtype))
    if kind in "biu":
        return _integers(keys, missing)
    if kind == "f" and dtype.itemsize <= 8:
        # Adding 0 makes -0.0 the same key as 0.0.
        return _hashed(keys, np.float64, _either(missing, np.isnan(keys)), lambda piece: piece + 0)
    if kind in "US":
        width = max(-(-dtype.itemsize // 8), 1) * 8
        return _hashed(keys, f"{kind}{width // 4 if kind == 'U' else width}", missing)
    if kind in "OT":
        return _objects(keys, missing)
    raise _not_keys(dtype)


def _not_keys(dtype: Any) -> TypeError:
    return TypeError(
        f"keys must be integers, strings, dates or categoricals, not {dtype}; convert by"
    )


def _integers(keys: Array, missing: Array | None) -> Codes:
    present = keys if missing is None else keys[~missing]
    low, high = (int(present.min()), int(present.max())) if present.size else (0, -1)
    if high - low > max(len(keys), _FEW_CODES):
        return _hashed(keys, np.uint64 if keys.dtype.kind == "u" else np.int64, missing)

    def label(used: Integers) -> Array:
        return (used.astype(np.uint64) + np.uint64(low % 2**64)).astype(keys.dtype)

    return Codes(keys, high - low + 1, label, None, missing, low)


def _number(
    keys: Array, padded: Any, prepare: Callable[[Array], Array] = np.asarray
) -> tuple[Integers, Array]:
    """Each key's number, and the distinct keys. `padded` is a dtype of whole words."""
    width = np.dtype(padded).itemsize // 8
    numbering = Numbering(width)
    numbers = np.empty(len(keys), np.int64)
    for start, stop in spans(len(keys), PIECE):
        piece = np.ascontiguousarray(prepare(keys[start:stop]), padded)
        numbering.number(piece.view(np.uint64).reshape(-1, width), numbers[start:stop])
    return numbers, numbering.distinct().reshape(-1).view(padded)


def _hashed(
    keys: Array, padded: Any, missing: Array | None, prepare: Callable[[Array], Array] = np.asarray
) -> Codes:
    numbers, distinct = _number(keys, padded, prepare)
    distinct = distinct.astype(keys.dtype)
    return Codes(numbers, len(distinct), distinct.__getitem__, partial(_sorted, distinct), missing)


def _sorted(distinct: Any) -> Integers:
    try:
        return np.asarray(distinct.argsort(), np.int64)
    except TypeError as error:
        raise TypeError(
            f"the keys must be of one kind, so that they sort: {error}. Convert by to one type."
        ) from None


def _objects(keys: Array, missing: Array | None) -> Codes:
    items = identities(keys if missing is None else np.where(missing, np.nan, keys.astype(object)))
    rows = dict(zip(items, range(len(items)), strict=True))
    present = [key for key in rows if not is_missing(key)]
    places = {key: place for place, key in enumerate(present)}
    numbers = np.fromiter((places.get(key, -1) for key in items), np.int64, len(items))
    distinct = keys[[rows[key] for key in present]].astype(object)
    sorter = partial(_sorted, np.fromiter(present, object, len(present)))
    return Codes(numbers, len(distinct), distinct.__getitem__, sorter)


def _nullable_integers(keys: Any) -> Codes:
    values, missing = join(column_chunks(keys))[:2]
    return _integers(values, missing)


def _pandas(keys: Any) -> Codes:
    """It uses the codes that a column already has, or else those of what backs it."""
    from pandas.api.types import infer_dtype

    if isinstance(keys.dtype, np.dtype) and keys.dtype.kind != "O":
        return _numpy(keys.to_numpy(), None)
    if (arrow := as_arrow(keys)) is not None:
        return _arrow(arrow)
    if keys.dtype.kind in "iu":
        return _nullable_integers(keys)
    if hasattr(keys.dtype, "categories"):
        categories = keys.dtype.categories
        numbers = getattr(keys, "array", keys).codes
        return Codes(numbers, len(categories), lambda used: np.asarray(categories[used]))
    if getattr(keys.dtype, "storage", None) == "pyarrow" and keys.dtype.type is str:
        return _arrow(getattr(keys, "array", keys).__arrow_array__())
    if keys.dtype == object and infer_dtype(keys) != "string" and not hasattr(keys, "levels"):
        return _objects(np.asarray(keys), None)
    numbers, distinct = keys.factorize()
    sorter = partial(_sorted, distinct)
    return Codes(numbers, len(distinct), lambda used: np.asarray(distinct[used]), sorter)


def _polars(keys: Any) -> Codes:
    """Text is numbered by polars' hash of it, which is then checked against the keys."""
    import polars as pl

    if keys.dtype.is_integer() and not str(keys.dtype).endswith("128"):
        return _nullable_integers(keys)
    if keys.dtype.is_float():
        keys = keys.fill_nan(None)
    if keys.dtype.is_temporal() or keys.dtype in (pl.Categorical, pl.Enum):
        codes = _nullable_integers(keys.to_physical())
        numbers, span = codes.piece((0, len(keys))), codes.span
    else:
        numbers, hashes = _number(keys.hash().to_numpy(), np.uint64)
        span = len(hashes)
    missing = keys.is_null().to_numpy() if keys.null_count() else None
    rows = np.zeros(span + 1, np.int64)
    rows[numbers] = np.arange(len(keys))
    distinct = keys.gather(rows[:span])
    if span and not _agree(distinct.gather(np.maximum(numbers, 0)), keys):
        # Two keys share a hash. Ranking is slower, but exact.
        numbers = keys.rank("dense").fill_null(1).to_numpy().astype(np.int64) - 1
        distinct = keys.drop_nulls().unique().sort()
    return Codes(
        numbers,
        len(distinct),
        lambda used: as_numpy(distinct.gather(used)),
        lambda: distinct.arg_sort().to_numpy().astype(np.int64),
        missing,
    )


def _agree(found: Any, keys: Any) -> bool:
    return bool((found.eq_missing(keys) | keys.is_null()).all())


def _arrow(keys: Any) -> Codes:
    """By Arrow's dictionary encoding, unless the keys are numbers or very many."""
    import pyarrow as pa
    import pyarrow.compute as pc

    keys = decoded(keys)
    if pa.types.is_nested(keys.type):
        raise _not_keys(keys.type)
    if pa.types.is_integer(keys.type) or pa.types.is_null(keys.type):
        return _nullable_integers(keys)
    if pa.types.is_floating(keys.type):
        return _numpy(np.asarray(keys), None)
    if numbered := number_many_strings(keys):
        numbers, span = numbered.numbers, numbered.span
        distinct = cache(lambda: keys.take(numbered.rows_of(np.arange(span))))
    else:
        encoded = keys.dictionary_encode()
        if is_instance(encoded, "pyarrow", "ChunkedArray"):
            # Older versions cannot combine no chunks.
            is_empty = not len(keys)
            encoded = (
                pa.array([], keys.type).dictionary_encode()
                if is_empty
                else encoded.combine_chunks()
            )
        indices, span = encoded.indices, len(encoded.dictionary)
        distinct = cache(lambda: encoded.dictionary)
        numbers = (indices.fill_null(-1) if indices.null_count else indices).to_numpy()
    return Codes(
        numbers,
        span,
        lambda used: as_numpy(distinct().take(used)),
        lambda: pc.sort_indices(distinct()).to_numpy().astype(np.int64),
    )
