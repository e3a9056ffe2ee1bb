from fastumed._kernels.counting.tally import Tally
from fastumed._util.types import Cells, Floats

PERFORMANCE_COLUMNS: tuple[int, int]

def rates(name: str, constant: float, tally: Tally, cells: Cells) -> Floats: ...
def performance(name: str, constant: float, rate: Floats) -> Floats: ...
