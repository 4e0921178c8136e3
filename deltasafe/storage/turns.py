"""How the threads of one process take turns at a file, and what a fork does to that.

Closing any descriptor of a file drops all of the process's POSIX locks on it, so only one thread at a time may
have it open. SQLite also notes its locks in memory, which a fork copies, so a fork waits for a gap between turns.
"""

from __future__ import annotations

import os
import threading
import time
from contextlib import ExitStack
from pathlib import Path
from weakref import WeakValueDictionary

Identity = tuple[int, int]
_FORK_WAIT = 2.0  # seconds, so that one long call cannot hang a fork

_registry = threading.RLock()
_turns: WeakValueDictionary[Identity, threading.RLock] = WeakValueDictionary()
_held_for_fork = ExitStack()
_busy_at_fork: set[Identity] = set()
_stranded: set[Identity] = set()


def identity(path: Path) -> Identity:
    """The same for every name of one file, and different for a copy."""
    found = path.stat()
    return found.st_dev, found.st_ino


def turn(file: Identity) -> threading.RLock:
    """The lock to hold while the file is open."""
    with _registry:
        return _turns.setdefault(file, threading.RLock())


def stranded(file: Identity | None) -> bool:
    """Whether this process was forked amid a transaction on the file. Undoing that here would undo the parent's."""
    return file in _stranded


def _before_fork() -> None:
    _held_for_fork.enter_context(_registry)
    _busy_at_fork.clear()
    deadline = time.monotonic() + _FORK_WAIT
    for file, lock in list(_turns.items()):
        if lock.acquire(timeout=max(deadline - time.monotonic(), 0)):
            _held_for_fork.callback(lock.release)
        else:
            _busy_at_fork.add(file)


def _after_fork_in_parent() -> None:
    _held_for_fork.pop_all().close()


def _after_fork_in_child() -> None:
    global _registry, _turns
    _held_for_fork.pop_all()
    _registry, _turns = threading.RLock(), WeakValueDictionary()
    _stranded.update(_busy_at_fork)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_fork, after_in_parent=_after_fork_in_parent, after_in_child=_after_fork_in_child)
