"""Decide, for one field, whether its value belongs to the setting that the rig has now.

A timestamp is compared only with the same field's earlier ones, so the device's clock may be off by any amount.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

Reading = Mapping[str, Any]
MARGIN = 0.05  # seconds by which a lag may vary
STREAK = 3  # measurements in a row, so that a periodic update between two reads is not mistaken for it


def _restamped(old: Reading | None, new: Reading | None) -> bool:
    return old is not None and new is not None and old.get("timestamp") != new.get("timestamp")


def _differs(old: Reading | None, new: Reading | None) -> bool:
    # By repr, because a value may be NaN or an array.
    return old is None or new is None or _restamped(old, new) or repr(old["value"]) != repr(new["value"])


class Freshness:
    """A field is fresh once it has changed with the rig at rest. What a silence means depends on its past."""

    def __init__(self, field: str, patience: float) -> None:
        self.field, self.patience = field, patience
        self._updates = False  # it has had a new timestamp with the rig at rest
        self._lags = False  # it has not been fresh straight after a trigger, or has updated without one
        self._fresh_after = math.inf
        self._streak = 0  # for how many measurements each read has given a new value
        self._setting: object = None
        self._accepted: Reading | None = None
        # The last wait in vain, after a move and after none: had the field changed on the way?
        self._silences: dict[bool, bool] = {}
        self._on_arrival: Reading | None = None
        self._latest: Reading | None = None
        self._moved = self._changed_on_the_way = False

    @property
    def watched(self) -> bool:
        """False for a device that measures whenever it is read, as extra reads would only slow it down."""
        return self.patience > 0 and self._streak < STREAK

    def arrive(self, setting: object, reading: Reading | None) -> None:
        """The rig has come to rest, and the field reads this before any trigger."""
        self._on_arrival = self._latest = reading or self._accepted
        # The first setting counts as no move: the rig may have been there, and then a silence teaches nothing.
        self._moved = self._accepted is not None and setting != self._setting
        self._changed_on_the_way = _restamped(self._accepted, reading)
        self._lags |= self._changed_on_the_way
        self._fresh_after = math.inf

    def see(self, reading: Reading | None, waited: float) -> None:
        self._latest = reading or self._latest
        if _differs(self._on_arrival, self._latest):
            self._fresh_after = min(self._fresh_after, waited)
        else:
            self._lags = True

    def awaited(self, waited: float, stopover: float) -> bool:
        """`stopover` is the time from the route's first stop to its last. A late update may belong to any of them."""
        if not self.watched or waited >= self.patience:
            return False
        if _differs(self._on_arrival, self._latest):
            return self._lags and stopover > 0 and waited < self._fresh_after + stopover + MARGIN
        return (self._updates and self._moved) or self._silences.get(self._moved) != self._changed_on_the_way

    def forget_silences(self) -> None:
        self._silences.clear()

    def judge(self, setting: object, reading: Reading) -> str:
        """One of "fresh"; "silent", which is taken on trust; "stale"; or "again", if it should have been watched."""
        if not self.patience:
            return "fresh"
        verdict = "fresh"
        if _differs(self._on_arrival, reading):
            self._updates |= self.watched and _restamped(self._on_arrival, reading)
            self._streak = self._streak + 1 if self._latest and _differs(self._latest, reading) else 0
        elif not self.watched:
            self._streak = 0
            return "again"
        elif self._updates and self._moved and not self._changed_on_the_way:
            return "stale"
        else:
            self._streak = 0
            self._silences[self._moved] = self._changed_on_the_way
            verdict = "silent" if self._moved else "fresh"
        self._setting, self._accepted = setting, reading
        return verdict
