"""A Bluesky plan that runs a search."""

from __future__ import annotations

from collections.abc import Generator, Mapping, Sequence
from typing import Any

from bluesky import plan_stubs, preprocessors
from bluesky.utils import FailedStatus, Msg

from deltasafe.core import checks
from deltasafe.core.errors import AssumptionError, InputError
from deltasafe.core.problem import OBJECTIVE, Problem, Setting
from deltasafe.search.base import Search, state_of

__all__ = ["safe_tune"]

_Plan = Generator[Msg, Any, Any]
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
    md: Mapping[str, Any] | None = None,
) -> _Plan:
    """Move, measure and tell until the search is done; then move to the recommended setting.

    After an AssumptionError the plan moves to the error's fallback, and raises. A failed trigger or an unusable
    value is a failed measurement. A failed move ends the plan, with the ask still open.

    Args:
        opt: A SafeOptimizer, a SafeTuner or an open run.
        detectors: The devices to trigger and read.
        positioner: The device to move; for several knobs, a dict of them by knob name.
        objective: The field that holds the objective.
        signals: The field for each limit. By default, the limit's own name.
        readback: The field that holds the position, or a dict of them. By default, the positioner's hinted field.
        md: Metadata for the start document.
    """
    problem = state_of(opt).problem
    motors = [motor for _, motor in problem.naming.parts("positioner", positioner)]
    places = [field for _, field in problem.naming.parts("readback", readback)] if readback else map(_field, motors)
    limits = [limit.name for limit in problem.limits]
    renamed = checks.keyed("signals", signals or {}, "signal", limits, complete=False)
    fields = {OBJECTIVE: objective} | {name: renamed.get(name, name) for name in limits}
    devices = checks.sequence("detectors", detectors, "a list of devices")
    tuning = _Tuning(opt, problem, motors, [*devices, *motors], list(places), fields)
    metadata = {
        "plan_name": "safe_tune",
        "detectors": [device.name for device in devices],
        "motors": [motor.name for motor in motors],
        **(md or {}),
    }
    plan = _wrappers.stage_wrapper(_wrappers.run_wrapper(tuning.loop(), md=metadata), tuning.devices)
    return (yield from _wrappers.subs_wrapper(plan, {"event": tuning.on_event}))


def _field(motor: Any) -> str:
    hinted = getattr(motor, "hints", {}).get("fields", [])
    return str(hinted[0] if len(hinted) == 1 else motor.name)


class _Tuning:
    def __init__(
        self,
        opt: Search[Any, Any],
        problem: Problem,
        motors: list[Any],
        devices: list[Any],
        places: list[str],
        fields: dict[str, str],
    ) -> None:
        self.opt, self.naming, self.motors, self.devices = opt, problem.naming, motors, devices
        self.places, self.fields = places, fields
        self.events: list[dict[str, Any]] = []

    def on_event(self, _: str, document: dict[str, Any]) -> None:
        self.events.append(document["data"])

    def move(self, x: Setting | None) -> _Plan:
        if x is not None:
            pairs = zip(self.motors, self.naming.point("x", x), strict=True)
            yield from plan_stubs.mv(*(item for pair in pairs for item in pair))
            yield from plan_stubs.checkpoint()

    def loop(self) -> _Plan:
        # On resuming, the RunEngine replays all since the last checkpoint: never a finished move or step.
        try:
            while not self.opt.done:
                yield from plan_stubs.checkpoint()
                yield from self.move(self.opt.ask())
                if not (yield from self.measure()):
                    return
                yield from plan_stubs.checkpoint()
        except AssumptionError as error:
            yield from plan_stubs.checkpoint()
            yield from self.move(error.fallback)
            raise
        yield from self.move(self.opt.result().x)

    def measure(self) -> _Plan:
        """Measure and tell. False if the plan is only being listed, as by `summarize_plan`."""
        self.events.clear()
        try:
            read = yield from plan_stubs.trigger_and_read(self.devices)
        except (FailedStatus, TimeoutError) as error:
            self.opt.tell_failed(repr(error.__cause__ or error))
            return True
        if not self.events:
            return False
        needed = {*self.places, *self.fields.values()}
        if lacking := needed - set(read):
            raise InputError(f"The devices give no field {sorted(lacking)}; they give {sorted(read)}.")
        # The saved event, because what the plan was handed can mix values from before and after a pause.
        data = next(event for event in reversed(self.events) if needed <= set(event))
        x = self.naming.setting(checks.number(field, data[field]) for field in self.places)
        got, fault = checks.sort_out({name: data[field] for name, field in self.fields.items()})
        y = got.pop(OBJECTIVE, None)
        if fault or y is None:
            self.opt.tell_failed(fault, x=x, y=y, signals=got)
        else:
            self.opt.tell(x, y, got)
        return True
