"""Move the knobs, and read where they really are.

A read-back does not update at rest, so the rule for fresh values cannot apply to it. It counts if it shows the setting
itself, or has updated since the move began. The plan waits until it is also near the setting.
"""

from __future__ import annotations

import math
import time
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from bluesky import plan_stubs
from bluesky.utils import ancestry

from deltasafe.adapters.bluesky import signals
from deltasafe.adapters.bluesky.devices import POLL, Devices, Fault, Plan, Samples
from deltasafe.adapters.bluesky.signals import Sample
from deltasafe.core.errors import InputError
from deltasafe.core.problem.geometry import Point
from deltasafe.core.problem.knob import Knob

NEAR, FAR = 0.001, 0.02  # shares of a knob's range, beyond what its resolution and tolerance explain


class Axis:
    """A knob that the plan moves, with its device and the field that reads it back."""

    def __init__(self, index: int, knob: Knob, device: Any, field: str) -> None:
        self.index, self.device, self.field = index, device, field
        step = knob.resolution or 0.0
        scale = knob.width or abs(knob.low) or 1.0
        self.near = knob.tolerance + step / 2 + NEAR * scale
        self.far = knob.tolerance + step + FAR * scale
        self.sent: float | None = None
        self.before_move: Sample | None = None
        self._reached: list[float] = []  # the settings at which the read-back agreed

    def is_stale(self, sample: Sample) -> bool:
        if sample.soft or self.before_move is None or sample.value == self.sent:
            return False
        return not sample.is_newer_than(self.before_move)

    def check_follows(self, sent: float, read: float) -> None:
        """Refuse a field that is far from the setting, unless it has already followed the knob over some way.

        Agreeing at one setting is not enough: a magnet's current and its field are both 0 at first.
        """
        if abs(read - sent) <= self.far:
            self._reached.append(sent)
        elif not self._reached or max(self._reached) - min(self._reached) <= 4 * self.far:
            raise InputError(
                f"{self.device.name} was sent to {sent:.10g}, but its field {self.field!r} reads {read:.10g}. If that "
                "field is not its position, name the one that is with readback. If it lags, raise fresh_within; "
                "if it misses by that much, state a tolerance."
            )


class Positioners:
    def __init__(self, axes: list[Axis], devices: Devices, settle: float, fresh_within: Mapping[str, float]) -> None:
        self.axes = axes
        self._devices, self._settle, self._fresh_within = devices, settle, fresh_within
        self._fields = [axis.field for axis in axes]
        self._samples: Samples = {}  # the latest read-backs

    def read(self, *, trigger: bool) -> Plan[dict[str, float]]:
        """The usable read-backs, by field. With `trigger`, a separate device that gives one is triggered first."""
        self._samples = yield from self._devices.peek(self._fields)
        own = [whole for axis in self.axes for whole in ancestry(axis.device)]  # type: ignore[no-untyped-call]
        if trigger and (separate := [device for device in self._devices.owners(self._fields) if device not in own]):
            self._samples = {}
            with suppress(Fault):
                yield from self._devices.trigger(separate)
                self._samples = yield from self._devices.peek(self._fields)
        stale = self.stale_fields(self._samples)
        return signals.usable_values([field for field in self._fields if field not in stale], self._samples)[0]

    def stale_fields(self, samples: Samples) -> list[str]:
        watched = [axis for axis in self.axes if axis.field in samples and self._fresh_within[axis.field] > 0]
        return [axis.field for axis in watched if axis.is_stale(samples[axis.field])]

    def move(self, stop: Point) -> Plan[None]:
        """Send all the knobs at once, and wait until their devices say that they are there."""
        read = yield from self.read(trigger=False)
        for axis in self.axes:
            setting = stop[axis.index]
            # A knob that stays where it is need not update its read-back.
            there_at_first = axis.sent is None and abs(read.get(axis.field, math.inf) - setting) <= axis.near
            if setting != axis.sent and not there_at_first:
                axis.before_move = self._samples.get(axis.field)
            axis.sent = setting
        for message in self.move_messages(stop):
            yield from self._devices.pauses.send(message)
        yield from self._devices.call(signals.finish_callbacks, [axis.device for axis in self.axes])

    def move_messages(self, stop: Point) -> Plan[Any]:
        return plan_stubs.mv(*(item for axis in self.axes for item in (axis.device, stop[axis.index])))

    def come_to_rest(self, stop: Point) -> Plan[dict[str, float]]:
        """Wait for read-backs that lag behind the move, and then for the rig to settle. Returns the read-backs."""

        def lags(axis: Axis) -> bool:
            miss = abs(read.get(axis.field, math.inf) - stop[axis.index])
            return miss > axis.near and time.monotonic() - start < self._fresh_within[axis.field]

        start = time.monotonic()
        read = yield from self.read(trigger=False)
        while any(lags(axis) for axis in self.axes):
            yield from self._devices.sleep(POLL)
            read = yield from self.read(trigger=True)
        if self._settle:
            yield from self._devices.sleep(self._settle)
            read = yield from self.read(trigger=False)
        return read

    def check_follow(self, stop: Point, read: Mapping[str, float]) -> None:
        for axis in self.axes:
            if axis.field in read:
                axis.check_follows(stop[axis.index], read[axis.field])
