"""Values with keys, as a stream for each key."""

from collections.abc import Callable
from typing import Any

import numpy as np

from fastumed._inputs.base import Input
from fastumed._inputs.exposure import Exposure
from fastumed._inputs.keys import as_labels, encode_columns, keys_of
from fastumed._inputs.libraries import library_for
from fastumed._inputs.matching import check_paired, order_by_name
from fastumed._streams.base import Layout
from fastumed._streams.grouped import Codes, group
from fastumed._util.libraries import has_index, library_of, library_of_table
from fastumed._util.masks import split_mask, with_none
from fastumed._util.threads import Runner
from fastumed._util.types import Array, Integers

# Lines an exposure up with flat values.
Expose = Callable[[Input], Exposure] | None


class KeyColumns:
    """The keys that an argument `by` gives or names, once they are known to pair with some values.

    `name` is what an error calls those. `names` is empty unless there are several columns.
    """

    def __init__(self, values: Any, by: Any, exposure: Any = None, name: str = "values") -> None:
        self.columns, names, self._masked = [by], [getattr(by, "name", None)], None
        if library_of_table(by):
            self.columns, names = list(library_for(by).columns(by)), library_for(by).names(by)
            if not names:
                raise ValueError("by is a table without columns; pass those of the keys")
        elif isinstance(by, str) and has_index(values):
            if by not in values.index.names:
                raise ValueError(f"by is {by!r}, but the index of {name} has no level of that name")
            self.columns, names = [values.index.get_level_values(by)], [by]
        self.name, self.names = names[0], names if len(names) > 1 else []
        check_paired(**{name: values, "by": self.columns[0]})
        check_paired(by=self.columns[0], exposure=exposure)
        if not library_of(self.columns[0]):
            keys, self._masked = split_mask(by)
            if keys.ndim != 1:
                raise ValueError(
                    f"by must be flat, not of shape {keys.shape}; pass several key columns as a "
                    "table"
                )
            if keys.dtype.kind in "OT":  # what a mask hides need not sort with the rest
                keys = with_none(keys, False if self._masked is None else self._masked)
            self.columns = [keys]

    def put_in_order(self, names: list[Any]) -> None:
        """Match several columns with those of a fit, by name."""
        if not (self.names and names):
            return
        if len(self.names) != len(names):
            raise ValueError(f"by has the columns {self.names}, but the fit's keys have {names}")
        self.columns = [self.columns[place] for place in order_by_name(self.names, names)]

    def codes(self, runner: Runner, sort: bool = True) -> Codes:
        """Return each row's code. A row whose key is masked is left out."""
        codes = encode_columns(self.columns, runner, sort)
        if self._masked is None:
            return codes
        numbers = np.where(self._masked, -1, codes.piece((0, len(self._masked))))
        return codes._replace(numbers=numbers, low=0, firsts=None)

    def keys(self, codes: Codes, used: Integers) -> tuple[Array, Any]:
        """Return some codes' keys in NumPy, and in their own library if they have one.

        For several columns the second is a pair of their names and those.
        """
        columns = keys_of(self.columns, codes, used)
        native = columns[0] if library_of(columns[0]) else None
        return as_labels(columns), (self.names, columns) if self.names else native


def grouped_layout(
    data: Input,
    codes: Codes,
    nan_policy: str,
    runner: Runner,
    keep_empty: bool = False,
    expose: Expose = None,
) -> tuple[Layout, Integers]:
    """Return a stream for each key, and the keys' codes."""
    counts = data.counts() if expose is None else expose(data).beside(data.counts())
    layout, used = group(counts, codes, nan_policy, runner, keep_empty)

    def check() -> None:
        # Rows whose key is masked were left out, and so are not to blame.
        kept = counts.without(codes.piece((0, len(codes.numbers))) < 0)
        kept.check(nan_policy, data.labels.describe)

    return layout.checked_by(check), used
