"""The one place that knows the libraries of tables apart. None is imported until it is met."""

import importlib
import importlib.util
from collections.abc import Sequence
from functools import cache
from typing import TYPE_CHECKING, Any, get_args

import numpy as np

from fastumed._util.arguments import check_choice
from fastumed._util.libraries import is_instance, library_of, library_of_table
from fastumed._util.types import Array, Column, Integers, Levels, Library, Table

if TYPE_CHECKING:
    from fastumed._inputs.libraries.arrow import Arrow


@cache
def library_named(name: str) -> "Arrow":
    module = "arrow" if name == "pyarrow" else name
    return importlib.import_module(f"fastumed._inputs.libraries.{module}").LIBRARY


def library_for(x: Any) -> "Arrow":
    """Return the library of a table or a column."""
    return library_named(str(library_of(x) or library_of_table(x)))


def choose_library(asked: str | None, usual: str | None = None) -> str:
    """Return the library that was asked for, or else the first of the usual ones that is installed.

    Arrow is always installed, so that says nothing about the user.
    """
    if asked is None:
        names = "pandas" if usual in (None, "xarray") else usual, "pandas", "polars", "numpy"
        return next(name for name in names if name and importlib.util.find_spec(name))
    check_choice("library", asked, get_args(Library))
    return asked


def holds_numbers(x: object) -> bool:
    """Tell whether something is a bare NumPy array of numbers, which every library takes."""
    return type(x) is np.ndarray and x.dtype.kind in "biuf"


def plain(column: Column) -> Column:
    """Return any column as an Arrow ChunkedArray or a NumPy array."""
    return library_for(column).plain(column) if library_of(column) else np.asanyarray(column)


def as_numpy(column: Column) -> Array:
    """Return any column's keys, as objects where NumPy has no dtype that holds them."""
    return library_for(column).labels(column) if library_of(column) else np.asarray(column)


def take(column: Column, rows: Integers) -> Column:
    """Return some rows of any column, in its own library and type."""
    return library_for(column).take(column, rows) if library_of(column) else column[rows]


def convert(column: Column, library: str) -> Column:
    """Return any column as `library` holds it. NumPy has NaN in place of a masked integer."""
    if library == "numpy":
        is_masked = isinstance(column, np.ma.MaskedArray)
        return column.astype(float).filled(np.nan) if is_masked else as_numpy(column)
    return column if library_of(column) == library else library_named(library).column(plain(column))


def table_of(columns: dict[Any, Column], library: str) -> Table:
    """Return a result as a table of `library`. Its columns may be of any."""
    parts = [c if holds_numbers(c) else convert(c, library) for c in columns.values()]
    if library == "numpy":
        dtypes = [(name, part.dtype) for name, part in zip(columns, parts, strict=True)]
        return np.rec.fromarrays(parts, dtypes)
    return library_named(library).table(parts, list(columns))


def long_table(labels: Sequence[tuple[Any, Any]], columns: dict[str, Any], library: str) -> Table:
    """Return a table that starts with columns of labels.

    Each of `labels` is a name, and an index (None for positions) with places in it. One of
    `columns` may be such a pair too.
    """

    def at(index: Any, places: Integers) -> Column:
        index = index if index is None or holds_numbers(index) else convert(index, library)
        return places if index is None else take(index, places)

    leading: dict[Any, Column] = {}
    for name, (index, places) in labels:
        for heading, level in levels_of(name, index):
            heading = heading if library == "pandas" else str(heading)
            while heading in leading or heading in columns:
                heading = f"{heading}_"
            leading[heading] = at(level, places)
    rest = {name: at(*c) if isinstance(c, tuple) else c for name, c in columns.items()}
    return table_of(leading | rest, library)


def levels_of(name: Any, index: Any) -> list[tuple[Any, Column]]:
    """Return a name and a column for each level of an index whose levels all have names."""
    if isinstance(index, Levels):
        return list(zip(index.names, index.columns, strict=True))
    if is_instance(index, "pandas", "MultiIndex") and None not in index.names:
        return [(name, index.get_level_values(level)) for level, name in enumerate(index.names)]
    return [(name, index)]
