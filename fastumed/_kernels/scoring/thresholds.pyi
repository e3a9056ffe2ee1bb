from fastumed._kernels.scoring.distributions import Distributions
from fastumed._util.types import Floats

def find_thresholds(dists: Distributions, level: float, upper: bool) -> Floats: ...
