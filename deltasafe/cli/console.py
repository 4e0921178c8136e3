"""What the command writes: exit codes, messages, tables, and a sign of life when it has been silent for a while."""

from __future__ import annotations

import io
import math
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress

BAD_INPUT, DONE, ASSUMPTION, UNPROVEN, INTERRUPTED = 2, 3, 4, 5, 130

_PATIENCE = 3.0  # seconds of silence before the first sign of life
_LONGEST = 300.0  # the signs come ever more rarely, but at least this often
_TICK = 0.25

_activities: list[tuple[str, float]] = []
_silent_since = 0.0


def say(message: str) -> None:
    """Write a message to standard error."""
    global _silent_since
    _silent_since = time.monotonic()
    _log(message)


def _log(message: str) -> None:
    """A log that is full or closed must not keep a reading from being stored, or the rig from retreating."""
    if sys.stderr is not None:
        with suppress(OSError):
            sys.stderr.write(f"{message}\n")
            sys.stderr.flush()


def write_table(text: str) -> None:
    """To standard output. Windows would write to a file in a code page that lacks most letters."""
    out = sys.stdout
    if isinstance(out, io.TextIOWrapper) and not (text.isascii() or out.isatty()):
        # Where the system's encoding is another, only a byte-order mark tells readers that this is UTF-8.
        out.flush()
        out.buffer.write(text.encode("utf-8" if out.encoding.lower() == "utf-8" else "utf-8-sig", "backslashreplace"))
    else:
        out.write(text)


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
    """Give signs of life during this activity. A thread watches, so that no slow step needs to know about it."""
    over = threading.Event()

    def watch() -> None:
        since, last = _silent_since, 0.0
        while not over.wait(_TICK):
            if since != _silent_since:
                since, last = _silent_since, 0.0
            silence = time.monotonic() - since
            for name, patience in _activities[-1:]:  # a slice, since the main thread may empty the list
                if silence >= max(_PATIENCE * patience, min(2 * last, last + _LONGEST)):
                    last = silence
                    _log(f"deltasafe: still {name} ({silence:.0f} s)")

    thread = threading.Thread(target=watch, daemon=True)
    with doing(activity):
        thread.start()
        try:
            yield
        finally:
            over.set()
            thread.join()
