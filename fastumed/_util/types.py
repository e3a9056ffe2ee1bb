"""Names for the types that recur."""

from typing import Any, Literal, NamedTuple, Protocol, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Floats: TypeAlias = NDArray[np.float64]
Flags: TypeAlias = NDArray[np.bool_]
Integers: TypeAlias = NDArray[np.int64]
Cells: TypeAlias = NDArray[np.int64]  # rows of (k, below, equal, n)
Packed: TypeAlias = tuple[NDArray[np.uint64], int]  # a word a cell, and the bits in each field
Place: TypeAlias = tuple[slice, ...]  # a block of an array
Streams: TypeAlias = slice | Integers  # some of a fit's, by their numbers
Span: TypeAlias = tuple[int, int]
Axis: TypeAlias = int | str | tuple[int | str, ...] | None
NanPolicy: TypeAlias = Literal["propagate", "omit", "raise"]
Alternative: TypeAlias = Literal["greater", "less", "two-sided"]
Library: TypeAlias = Literal["pandas", "polars", "pyarrow", "numpy"]
Column: TypeAlias = Any  # of any library of tables, or a flat NumPy array
Table: TypeAlias = Any  # of any such library, in memory
Field = TypeVar("Field")  # what holds a number for each stream of a fit


class Levels(NamedTuple):
    """Labels that take a column or more in a table, each in its own library."""

    names: list[Any]
    columns: list[Column]


class _Table(Protocol):
    """Of pandas, polars or xarray, or an Arrow array."""

    def to_numpy(self, *args: Any, **options: Any) -> Any: ...


class _ArrowTable(Protocol):
    """An Arrow table."""

    def to_pandas(self, *args: Any, **options: Any) -> Any: ...


class _Sparse(Protocol):
    """A SciPy sparse array."""

    def toarray(self, *args: Any, **options: Any) -> Any: ...


class _Lazy(Protocol):
    """A Dask array."""

    def compute(self, *args: Any, **options: Any) -> Any: ...


class _Events(Protocol):
    """`EventCounts`."""

    def to_frame(self, *args: Any, **options: Any) -> Any: ...


# Input whose results may come in its own library. Any other gives NumPy arrays.
Container: TypeAlias = _Table | _ArrowTable | _Sparse | _Lazy | _Events
