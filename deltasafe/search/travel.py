"""The planner's moves for callers: their arguments checked, each leg certified, and words for what cannot be."""

from __future__ import annotations

from enum import Enum, auto
from itertools import pairwise

from attrs import evolve, frozen

from deltasafe.core.errors import UnprovenError
from deltasafe.core.machine import outlook, steps
from deltasafe.core.machine.state import State
from deltasafe.core.message import message_of
from deltasafe.core.motion import footsteps
from deltasafe.core.motion.planner import Fixed, Planner, Way
from deltasafe.core.motion.routes import Stops, stepped
from deltasafe.core.problem.geometry import Point
from deltasafe.core.proof import certificate
from deltasafe.search import settings
from deltasafe.text import moves


class Kind(Enum):
    CERTIFIED = auto()
    """Every leg is certified."""
    RETRACING = auto()
    """The first legs go back along a way that is no longer proven."""
    JUMP = auto()
    """A rig that does not sweep is sent straight to a certified setting."""
    RETREAT = auto()
    """After an alarm: the way back, or no stops if there is none."""


@frozen
class Move:
    stops: Stops
    kind: Kind = Kind.CERTIFIED
    warning: str = ""
    """For people, unless the move is certified. Programs go by the `kind`."""

    @property
    def certified(self) -> bool:
        return self.kind is Kind.CERTIFIED


def route(state: State, start: object, end: object, time: float) -> Move:
    """A move that is certified, but for any first legs that retrace the way that the rig came."""
    located = _located(state, start, time)
    return _route(located, _destination(state, end, time), time, off_course=False)


def retreat(state: State, start: object) -> Stops:
    state = _located(state, start, None)
    if (stops := outlook.retreat(state)) is None:
        raise moves.no_way_back(state, outlook.fallback(state))
    return stepped(state.problem, stops[0], stops[1:])


def way(state: State, start: object, end: object, time: float, fixed: Fixed | None = None) -> Move:
    """For whatever moves a rig by itself: the best stops to take, certified or not.

    Without an end, they lead to the open ask, or when done to the best setting that the rig can get to. After an alarm
    they are the retreat, or none if there is no way back. `fixed` has the present values of knobs that must not move.
    UnprovenError means that the rig must stay where it is.
    """
    state = _located(state, start, time, fixed)
    if state.stop_reason == "violation":
        try:
            stops = retreat(state, None)
        except UnprovenError as error:
            return Move([], Kind.RETREAT, message_of(error))
        return Move(stops, Kind.RETREAT, moves.retreating(state, stops[-1]))
    target = _destination(state, end, time)
    try:
        return _route(state, target, time, off_course=True)
    except UnprovenError:
        if _can_jump(state, target, time):
            return Move([target], Kind.JUMP, moves.JUMPING)
        raise


def way_home(state: State, start: object, time: float, fixed: Fixed | None = None) -> Move:
    """Like `way`, to the safe point where the rig can be parked."""
    state = _located(state, start, time, fixed)
    if (home := outlook.fallback(state)) is None:
        raise moves.no_way_back(state, None)
    return way(state, None, state.problem.naming.setting(home), time)


def require_way_on(state: State, start: object, time: float, fixed: Fixed | None = None) -> None:
    """Refuse a sweeping rig that stands on an uncertified setting, with no known way back."""
    state = _located(state, start, time, fixed)
    if state.problem.sweeps and _planner(state, None, time).departure() is None:
        raise moves.no_way_back(state, outlook.fallback(state))


def _can_jump(state: State, target: Point, time: float) -> bool:
    is_in_reach = not state.problem.sweeps and state.problem.step_towards(state.position, target) == target
    return is_in_reach and outlook.gate_at(state, time)(target)


def _located(state: State, start: object, time: float | None, fixed: Fixed | None = None) -> State:
    """The state as if the caller had reported this position and these values. It is not stored."""
    if fixed:
        state = evolve(state, fixed=tuple({**dict(state.fixed), **fixed}.items()))
    return state if start is None else steps.locate(state, state.problem.naming.point("start", start), time)


def _destination(state: State, end: object, time: float) -> Point:
    target = None if end is None else settings.setting_on_grid(state.problem, "end", end)
    if state.stop_reason == "violation":
        raise UnprovenError(moves.NOTHING_IS_CERTIFIED)
    if target is not None:
        return target
    if state.stop_reason:
        if (choice := outlook.recommended(state, time, dict(state.fixed))) is None:
            raise moves.no_recommendation(state)
        return choice[0]
    if state.open_ask is None:
        raise moves.no_destination()
    return state.open_ask.point


def _planner(state: State, target: Point | None, time: float) -> Planner:
    """The way to the open ask must hold until that expires, and any other for `valid_for` from now."""
    ask, now = state.open_ask, state.clock.moment(time)
    until = now + state.problem.valid_for
    if ask and target == ask.point and now <= ask.span[1]:
        until = ask.span[1]
    return Planner(state.evidence_for(now, until), state.path, dict(state.fixed))


def _route(state: State, target: Point, time: float, *, off_course: bool) -> Move:
    planner = _planner(state, target, time)
    here = planner.locate(state.position)
    found = _stored_way(state, planner, here, target) or planner.route(target, off_course=off_course)
    if found is None:
        passes, held = outlook.gate_at(state, time), {k: target[k] for k in planner.fixed}
        if not state.problem.all_certified and (stops := footsteps.route(planner.evidence, here, target, held, passes)):
            return Move(stops)
        # No chain of short steps may lead to a setting beside earlier data, though a learnt ask can lie there.
        if not state.problem.all_certified and _can_jump(state, target, time):
            return Move([target], Kind.JUMP, moves.JUMPING)
        raise moves.no_route(state, passes, target)
    steps.certify_legs(planner.evidence, [here, *found.stops][found.unproven :])
    if not found.unproven:
        return Move(found.stops)
    return Move(found.stops, Kind.RETRACING, moves.retracing(state, found.stops[found.unproven - 1], target))


def _stored_way(state: State, planner: Planner, here: Point, target: Point) -> Way | None:
    """The route that was stored with the open ask, if it is the one wanted and is still certified."""
    ask = state.open_ask
    if ask is None or (here, target) != (ask.start, ask.point):
        return None
    stops = [leg.stop for leg in ask.route]
    certified = all(certificate.prove(planner.evidence, a, b) is not None for a, b in pairwise([here, *stops]))
    return Way(stops) if certified else None
