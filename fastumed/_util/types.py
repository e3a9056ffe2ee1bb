"""Type aliases."""

from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Floats: TypeAlias = NDArray[np.float64]
Integers: TypeAlias = NDArray[np.int64]
Cells: TypeAlias = NDArray[np.int64]  # rows of (k, below, equal, n)
Packed: TypeAlias = tuple[NDArray[np.uint64], int]  # a word a cell, and the bits in each field
Place: TypeAlias = tuple[slice, ...]  # a block of an array
Streams: TypeAlias = slice | Integers  # some of a fit's, by their numbers
Span: TypeAlias = tuple[int, int]
Axis: TypeAlias = int | str | tuple[int | str, ...] | None
NanPolicy: TypeAlias = Literal["propagate", "omit", "raise"]
Alternative: TypeAlias = Literal["greater", "less", "two-sided"]
