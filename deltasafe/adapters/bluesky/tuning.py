"""The loop of ask, move, measure and tell, inside one Bluesky run."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from bluesky import plan_stubs
from bluesky.utils import FailedPause, RunEngineControlException

from deltasafe.adapters.bluesky.measuring import Measurement, Meter
from deltasafe.adapters.bluesky.pauses import Interrupted, Plan, msg
from deltasafe.adapters.bluesky.rig import Rig
from deltasafe.core.errors import AssumptionError, DeltaSafeWarning, FinishedError
from deltasafe.core.problem import OBJECTIVE
from deltasafe.search.base import Search, seconds, state_of
from deltasafe.storage.run import Run
from deltasafe.text import alarm


class Tuning:
    def __init__(self, opt: Search[Any, Any], rig: Rig, meter: Meter, fields: Mapping[str, str]) -> None:
        self._opt, self._devices, self._pauses = opt, rig.devices.all, rig.devices.pauses
        self._positioners, self._traveller = rig.positioners, rig.traveller
        self._meter, self._fields, self._naming = meter, fields, state_of(opt).problem.naming
        self._fault = ""
        self._measuring = 0.0  # the seconds that the last measurement took

    def run(self, metadata: Mapping[str, Any]) -> Plan[Any]:
        """Like Bluesky's `run_wrapper`, but a search that failed closes the run as failed without raising."""
        uid = yield msg("open_run", **metadata)
        try:
            yield from self._pauses.watching(self._search() if uid else self._listing())
        except RunEngineControlException as request:
            yield msg("close_run", exit_status=getattr(request, "exit_status", "abort"))
            raise
        except Exception as error:
            yield msg("close_run", exit_status="abort" if isinstance(error, FailedPause) else "fail", reason=str(error))
            raise
        if state_of(self._opt).stop_reason == "failures":
            reason = f"The search ended because its measurements failed. {self._fault}".strip()
            yield msg("close_run", exit_status="fail", reason=reason)
            self._traveller.warn(reason)
        else:
            yield msg("close_run", exit_status="success")
        return uid

    def _listing(self) -> Plan[None]:
        """For `summarize_plan` and the like. Nothing is read, so there is only one step to show."""
        state = state_of(self._opt)
        yield from self._positioners.move(
            state.open_ask.point if state.open_ask else state.draft.point or state.position
        )
        yield from plan_stubs.trigger_and_read(self._devices)

    def _search(self) -> Plan[None]:
        try:
            while not self._opt.done:
                yield msg("checkpoint")
                with suppress(Interrupted):
                    yield from self._step()
            if (state := state_of(self._opt)).stop_reason == "violation":
                verb = "revise" if isinstance(self._opt, Run) else "revised"
                raise alarm.error(state, "The search had already stopped.", verb)
        except AssumptionError as error:
            error.add_note(note := (yield from self._traveller.to_safe_point()))
            with suppress(DeltaSafeWarning):  # where warnings are errors, the alarm is the one to raise
                self._traveller.warn(note)
            raise
        yield from self._traveller.to_recommendation()

    def _step(self) -> Plan[None]:
        try:
            point = yield from self._traveller.to_ask(self._measuring)
        except FinishedError:  # another process has ended the search, or nothing is left to ask for
            return
        start = seconds(None)
        measurement = yield from self._meter.measure(point, self._traveller.stopover)
        self._measuring = seconds(None) - start
        self._positioners.compare(point, measurement.values)
        self._tell(measurement)
        self._traveller.measured()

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
            self._traveller.warn(
                f"{watch.field} did not update within {watch.patience:g} s of a move. Its values are taken as they "
                "are, and may be stale. If it lags, raise fresh_within or settle; if not, set fresh_within to 0 for it."
            )
