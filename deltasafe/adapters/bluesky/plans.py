"""The two public plans, and the loop of ask, move, measure and tell."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

from bluesky import plan_stubs, preprocessors
from bluesky.utils import FailedPause, RunEngineControlException

from deltasafe.adapters.bluesky.arguments import FRESH_WITHIN, Rig, checked_rig, field_name
from deltasafe.adapters.bluesky.devices import Interrupted, Plan, is_rewindable, msg
from deltasafe.adapters.bluesky.measuring import Measurement
from deltasafe.adapters.bluesky.travelling import Traveller
from deltasafe.core import checks
from deltasafe.core.errors import AssumptionError, DeltaSafeWarning, FinishedError
from deltasafe.core.machine import steps
from deltasafe.core.problem.definition import OBJECTIVE
from deltasafe.core.problem.geometry import Point
from deltasafe.search.base import Search, seconds, state_of
from deltasafe.storage.run import Run
from deltasafe.text import alarm

# Bluesky's wrappers carry no annotations.
_wrappers: Any = preprocessors


def safe_tune(
    opt: Search[Any, Any],
    detectors: Sequence[Any],
    positioner: Any,
    *,
    objective: str,
    signals: Mapping[str, str] | None = None,
    readback: str | Mapping[str, str] | None = None,
    fixed: Mapping[str, Any] | None = None,
    settle: float = 0,
    fresh_within: float | Mapping[str, float] = FRESH_WITHIN,
    md: Mapping[str, Any] | None = None,
) -> Plan[Any]:
    """Move, measure and tell until the search is done; then move to the recommended setting.

    Each move follows the route from where the rig is. After an AssumptionError the plan retreats the way that it came,
    and raises. A failed trigger, or a value that is stale or unusable, is a failed measurement. A failed move or an
    abort ends the plan, with the ask still open and no further move. It also works inside `stub_wrapper`.

    Values come from the server, not from a monitor's cache. A constant soft signal is taken after `fresh_within`, with
    a warning. After a failed measurement, a file-writing detector's frame goes to the stream NAME_unused.

    With Tango, the qualities ALARM and WARNING leave a value usable. INVALID and CHANGING fail the measurement, but a
    changing value past a limit still raises the alarm. A derived signal of ophyd-async is judged by its inputs: none
    may be invalid, and each one from a control system must update. The fields of its `Transform` need not, so make a
    constant such as a gain one of those.

    A read-back that is off by 2% of the range, beyond resolution and tolerance, raises InputError unless it has
    followed the knob before. The reading is then told where it was taken, but a route under `sweeps` or `max_step`
    ends in UnprovenError.

    Args:
        opt: A SafeOptimizer, a SafeTuner or an open run.
        detectors: The devices to trigger and read.
        positioner: The device to move; for several knobs, a dict of them by knob name.
        objective: The field that holds the objective.
        signals: The field for each limit. By default, the limit's own name.
        readback: The field that holds the position, or a dict of them. By default, the positioner's hinted field.
        fixed: By knob name, a number to hold it at, or the device that reads a context variable. Give that a
            `tolerance` of twice its change in one step.
        settle: Seconds to wait after each move.
        fresh_within: The most seconds to wait then for a field to update, or a dict of them by field.
        md: Metadata for the start document.
    """
    limits = [limit.name for limit in state_of(opt).problem.limits]
    renamed = checks.keyed("signals", signals or {}, "signal", limits, complete=False)
    measured = {OBJECTIVE: field_name("objective", objective)}
    measured |= {name: field_name(f"signals[{name!r}]", renamed.get(name, name)) for name in limits}
    fields = list(measured.values())
    rig = checked_rig(state_of(opt).problem, detectors, positioner, readback, fixed, settle, fresh_within, fields)
    metadata = {
        "plan_name": "safe_tune",
        "detectors": [device.name for device in rig.detectors],
        "motors": [axis.device.name for axis in rig.positioners.axes],
        **(md or {}),
    }
    return (yield from _wrappers.stage_wrapper(_Tuning(opt, rig, measured).run(metadata), rig.devices.all))


def park(
    opt: Search[Any, Any],
    positioner: Any,
    *,
    detectors: Sequence[Any] = (),
    readback: str | Mapping[str, str] | None = None,
    fixed: Mapping[str, Any] | None = None,
    settle: float = 0,
    fresh_within: float = FRESH_WITHIN,
) -> Plan[None]:
    """Take the rig to a safe point along the route, or after an alarm the way that it came. Nothing is measured.

    The arguments are those of `safe_tune`. `detectors` is needed only if one of them gives a read-back. As a
    suspender's `pre_plan`, give `lambda: park(...)`.
    """
    rig = checked_rig(state_of(opt).problem, detectors, positioner, readback, fixed, settle, fresh_within, [])
    if (rewindable := (yield from is_rewindable())) is None:  # the plan is only being listed
        return
    traveller = Traveller(opt, rig)
    plan = rig.devices.pauses.watching(traveller.to_safe_point())
    # During a suspension the devices belong to the suspended plan, which has staged them and needs them so.
    traveller.warn((yield from _wrappers.stage_wrapper(plan, rig.devices.all) if rewindable else plan))


class _Tuning:
    """One search inside one Bluesky run. `fields` gives the field of each signal, by the search's name for it."""

    def __init__(self, opt: Search[Any, Any], rig: Rig, fields: Mapping[str, str]) -> None:
        self._opt, self._rig, self._fields = opt, rig, fields
        self._traveller = Traveller(opt, rig)
        self._last_fault = ""
        self._measuring_seconds = 0.0  # how long the last measurement took

    def run(self, metadata: Mapping[str, Any]) -> Plan[Any]:
        """Like Bluesky's `run_wrapper`, but a search that failed closes the run as failed without raising."""
        is_listed = (yield from is_rewindable()) is None
        uid = yield msg("open_run", **metadata)
        self._rig.devices.in_run = True
        try:
            yield from self._rig.devices.pauses.watching(self._listing() if is_listed else self._search())
        except RunEngineControlException as request:
            yield msg("close_run", exit_status=getattr(request, "exit_status", "abort"))
            raise
        except Exception as error:
            yield msg("close_run", exit_status="abort" if isinstance(error, FailedPause) else "fail", reason=str(error))
            raise
        if state_of(self._opt).stop_reason == "failures":
            reason = f"The search ended because its measurements failed. {self._last_fault}".strip()
            yield msg("close_run", exit_status="fail", reason=reason)
            self._traveller.warn(reason)
        else:
            yield msg("close_run", exit_status="success")
        return uid

    def _listing(self) -> Plan[None]:
        """For `summarize_plan` and the like. Nothing is read, so there is only one step to show.

        The messages may yet be run, so it shows a move only if that is certified from wherever the rig is.
        """
        state, rig = state_of(self._opt), self._rig
        if not (state.stop_reason or state.problem.sweeps or state.problem.limits_steps or rig.context):
            asked = steps.ask(state, seconds(None), rig.held or None)
            if asked and asked.open_ask:
                yield from rig.positioners.move_messages(asked.open_ask.point)
        yield from plan_stubs.trigger_and_read(self._rig.devices.all)

    def _search(self) -> Plan[None]:
        try:
            while not self._opt.done:
                yield msg("checkpoint")
                with suppress(Interrupted):  # the next step starts from wherever the pause left the rig
                    yield from self._step()
            if (state := state_of(self._opt)).stop_reason == "violation":
                verb = "revise" if isinstance(self._opt, Run) else "revised"
                raise alarm.error(state, "The search had already stopped.", verb)
        except AssumptionError as error:
            note = yield from self._traveller.to_safe_point()
            error.add_note(note)
            with suppress(DeltaSafeWarning):  # where warnings are errors, the alarm is the one to raise
                self._traveller.warn(note)
            raise
        yield from self._traveller.to_recommendation()

    def _step(self) -> Plan[None]:
        try:
            point = yield from self._traveller.to_ask(self._measuring_seconds)
        except FinishedError:  # another process has ended the search, or nothing is left to ask for
            return
        start = seconds(None)
        measurement = yield from self._rig.meter.measure(point, self._traveller.route_seconds)
        self._measuring_seconds = seconds(None) - start
        self._tell(point, measurement)
        self._traveller.measured()

    def _tell(self, asked: Point, measurement: Measurement) -> None:
        values, self._last_fault = measurement.values, " ".join(measurement.faults)
        self._rig.positioners.check_follow(asked, values)
        if any(field not in values for field in self._rig.readbacks):
            self._opt.tell_failed(self._last_fault)  # values from an unknown place prove nothing
            return
        problem = state_of(self._opt).problem
        x = problem.naming.setting(values[field] for field in self._rig.readbacks)
        got = {name: values[field] for name, field in self._fields.items() if field in values}
        for guard in problem.guards:  # a value that is still changing proves nothing, but can be past a limit
            value = measurement.changing.get(self._fields.get(guard.signal.name, ""))
            if value is not None and guard.sign * (value - guard.level) < 0:
                got[guard.signal.name] = value
        y = got.pop(OBJECTIVE, None)
        if self._last_fault or y is None:
            self._opt.tell_failed(self._last_fault, x=x, y=y, signals=got)
        else:
            self._opt.tell(x, y, got)
        for warning in measurement.warnings:  # only now, so that a warning that raises loses no reading
            self._traveller.warn(warning)
