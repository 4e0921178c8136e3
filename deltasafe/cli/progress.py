"""Messages on standard error, and a sign of life whenever a command has been silent for a while."""

from __future__ import annotations

import math
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress

_PATIENCE = 3.0  # seconds of silence before the first sign of life
_LONGEST = 300.0  # the signs come ever more rarely, but at least this often
_TICK = 0.25

_activities: list[tuple[str, float]] = []
_silent_since = 0.0


def say(message: str) -> None:
    global _silent_since
    _silent_since = time.monotonic()
    sys.stderr.write(f"{message}\n")
    sys.stderr.flush()


@contextmanager
def doing(activity: str, patience: float = 1) -> Iterator[None]:
    """Name what takes the time. `patience` multiplies the silence that is normal for it."""
    global _silent_since
    _silent_since = time.monotonic()
    _activities.append((activity, patience))
    try:
        yield
    finally:
        _silent_since = time.monotonic()
        _activities.pop()


def quiet() -> AbstractContextManager[None]:
    """For a wait that is meant to be long."""
    return doing("", math.inf)


@contextmanager
def shown(activity: str) -> Iterator[None]:
    """Watch from a thread, so that no slow step anywhere needs to know about progress."""
    over = threading.Event()

    def watch() -> None:
        since, last = _silent_since, 0.0
        while not over.wait(_TICK):
            if since != _silent_since:
                since, last = _silent_since, 0.0
            silence = time.monotonic() - since
            for name, patience in _activities[-1:]:
                if silence >= max(_PATIENCE * patience, min(2 * last, last + _LONGEST)):
                    last = silence
                    with suppress(OSError):
                        sys.stderr.write(f"deltasafe: still {name} ({silence:.0f} s)\n")
                        sys.stderr.flush()

    thread = threading.Thread(target=watch, daemon=True)
    with doing(activity):
        thread.start()
        try:
            yield
        finally:
            over.set()
            thread.join()
