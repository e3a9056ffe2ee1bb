from fastumed._kernels.counting.source import Source
from fastumed._util.types import Array, Integers

def scan_indices(indptr: Integers, indices: Array, width: int) -> tuple[bool, bool]: ...
def count_in_lines(
    lines: Source, start: int, stop: int, nonzero: Integers, missing: Integers
) -> None: ...
def count_across_lines(
    data: Source, indices: Array, start: int, stop: int, nonzero: Integers, missing: Integers
) -> None: ...
