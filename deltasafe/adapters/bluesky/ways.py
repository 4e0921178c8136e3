"""The way back for a rig that stands on uncertified ground. No device is touched here.

The search knows where it sent the rig. A plan also knows where the rig is, which may be a little off that way, at a
recommendation that has expired since, or under a context that has changed.
"""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from itertools import pairwise

from attrs import evolve

from deltasafe.core.errors import UnprovenError
from deltasafe.core.machine import moves
from deltasafe.core.machine.history import Moved
from deltasafe.core.machine.state import State
from deltasafe.core.motion.routes import Stops, stepped
from deltasafe.core.problem.definition import Point
from deltasafe.core.proof import certificate
from deltasafe.search import travel
from deltasafe.search.result import recommended
from deltasafe.text import words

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
    """For a sweeping rig, the stops to the first certified setting on its way back, and a warning if there are any."""
    problem, now = state.problem, state.clock.moment(time)
    evidence = moves.evidence_at(state, now, now + problem.valid_for)
    if certificate.prove(evidence, here, problem.snap(here)) is not None:
        return [], ""
    where = f"The rig is at {words.point(problem, here)}, which is not certified"
    if (back := _back(state, here, context)) is None:
        raise UnprovenError(
            f"{where}, and the search did not send it there. Bring it to a safe point yourself, such as "
            f"{words.point(problem, problem.safe_points[0])}. If it is not there, name its position with readback."
        )
    for count, stop in enumerate(back, 1):
        if certificate.prove(evidence, stop) is not None:
            return stepped(problem, here, back[:count]), _retreating(state, stop)
    raise UnprovenError(f"{where}, and nor is any setting on the way that it came. It has not been moved.")


def recommendation(state: State, here: Point, context: Context, held: Context, time: float) -> Point | None:
    """The best setting that the rig can get to from where it is now."""
    choice = recommended(_placed(state, here, context), time, {**dict(state.fixed), **held, **context})
    return choice and choice[0]


def to(state: State, here: Point, end: Point | None, context: Context, time: float) -> tuple[Stops, str]:
    """The stops to `end`, or to the open ask, and a warning if they are not all certified."""
    problem = state.problem

    def way(start: Point) -> tuple[Stops, str]:
        at = _placed(state, start, context) if context else state
        stops, note = travel.way(at, problem.naming.setting(start), end and problem.naming.setting(end), time)
        if any(stop != under(context, stop) for stop in stops):
            raise UnprovenError("There is no certified route under the present values of the context variables.")
        return stops, note

    try:
        return way(here)
    except UnprovenError:
        # The rig's own ground may still be certified when the way that led to it no longer is.
        lapses = problem.sweeps and (context or problem.drifts or problem.learns)
        back = (_back(state, here, context) or []) if lapses else []
        for count, stop in enumerate(back, 1):
            with suppress(UnprovenError):
                return stepped(problem, here, back[:count]) + way(stop)[0], _retreating(state, stop)
        raise


def _placed(state: State, here: Point, context: Context) -> State:
    """As if the last ask had been there, and under the context as it is now."""
    return evolve(state, placed=here, fixed=tuple({**dict(state.fixed), **context}.items()))


def _retreating(state: State, stop: Point) -> str:
    problem = state.problem
    hint = "Park at a safe point before a pause." if problem.drifts else "If a knob misses, state a tolerance."
    return (
        "No certified route leads on from where the rig is, so it retreats the way that it came, as far as "
        f"{words.point(problem, stop)}. That way is not certified now. {hint}"
    )


def after_alarm(state: State, here: Point, context: Context, time: float) -> tuple[Stops, str]:
    """The retreat, and what to say of it."""
    problem, start = state.problem, _joined(_sent(state), state, here, context) or here
    stops, note = travel.way(state, problem.naming.setting(start), None, time)
    return stepped(problem, here, [under(context, stop) for stop in stops]), note


def _back(state: State, here: Point, context: Context) -> Stops | None:
    # The move to a recommendation is in no history. Once noted, its route is found again from what was known then.
    moved = Moved(under({k: state.position[k] for k in context}, state.problem.snap(here)))
    if (joined := _joined(stops := _sent(state), state, here, context)) is None:
        stops, joined = moves.trail(state.after([moved])), moved.point
        if len(stops) == 1 or not moves.is_near(state.problem, under(context, joined), here):
            return None
    return [under(context, stop) for stop in [joined] * (joined in stops) + moves.way_back(stops, joined)]


def _sent(state: State) -> Stops:
    ask = state.open_ask
    return moves.trail(state) + ([*(leg.stop for leg in ask.route), ask.point] if ask else [])


def _joined(stops: Stops, state: State, here: Point, context: Context) -> Point | None:
    """The closest point on the way so far, whatever the context was then, if a miss can explain the difference."""

    def distance(point: Point) -> float:
        parts = zip(state.problem.knobs, under(context, point), here, strict=True)
        return max(abs(x - y) / (knob.width or 1) for knob, x, y in parts)

    legs = pairwise([stops[0], *stops])
    closest = min((tuple(sorted(xs)[1] for xs in zip(*leg, here, strict=True)) for leg in legs), key=distance)
    return closest if moves.is_near(state.problem, under(context, closest), here) else None
