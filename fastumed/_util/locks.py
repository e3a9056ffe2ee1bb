"""The lock of an object that threads may share."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager


class ProcessLock:
    """Each process has its own, as a forked child must not wait for a thread of its parent."""

    def __init__(self, owner: str) -> None:
        self._owner = owner
        self._by_process: dict[int, tuple[threading.RLock, list[str]]] = {}

    @contextmanager
    def held(self) -> Iterator[None]:
        """A thread that already holds it gets an error, where a plain lock would wait for ever."""
        lock, holders = self._by_process.setdefault(os.getpid(), (threading.RLock(), []))
        with lock:
            if holders:
                raise RuntimeError(
                    f"the {self._owner} is in the middle of another call on this thread, as when a "
                    "signal handler interrupts one; set a flag there, and act once that returns"
                )
            try:
                holders.append(self._owner)
                yield
            finally:
                holders.clear()
