"""Check a plan's arguments, and match its devices and their fields with the search's knobs."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from attrs import frozen
from bluesky.protocols import Movable, Readable

from deltasafe.adapters.bluesky.devices import Devices
from deltasafe.adapters.bluesky.measuring import Meter
from deltasafe.adapters.bluesky.positioners import Axis, Positioners
from deltasafe.core import checks
from deltasafe.core.errors import InputError
from deltasafe.core.problem.definition import Problem
from deltasafe.search import settings

FRESH_WITHIN = 2.0


@frozen
class Rig:
    """What a plan works with. Knobs are given by their index."""

    detectors: list[Any]
    devices: Devices
    positioners: Positioners
    meter: Meter
    readbacks: list[str]
    """The field that reads each knob."""
    context: list[int]
    """The knobs that are read and never set."""
    held: dict[int, float]
    """The knobs that the user holds at a number."""


def checked_rig(
    problem: Problem,
    detectors: object,
    positioner: object,
    readback: object,
    fixed: object,
    settle: object,
    fresh_within: float | Mapping[str, float],
    measured: list[str],
) -> Rig:
    """`measured` are the fields of the objective and the limits. The other arguments are the plan's own."""
    listed = checks.sequence("detectors", detectors, "a list of devices")
    listed = [_device("Each detector", detector, Readable) for detector in listed]
    held, sensors = _split_fixed(problem, fixed)
    knob_devices, readbacks = _match_knobs(problem, positioner, readback, sensors)
    context = [k for k, knob in enumerate(problem.knobs) if knob.name in sensors]
    axes = [Axis(k, knob, knob_devices[k], readbacks[k]) for k, knob in enumerate(problem.knobs) if k not in context]
    seconds = _by_field(fresh_within, [*measured, *readbacks])
    devices = Devices([*listed, *knob_devices], seconds.keys())
    positioners = Positioners(axes, devices, checks.non_negative("settle", settle), seconds)
    signals = [field for field in measured if field not in readbacks]
    meter = Meter(devices, positioners, seconds, signals, [readbacks[k] for k in context])
    return Rig(listed, devices, positioners, meter, readbacks, context, held)


def _split_fixed(problem: Problem, fixed: object) -> tuple[dict[int, float], dict[str, Any]]:
    """The numbers in `fixed` by their knob's index, and its devices by their knob's name."""
    if not isinstance(fixed, Mapping) or problem.one_knob:
        return dict(settings.fixed_values(problem, fixed)), {}
    checks.keyed("fixed", fixed, "knob", problem.naming.names or (), complete=False)
    sensors = {name: value for name, value in fixed.items() if isinstance(value, Readable)}
    held = settings.fixed_values(problem, {name: value for name, value in fixed.items() if name not in sensors})
    for knob in problem.knobs:
        if knob.name in sensors and knob.tolerance < (knob.resolution or 0) / 2:
            raise InputError(
                f"The context variable {knob.name!r} is rounded to its resolution, {knob.resolution}, "
                "so it needs a tolerance of at least half of that."
            )
    if len(sensors) == len(problem.knobs):
        raise InputError("fixed gives a device for every knob, which leaves nothing to move.")
    return held, sensors


def _match_knobs(
    problem: Problem, positioner: object, readback: object, sensors: Mapping[str, Any]
) -> tuple[list[Any], list[str]]:
    """Each knob's device, and the field that reads it."""
    if problem.one_knob:
        motor = _device("positioner", positioner, Movable)
        return [motor], [field_name("readback", readback or _hinted_field(motor))]
    names = [knob.name for knob in problem.knobs]
    motors = checks.keyed("positioner", positioner, "knob", [n for n in names if n not in sensors], complete=True)
    devices = {name: _device(f"positioner[{name!r}]", motor, Movable) for name, motor in motors.items()} | {**sensors}
    given = checks.keyed("readback", readback or {}, "knob", names, complete=False)
    fields = [field_name(f"readback[{name!r}]", given.get(name, _hinted_field(devices[name]))) for name in names]
    return [devices[name] for name in names], fields


def _device(name: str, device: Any, kind: type) -> Any:
    if not isinstance(device, kind) or not isinstance(device, Readable):
        raise checks.refuse(name, device, f"a {kind.__name__.lower()} device")
    return device


def _hinted_field(device: Any) -> str:
    fields = getattr(device, "hints", {}).get("fields", [])
    return str(fields[0] if len(fields) == 1 else device.name)


def field_name(name: str, field: object) -> str:
    if not isinstance(field, str):
        raise checks.refuse(name, field, "the name of a field")
    return field


def _by_field(given: float | Mapping[str, float], fields: list[str]) -> dict[str, float]:
    """`fresh_within` for each field."""
    if not isinstance(given, Mapping):
        return dict.fromkeys(fields, checks.non_negative("fresh_within", given))
    checks.keyed("fresh_within", given, "field", fields, complete=False)
    return {field: checks.non_negative(f"fresh_within[{field!r}]", given.get(field, FRESH_WITHIN)) for field in fields}
