"""Each call as a pure function from one state to the next. Whoever holds the state swaps it in one assignment.

A `tell` does five things, in this order:

1. `answering` dates the reading, and `State.after` adds it to the history and the evidence, and closes the ask.
2. `_record_and_check` compares it with the assumptions and the other readings. A contradiction halts the search.
3. `_learn` renews the working values, if anything is learnt.
4. `_settle` asks `stopping` whether the search ends.
5. If not, `_plan` has the strategy draft the next setting, so that `done` is known before the next `ask`.

A draft is trusted for nothing. It reaches the user only through `_certify`, which puts it before the gate, and
each leg of its route before the certificate. `protocol` has the table of which call is legal when.
"""

from __future__ import annotations

import json
from collections.abc import Iterator, Sequence
from itertools import pairwise

from attrs import evolve

from deltasafe.core import recommendation
from deltasafe.core.errors import DeltaSafeError
from deltasafe.core.learning import working
from deltasafe.core.machine import outlook, phases, protocol, stopping
from deltasafe.core.machine.history import Asked, Corrected, Failed, Learnt, Leg, Moved, Stated, SteppedBack
from deltasafe.core.machine.phases import Done, Surveying
from deltasafe.core.machine.state import Draft, State, first_expansion
from deltasafe.core.motion.planner import Fixed, Planner
from deltasafe.core.problem.geometry import Point, between
from deltasafe.core.problem.reading import Forecasts, Reading
from deltasafe.core.proof import certificate, consistency
from deltasafe.core.proof.consistency import Conflict
from deltasafe.core.proof.evidence import Evidence
from deltasafe.core.strategy import View


def start(statement: Stated) -> State:
    return _settle(State.blank(statement.problem, statement.strategy).after([statement]))


def locate(state: State, read_back: Point, time: float | None, fixed: Fixed | None = None) -> State:
    """The state with the rig where the caller says that it is. `fixed` has any new values of fixed knobs."""
    now = state.clock.moment(time)
    held = {**dict(state.fixed), **(fixed or {})}
    planner = Planner(state.evidence_for(now, now + state.problem.valid_for), state.path, held)
    position = planner.locate(read_back, state.open_ask.point) if state.open_ask else planner.locate(read_back)
    is_elsewhere = position == read_back != state.position
    if is_elsewhere and any(state.problem.tolerances) and state.stop_reason != "violation":
        position = _sent_to(state, planner, read_back, time)
    return state if position == state.position else state.after([Moved(position)])


def _sent_to(state: State, planner: Planner, read_back: Point, time: float | None) -> Point:
    """The certified setting that an uncertified read-back is within the tolerance of, or else the read-back.

    A proof covers wherever the knobs land. So a rig that went to the border of the certified set, as to the
    recommendation, has a certified way on although it reads back beyond that border.
    """
    if certificate.prove(planner.evidence, read_back) is not None:
        return read_back
    choice = outlook.recommended(state, time, planner.fixed)
    return planner.certified_near(read_back, *choice[:1] if choice else ()) or read_back


def ask(state: State, time: float, fixed: Fixed | None) -> State | None:
    """The state with a proven ask open. None if nothing is certified that could be asked for."""
    given, open_ask = fixed or {}, state.open_ask
    if open_ask and all(open_ask.point[k] == value for k, value in given.items()):
        if not _needs_new_proof(state, time):
            return state
        state = tick(state, time)
        held = {**dict(state.fixed), **given}
        view = outlook.look(state, time, held)
        if view.can_ask(open_ask.point):
            return state.after([_certify(state, view, open_ask.point, time, held)])
        # Its proof has failed. Its replacement keeps the fixed knobs if it can, unless the caller says otherwise.
        if fixed is None and held and (asked := _ask_anew(state, time, held)):
            return asked
    return _ask_anew(tick(state, time), time, given)


def _needs_new_proof(state: State, time: float) -> bool:
    """Whether the rig has been moved, a new reading has changed what was learnt or, under drift, time has passed."""
    pending, problem = state.pending, state.problem
    assert pending is not None
    moved = (problem.sweeps or problem.limits_steps) and state.position not in (pending.position, pending.ask.point)
    learnt = problem.learns and pending.readings != len(state.evidence.readings)
    return moved or learnt or state.ask_predates_the_rule or (problem.drifts and time != pending.ask.time)


