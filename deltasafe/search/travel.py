"""Routes for callers: their arguments checked, and words for what cannot be certified."""

from __future__ import annotations

from deltasafe.core.errors import InputError, UnprovenError
from deltasafe.core.machine import moves, steps
from deltasafe.core.machine.state import State
from deltasafe.core.motion.routes import Stops
from deltasafe.core.problem.definition import Point
from deltasafe.search import settings
from deltasafe.search.result import recommended
from deltasafe.text import advice


def route(state: State, start: object, end: object, time: float) -> tuple[Stops, str]:
    """The stops, and a warning if the first of them only retrace a way whose proof has lapsed."""
    problem, ask, now = state.problem, state.open_ask, state.clock.moment(time)
    here = _start(state, start)
    target = None if end is None else settings.setting_on_grid(problem, "end", end)
    if state.stop_reason == "violation":
        raise UnprovenError(advice.NOTHING_IS_CERTIFIED)
    if target is None and state.stop_reason:
        if (choice := recommended(state, time, dict(state.fixed))) is None:
            raise UnprovenError("There is no recommendation to go to: no certified setting has a reading.")
        target = choice[0]
    elif target is None:
        if ask is None:
            raise InputError("route() leads to the open ask, but no ask is open. Call ask() first, or give an end.")
        target = ask.point
    until = ask.span[1] if ask and target == ask.point and now <= ask.span[1] else now + problem.valid_for
    evidence = moves.evidence_at(state, now, until)
    if (found := moves.route(state, evidence, here, target)) is None:
        raise advice.no_route(state, evidence, here, target)
    stops, unproven = found
    steps.certify_legs(evidence, [here, *stops][unproven:])
    return stops, advice.lapsed(state, stops[unproven - 1], target) if unproven else ""


def retreat(state: State, start: object) -> Stops:
    here = _start(state, start)
    if (end := moves.fallback(state)) is None:
        raise UnprovenError(advice.NO_FALLBACK)
    if (stops := moves.retreat(state, here, end)) is None:
        raise advice.no_way_back(state, here, end)
    return stops


def way(state: State, start: object, end: object, time: float) -> tuple[Stops, str]:
    """For whatever moves a rig by itself: the best stops to take, and a warning if they are not all certified.

    After an alarm they are the retreat, or none if there is no way back. UnprovenError if the rig must stay put.
    """
    problem, here = state.problem, _start(state, start)
    if state.stop_reason == "violation":
        try:
            stops = retreat(state, start)
        except UnprovenError as error:
            return [], str(error)
        return stops, advice.retreating(state, stops[-1])
    try:
        return route(state, start, end, time)
    except UnprovenError:
        if not problem.sweeps and problem.step_towards(here, target := _end(state, end, time)) == target:
            return [target], advice.JUMPING
        last = moves.trail(state)[-1]
        if here == last or not moves.is_near(problem, here, last) or problem.step_towards(here, last) != last:
            raise
    stops, note = route(state, problem.naming.setting(last), end, time)
    return [last, *stops], f"{advice.landed_outside(state, here, last)} {note}".strip()


def _start(state: State, start: object) -> Point:
    """A read-back within the tolerance of where the rig was sent is as good as that setting."""
    given = state.position if start is None else state.problem.naming.point("start", start)
    known = [state.position, *([state.open_ask.point] if state.open_ask else []), *state.problem.safe_points]
    return given if given in known else next((point for point in known if state.problem.lands(point, given)), given)


def _end(state: State, end: object, time: float) -> Point:
    """Where a rig that jumps is going. It must be certified itself."""
    if end is None and not state.stop_reason and state.open_ask:
        end = state.problem.naming.setting(state.open_ask.point)
    elif end is None and (choice := recommended(state, time, dict(state.fixed))):
        end = state.problem.naming.setting(choice[0])
    return route(state, end, end, time)[0][-1]
