"""The public plans."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from bluesky import preprocessors

from deltasafe.adapters.bluesky.measuring import Meter
from deltasafe.adapters.bluesky.pauses import Plan, msg
from deltasafe.adapters.bluesky.rig import FRESH_WITHIN, Rig, field_name
from deltasafe.adapters.bluesky.tuning import Tuning
from deltasafe.core import checks
from deltasafe.core.problem import OBJECTIVE
from deltasafe.search.base import Search, state_of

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
    abort ends the plan, with the ask still open and no further move.

    Args:
        opt: A SafeOptimizer, a SafeTuner or an open run.
        detectors: The devices to trigger and read.
        positioner: The device to move; for several knobs, a dict of them by knob name.
        objective: The field that holds the objective.
        signals: The field for each limit. By default, the limit's own name.
        readback: The field that holds the position, or a dict of them. By default, the positioner's hinted field.
        fixed: By knob name, a number to hold it at, or the device that reads a context variable.
        settle: Seconds to wait after each move.
        fresh_within: The most seconds to wait then for a field to update, or a dict of them by field.
        md: Metadata for the start document.
    """
    limits = [limit.name for limit in state_of(opt).problem.limits]
    renamed = checks.keyed("signals", signals or {}, "signal", limits, complete=False)
    measured = {OBJECTIVE: field_name("objective", objective)}
    measured |= {name: field_name(f"signals[{name!r}]", renamed.get(name, name)) for name in limits}
    rig = Rig.checked(opt, detectors, positioner, readback, fixed, settle, fresh_within, [*measured.values()])
    axes = rig.positioners.axes
    watched = {field: rig.patience[field] for field in measured.values() if all(field != a.field for a in axes)}
    metadata = {
        "plan_name": "safe_tune",
        "detectors": [device.name for device in rig.detectors],
        "motors": [axis.device.name for axis in axes if axis.movable],
        **(md or {}),
    }
    tuning = Tuning(opt, rig, Meter(rig.devices, list(rig.patience), watched), measured)
    return (yield from _wrappers.stage_wrapper(tuning.run(metadata), rig.devices.all))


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
    """Take the rig to a safe point along the route, or after an alarm the way that it came. The search is unchanged.

    The arguments are those of `safe_tune`. `detectors` is needed only if one of them gives a read-back.
    """
    rig = Rig.checked(opt, detectors, positioner, readback, fixed, settle, fresh_within, [])
    if (yield msg("rewindable", None, None)) is not None:  # there is no reply if the plan is only being listed
        plan = rig.devices.pauses.watching(rig.traveller.to_safe_point())
        rig.traveller.warn((yield from _wrappers.stage_wrapper(plan, rig.devices.all)))
