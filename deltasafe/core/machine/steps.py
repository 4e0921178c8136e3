"""Each call as a pure function from one state to the next. Whoever holds the state swaps it in one assignment."""

from __future__ import annotations

import json
from collections.abc import Iterator, Sequence
from itertools import pairwise

from attrs import evolve

from deltasafe.core import learning, recommendation
from deltasafe.core.errors import DeltaSafeError
from deltasafe.core.machine import moves, phases, stuck
from deltasafe.core.machine.history import Asked, Corrected, Event, Failed, Learnt, Leg, Moved, Stated, SteppedBack
from deltasafe.core.machine.moves import Fixed
from deltasafe.core.machine.phases import Done, Surveying
from deltasafe.core.machine.setbacks import PATIENCE
from deltasafe.core.machine.state import Draft, State, first_expansion
from deltasafe.core.problem.definition import Point, between
from deltasafe.core.problem.reading import Reading
from deltasafe.core.proof import certificate, consistency
from deltasafe.core.proof.consistency import Conflict
from deltasafe.core.proof.evidence import Evidence
from deltasafe.core.strategy import View


def start(statement: Stated) -> State:
    return _settle(State.blank(statement.problem, statement.strategy).after([statement]))


def ask(state: State, time: float, fixed: Fixed, position: Point | None = None) -> State | None:
    """The state with a proven ask open, unless it is done. None if nothing is certified that could be asked for."""
    if state.stop_reason:
        return state
    if position is not None and not state.problem.lands(state.position, position):
        state = state.after([Moved(position)])
    problem, pending = state.problem, state.pending
    if pending and all(pending.ask.point[k] == value for k, value in fixed.items()):
        if not _needs_new_proof(state, time):
            return state
        fixed = {**dict(state.fixed), **fixed}
    else:
        pending = None
    state = tick(state, time)
    view = moves.look(state, time, fixed)
    if pending and view.can_ask(pending.ask.point):
        return state.after([_certify(state, view, pending.ask.point, time, fixed)])
    point = None if fixed or state.pending or problem.drifts else state.draft.point
    if point is None or state.draft.readings != len(state.evidence.readings):
        # The caller has seen `done` false, so what has changed since may change the ask but not take it away.
        planned = _plan(state, view)
        state, point = (planned, planned.draft.point) if planned.draft.point else (state, _stopgap(view, point))
    if point is None:
        return None if fixed or _is_stranded(view) else _finish(state, "failures")
    return state.after([_certify(state, view, point, time, fixed)])


def _needs_new_proof(state: State, time: float) -> bool:
    pending, problem = state.pending, state.problem
    assert pending is not None
    moved = (problem.sweeps or problem.limits_steps) and state.position not in (pending.position, pending.ask.point)
    return moved or pending.problem is not state.evidence.problem or (problem.drifts and time != pending.ask.time)


def _certify(state: State, view: View, point: Point, time: float, fixed: Fixed) -> Asked:
    """Every ask passes through here, with a sweeping rig's route to it."""
    problem, start, now = view.problem, view.routes.start, state.clock.moment(time)
    evidence = evolve(state.evidence, span=(now, now + problem.valid_for))
    if not problem.takes(point) or problem.snap(point) != point or not between(view.window, point):
        raise _fault(point)
    stops = [*(view.routes.to(point) or [])[:-1], point] if problem.sweeps else []
    (ask,), route = certify_legs(evidence, [point, point]), certify_legs(evidence, [start, *stops])
    return Asked(point, ask.witnesses, time, evidence.span, tuple(sorted(fixed)), start if stops else None, route)


def certify_legs(evidence: Evidence, path: Sequence[Point]) -> tuple[Leg, ...]:
    """Every leg passes through here, whatever found it."""
    legs = []
    for a, b in pairwise(path):
        if (proof := certificate.prove(evidence, a, b)) is None or evidence.problem.step_towards(a, b) != b:
            raise _fault(b)
        legs.append(Leg(b, proof))
    return tuple(legs)


def _fault(point: Point) -> DeltaSafeError:
    return DeltaSafeError(
        f"The setting {point} was proposed but is not certified, so it was not asked for. "
        "This is a fault in deltasafe's strategy; no reading is lost."
    )


def tick(state: State, time: float, *, answering: bool = False) -> State:
    """Note it if the caller's clock has stepped back. An answer is then taken to have come as late as it may."""
    ask = state.open_ask
    lag = state.clock.lag_at(time, ask.span[1] if answering and ask and ask.time is not None else state.clock.now)
    return state if lag == state.clock.lag else state.after([SteppedBack(lag)])


def dated(state: State, reading: Reading, time: float | None) -> Reading:
    """Other data, as measured at this time, or of unknown age."""
    return reading if time is None else evolve(reading, time=time, taken=state.clock.dated(time))


def answering(state: State, reading: Reading, time: float, ask: Asked | None = None) -> Reading:
    """The reading as measured between its ask and now. `ask` is for one that is no longer open."""
    if ask is not None:
        earliest = ask.span[0]
    else:
        assert state.pending is not None
        at_ask = state.problem.lands(state.pending.ask.point, reading.point)
        earliest = state.pending.first.span[0] if at_ask else state.pending.since
    return evolve(reading, time=time, taken=(earliest, state.clock.moment(time)))


def tell(state: State, reading: Reading) -> State:
    return _settle(add(state, [reading]))


def fail(state: State, failure: Failed, readings: Sequence[Reading]) -> State:
    state = add(state.after([failure]), readings)
    return state if state.open_ask else _settle(state)


