"""The lock of an object that threads may share."""

import os
import threading
from contextlib import AbstractContextManager
from typing import Any


class ProcessLock:
    """Each process has its own, as a forked child must not wait for a thread of its parent."""

    def __init__(self, owner: str) -> None:
        self._owner = owner
        self._by_process: dict[int, Any] = {}

    def held(self) -> AbstractContextManager[Any]:
        """Return the lock for a `with` statement, or raise if this thread already holds it.

        It is the bare lock, as Ctrl-C within a wrapper written in Python could leave it held.
        """
        lock = self._by_process.setdefault(os.getpid(), threading.RLock())
        if lock._is_owned():  # which threading.Condition relies on too
            raise RuntimeError(
                f"the {self._owner} is in the middle of another call on this thread, as when a "
                "signal handler interrupts one; set a flag there, and act once that returns"
            )
        return lock
