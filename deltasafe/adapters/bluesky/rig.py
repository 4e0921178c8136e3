"""A plan's devices, checked and matched with the search's knobs."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from attrs import frozen
from bluesky.protocols import Movable, Readable

from deltasafe.adapters.bluesky import fields
from deltasafe.adapters.bluesky.devices import Devices
from deltasafe.adapters.bluesky.positioners import Axis, Positioners
from deltasafe.adapters.bluesky.travelling import Traveller
from deltasafe.core import checks
from deltasafe.core.errors import InputError
from deltasafe.core.problem import Problem
from deltasafe.search import settings
from deltasafe.search.base import Search, state_of

FRESH_WITHIN = 2.0


@frozen
class Rig:
    detectors: list[Any]
    devices: Devices
    positioners: Positioners
    traveller: Traveller
    patience: dict[str, float]
    """For each field that the search needs, the most seconds to wait for it."""

    @classmethod
    def checked(
        cls,
        opt: Search[Any, Any],
        detectors: object,
        positioner: object,
        readback: object,
        fixed: object,
        settle: object,
        fresh_within: float | Mapping[str, float],
        measured: list[str],
    ) -> Rig:
        problem = state_of(opt).problem
        listed = checks.sequence("detectors", detectors, "a list of devices")
        listed = [_device("Each detector", detector, Readable) for detector in listed]
        held, context = _split(problem, fixed)
        axes = _axes(problem, positioner, readback, context)
        patience = _patience(fresh_within, [*measured, *(axis.field for axis in axes)])
        devices = Devices([*listed, *(axis.device for axis in axes)])
        positioners = Positioners(axes, devices, checks.non_negative("settle", settle), patience)
        return cls(listed, devices, positioners, Traveller(opt, positioners, devices.pauses, held), patience)


def _split(problem: Problem, fixed: object) -> tuple[dict[int, float], dict[str, Any]]:
    """The numbers in `fixed` by their knob's place, and its devices by name."""
    if not isinstance(fixed, Mapping) or problem.one_knob:
        settings.fixed_values(problem, fixed)
        return {}, {}
    checks.keyed("fixed", fixed, "knob", problem.naming.names or (), complete=False)
    context = {name: value for name, value in fixed.items() if isinstance(value, Readable)}
    held = settings.fixed_values(problem, {name: value for name, value in fixed.items() if name not in context})
    for knob in (knob for knob in problem.knobs if knob.name in context):
        if knob.tolerance < (knob.resolution or 0) / 2:
            raise InputError(
                f"The context variable {knob.name!r} is rounded to its resolution, {knob.resolution}, "
                "so it needs a tolerance of at least half of that."
            )
    if len(context) == len(problem.knobs):
        raise InputError("fixed gives a device for every knob, which leaves nothing to move.")
    return held, context


def _axes(problem: Problem, positioner: object, readback: object, context: Mapping[str, Any]) -> list[Axis]:
    if problem.one_knob:
        (knob,), motor = problem.knobs, _device("positioner", positioner, Movable)
        return [Axis(knob, motor, field_name("readback", readback or fields.hinted(motor)), movable=True)]
    names = problem.naming.names or ()
    motors = checks.keyed("positioner", positioner, "knob", [n for n in names if n not in context], complete=True)
    named = checks.keyed("readback", readback or {}, "knob", names, complete=False)
    axes = []
    for knob in problem.knobs:
        movable = (name := knob.name) not in context
        device = _device(f"positioner[{name!r}]", motors[name], Movable) if movable else context[name]
        field = field_name(f"readback[{name!r}]", named.get(name, fields.hinted(device)))
        axes.append(Axis(knob, device, field, movable=movable))
    return axes


def _device(name: str, device: Any, kind: type) -> Any:
    if not isinstance(device, kind) or not isinstance(device, Readable):
        raise checks.refuse(name, device, f"a {kind.__name__.lower()} device")
    return device


def field_name(name: str, field: object) -> str:
    if not isinstance(field, str):
        raise checks.refuse(name, field, "the name of a field")
    return field


def _patience(given: float | Mapping[str, float], needed: list[str]) -> dict[str, float]:
    if not isinstance(given, Mapping):
        return dict.fromkeys(needed, checks.non_negative("fresh_within", given))
    checks.keyed("fresh_within", given, "field", needed, complete=False)
    return {field: checks.non_negative(f"fresh_within[{field!r}]", given.get(field, FRESH_WITHIN)) for field in needed}
