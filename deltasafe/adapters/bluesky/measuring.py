"""Take one measurement: trigger, wait for fresh values, and save an event."""

from __future__ import annotations

import time
from collections.abc import Mapping

from attrs import frozen

from deltasafe.adapters.bluesky import fields
from deltasafe.adapters.bluesky.devices import POLL, Devices, Fault
from deltasafe.adapters.bluesky.fields import Readings
from deltasafe.adapters.bluesky.freshness import Freshness
from deltasafe.adapters.bluesky.pauses import Plan

# Two updates within one tick of the clock, which is 16 ms on Windows, would have the same timestamp.
TICK = time.get_clock_info("time").resolution


@frozen
class Measurement:
    values: dict[str, float]
    """The numbers that can be used, by field."""
    faults: list[str]
    silent: list[Freshness]
    """The fields that showed no update after a move, and are taken on trust."""


class Meter:
    def __init__(self, devices: Devices, needed: list[str], patience: Mapping[str, float]) -> None:
        self._devices, self._needed = devices, needed
        self._watches = [Freshness(field, seconds) for field, seconds in patience.items()]
        self._pauses_seen = 0

    def measure(self, setting: object, stopover: float) -> Plan[Measurement]:
        if self._pauses_seen != self._devices.pauses.count:  # the rig may have been anywhere meanwhile
            self._pauses_seen = self._devices.pauses.count
            for watch in self._watches:
                watch.forget_silences()
        try:
            while (measurement := (yield from self._attempt(setting, stopover))) is None:
                pass
        except Fault as fault:
            return Measurement({}, [str(fault)], [])
        return measurement

    def _attempt(self, setting: object, stopover: float) -> Plan[Measurement | None]:
        readings = yield from self._peek()
        for watch in self._watches:
            watch.arrive(setting, readings.get(watch.field))
        yield from self._devices.sleep(TICK)
        yield from self._devices.trigger(self._devices.all)
        yield from self._await_updates(stopover)
        readings = yield from self._devices.save_event()
        self._devices.require(self._needed)
        if lacking := [field for field in self._needed if field not in readings]:
            raise Fault(f"The devices gave no {lacking} this time.")
        values, faults = fields.sort_out(self._needed, readings)
        verdicts = {watch: watch.judge(setting, readings[watch.field]) for watch in self._watches}
        if "again" in verdicts.values():
            return None
        for watch, verdict in verdicts.items():
            if verdict == "stale" and values.pop(watch.field, None) is not None:
                faults.append(
                    f"{watch.field} is stale: it did not update within {watch.patience:g} s of the move. If it is "
                    "slow, raise fresh_within; if it reports only changes, use settle and a fresh_within of 0 for it."
                )
        return Measurement(values, faults, [watch for watch, verdict in verdicts.items() if verdict == "silent"])

    def _await_updates(self, stopover: float) -> Plan[None]:
        start, nap = time.monotonic(), 0.0
        while any(watch.awaited(time.monotonic() - start, stopover) for watch in self._watches):
            yield from self._devices.sleep(nap)
            readings, nap = (yield from self._peek()), POLL
            for watch in self._watches:
                watch.see(readings.get(watch.field), time.monotonic() - start)

    def _peek(self) -> Plan[Readings]:
        return self._devices.peek(self._devices.owners([watch.field for watch in self._watches if watch.watched]))