def add(state: State, readings: Sequence[Reading]) -> State:
    known = len(state.evidence.readings)
    state = state.after(readings)
    return _finish(state, "violation") if any(conflicts(state, known)) else _learn(state) if readings else state


def correct(state: State, reading: Reading) -> State:
    """Put the reading in the place of the one that it `replaces`. If that was where the rig is, so is this."""
    assert reading.replaces is not None
    old = state.evidence.readings[reading.replaces]
    events: list[Event] = [Corrected(old.index), reading]
    if old.source != "added" and old.point == state.placed != reading.point:
        events.append(Moved(reading.point))
    state = state.after(events)
    return _finish(state, "violation") if any(conflicts(state)) else resume(state)


def resume(state: State) -> State:
    """Go on from a revision that the readings do not contradict."""
    return _settle(_learn(state))


def conflicts(state: State, since: int = 0) -> Iterator[Conflict]:
    return consistency.conflicts(state.evidence, since, state.revised_at)


def _learn(state: State) -> State:
    if not state.problem.learns or state.stop_reason == "violation":
        return state
    values = learning.values_of(
        learning.with_values(state.problem, learning.propose(state.problem, state.evidence, state.revised_at))
    )
    return state if values == learning.values_of(state.evidence.problem) else state.after([Learnt(values)])


def _settle(state: State) -> State:
    """Decide whether the search goes on, so that `done` is known before the next ask."""
    if state.stop_reason:
        return state
    problem, setbacks, view = state.problem, state.setbacks, moves.look(state)
    if recommendation.meets_goal(view):
        return _finish(state, "goal")
    if state.remaining == 0:
        return _finish(state, "stuck" if _is_stuck(state, view) else "budget")
    if setbacks.in_a_row >= PATIENCE or (view.spare_attempts is not None and view.spare_attempts <= 0):
        return _finish(state, "failures")
    undecided = evolve(state, draft=evolve(state.draft, point=None))
    if (state.fixed or (problem.drifts and problem.budget)) and (view.familiar or moves.look(state, None, {}).familiar):
        return undecided  # it depends on the next ask's values or time
    try:
        planned = _plan(state, view)
    except Exception:
        return undecided  # a faulty strategy must not cost the reading; the next ask plans again, and raises
    if planned.draft.point is not None:
        return planned
    if _is_stranded(view):
        return undecided
    # A few settings given up at the very end say more about the rig than about the search.
    dead = setbacks.in_a_row >= 3 or (setbacks.in_a_row and not (state.measurements and _has_moved(state, view)))
    return _finish(planned, "failures" if dead else "stuck" if _is_stuck(state, view) else "converged")


def _plan(state: State, view: View) -> State:
    """The state with the strategy's next draft, whose point is None if it has none."""
    problem, readings = view.problem, len(state.evidence.readings)
    if not learning.is_known(problem):
        return evolve(state, draft=Draft(_approach(view, learning.survey(view)), "{}", readings))
    narrowed = problem.drifts or any(knob.narrowed for knob in problem.knobs)
    if (narrowed and view.familiar is None) or (problem.one_knob and not view.intervals):
        return evolve(state, draft=evolve(state.draft, point=None))
    if state.phase == Surveying():
        state = state.after(phases.path(state.phase, first_expansion(problem)))
        view = evolve(view, phase=state.phase)
    plan = state.strategy.plan(view, json.loads(state.draft.memory))
    point = None if plan.point is None else tuple(float(value) + 0.0 for value in plan.point)
    draft = Draft(_approach(view, point), json.dumps(plan.memory, allow_nan=False), readings)
    return evolve(state.after(phases.path(state.phase, plan.phase)), draft=draft)


def _approach(view: View, target: Point | None) -> Point | None:
    """The target, or a setting on the way to it if it is beyond `max_step`."""
    if target is None or target in view.given_up:
        return None
    if not view.allows(target):
        raise _fault(target)  # so that a refused point is never stored
    if between(view.window, target):
        return target
    problem, way = view.problem, view.routes.to(target) or []
    options = [problem.step_towards(view.position, target), *reversed(way)]
    if problem.one_knob:
        options += sorted(((x,) for piece in view.intervals for x in piece), key=lambda x: abs(x[0] - target[0]))
    return next((point for point in options if point != view.position and view.can_ask(point)), None)


def _stopgap(view: View, drafted: Point | None) -> Point | None:
    """What to ask for when the strategy has nothing: its earlier draft, the best measured setting, or any."""
    best = recommendation.best_measured(view)
    return next((point for point in (drafted, best and best[0]) if point and view.can_ask(point)), view.familiar)


def _is_stranded(view: View) -> bool:
    """Whether `max_step` keeps a rig that stands on uncertified ground from the certified."""
    return view.problem.limits_steps and certificate.prove(view.evidence, view.position) is None and not view.familiar


def _is_stuck(state: State, view: View) -> bool:
    return not _has_moved(state, view) and stuck.is_stuck(evolve(view.evidence, problem=state.evidence.problem))


def _has_moved(state: State, view: View) -> bool:
    """Whether any ask has left the safe points for a setting that is still certified, or has only lapsed."""
    evidence, lapses = view.evidence, state.problem.drifts or state.problem.learns
    asks = (event.point for event in state.history if isinstance(event, Asked))
    return any(stuck.is_away(evidence, x) and (lapses or certificate.prove(evidence, x) is not None) for x in asks)


def _finish(state: State, reason: str) -> State:
    return evolve(state.after(phases.path(state.phase, Done(reason))), draft=Draft())
