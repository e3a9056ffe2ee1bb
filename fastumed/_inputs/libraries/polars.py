"""The columns and tables of polars."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import polars as pl
import pyarrow as pa

from fastumed._inputs.clock import zone_named
from fastumed._inputs.libraries import holds_numbers
from fastumed._inputs.libraries.arrow import ARROW, Arrow
from fastumed._util.types import Array, Column, Integers, Table

_SIGNED = {pl.Int8, pl.Int16, pl.Int32, pl.Int64}
_COPIED = _SIGNED | {pl.UInt8, pl.UInt16, pl.UInt32, pl.Float32, pl.Float64}
_KINDS: dict[type, str] = {pl.Date: "M", pl.Datetime: "M", pl.Duration: "m"}


def _objects(column: Column) -> Array:
    return np.fromiter(column.to_list(), object, len(column))


def _is_beyond_arrow(column: Column) -> bool:
    return column.dtype == pl.Object or "Int128" in str(column.dtype)


class Polars(Arrow):
    """polars, which exports its columns to Arrow without a copy."""

    name, drop = "polars", "drop({})"

    def plain(self, column: Column) -> Column:
        if not _is_beyond_arrow(column):
            return pa.chunked_array(column)
        with suppress(pl.exceptions.PolarsError):  # as where an integer has 39 digits
            if column.dtype.is_integer():
                return pa.chunked_array(column.cast(pl.Decimal(38, 0)))
        return _objects(column)

    def labels(self, column: Column) -> Array:
        return _objects(column) if _is_beyond_arrow(column) else ARROW.labels(self.plain(column))

    def column(self, plain: Column, name: str = "") -> Column:
        if holds_numbers(plain):
            return pl.Series(name, plain)
        arrow = ARROW.column(plain)
        if (zone := getattr(arrow.type, "tz", None)) and zone[0] in "+-":
            # polars names only offsets of whole hours, and with the other sign.
            hours = -zone_named(zone).utcoffset(None).total_seconds() / 3600  # type: ignore[union-attr]
            zone = "UTC" if hours % 1 else f"Etc/GMT{int(hours):+}"
            arrow = arrow.cast(pa.timestamp(arrow.type.unit, zone))
        return pl.Series(name, arrow)

    def take(self, column: Column, rows: Integers) -> Column:
        return column[rows].alias("")  # gather would run a query, and read the name as a pattern

    def names(self, table: Table) -> list[Any]:
        return table.columns

    def column_at(self, table: Table, place: int) -> Column:
        return table.to_series(place)

    def columns(self, table: Table) -> Sequence[Column]:
        return table.get_columns()

    def kinds(self, table: Table) -> list[str]:
        return [_KINDS.get(type(dtype), "") for dtype in table.dtypes]

    def table(self, columns: Sequence[Column], names: Sequence[Any]) -> Table:
        return pl.DataFrame(dict(zip(names, columns, strict=True)))

    def one_row(self, values: Array, names: Sequence[Any]) -> Table:
        if not len(names) or values.dtype == object:
            return super().one_row(values, names)
        return pl.Series(values).to_frame().transpose(column_names=names)

    def concat(self, parts: Sequence[Any]) -> Any:
        how: Any = "vertical" if isinstance(parts[0], pl.Series) else "vertical_relaxed"
        return pl.concat(parts, how=how, rechunk=False)  # the totals of no rows are integers

    def rows_with(self, table: Table, rows: Integers, added: dict[str, Array]) -> Table:
        return table[rows].hstack([pl.Series(*column) for column in added.items()])

    def copier(self, table: Table) -> Callable[[slice, slice], list[Any]] | None:
        kinds = set(map(type, table.dtypes))
        if not (kinds <= _COPIED or kinds == {pl.UInt64}):  # beside a signed type it needs 128 bits
            return None
        series = table.get_columns() if len(kinds) == 1 else []
        has_nulls = any(column.has_nulls() for column in series)

        def copy(rows: slice, columns: slice) -> list[Any]:
            all_rows = rows.indices(table.height) == (0, table.height, 1)
            if has_nulls and all_rows and series[columns]:  # polars is slow to make NaN of nulls
                return [self.plain(pl.concat(series[columns], rechunk=True))]
            all_columns = columns.indices(table.width) == (0, table.width, 1)
            part = table if all_columns else table[:, columns]
            return [(part if all_rows else part[rows]).to_numpy()]

        return copy


LIBRARY = Polars()
