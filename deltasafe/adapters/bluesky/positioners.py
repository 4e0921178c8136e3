"""Move the knobs, and learn where they really are."""

from __future__ import annotations

import time
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from bluesky import plan_stubs

from deltasafe.adapters.bluesky import fields
from deltasafe.adapters.bluesky.devices import POLL, Devices, Fault
from deltasafe.adapters.bluesky.pauses import Plan
from deltasafe.core.errors import InputError
from deltasafe.core.knob import Knob
from deltasafe.core.problem import Point

NEAR, FAR = 0.001, 0.02  # of a knob's range, beyond what its resolution and tolerance explain


class Axis:
    """A knob, its device, and the field that reads it back. A context variable is not movable."""

    def __init__(self, knob: Knob, device: Any, field: str, *, movable: bool) -> None:
        self.device, self.field, self.movable = device, field, movable
        step, scale = knob.resolution or 0.0, knob.width or abs(knob.low) or 1.0
        self.usual_miss = knob.tolerance + step / 2 + NEAR * scale
        self.far = knob.tolerance + step + FAR * scale
        self._agreed: list[float] = []

    @property
    def confirmed(self) -> bool:
        """Whether the field has followed the knob over some way. One setting is not enough: 0 A gives 0 T."""
        return bool(self._agreed) and max(self._agreed) - min(self._agreed) > 4 * self.far

    def compare(self, sent: float, read: float) -> None:
        if abs(read - sent) <= self.far:
            self._agreed.append(sent)
            if abs(read - sent) > self.usual_miss:
                self.usual_miss = 2 * abs(read - sent)  # so that a knob that misses is not waited for each time
        elif not self.confirmed:
            raise InputError(
                f"{self.device.name} was sent to {sent:.10g}, but its field {self.field!r} reads {read:.10g}. If that "
                "field is not its position, name the one that is with readback. If it lags, raise fresh_within; "
                "if it misses by that much, state a tolerance."
            )


class Positioners:
    def __init__(self, axes: list[Axis], devices: Devices, settle: float, patience: Mapping[str, float]) -> None:
        self.axes, self._devices, self._settle, self._patience = axes, devices, settle, patience

    def read(self, *, trigger: bool) -> Plan[dict[str, float]]:
        """The usable read-backs, by field. One that no positioner gives needs a trigger, and is left out without."""
        wanted = [axis.field for axis in self.axes]
        readings = yield from self._devices.peek(axis.device for axis in self.axes if axis.movable)
        if trigger and (elsewhere := [field for field in wanted if field not in readings]):
            yield from self._devices.peek(self._devices.owners(elsewhere))  # to learn which to trigger
            with suppress(Fault):
                yield from self._devices.trigger(self._devices.owners(elsewhere))
                readings |= yield from self._devices.peek(self._devices.owners(elsewhere))
                self._devices.require(elsewhere)
        return fields.sort_out([field for field in wanted if field in readings], readings)[0]

    def move(self, stop: Point) -> Plan[None]:
        for message in plan_stubs.mv(*(item for axis, value in self._pairs(stop) for item in (axis.device, value))):
            yield from self._devices.pauses.send(message)

    def come_to_rest(self, stop: Point, *, trigger: bool) -> Plan[dict[str, float]]:
        """Wait for read-backs that lag behind the move, and then for the rig to settle. Returns the read-backs."""
        start = time.monotonic()
        while True:
            read, waited = (yield from self.read(trigger=False)), time.monotonic() - start
            if all(
                abs(read.get(axis.field, value) - value) <= axis.usual_miss or waited >= self._patience[axis.field]
                for axis, value in self._pairs(stop)
            ):
                break
            yield from self._devices.sleep(POLL)
        if not (self._settle or (trigger and len(read) < len(self.axes))):
            return read
        yield from self._devices.sleep(self._settle)
        return (yield from self.read(trigger=trigger))

    def compare(self, stop: Point, read: Mapping[str, float]) -> None:
        for axis, value in self._pairs(stop):
            if axis.field in read:
                axis.compare(value, read[axis.field])

    def _pairs(self, stop: Point) -> list[tuple[Axis, float]]:
        return [(axis, value) for axis, value in zip(self.axes, stop, strict=True) if axis.movable]
