from fastumed._kernels.scoring.laws import Laws
from fastumed._util.types import Floats

class Tables: ...

def write_pvalues(
    laws: Laws, values: Floats, alternative: str, alpha: float, tables: Tables | None
) -> None: ...
