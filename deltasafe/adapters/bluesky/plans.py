"""The public plans, and the checks of their arguments."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from bluesky import preprocessors
from bluesky.protocols import Movable, Readable

from deltasafe.adapters.bluesky import fields
from deltasafe.adapters.bluesky.devices import Devices
from deltasafe.adapters.bluesky.measuring import Meter
from deltasafe.adapters.bluesky.pauses import Plan
from deltasafe.adapters.bluesky.positioners import Axis, Positioners
from deltasafe.adapters.bluesky.tuning import Tuning
from deltasafe.core import checks
from deltasafe.core.problem import OBJECTIVE
from deltasafe.search.base import Search, state_of

FRESH_WITHIN = 2.0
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
    settle: float = 0,
    fresh_within: float | Mapping[str, float] = FRESH_WITHIN,
    md: Mapping[str, Any] | None = None,
) -> Plan[Any]:
    """Move, measure and tell until the search is done; then move to the recommended setting.

    After an AssumptionError the plan moves to the error's fallback, and raises. A failed trigger, or a value that is
    stale or unusable, is a failed measurement. A failed move or an abort ends the plan, with the ask still open.

    Args:
        opt: A SafeOptimizer, a SafeTuner or an open run.
        detectors: The devices to trigger and read.
        positioner: The device to move; for several knobs, a dict of them by knob name.
        objective: The field that holds the objective.
        signals: The field for each limit. By default, the limit's own name.
        readback: The field that holds the position, or a dict of them. By default, the positioner's hinted field.
        settle: Seconds to wait after each move.
        fresh_within: The most seconds to wait then for a field to update, or a dict of them by field.
        md: Metadata for the start document.
    """
    problem = state_of(opt).problem
    motors = [_device(name, motor, Movable) for name, motor in problem.naming.parts("positioner", positioner)]
    places = [_field(*part) for part in problem.naming.parts("readback", readback)] if readback else None
    places = places or [fields.hinted(motor) for motor in motors]
    limits = [limit.name for limit in problem.limits]
    renamed = checks.keyed("signals", signals or {}, "signal", limits, complete=False)
    measured = {OBJECTIVE: _field("objective", objective)}
    measured |= {name: _field(f"signals[{name!r}]", renamed.get(name, name)) for name in limits}
    listed = [
        _device("Each detector", d, Readable) for d in checks.sequence("detectors", detectors, "a list of devices")
    ]
    needed = list(dict.fromkeys([*measured.values(), *places]))
    patience = _patience(fresh_within, needed)
    devices = Devices([*listed, *motors])
    axes = list(map(Axis, problem.knobs, motors, places))
    positioners = Positioners(axes, devices, checks.non_negative("settle", settle), patience)
    meter = Meter(devices, needed, {field: patience[field] for field in needed if field not in places})
    metadata = {
        "plan_name": "safe_tune",
        "detectors": [device.name for device in listed],
        "motors": [motor.name for motor in motors],
        **(md or {}),
    }
    tuning = Tuning(opt, devices, positioners, meter, measured)
    return (yield from _wrappers.stage_wrapper(tuning.run(metadata), devices.all))


def _device(name: str, device: Any, kind: type) -> Any:
    if not isinstance(device, kind) or not isinstance(device, Readable):
        raise checks.refuse(name, device, f"a {kind.__name__.lower()} device")
    return device


def _field(name: str, field: object) -> str:
    if not isinstance(field, str):
        raise checks.refuse(name, field, "the name of a field")
    return field


def _patience(given: float | Mapping[str, float], needed: list[str]) -> dict[str, float]:
    if not isinstance(given, Mapping):
        return dict.fromkeys(needed, checks.non_negative("fresh_within", given))
    checks.keyed("fresh_within", given, "field", needed, complete=False)
    return {field: checks.non_negative(f"fresh_within[{field!r}]", given.get(field, FRESH_WITHIN)) for field in needed}