def _ask_anew(state: State, time: float, fixed: Fixed) -> State | None:
    view = outlook.look(state, time, fixed)
    # The last tell drafted a setting, but it knew neither these fixed values nor, under drift, the time.
    drafted = None if fixed or state.open_ask or state.problem.drifts else state.draft.point
    point, forecasts = drafted, state.draft.forecasts
    is_current = drafted is not None and state.draft.readings == len(state.evidence.readings)
    # A draft of an earlier release has no forecasts, and may not pass the rule.
    if not is_current or (drafted and view.trusts and not forecasts and not view.allows(drafted)):
        planned = _plan(state, view)
        point, forecasts = planned.draft.point or _ask_without_a_plan(view, drafted), planned.draft.forecasts
        if planned.draft.point:
            state = planned
    if point is None:
        return None
    return protocol.checked("ask", state, state.after([_certify(state, view, point, time, fixed, forecasts)]))


def _ask_without_a_plan(view: View, drafted: Point | None) -> Point | None:
    """What to ask for when the strategy has nothing. The caller has seen `done` false, and so is owed an ask."""
    best = recommendation.best_measured(view)
    for point in (drafted, best[0] if best else None):
        if point and view.can_ask(point):
            return point
    # Rather than leave no way on, a setting that was given up gets another try.
    return view.fallback or evolve(view, given_up=()).fallback


def _certify(
    state: State, view: View, point: Point, time: float, fixed: Fixed, forecasts: Forecasts | None = None
) -> Asked:
    """Every ask passes through here, with a sweeping rig's route to it."""
    problem, now, forecasts = view.problem, state.clock.moment(time), forecasts or view.forecasts(point)
    span, clearance = (now, now + problem.valid_for), view.clearance(point, forecasts)
    if clearance is None or not problem.takes(point) or problem.snap(point) != point or not between(view.window, point):
        raise _fault(point)
    asked = Asked(point, clearance.witnesses, time, span, tuple(sorted(fixed)))
    asked = evolve(asked, forecasts=forecasts, estimates=clearance.estimates)
    if not problem.sweeps:
        return asked
    stops = [view.routes.start, *(view.routes.to(point) or [])[:-1], point]
    return evolve(asked, start=view.routes.start, route=certify_legs(state.evidence_for(*span), stops))


def certify_legs(evidence: Evidence, stops: Sequence[Point]) -> tuple[Leg, ...]:
    """Every leg passes through here, whatever found it."""
    legs = []
    for a, b in pairwise(stops):
        proof = certificate.prove(evidence, a, b)
        if proof is None or evidence.problem.step_towards(a, b) != b:
            raise _fault(b)
        legs.append(Leg(b, proof))
    return tuple(legs)


def _fault(point: Point) -> DeltaSafeError:
    return DeltaSafeError(
        f"The setting {point} was proposed but is not certified, so it was not asked for. "
        "This is a fault in deltasafe's strategy; no reading is lost."
    )


def tick(state: State, time: float, *, answering: bool = False) -> State:
    """Record it if the caller's clock has stepped back, so that no reading gets younger.

    How long a measurement took across such a step is unknown, so an answer counts as late as its ask allows.
    """
    ask, earliest = state.open_ask, state.clock.now
    if answering and ask and ask.time is not None:
        earliest = ask.span[1]
    lag = state.clock.lag_at(time, earliest)
    return state if lag == state.clock.lag else state.after([SteppedBack(lag)])


def dated(state: State, reading: Reading, time: float | None) -> Reading:
    """A reading that answers no ask, as measured at this time. Without one, its age is unknown."""
    return reading if time is None else evolve(reading, time=time, taken=state.clock.dated(time))


def answering(state: State, reading: Reading, time: float, ask: Asked | None = None) -> Reading:
    """The reading as measured at some moment between its ask and now. `ask` is for one that is no longer open."""
    if ask is not None:
        earliest = ask.span[0]
    else:
        assert state.pending is not None
        # A reading from elsewhere may answer an earlier ask, which the open one has replaced.
        at_ask = state.problem.lands(state.pending.ask.point, reading.point)
        earliest = state.pending.first.span[0] if at_ask else state.pending.since
    return evolve(reading, time=time, taken=(earliest, state.clock.moment(time)))


def tell(state: State, reading: Reading) -> State:
    return protocol.checked("tell", state, _settle(_record_and_check(state, [reading])))


def fail(state: State, failure: Failed, readings: Sequence[Reading]) -> State:
    """`readings` holds whatever did come back."""
    after = _record_and_check(state.after([failure]), readings)
    if after.open_ask is None or after.setbacks.are_too_many(state.problem.budget):
        after = _settle(after)
    return protocol.checked("tell_failed", state, after)


def add(state: State, readings: Sequence[Reading]) -> State:
    return protocol.checked("add_reading", state, _record_and_check(state, readings))


