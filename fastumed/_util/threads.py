"""Cuts work into blocks, and is the one place that runs threads.

Each loop has a pool of its own, which is shut down before the loop returns, so nothing is
left to break a fork. Work comes in short blocks, between which Ctrl-C is honoured.
"""

import itertools
import math
import sys
import threading
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from fastumed._util.arguments import as_integer
from fastumed._util.cpus import default_workers, usable_cpus
from fastumed._util.types import Place, Span

Item = TypeVar("Item")
Result = TypeVar("Result")

_RUN = 2048  # values that are worth reading together
_MOST_STREAMS = 2**16  # in a block, as each has its distribution and thresholds in memory
_BLOCKS_PER_WORKER = 8  # so that the last block keeps the other threads waiting only briefly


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
            return default_workers()
        return usable_cpus() if self._workers == -1 else self._workers

    def block_size(self, total: int, least: int, most: int) -> int:
        """Return a size of block, up to `most`, that gives the threads equal shares of `total`.

        `least` is the smallest block that repays its overhead: about a millisecond's work. No
        result may depend on the size, so floats must not be summed across such blocks.
        """
        if total <= least or self._nested or self.workers == 1:
            return most
        each = min(total // (least * self.workers), _BLOCKS_PER_WORKER)
        return min(math.ceil(total / (each * self.workers)) if each else least, most)

    def map(
        self, function: Callable[[Item], Result], items: Sequence[Item], small: bool = False
    ) -> list[Result]:
        """Return the results in order, or raise the earliest item's error.

        `small` work takes no threads, and neither does a loop within another loop of this runner.
        """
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
        """Let threads take the items in turn, the caller among them."""
        results: list[Any] = [None] * len(items)
        errors: dict[int, Exception] = {}
        waiting = deque(range(len(items)))  # which needs no lock that Ctrl-C could leave held

        def work() -> None:
            while not errors and not self._interrupted:
                try:
                    index = waiting.popleft()
                except IndexError:
                    return
                if bar is not None:
                    bar.update()
                try:
                    results[index] = function(items[index])
                except Exception as error:
                    errors[index] = error

        if workers == 1:
            work()
        else:
            self._on_threads(work, min(workers, len(items)) - 1)
        if errors:
            try:
                raise errors[min(errors)]
            finally:
                errors.clear()  # breaks a cycle that would hold the input
        return results

    def _on_threads(self, work: Callable[[], None], helpers: int) -> None:
        """Run `work` here and on `helpers` more threads, and return once none is at work.

        A pool loses track of a thread if Ctrl-C comes while it starts or joins that thread. So each
        helper holds a lock while it works, and those locks are what the caller waits for.
        """
        locks = [threading.RLock() for _ in range(helpers)]  # as Ctrl-C can leave one with us

        def work_holding(lock: "threading.RLock") -> None:
            with lock:
                work()

        def wait() -> None:
            for lock in locks:
                with lock:
                    pass

        pool, futures, being_handled = None, [], sys.exception()
        try:
            try:
                from concurrent.futures import ThreadPoolExecutor  # small calls never import it

                pool = ThreadPoolExecutor(helpers, "fastumed")
                for lock in locks:
                    futures.append(pool.submit(work_holding, lock))
            except RuntimeError as error:
                # Ctrl-C while a thread starts can surface as the error of a lock. Otherwise there
                # are no more threads, or Python is exiting, and fewer threads do the work.
                if error.__context__ not in (None, being_handled):
                    raise error.__context__ from None
            work()
            wait()
        except BaseException:
            self._interrupted = True
            wait()
            raise
        finally:
            if pool is not None:
                pool.shutdown(wait=not self._interrupted)
        for future in futures:
            future.result()


def _progress_bar() -> Any:
    try:
        from tqdm.auto import tqdm
    except ImportError as error:
        raise ImportError("progress=True needs tqdm: pip install tqdm") from error
    return tqdm


def cut_up(
    shape: Sequence[int], order: Sequence[int], along: Sequence[int], size: int
) -> list[Place]:
    """Return blocks of about `size` values. `order` has the axes from the outermost in memory."""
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
