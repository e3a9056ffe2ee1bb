"""Which count each entry of a table of frequencies stands for."""

import re
from typing import Any

import numpy as np

from fastumed._inputs.adapters import adapt
from fastumed._inputs.base import Input
from fastumed._inputs.matching import contradicts
from fastumed._util.types import Array

# What value_counts and group-bys call their result.
_TALLY_NAME = re.compile(r"(?i)(.*_)?(counts?|len|size|freq(uency)?|proportion)(_all|_star..)?")


def table_values(table: Input, axis: int, values: Any) -> Array:
    """Return the count that each entry of a table of frequencies stands for."""
    index, length = table.labels.index(axis), table.shape[axis]
    if values is None:
        _refuse_pairs(table, axis)
        if index is not None and not _counts_from_zero(index):
            raise ValueError(
                "the table is labelled with numbers other than 0, 1, 2, ...; pass them as values= "
                "if they are the counts, as in values=table.index.astype(int)"
            )
        return np.arange(length, dtype=np.uint64)
    given = adapt(values)
    counts = given.counts()
    if given.shape != (length,):
        raise ValueError(
            f"values must be flat and of the tables' length, {length}, not of shape {given.shape}"
        )
    counts.check("omit", lambda at: f"values[{at[0]}]")
    whole, codes = counts.coded()[:2]
    if np.any(codes):
        raise ValueError(
            "values must be under 2**64, and none may be missing or masked; drop those entries"
        )
    if contradicts(index, given.labels.index(0)):
        raise ValueError("frequencies and values have different indexes; align them")
    return whole


def _number(label: Any) -> float | None:
    if isinstance(label, tuple) and len(label) == 1:  # as DataFrame.value_counts gives
        label = label[0]
    try:
        return float(getattr(label, "left", label))
    except (TypeError, ValueError):
        return None


def _counts_from_zero(index: Any) -> bool:
    """Tell whether each label that reads as a number is its own position."""
    return all(_number(label) in (None, place) for place, label in enumerate(index))


def _refuse_pairs(table: Input, axis: int) -> None:
    """Refuse a table of two columns, of which one holds values and the other their frequencies."""
    names = table.labels.index(1) if table.shape[1:] == (2,) and axis == 0 else None
    if names is None:
        return
    named = [bool(_TALLY_NAME.fullmatch(str(name))) for name in names]
    if sum(named) != 1 and not table.ends_in_row_counts:
        return
    tallies = named.index(True) if sum(named) == 1 else 1
    column = table.counts().values[:, 1 - tallies]
    if len(np.unique(column)) == len(column):
        raise ValueError(
            f"the table looks like values beside their frequencies; pass table[{names[tallies]!r}] "
            f"with values=table[{names[1 - tallies]!r}]. If both columns do hold frequencies, pass "
            f"values=range({len(column)})."
        )
