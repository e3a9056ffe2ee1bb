from typing import final

from fastumed._kernels.scoring.laws import Laws
from fastumed._util.types import Floats

@final
class KnownPvalues: ...

def write_pvalues(
    laws: Laws, values: Floats, alternative: str, tables: KnownPvalues | None
) -> None: ...
