from collections.abc import Callable
from typing import Any

from dask import delayed

_FAN_IN = 4


def merge_in_tree(merge: Callable[[list[Any]], Any], parts: list[Any]) -> Any:
    """One delayed value from many, a few at a time."""
    while len(parts) > 1:
        starts = range(0, len(parts), _FAN_IN)
        parts = [delayed(merge)(parts[start : start + _FAN_IN]) for start in starts]
    return parts[0]
