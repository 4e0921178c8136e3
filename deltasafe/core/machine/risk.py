"""The chance that Gaussian noise has misled a search, over all its revisions."""

from __future__ import annotations

from deltasafe.core.machine.history import Asked, Stated
from deltasafe.core.machine.state import State
from deltasafe.core.problem.definition import OBJECTIVE, total_risk


def so_far(state: State, *, bounds_the_objective: bool) -> float:
    """The risk of every ask that was made, and of what is claimed now, which may include bounds on the objective.

    The signals' risks add up. Of those that one signal has had in turn, the largest covers the others.
    """
    relied_on, problem, is_new = [state.problem.risks], state.problem, False
    for event in state.history:
        if isinstance(event, Stated):
            problem, is_new = event.problem, True
        elif isinstance(event, Asked) and is_new:
            relied_on.append(problem.risks)
            is_new = False
    if bounds_the_objective:
        relied_on.append({OBJECTIVE: state.problem.objective.assumptions.risk})
    names = {name for risks in relied_on for name in risks}
    return total_risk(max(risks.get(name, 0.0) for risks in relied_on) for name in names)
