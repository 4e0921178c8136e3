"""The loop of ask, move, measure and tell, inside one Bluesky run."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from bluesky.utils import FailedPause, RunEngineControlException

from deltasafe.adapters.bluesky.devices import Devices
from deltasafe.adapters.bluesky.measuring import Measurement, Meter
from deltasafe.adapters.bluesky.pauses import Interrupted, Plan, msg
from deltasafe.adapters.bluesky.positioners import Positioners
from deltasafe.core.errors import AssumptionError, DeltaSafeWarning
from deltasafe.core.problem import OBJECTIVE, Point, Setting
from deltasafe.search.base import Search, state_of
from deltasafe.text import alarm


class Tuning:
    def __init__(
        self, opt: Search[Any, Any], devices: Devices, positioners: Positioners, meter: Meter, fields: Mapping[str, str]
    ) -> None:
        self._opt, self._pauses, self._positioners = opt, devices.pauses, positioners
        self._meter, self._fields, self._naming = meter, fields, state_of(opt).problem.naming
        self._warned: set[str] = set()
        self._fault = ""
        self._arrived: tuple[Point, dict[str, float]] | None = None

    def run(self, metadata: Mapping[str, Any]) -> Plan[Any]:
        """Like Bluesky's `run_wrapper`, but a search that failed closes the run as failed without raising."""
        uid = yield msg("open_run", **metadata)
        try:
            yield from self._pauses.watching(self._search(listing=uid is None))
        except RunEngineControlException as request:
            yield msg("close_run", exit_status=getattr(request, "exit_status", "abort"))
            raise
        except Exception as error:
            yield msg("close_run", exit_status="abort" if isinstance(error, FailedPause) else "fail", reason=str(error))
            raise
        if state_of(self._opt).stop_reason == "failures":
            reason = f"The search ended because its measurements failed. {self._fault}".strip()
            yield msg("close_run", exit_status="fail", reason=reason)
            self._warn(reason)
        else:
            yield msg("close_run", exit_status="success")
        return uid

    def _search(self, *, listing: bool) -> Plan[None]:
        try:
            while not self._opt.done:
                yield msg("checkpoint")
                if listing:  # as by `summarize_plan`: nothing is read, so there is only one step to show
                    yield from self._positioners.move(self._naming.point("x", self._opt.ask()))
                    return
                with suppress(Interrupted):
                    yield from self._step()
            if (state := state_of(self._opt)).stop_reason == "violation":
                raise alarm.error(state, "The search had already stopped.")
        except AssumptionError as error:
            yield from self._leave_at(error.fallback)
            raise
        x = self._opt.result().x
        yield from self._leave_at(self._naming.setting(state.problem.safe_points[0]) if x is None else x)

    def _step(self) -> Plan[None]:
        if self._pauses.happened:
            self._meter.forget_silences()
        self._pauses.clear()
        point = self._naming.point("x", self._opt.ask())
        yield from self._move(point)
        yield from self._pauses.send(msg("checkpoint"))
        measurement = yield from self._meter.measure(point)
        self._arrived = None
        self._positioners.compare(point, measurement.values)
        self._tell(measurement)

    def _move(self, point: Point) -> Plan[None]:
        if self._arrived != (point, (yield from self._positioners.read(trigger=False))):
            yield from self._positioners.move(point)
        yield from self._positioners.come_to_rest(point)
        self._arrived = point, (yield from self._positioners.read(trigger=False))

    def _leave_at(self, x: Setting | None) -> Plan[None]:
        while x is not None:
            self._pauses.clear()
            with suppress(Interrupted):
                return (yield from self._move(self._naming.point("x", x)))

    def _tell(self, measurement: Measurement) -> None:
        values, axes = measurement.values, self._positioners.axes
        self._fault = " ".join(measurement.faults)
        if any(axis.field not in values for axis in axes):
            self._opt.tell_failed(self._fault)  # values from an unknown place prove nothing
            return
        x = self._naming.setting(values[axis.field] for axis in axes)
        got = {name: values[field] for name, field in self._fields.items() if field in values}
        y = got.pop(OBJECTIVE, None)
        if self._fault or y is None:
            self._opt.tell_failed(self._fault, x=x, y=y, signals=got)
        else:
            self._opt.tell(x, y, got)
        for watch in measurement.silent:
            self._warn(
                f"{watch.field} did not update within {watch.patience:g} s of a move. Its values are taken as they "
                "are, and may be stale. If it lags, raise fresh_within or settle; if not, set fresh_within to 0 for it."
            )

    def _warn(self, text: str) -> None:
        if text not in self._warned:
            self._warned.add(text)
            warnings.warn(text, DeltaSafeWarning, stacklevel=2)
