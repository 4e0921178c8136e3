"""Each call as a pure function from one state to the next. Whoever holds the state swaps it in one assignment."""

from __future__ import annotations

import json
from collections.abc import Sequence

from attrs import evolve

from deltasafe.core import certificate, consistency, phases, stuck
from deltasafe.core.errors import FinishedError, InputError
from deltasafe.core.history import Asked, Failed, Reading, Stated
from deltasafe.core.phases import Done
from deltasafe.core.problem import Problem
from deltasafe.core.state import ATTEMPTS, Draft, State
from deltasafe.text import words

PATIENCE = 10  # settings given up in a row before the rig counts as dead


def start(problem: Problem) -> State:
    return _settle(State.blank(problem).after([Stated(problem)]))


def ask(state: State) -> State:
    if state.stop_reason or state.open_ask:
        return state
    if state.draft.point is None:
        state = _plan(state)
    elif state.draft.readings != len(state.evidence.readings):
        # The caller has seen `done` false, so added data may change the ask but not take it away.
        fresh = _plan(state)
        state = state if fresh.stop_reason else fresh
    if state.draft.point is None:
        return state
    return state.after([certificate.certify(state.evidence, state.draft.point)])


def tell(state: State, reading: Reading) -> State:
    return _settle(add(state, [reading]))


def fail(state: State, reason: str, readings: Sequence[Reading]) -> State:
    state = add(state.after([Failed(reason)]), readings)
    return state if state.open_ask else _settle(state)


def add(state: State, readings: Sequence[Reading]) -> State:
    known = len(state.evidence.readings)
    state = state.after(readings)
    return _finish(state, "violation") if consistency.contradicted(state.evidence, known) else state


def revise(state: State, statement: Stated) -> State:
    revised = state.after([statement])
    if consistency.contradicted(revised.evidence):
        raise consistency.violation(revised.evidence, "The revision was not made.")
    require_vouched(revised)
    return _settle(revised)


def require_vouched(state: State) -> None:
    """A safe point is the user's word for the guards that it came with. Any stricter one needs a proof."""
    problem, evidence = state.problem, state.evidence
    for guard in problem.guards:
        for point in problem.safe_points:
            if not evidence.is_vouched(guard, point) and certificate.witness(evidence, guard, point) is None:
                raise InputError(
                    f"safe_points must be stated again: the guard {guard} is new or stricter, and the readings "
                    f"do not certify the safe point {words.setting(problem.naming.setting(point))} for it."
                )


def open_ask(state: State, call: str) -> Asked:
    if state.open_ask is None:
        raise InputError(
            f"{call}() answers an ask, but no ask is open: the last one may have been answered already. "
            "Call ask() first, or store a reading that was not asked for with add_reading()."
        )
    return state.open_ask


def finished(state: State) -> FinishedError:
    return FinishedError(f"The search is done ({state.stop_reason}). See result(), or go on with revised(...).")


def _settle(state: State) -> State:
    """Decide what comes next, so that `done` is known before the next ask."""
    if state.stop_reason:
        return state
    if state.view.remaining == 0:
        return _finish(state, "stuck" if _is_stuck(state) else "budget")
    if state.failures >= PATIENCE * ATTEMPTS:
        return _finish(state, "failures")
    try:
        return _plan(state)
    except Exception:
        # A faulty strategy must not cost the reading. The next ask plans again, and raises.
        return evolve(state, draft=evolve(state.draft, point=None))


def _plan(state: State) -> State:
    plan = state.problem.strategy.plan(state.view, json.loads(state.draft.memory))
    point = None if plan.point is None else tuple(float(value) + 0.0 for value in plan.point)
    draft = Draft(point, json.dumps(plan.memory, allow_nan=False), len(state.evidence.readings))
    state = evolve(state.after(phases.route(state.phase, plan.phase)), draft=draft)
    if point is not None and point not in state.given_up:
        certificate.certify(state.evidence, point)  # so that a refused point is never stored
        return state
    # A few settings given up at the very end say more about the rig than about the search.
    dead = state.failures >= 3 * ATTEMPTS or (state.failures and not (state.measurements and _has_moved(state)))
    return _finish(state, "failures" if point or dead else "stuck" if _is_stuck(state) else "converged")


def _is_stuck(state: State) -> bool:
    return not _has_moved(state) and stuck.is_stuck(state.evidence)


def _has_moved(state: State) -> bool:
    """Whether any ask has left the safe points for a setting that is still certified."""
    evidence, asks = state.evidence, (event.point for event in state.history if isinstance(event, Asked))
    return any(stuck.is_away(evidence, point) and certificate.prove(evidence, point) for point in asks)


def _finish(state: State, reason: str) -> State:
    return evolve(state.after(phases.route(state.phase, Done(reason))), draft=Draft())
