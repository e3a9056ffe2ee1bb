"""Cuts work into blocks, and is the one place that runs threads.

Threads are made for each call and joined before it returns, so nothing is left to
break a fork. Work comes in short blocks, between which Ctrl-C is honoured.
"""

import itertools
import math
import os
import threading
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from fastumed._util.arguments import as_integer
from fastumed._util.cpus import usable_cpus
from fastumed._util.types import Place, Span

Item = TypeVar("Item")
Result = TypeVar("Result")

_RUN = 2048  # values that are worth reading together
_MOST_STREAMS = 2**16  # in a block, as each has its law and thresholds in memory


def spans(size: int, step: int) -> list[Span]:
    return [(start, min(start + step, size)) for start in range(0, size, step)]


class _Abandoned(Exception):
    """Ends a nested loop whose call was interrupted."""


class Runner:
    """Maps functions over blocks, for one call of the public API."""

    def __init__(self, workers: int | None = None, progress: bool = False) -> None:
        if workers is not None:
            workers = as_integer("workers", workers)
            if workers < 1 and workers != -1:
                raise ValueError(f"workers must be positive, -1 or None, not {workers}")
        self._workers = workers
        self._bar = _progress_bar() if progress else None
        self._nested = False
        self._interrupted = False

    @property
    def workers(self) -> int:
        if self._workers is None:
            cap = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
            cpus = usable_cpus()
            return min(cpus, int(cap)) if cap.isdecimal() and int(cap) else cpus
        return usable_cpus() if self._workers == -1 else self._workers

    def map(
        self, function: Callable[[Item], Result], items: Sequence[Item], small: bool = False
    ) -> list[Result]:
        """Results in order, or the earliest item's error. `small` work takes no threads."""
        if self._nested or len(items) <= 1:
            results = []
            for item in items:
                if self._interrupted:
                    raise _Abandoned
                results.append(function(item))
            return results
        bar = self._bar(total=len(items), unit="block", desc="fastumed") if self._bar else None
        self._nested = True
        try:
            return self._share(function, items, 1 if small else self.workers, bar)
        finally:
            self._nested = False
            if bar is not None:
                bar.close()

    def _share(
        self, function: Callable[[Item], Result], items: Sequence[Item], workers: int, bar: Any
    ) -> list[Result]:
        """Threads take items in turn, the caller among them. The first item's error is raised."""
        results: list[Any] = [None] * len(items)
        errors: dict[int, Exception] = {}
        waiting = iter(range(len(items)))
        lock = threading.Lock()

        def work() -> None:
            while not errors and not self._interrupted:
                with lock:
                    index = next(waiting, None)
                    if bar is not None and index is not None:
                        bar.update()
                if index is None:
                    return
                try:
                    results[index] = function(items[index])
                except Exception as error:
                    errors[index] = error

        threads = []
        try:
            for _ in range(min(workers, len(items)) - 1):
                thread = threading.Thread(target=work, name="fastumed")
                try:
                    thread.start()
                except RuntimeError:  # the system has no more threads to give
                    break
                threads.append(thread)
            work()
            for thread in threads:
                thread.join()
        except BaseException:
            self._interrupted = True
            for thread in threads:
                thread.join()
            raise
        if errors:
            try:
                raise errors[min(errors)]
            finally:
                errors.clear()  # breaks a cycle that would hold the input
        return results


def _progress_bar() -> Any:
    try:
        from tqdm.auto import tqdm
    except ImportError as error:
        raise ImportError("progress=True needs tqdm: pip install tqdm") from error
    return tqdm


def cut_up(
    shape: Sequence[int], order: Sequence[int], along: Sequence[int], size: int
) -> list[Place]:
    """Blocks of about `size` values. `order` has the axes from the outermost in memory."""
    if 0 < math.prod(shape) <= min(size, _MOST_STREAMS):
        return [tuple(slice(0, extent) for extent in shape)]
    extents = [1] * len(shape)

    def grow(axes: Sequence[int], most: int) -> None:
        for axis in reversed(order):
            if axis in axes:
                others = math.prod(extents) // extents[axis]
                extents[axis] = max(min(shape[axis], most // others), extents[axis])

    grow(order, min(_RUN, size))
    grow(along, size)
    grow(order, min(size, _MOST_STREAMS * math.prod(extents[axis] for axis in along)))
    parts = [[slice(*span) for span in spans(shape[axis], extents[axis])] for axis in order]
    places = sorted(range(len(order)), key=order.__getitem__)
    return [tuple(block[place] for place in places) for block in itertools.product(*parts)]
