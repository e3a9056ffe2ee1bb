from typing import final

from fastumed._kernels.scoring.distributions import Distributions
from fastumed._util.types import Floats

@final
class KnownPvalues: ...

def write_pvalues(
    dists: Distributions, values: Floats, alternative: str, tables: KnownPvalues | None
) -> None: ...
