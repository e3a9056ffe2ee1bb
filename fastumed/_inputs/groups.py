"""Values with keys, as a stream for each key."""

from collections.abc import Callable
from typing import Any

import numpy as np

from fastumed._inputs.base import Input
from fastumed._inputs.exposure import Exposure
from fastumed._inputs.keys import encode_columns
from fastumed._inputs.long import LongTable
from fastumed._inputs.matching import check_paired
from fastumed._inputs.native import order_by_name, take
from fastumed._inputs.tables import is_table
from fastumed._streams.base import Layout
from fastumed._streams.grouped import Codes, group
from fastumed._util.libraries import is_instance, library_of
from fastumed._util.threads import Runner
from fastumed._util.types import Array, Integers

# Lines an exposure up with flat values.
Expose = Callable[[Input], Exposure] | None


class KeyColumns:
    """The keys that an argument `by` gives or names, once they are known to pair with some values.

    `name` is what an error calls those. `names` is empty unless there are several columns.
    """

    def __init__(self, values: Any, by: Any, name: str = "values") -> None:
        self.names: list[Any] = []
        if is_table(by):
            table = LongTable(by)
            if not table.names:
                raise ValueError("by is a table without columns; pass those of the keys")
            self.columns = [table.column(column) for column in table.names]
            self.names = table.names if len(table.names) > 1 else []
        elif isinstance(by, str) and is_instance(values, "pandas", "Series"):
            if by not in values.index.names:
                raise ValueError(f"by is {by!r}, but the index of {name} has no level of that name")
            self.columns = [values.index.get_level_values(by)]
        else:
            self.columns = [by]
        check_paired(**{name: values, "by": self.columns[0]})
        self.name = table.names[0] if is_table(by) else getattr(self.columns[0], "name", None)

    def put_in_order(self, names: list[Any]) -> None:
        """Match several columns with those of a fit, by name."""
        if not (self.names and names):
            return
        if len(self.names) != len(names):
            raise ValueError(f"by has the columns {self.names}, but the fit's keys have {names}")
        self.columns = [self.columns[place] for place in order_by_name(self.names, names)]

    def codes(self, runner: Runner, sort: bool = True) -> Codes:
        return encode_columns(self.columns, runner, sort)

    def native(self, codes: Codes, used: Integers, plain: Array) -> Any:
        """Some keys in their own library, or None if `plain` says all about them.

        For several columns it is a pair of their names and those.
        """
        if self.names:
            rows = codes.rows_of(used)
            return self.names, [take(column, rows) for column in self.columns]
        [column] = self.columns
        if (library := library_of(column)) is None:
            return None
        dtype = column.type if library == "pyarrow" else column.dtype
        extension = library == "pandas" and not isinstance(dtype, np.dtype)
        if plain.dtype.kind in "biuf" and str(dtype).lower() == plain.dtype.name and not extension:
            return None
        return take(column, codes.rows_of(used))


def grouped_layout(
    data: Input,
    codes: Codes,
    nan_policy: str,
    runner: Runner,
    keep_empty: bool = False,
    expose: Expose = None,
) -> tuple[Layout, Integers]:
    """A stream for each key, and the keys' codes."""
    counts = data.counts() if expose is None else expose(data).beside(data.counts())
    layout, used = group(counts, codes, nan_policy, runner, keep_empty)

    def check() -> None:
        # Rows without a key were dropped, and so are not to blame.
        dropped = codes.piece((0, len(codes.numbers))) < 0
        kept = counts.apply(lambda array: np.where(dropped, array.dtype.type(0), array))
        kept.check(nan_policy, data.labels.describe)

    return layout.checked_by(check), used
