from fastumed._kernels.scoring.laws import Laws
from fastumed._util.types import Floats

def find_thresholds(laws: Laws, level: float, upper: bool) -> Floats: ...
