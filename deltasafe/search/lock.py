"""A lock that threads share and processes do not."""

from __future__ import annotations

import os
import threading


class Lock:
    """Reentrant. A forked child gets a fresh one, because the thread that held the parent's is not there to free it."""

    def __init__(self) -> None:
        self._by_process: dict[int, threading.RLock] = {}

    def __call__(self) -> threading.RLock:
        """Use it as `with lock():`."""
        return self._by_process.setdefault(os.getpid(), threading.RLock())