def correct(state: State, reading: Reading) -> State:
    """Put the reading in the place of the one that it `replaces`. If that was where the rig is, so is this."""
    assert reading.replaces is not None
    after = state.after([Corrected(reading.replaces), reading])
    if after.position != state.position:
        after = after.after([Moved(after.position)])  # for the audit, which does not infer it
    after = _finish(after, "violation") if any(conflicts(after)) else _settle(_learn(after))
    return protocol.checked("correct", state, after)


def resume(before: State, revised: State) -> State:
    """Go on from a revision that the readings do not contradict."""
    return protocol.checked("revise", before, _settle(_learn(revised)))


def conflicts(state: State, since: int = 0) -> Iterator[Conflict]:
    """The contradictions that involve a reading with this index or a later one."""
    return consistency.conflicts(state.evidence, since, state.revised_at)


def _record_and_check(state: State, readings: Sequence[Reading]) -> State:
    if not readings:
        return state
    known = len(state.evidence.readings)
    state = state.after(readings)
    if any(conflicts(state, known)):
        return _finish(state, "violation")
    return _learn(state)


def _learn(state: State) -> State:
    if not state.problem.learns or state.stop_reason == "violation":
        return state
    proposed = working.propose(state.problem, state.evidence)
    values = working.values_of(working.with_values(state.problem, proposed))
    return state if values == working.values_of(state.evidence.problem) else state.after([Learnt(values)])


def _settle(state: State) -> State:
    """End the search, or draft its next setting, or leave both to the next ask if they depend on what it is given."""
    if state.stop_reason:
        return state
    view = outlook.look(state)
    if reason := stopping.before_planning(state, view):
        return _finish(state, reason)
    if _depends_on_the_ask(state, view):
        return evolve(state, draft=state.draft.withdrawn())
    try:
        planned = _plan(state, view)
    except Exception as error:
        # A faulty strategy must not cost the reading. The caller is warned, and the next ask plans again and raises.
        return evolve(state, draft=evolve(state.draft.withdrawn(), fault=repr(error)))
    return planned if planned.draft.point else _finish(planned, stopping.without_a_plan(planned, view))


def _depends_on_the_ask(state: State, view: View) -> bool:
    """Whether what the next ask is given can open a way on. Such a search is not ended for lack of a plan."""
    problem = state.problem
    # Other fixed values, or a later time, can make a measurement pay again.
    keeps_changing = state.fixed or (problem.drifts and problem.budget)
    if keeps_changing and (view.fallback or outlook.look(state, None, {}).fallback):
        return True
    # Only max_step keeps the rig from the certified settings, and the user can move it.
    return problem.limits_steps and not view.fallback and view.clearance(view.position) is None


def _plan(state: State, view: View) -> State:
    """The state with the strategy's next draft, whose point is None if it has none."""
    problem, readings = view.problem, len(state.evidence.readings)
    if not working.is_known(problem):
        surveyed = min(view.starts, key=lambda start: start != view.position, default=None)
        return evolve(state, draft=Draft(_approach(view, surveyed), "{}", readings))
    narrowed = problem.drifts or any(knob.narrowed for knob in problem.knobs)
    if (narrowed and view.fallback is None) or (problem.one_knob and not view.intervals):
        return evolve(state, draft=state.draft.withdrawn())
    if state.phase == Surveying():
        state = state.after(phases.path(state.phase, first_expansion(problem)))
        view = evolve(view, phase=state.phase)
    plan = state.strategy.plan(view, json.loads(state.draft.memory))
    point = None if plan.point is None else tuple(float(value) + 0.0 for value in plan.point)
    if (point := _approach(view, point)) is not None:
        point = recommendation.rounded_ask(view, state.strategy, point)
    forecasts = view.forecasts(point) if point else {}
    draft = Draft(point, json.dumps(plan.memory, allow_nan=False), readings, forecasts, plan.converged)
    return evolve(state.after(phases.path(state.phase, plan.phase)), draft=draft)


def _approach(view: View, target: Point | None) -> Point | None:
    """The target, or a setting on the way to it if it is beyond `max_step`."""
    if target is None or target in view.given_up:
        return None
    if not view.allows(target):
        raise _fault(target)  # so that a refused point is never stored
    if between(view.window, target):
        return target
    way = view.routes.uncut(target) or [target]
    options = [view.problem.step_towards(view.position, target), *reversed(way)]
    options.append(view.problem.step_towards(view.routes.start, way[0]))
    if view.problem.one_knob:
        options += sorted(((x,) for piece in view.intervals for x in piece), key=lambda x: abs(x[0] - target[0]))
    return next((point for point in options if point != view.position and view.can_ask(point)), None)


def _finish(state: State, reason: str) -> State:
    return evolve(state.after(phases.path(state.phase, Done(reason))), draft=Draft())
