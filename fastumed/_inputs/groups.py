"""Values with keys, as a stream for each key."""

from typing import Any

from fastumed._inputs import adapt
from fastumed._inputs.keys import combine_keys, encode_keys
from fastumed._streams.base import Layout
from fastumed._streams.counts import Counts
from fastumed._streams.grouped import Codes, group
from fastumed._util.threads import Runner
from fastumed._util.types import Integers


def grouped_layout(
    values: Any, codes: Codes, nan_policy: str, runner: Runner, keep_empty: bool = False
) -> tuple[Layout, Integers]:
    """A stream for each key, and the keys' codes."""
    data = adapt(values)
    counts = data.counts()
    layout, used = group(counts, codes, nan_policy, runner, keep_empty)

    def check() -> None:
        # Rows without a key were dropped, and so are not to blame.
        dropped = codes.piece((0, len(codes.numbers))) < 0
        mask = None if counts.mask is None else counts.mask & ~dropped
        kept = counts.values.copy()
        kept[dropped] = 0
        Counts(kept, mask, counts.mask_is_missing).check(nan_policy, data.labels.describe)

    return layout.checked_by(check), used


def table_codes(table: Any, keys: list[Any]) -> Codes:
    return combine_keys([encode_keys(table.get_column(key).to_native()) for key in keys])


def key_rows(table: Any, keys: list[Any], rows: Any) -> Any:
    import narwhals as nw

    places = [table.columns.index(key) for key in keys]
    return nw.maybe_reset_index(table[:, places][rows, :] if len(rows) else table[:0, places])


def group_table(
    table: Any, column: str, keys: list[Any], nan_policy: str, runner: Runner
) -> tuple[Layout, Any]:
    """A stream for each key of a narwhals table, and a table of those keys."""
    codes = table_codes(table, keys)
    try:
        layout, used = grouped_layout(
            table.get_column(column).to_native(), codes, nan_policy, runner
        )
    except TypeError as error:
        raise TypeError(f"column {column!r} holds no counts: {error}") from None
    return layout, key_rows(table, keys, codes.rows_of(used))
