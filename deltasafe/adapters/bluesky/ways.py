"""The way back for a rig that stands on uncertified ground. No device is touched here.

The search knows where it sent the rig. A plan also knows where the rig is, which may be a little off that way, at a
recommendation that has expired since, or under a context that has changed.
"""

from __future__ import annotations

from collections.abc import Mapping

from deltasafe.core.machine import outlook, steps
from deltasafe.core.machine.state import State
from deltasafe.core.motion.routes import Stops
from deltasafe.core.problem.definition import Point
from deltasafe.search import travel

Context = Mapping[int, float]
"""The knobs that are read and not set, by their place."""


def under(context: Context, point: Point) -> Point:
    return tuple(context.get(k, x) for k, x in enumerate(point))


def context_value(state: State, k: int, read: float) -> float:
    """The value to fix a context variable at. It is kept while half its tolerance covers the change."""
    knob, last = state.problem.knobs[k], dict(state.fixed).get(k)
    if last is not None and abs(read - last) <= knob.tolerance / 2:
        return last
    return knob.snap(read) if knob.lands(knob.snap(read), read) else read


def to_certified(state: State, here: Point, context: Context, time: float) -> tuple[Stops, str]:
    travel.require_way_on(state, state.problem.naming.setting(here), time, context)
    return [], ""


def recommendation(state: State, here: Point, context: Context, held: Context, time: float) -> Point | None:
    """The best setting that the rig can get to from where it is now."""
    choice = outlook.recommended(steps.locate(state, here, time), time, {**dict(state.fixed), **held, **context})
    return choice and choice[0]


def to(state: State, here: Point, end: Point | None, context: Context, time: float) -> tuple[Stops, str]:
    """The stops to `end`, or to the open ask, and a warning if they are not all certified."""
    setting = state.problem.naming.setting
    return travel.way(state, setting(here), end and setting(end), time, context)


def after_alarm(state: State, here: Point, context: Context, time: float) -> tuple[Stops, str]:
    return to(state, here, None, context, time)
