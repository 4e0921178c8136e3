"""Where the rig is, the way that it came, and what it may do from there at a given time."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import pairwise

import numpy as np
from attrs import evolve

from deltasafe.core import learning
from deltasafe.core.machine.history import Asked, Event, Failed, Moved, Stated
from deltasafe.core.machine.state import State
from deltasafe.core.motion.routes import Routes, Stops, stepped
from deltasafe.core.problem.definition import Point, Problem, between
from deltasafe.core.problem.reading import Reading
from deltasafe.core.proof import certificate, consistency
from deltasafe.core.proof.evidence import Evidence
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
    """What may be asked for.

    With drift, a `lasting` view keeps to settings that stay proven twice as long, if there are any, so that a move
    can still follow. That of a sweeping rig always does.
    """
    problem, setbacks, now = state.problem, state.setbacks, state.clock.moment(time)
    held = dict(state.fixed) if fixed is None else fixed
    ways = evidence_at(state, now, now + problem.valid_for)
    position = start = state.position
    if problem.sweeps:
        start = _footing(state, ways)
        position = position if problem.step_towards(position, start) == start else start
    spare, routes = setbacks.spare_attempts(problem.budget), Routes(ways, start, tuple(held.items()))

    def view(evidence: Evidence) -> View:
        if held or setbacks.insets:
            knobs = (
                evolve(knob, narrowed=(held[k], held[k])) if k in held else setbacks.narrowed(k, knob)
                for k, knob in enumerate(problem.knobs)
            )
            evidence = evolve(evidence, problem=evolve(evidence.problem, knobs=tuple(knobs)))
        given_up, in_a_row = setbacks.given_up, setbacks.in_a_row
        return View(evidence, state.phase, state.remaining, given_up, in_a_row, spare, position, routes)

    if problem.drifts and (lasting or problem.sweeps):
        longer = view(evidence_at(state, now, now + 2 * problem.valid_for))
        if longer.familiar:
            return longer
    return view(ways)


def _footing(state: State, evidence: Evidence) -> Point:
    """Where the rig is, or else the first stop on its way back from which it can go on."""

    def holds(point: Point) -> bool:
        return certificate.prove(evidence, point, evidence.problem.snap(point)) is not None

    if holds(state.position):
        return state.position
    stops = trail(state)
    return next(filter(holds, [stops[-1], *way_back(stops, stops[-1])]), state.problem.safe_points[0])


def trail(state: State) -> Stops:
    """Every stop that the rig was sent to. It begins anew where the rig was put by a way that is not known."""
    stops, asked, sweeps = list[Point](), list[Point](), False
    replay, waiting = State.blank(state.problem, state.strategy), list[Event]()
    for event in state.history:
        waiting.append(event)
        if isinstance(event, Stated):
            sweeps, asked = event.problem.sweeps, []
            stops = stops if len(stops) > 1 or replay.placed else [event.problem.safe_points[0]]
        elif isinstance(event, Asked) and sweeps:
            asked = [*([event.start] if event.start else []), *(leg.stop for leg in event.route)]
        elif isinstance(event, Asked | Moved):
            # No route was stored, so it is found again from what was known then.
            replay, waiting = replay.after(waiting), []
            now, path = replay.clock.moment(None), stops + asked
            routes = Routes(evidence_at(replay, now, now + replay.problem.valid_for), stops[-1], replay.fixed)
            if isinstance(event, Asked):
                asked = routes.to(event.point) or [event.point]
            elif (leg := _leg_holding(path, event.point)) is not None:
                stops, asked = [*path[: leg + 1], event.point], []
            else:
                stops, asked = stops + way if (way := routes.to(event.point)) else [event.point], []
        elif isinstance(event, Failed) or (isinstance(event, Reading) and event.source == "told"):
            stops, asked = stops + asked, []
    return stops


def _leg_holding(stops: Stops, point: Point) -> int | None:
    """The place of the stop that begins the earliest leg through this point."""
    return next((i for i, leg in enumerate(pairwise([*stops, stops[-1]])) if between(leg, point)), None)


def way_back(stops: Stops, start: Point) -> Stops:
    """From a setting on a trail to its beginning, with its loops cut out. Nothing about it is proven."""
    back: Stops = []
    while start != stops[0] and (leg := _leg_holding(stops, start)) is not None:
        back.append(start := stops[leg])
    return back


def is_near(problem: Problem, a: Point, b: Point) -> bool:
    """Whether two settings differ by no more than a knob that misses would explain."""
    parts = zip(problem.knobs, a, b, strict=True)
    return all(abs(x - y) <= max(knob.width / 100, knob.resolution or 0, knob.tolerance) for knob, x, y in parts)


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


def retreat(state: State, start: Point, end: Point) -> Stops | None:
    """The way that the rig came, as far back as the safe point `end`. None if a rig that sweeps did not come by it."""
    problem, stops = state.problem, trail(state)
    if state.open_ask and start != state.position:
        stops += [*(leg.stop for leg in state.open_ask.route), state.open_ask.point]
    # A rig that is a little off its trail joins the nearest leg.
    corners = np.sort(list(pairwise([*stops, stops[-1]])), axis=1)
    nearest, widths = np.clip(start, corners[:, 0], corners[:, 1]), [knob.width or 1.0 for knob in problem.knobs]
    joined = tuple(nearest[(np.abs(nearest - start) / widths).max(axis=1).argmin()].tolist())
    if not is_near(problem, start, joined):
        joined = stops[-1] if start == state.position else start
    # A context variable cannot be turned back.
    context, path = {k: value for k, value in state.fixed if end[k] == value}, [start]
    for stop in way_back(stops, joined) or [joined]:
        stop = tuple(context.get(k, x) for k, x in enumerate(stop))
        if problem.vouches(path[-1], end) or between((path[-1], stop), end):
            return stepped(problem, start, [*path[1:], end])
        path.append(stop)
    if problem.vouches(path[-1], end):
        return stepped(problem, start, [*path[1:], end])
    return None if problem.sweeps else stepped(problem, start, [end])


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
    if lapses and start == (came := trail(state))[-1]:
        back = way_back(came, start)
        for count, stop in enumerate(back, 1):
            if found := Routes(evidence, stop, held).to(end):
                unproven = stepped(problem, start, back[:count])
                return unproven + (found if stop != end else []), len(unproven)
    return None
