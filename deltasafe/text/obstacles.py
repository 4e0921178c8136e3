"""What held a search back, and what would help, in one line. It is a reading of the data, and proves nothing.

A wider limit is the last thing to suggest: only when the setting is at the limit, and nothing is left within it.
"""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

from deltasafe.core.learning import working
from deltasafe.core.machine.state import State
from deltasafe.core.message import Call
from deltasafe.core.problem import distance
from deltasafe.core.problem.definition import Guard, Problem
from deltasafe.core.problem.geometry import Point
from deltasafe.core.proof.evidence import Evidence
from deltasafe.text import binding, words
from deltasafe.text.binding import AtLimit, Binding

_WORTH = 0.015  # of the range of the objective's readings: a smaller gain is not worth a word
_BESIDE = 0.1  # of each knob's range: a setting that failed is in the way if it is this close
_LOOSE = 10  # stated slopes are named if they are this many times steeper than any that was seen
_NEWEST = 200  # readings among which slopes are looked for


def held_back(state: State, evidence: Evidence, point: Point, held: Collection[int], verb: str) -> str:
    """`point` is the recommendation, and `held` has the places of the fixed knobs. Empty if it is too early to say."""
    problem, more = evidence.problem, Call(verb, budget=...)
    if not working.is_known(problem):
        return "the budget, which ended before anything was learnt: " + more if state.stop_reason == "budget" else ""
    if state.stop_reason == "failures":
        return _failures(problem, state.setbacks.given_up[-1], verb) if state.setbacks.given_up else ""
    free = [k for k, knob in enumerate(problem.knobs) if knob.width and k not in held]
    at_bounds = [problem.knobs[k].name for k in free if point[k] in problem.knobs[k].ends]
    found = binding.at(evidence, point, held)
    if found.limit:
        return _at_a_limit(state, found, found.limit, len(free), more)
    if at_bounds and len(at_bounds) == len(free) and not found.can_slide:
        return _bounds(at_bounds)
    if found.is_rising and (failed := _failure_beside(state, point)):
        return _failures(problem, failed, verb)
    looseness, guard = max(((_looseness(evidence, guard), guard) for guard in problem.guards), key=lambda pair: pair[0])
    if looseness >= _LOOSE and state.stop_reason != "converged":
        times = f"{float(f'{looseness:.2g}'):g} times" if looseness < 1e4 else "far more than"
        cure = "state Slopes, which need hold only within the limit"
        if guard.signal.assumptions.ranges is not None:
            # A sign makes no step towards the limit longer, but lets one knob buy room for another.
            signs = "state signs, " if guard.signal.assumptions.is_symmetric and len(free) > 1 else ""
            cure = signs + "narrow the bounds so that gentler Slopes hold, or go on with " + more
        return f"the stated slope of {guard.signal.name}, which is {times} any that was seen; " + cure
    if state.stop_reason == "budget":
        if _gained_lately(evidence):
            return "the budget; more measurements may find better: " + more
        return "the budget at most, since its second half gained little; to make sure, go on with " + more
    if state.stop_reason != "converged":
        return ""
    if found.constraint:
        return f"the constraint {words.constraint(problem, found.constraint)}"
    if at_bounds:
        return _bounds(at_bounds)
    if state.setbacks.given_up:
        return _failures(problem, state.setbacks.given_up[-1], verb)
    objective = problem.objective.assumptions
    if not found.is_rising and objective.has_noise_bound and objective.noise_bound:
        return "only the objective's noise, which hides any further gain nearby; a quieter measurement would show more"
    return "nothing that the readings show"


def _at_a_limit(state: State, found: Binding, at: AtLimit, knobs: int, more: str) -> str:
    """`knobs` counts those that are free to move."""
    problem = state.problem
    limit = words.guard(problem, at.guard)
    # The fitted gradients are blind to directions that were never tried, so several knobs must have converged as well.
    can_slide = knobs > 1 and (found.can_slide or state.stop_reason != "converged")
    losses = at.unused, at.lost_to_errors, at.lost_to_grid
    largest = max(losses) if sum(losses) > _WORTH else None
    if can_slide or largest == at.unused:
        gain = f"the setting is near the limit {limit}, but more may be gained {'along' if can_slide else 'within'} it"
        if state.stop_reason is None:
            return "nothing yet; " + gain
        if state.stop_reason == "budget":
            return f"the budget; {gain}: " + more
        return "short steps; " + gain
    if largest == at.lost_to_errors:
        return _errors(problem, at)
    if largest == at.lost_to_grid:
        return f"the resolution, since the next step would pass the limit {limit}; a finer one would come closer"
    text = f"the limit {limit}, less a small margin for error"
    return text if state.stop_reason is None else text + "; nothing more shows within it, so relax it only if you may"


def _errors(problem: Problem, at: AtLimit) -> str:
    signal = at.guard.signal
    stated, cures = signal.assumptions, {}
    if stated.sigma or stated.learns_noise:
        cures["noise"] = "a steadier measurement would help"
    elif stated.noise_bound:
        cures["noise"] = "average several measurements, or state Gaussian noise so that repeats count"
    if any(stated.drift_bounds):
        cures["drift"] = "a shorter valid_for would help"
    if any(problem.tolerances):
        cures["tolerance"] = "knobs that land more exactly would help"
    margin = f"{at.unusable:.2g}{words.unit(problem, signal.name)}"
    cause = f"the {' and '.join(cures)} of {signal.name}, for which the search stays about {margin} from its limit"
    return "; ".join([cause, *cures.values()])


def _failure_beside(state: State, point: Point) -> Point | None:
    failed = reversed(state.setbacks.given_up)
    return next((x for x in failed if (np.abs(distance.shares(state.problem, point, x)) <= _BESIDE).all()), None)


def _failures(problem: Problem, example: Point, verb: str) -> str:
    where = words.point(problem, example, short=True)
    return f"failed measurements, as at {where}; once they work there, " + Call(verb) + " tries again"


def _gained_lately(evidence: Evidence) -> bool:
    """Whether the best few readings of the second half beat those of the first by a fiftieth of their range."""
    scores = evidence.scores[~np.isnan(evidence.scores)]
    if len(scores) < 12:
        return True
    early, late = (np.sort(half)[-3:].mean() for half in np.array_split(scores, 2))
    return bool(late - early > np.ptp(scores) / 50)


def _bounds(knobs: list[str]) -> str:
    return f"the bounds of {' and '.join(knobs)}; widen them if the rig allows"


def _looseness(evidence: Evidence, guard: Guard) -> float:
    """How many times the stated slopes exceed those between the readings. 0 if they are learnt, or little was seen."""
    assumptions = guard.signal.assumptions
    x, values, _ = evidence.series(guard.column)
    x, values = x[-_NEWEST:], values[-_NEWEST:]
    if assumptions.learns_slopes or len(x) < 5:
        return 0.0
    allowed, seen = assumptions.falls(guard.sign, x, x), np.abs(values[:, None] - values)
    # Between close settings, noise would pass for a slope.
    far_apart = allowed > max(10 * assumptions.noise_bound, allowed.max() / 20)
    if not far_apart.any():
        return 0.0
    return 1 / max(float((seen[far_apart] / allowed[far_apart]).max()), 1e-12)
