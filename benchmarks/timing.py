import math
import time
from collections.abc import Callable, Sequence


def best_times(calls: Sequence[Callable[[], object]], rounds: int = 3) -> list[float]:
    """The calls take turns, so that a slow spell of the machine hits them alike."""
    best = [math.inf] * len(calls)
    for _ in range(rounds):
        for place, call in enumerate(calls):
            start = time.perf_counter()
            call()
            best[place] = min(best[place], time.perf_counter() - start)
    return best
