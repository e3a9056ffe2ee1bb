from fastumed._kernels.counting.source import Source
from fastumed._util.types import Array, Floats

def write_flags(source: Source, low: Floats, high: Floats, out: Array) -> None: ...
