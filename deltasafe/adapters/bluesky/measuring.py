"""Take a measurement whose values belong to the setting that the rig has now.

The rule: once the rig is at rest, each field is read, the devices are triggered, and the field must then get a new
timestamp or value within `fresh_within`. If it does not, it is stale, and the measurement has failed.

The one exception is a soft signal, which may simply be a constant. Its value is taken after the wait, unless it has
been seen to update at another setting, for then it has frozen.
"""

from __future__ import annotations

import time
from collections.abc import Collection, Mapping, Sequence

from attrs import Factory, frozen

from deltasafe.adapters.bluesky import signals
from deltasafe.adapters.bluesky.devices import POLL, Devices, Fault, Plan, Samples
from deltasafe.adapters.bluesky.positioners import Positioners
from deltasafe.core import checks
from deltasafe.core.problem.geometry import Point

# Two updates within one tick of the clock, which is 16 ms on Windows, would have the same timestamp.
TICK = time.get_clock_info("time").resolution
LAG_JITTER = 0.05  # seconds by which a field's lag may vary


@frozen
class Measurement:
    values: dict[str, float]
    """The numbers that can be used, by field."""
    faults: list[str]
    warnings: Sequence[str] = ()
    changing: Mapping[str, float] = Factory(dict)
    """The fresh numbers that cannot be used only because they had not settled."""


class Meter:
    def __init__(
        self,
        devices: Devices,
        positioners: Positioners,
        fresh_within: Mapping[str, float],
        measured: Collection[str],
        context: Collection[str],
    ) -> None:
        """`measured` are the fields of the objective and the limits, and `context` those of context variables."""
        self._devices, self._positioners = devices, positioners
        self._fresh_within, self._context = fresh_within, context
        self._watched = {field for field in [*measured, *context] if fresh_within[field] > 0}
        self._updated_at: dict[str, Point] = {}  # the setting at which each field was last seen to update
        self._last_setting: Point | None = None

    def measure(self, setting: Point, route_seconds: float) -> Plan[Measurement]:
        """Save one event. `route_seconds` is the time from the first stop of the route here to its last."""
        before: Samples = {}
        try:
            # A device may refuse to be read before its first trigger. Then one event is the baseline for a second.
            for _ in range(2):
                before |= yield from self._baseline(self._watched)
                yield from self._devices.trigger(self._devices.all)
                updated = yield from self._await_updates(before, route_seconds)
                samples = yield from self._devices.save_event()
                awaited = self._awaited(self._watched, samples)
                if awaited.keys() <= before.keys():
                    break
                before = awaited
        except Fault as fault:
            return Measurement({}, [str(fault)])

        stale, warnings = self._positioners.stale_fields(samples), []
        for field, sample in awaited.items():
            if field in updated or sample.is_newer_than(before[field]):
                self._updated_at[field] = setting
            elif not sample.soft or self._updated_at.get(field, setting) != setting:
                stale.append(field)
            elif self._last_setting not in (None, setting):
                warnings.append(
                    f"{field} did not update within {self._fresh_within[field]:g} s of a move. It is a soft signal, so "
                    "its values are taken as they are. If it lags, raise fresh_within; if not, set that to 0 for it."
                )
        self._last_setting = setting
        fresh = {field: sample for field, sample in samples.items() if field not in stale}
        changing, _ = checks.sort_out({field: s.value for field, s in fresh.items() if s.fault == signals.CHANGING})
        return Measurement(*self._sort_out(self._devices.fields, samples, stale), warnings, changing)

    def read_context(self) -> Plan[Measurement]:
        """Read the context variables by the same rule, but with no event."""
        try:
            before = yield from self._baseline(self._context)
            yield from self._devices.trigger(self._devices.owners(self._context))
        except Fault as fault:
            return Measurement({}, [str(fault)])
        updated = yield from self._await_updates(before, 0)
        samples = yield from self._devices.peek(self._context)
        stale = self._awaited(self._context, samples).keys() - updated
        return Measurement(*self._sort_out(self._context, samples, stale))

    def _sort_out(
        self, fields: Collection[str], samples: Samples, stale: Collection[str]
    ) -> tuple[dict[str, float], list[str]]:
        values, faults = signals.usable_values(fields, samples)
        for field in stale:
            if values.pop(field, None) is not None:
                faults.append(
                    f"{field} is stale: it did not update within {self._fresh_within[field]:g} s. If it is slow, raise "
                    "fresh_within. If it reports only changes, set that to 0 for it, and cover its delay with settle."
                )
        return values, faults

    def _baseline(self, fields: Collection[str]) -> Plan[Samples]:
        samples = yield from self._devices.peek(fields, raise_timeouts=True)
        yield from self._devices.sleep(TICK)
        return self._awaited(fields, samples)

    def _awaited(self, fields: Collection[str], samples: Samples) -> Samples:
        """The samples of those fields that must update. No move changes a context variable, so a soft one need not."""
        return {
            field: sample
            for field, sample in samples.items()
            if field in fields and field in self._watched and not (sample.soft and field in self._context)
        }

    def _await_updates(self, before: Samples, route_seconds: float) -> Plan[set[str]]:
        """Wait until each field has updated or run out of time. Returns those that have updated."""
        start, waiting, updated = time.monotonic(), set(before), set[str]()
        while waiting:
            waited = time.monotonic() - start
            now = yield from self._devices.peek(waiting)
            updated |= {field for field in waiting & now.keys() if now[field].is_newer_than(before[field])}
            waiting = {field for field in waiting - updated if waited < self._fresh_within[field]}
            if waiting:
                yield from self._devices.sleep(POLL)
        if updated and route_seconds:
            # A field that lags may just have reported the route's first stop. The last follows that much later.
            time_left = start + max(self._fresh_within[field] for field in updated) - time.monotonic()
            yield from self._devices.sleep(max(0, min(route_seconds + LAG_JITTER, time_left)))
        return updated
