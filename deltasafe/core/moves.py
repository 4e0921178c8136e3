"""Where the rig is, the way that it came, and what it may do from there at a given time."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import pairwise

from attrs import evolve

from deltasafe.core import certificate, consistency, learning
from deltasafe.core.evidence import Evidence
from deltasafe.core.history import Asked, Event, Failed, Moved, Stated
from deltasafe.core.problem import Point, between
from deltasafe.core.reading import Reading
from deltasafe.core.routes import Routes, Stops, stepped
from deltasafe.core.state import State
from deltasafe.core.strategy import View

Fixed = Mapping[int, float]
"""Values for some knobs, by their place."""


def evidence_at(state: State, now: float, until: float) -> Evidence:
    """The evidence for claims that must hold from one moment to another."""
    evidence = evolve(state.evidence, span=(now, until)) if state.problem.drifts else state.evidence
    if state.problem.learns and learning.is_known(evidence.problem):
        return evolve(evidence, caution=learning.caution(evidence))
    return evidence


def look(state: State, time: float | None = None, fixed: Fixed | None = None, *, lasting: bool = False) -> View:
    """What may be asked for. The settings of a `lasting` view stay proven twice as long, so a move can follow."""
    problem, setbacks, now = state.problem, state.setbacks, state.clock.moment(time)
    fixed = dict(state.fixed) if fixed is None else fixed
    evidence = ways = evidence_at(state, now, now + problem.valid_for)
    if problem.drifts and (lasting or problem.sweeps):
        evidence = evidence_at(state, now, now + 2 * problem.valid_for)
    if fixed or setbacks.insets:
        knobs = (
            evolve(knob, narrowed=(fixed[k], fixed[k])) if k in fixed else setbacks.narrowed(k, knob)
            for k, knob in enumerate(problem.knobs)
        )
        evidence = evolve(evidence, problem=evolve(evidence.problem, knobs=tuple(knobs)))
    position = start = state.position
    if problem.sweeps:
        start = _footing(state, ways)
        position = position if problem.step_towards(position, start) == start else start
    spare, routes = setbacks.spare_attempts(problem.budget), Routes(ways, start, tuple(fixed.items()))
    return View(evidence, state.phase, state.remaining, setbacks.given_up, setbacks.in_a_row, spare, position, routes)


def _footing(state: State, evidence: Evidence) -> Point:
    """Where the rig is, or else the first stop on its way back from which it can go on."""

    def holds(point: Point) -> bool:
        return certificate.prove(evidence, point, evidence.problem.snap(point)) is not None

    if holds(state.position):
        return state.position
    return next(filter(holds, way_back(state, state.position)), state.problem.safe_points[0])


def trail(state: State) -> Stops:
    """Every stop that the rig was sent to, since it was last put on a safe point that it had not come by."""
    stops: Stops = []
    replay, waiting = State.blank(state.problem, state.strategy), list[Event]()
    sweeps, asked = False, list[Point]()
    for event in state.history:
        waiting.append(event)
        if isinstance(event, Stated):
            sweeps, asked = event.problem.sweeps, []
            stops = stops if len(stops) > 1 else [event.problem.safe_points[0]]
        elif isinstance(event, Asked) and sweeps:
            asked = [*([event.start] if event.start else []), *(leg.stop for leg in event.route)]
        elif isinstance(event, Asked):
            # Its route was not stored, so it is found again from what was known then.
            replay, waiting = replay.after(waiting), []
            routes = Routes(evidence_at(replay, *event.span), replay.position, replay.fixed)
            asked = routes.to(event.point) or [event.point]
        elif isinstance(event, Moved):
            anew = state.problem.vouches(event.point, event.point) and event.point not in stops
            stops, asked = [event.point] if anew else [*stops, event.point], []
        elif isinstance(event, Failed) or (isinstance(event, Reading) and event.source == "told"):
            stops, asked = stops + asked, []
    return stops


def way_back(state: State, start: Point) -> Stops:
    """The stops from `start` to where the trail began, with its loops cut out. Nothing about them is proven."""
    stops = trail(state)
    if state.open_ask and start != state.position:
        stops += [*(leg.stop for leg in state.open_ask.route), state.open_ask.point]
    legs, back = list(pairwise([stops[0], *stops])), list[Point]()
    if not any(between(leg, start) for leg in legs):
        back.append(start := stops[-1])  # it landed off the trail, or was moved off it
    while start != stops[0]:
        legs = legs[: 1 + next(i for i, leg in enumerate(legs) if between(leg, start))]
        back.append(start := legs[-1][0])
    return back


def fallback(state: State) -> Point | None:
    """An unrefuted safe point, at the values that are fixed if it can be. A sweeping rig prefers where it began."""
    problem, places = state.problem, consistency.standing(state.evidence)
    if problem.sweeps:
        origin = trail(state)[0]
        places.sort(key=lambda i: not between(problem.safe_boxes[i], origin))
    points = [problem.safe_points[i] for i in places]
    held = [tuple(dict(state.fixed).get(k, x) for k, x in enumerate(point)) for point in points]
    fitting = (point for i, point in zip(places, held, strict=True) if between(problem.safe_boxes[i], point))
    return next(fitting, points[0] if points else None)


def retreat(state: State, start: Point) -> Stops | None:
    """The way back, which ends at the fallback. None if no safe point is left."""
    if (end := fallback(state)) is None:
        return None
    stops, fixed = [start], dict(state.fixed)
    for stop in way_back(state, start):
        if between((stops[-1], stop), end):
            break
        stops.append(tuple(end[k] if k in fixed else x for k, x in enumerate(stop)))
    return stepped(state.problem, start, [*stops[1:], end])


def route(state: State, evidence: Evidence, start: Point, end: Point) -> tuple[Stops, int] | None:
    """The stops to `end`, and how many of the first are not certified.

    Those are only ever a way that a sweeping rig came, whose proof has lapsed through drift or learning.
    """
    problem, pending = state.problem, state.pending
    stored = pending.ask.route if pending and (start, end) == (pending.ask.start, pending.ask.point) else ()
    stops = [leg.stop for leg in stored]
    if stops and all(certificate.prove(evidence, a, b) is not None for a, b in pairwise([start, *stops])):
        return stops, 0
    held = tuple((k, value) for k, value in state.fixed if end[k] == value)
    if found := Routes(evidence, start, held).to(end):
        return found, 0
    lapses = problem.sweeps and (problem.drifts or problem.learns) and certificate.prove(evidence, end) is not None
    if lapses and start == trail(state)[-1]:
        back = way_back(state, start)
        for count, stop in enumerate(back, 1):
            if found := Routes(evidence, stop, held).to(end):
                unproven = stepped(problem, start, back[:count])
                return unproven + (found if stop != end else []), len(unproven)
    return None
