"""Frozen sequences that are cheap to extend, so that the cost of a call does not grow with the history.

A sequence shares its storage with the one that it extends. Only the first to extend it may write past its end, and
any other gets a copy, so no sequence ever sees its items change.
"""

from __future__ import annotations

import threading
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any, TypeVar, overload

import numpy as np
from numpy.typing import NDArray

T = TypeVar("T")


class _Room:
    """The free space after a sequence's end. Only one extension may write there, even if threads race for it."""

    def __init__(self) -> None:
        self._taken = threading.Lock()

    def claim(self) -> bool:
        return self._taken.acquire(blocking=False)


class Log(Sequence[T]):
    """Like a tuple."""

    def __init__(self, items: list[T] | None = None) -> None:
        self._items = items or []
        self._size, self._room = len(self._items), _Room()

    def extended(self, new: Sequence[T]) -> Log[T]:
        items = self._items if self._room.claim() else self._items[: self._size]
        items.extend(new)
        return Log(items)

    def __len__(self) -> int:
        return self._size

    def __iter__(self) -> Iterator[T]:
        return islice(self._items, self._size)

    @overload
    def __getitem__(self, place: int) -> T: ...
    @overload
    def __getitem__(self, place: slice) -> tuple[T, ...]: ...
    def __getitem__(self, place: int | slice) -> T | tuple[T, ...]:
        if isinstance(place, slice):
            return tuple(map(self._items.__getitem__, range(self._size)[place]))
        return self._items[range(self._size)[place]]


class Rows:
    """Like a read-only array, which grows along its first axis."""

    def __init__(self, storage: NDArray[Any], size: int = 0) -> None:
        self._storage, self._room = storage, _Room()
        self.array = storage[:size]
        self.array.flags.writeable = False

    def extended(self, new: Sequence[Any]) -> Rows:
        if not new:
            return self
        storage, size, total = self._storage, len(self.array), len(self.array) + len(new)
        if not self._room.claim() or total > len(storage):
            storage = np.empty((2 * total, *storage.shape[1:]), storage.dtype, order="F")
            storage[:size] = self.array
        storage[size:total] = new
        return Rows(storage, total)
