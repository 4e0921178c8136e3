"""Why a search ends. Each reason is decided here, but for "violation", which `steps` gives to a contradiction.

"goal"       The recommendation that `result()` reports is proven to meet the goal.
"budget"     The budget is used up.
"failures"   Too many measurements failed, or failures bar the way to a better setting.
"stuck"      No step passes the gate, although the search has not left its safe points or a better setting is in sight.
             Or the rig does not go where it is asked.
"converged"  None of those holds, and the strategy says that no measurement would pay. Having no plan is not enough.
"""

from __future__ import annotations

from attrs import evolve

from deltasafe.core import recommendation
from deltasafe.core.machine import outlook
from deltasafe.core.machine.history import Asked
from deltasafe.core.machine.state import State
from deltasafe.core.proof import certificate, stuck
from deltasafe.core.proof.evidence import Evidence
from deltasafe.core.strategy import View

_DEAD_RIG = 3  # settings given up at the very end, which then say more about the rig than about the search


def before_planning(state: State, view: View) -> str | None:
    """A reason to end that holds whatever the strategy would propose."""
    # The view is the result's own, so that the goal is judged on the setting that the user will get.
    if state.problem.goal is not None and recommendation.meets_goal(outlook.look(state, lasting=True)):
        return "goal"
    if state.remaining == 0:
        return "stuck" if _is_stuck(state, view) else "budget"
    if state.setbacks.are_too_many(state.problem.budget):
        return "failures"
    if state.measurements and stuck.cannot_sweep(state.evidence) and not has_moved(state, view.evidence):
        return "stuck"
    return None


def without_a_plan(state: State, view: View) -> str:
    """The reason to end when the strategy has nothing more to propose."""
    if given_up := state.setbacks.in_a_row:
        # Under drift, a failure keeps the certified set from being renewed, and that is why nothing seems to pay.
        blocked = state.problem.drifts or view.fallback is None
        if blocked or given_up >= _DEAD_RIG or not state.measurements or not has_moved(state, view.evidence):
            return "failures"
    if _is_stuck(state, view) or (view.trusts and not has_moved(state, view.evidence)):
        return "stuck"
    if state.draft.converged:
        return "converged"
    return "failures" if state.setbacks.given_up else "stuck"


def _is_stuck(state: State, view: View) -> bool:
    """Judged on the whole range of each knob, whichever are fixed."""
    return not has_moved(state, view.evidence) and stuck.is_stuck(evolve(view.evidence, problem=state.evidence.problem))


def has_moved(state: State, evidence: Evidence) -> bool:
    """Whether any ask has left the safe points for a setting that is still certified, or whose proof only expired."""
    for event in state.history:
        if not isinstance(event, Asked) or not stuck.is_away(evidence, event.point):
            continue
        if state.problem.proofs_expire or certificate.prove(evidence, event.point) is not None:
            return True
    return False
