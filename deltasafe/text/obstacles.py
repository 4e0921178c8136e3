"""What held a search back, and what would help, in one line. It is a reading of the data, and proves nothing."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from deltasafe.core.machine.state import State
from deltasafe.core.message import Call
from deltasafe.core.problem.definition import Guard
from deltasafe.core.problem.geometry import Point
from deltasafe.core.proof.evidence import Evidence
from deltasafe.text import words

_CLOSE = 0.1  # a setting is at a limit if it has less than this share of the largest margin that was read
_LOOSE = 10  # stated slopes are named if they are this many times steeper than any that was seen
_NEWEST = 200  # readings among which slopes are looked for


def held_back(state: State, evidence: Evidence, point: Point, values: Mapping[str, float | None], verb: str) -> str:
    """`point` is the recommendation, and `values` has each signal's estimate there. Empty if it is too early to say."""
    problem, more = evidence.problem, Call(verb, budget=...)
    for guard in problem.guards:
        value = values[guard.signal.name]
        if value is not None and (text := _at_a_limit(evidence, guard, value)):
            if state.stop_reason == "budget" and not problem.one_knob and _gained_lately(evidence):
                return text + ", or gain a little along it with " + more
            return text
    at_bounds = [knob.name for knob, x in zip(problem.knobs, point, strict=True) if knob.width and x in knob.ends]
    if len(at_bounds) == sum(knob.width > 0 for knob in problem.knobs):
        return _bounds(at_bounds)
    looseness, guard = max(((_looseness(evidence, guard), guard) for guard in problem.guards), key=lambda pair: pair[0])
    if looseness >= _LOOSE and state.stop_reason != "converged":
        times = f"{float(f'{looseness:.2g}'):g} times" if looseness < 1e4 else "far more than"
        cure = "state Slopes, which need hold only within the limit"
        if guard.signal.assumptions.ranges is not None:
            cure = "state signs, narrow the bounds, or go on with " + more
        return f"the stated slope of {guard.signal.name}, which is {times} any that was seen; " + cure
    if state.stop_reason == "budget":
        if _gained_lately(evidence):
            return "the budget; more measurements may find better: " + more
        return "the budget at most, since its second half gained little; to make sure, go on with " + more
    if state.stop_reason != "converged":
        return ""
    if at_bounds:
        return _bounds(at_bounds)
    if problem.objective.assumptions.noise_bound:
        return "only the objective's noise, which hides any further gain nearby; a quieter measurement would show more"
    return "nothing that the readings show"


def _gained_lately(evidence: Evidence) -> bool:
    """Whether the best few readings of the second half beat those of the first by a fiftieth of their range."""
    scores = evidence.scores[~np.isnan(evidence.scores)]
    if len(scores) < 12:
        return True
    early, late = (np.sort(half)[-3:].mean() for half in np.array_split(scores, 2))
    return bool(late - early > np.ptp(scores) / 50)


def _bounds(knobs: list[str]) -> str:
    return f"the bounds of {' and '.join(knobs)}; widen them if the rig allows"


def _at_a_limit(evidence: Evidence, guard: Guard, value: float) -> str:
    """The limit or its noise, if the recommendation is about as near to it as a proof can come."""
    signal, samples = guard.signal, evidence.samples(guard.column)
    largest = float(np.max(guard.sign * (samples.values - guard.level)))
    # What the latest readings gave up of their margins, to noise, tolerance and drift.
    unusable = float(samples.error_bounds(evidence.span)[-10:].min())
    if not np.isfinite(unusable) or guard.sign * (value - guard.level) > max(_CLOSE * largest, 1.25 * unusable):
        return ""
    if unusable <= _CLOSE * largest:
        limit = words.guard(evidence.problem, guard)
        return f"the limit {limit}, less a small margin for error; relax it if you may"
    causes = {"noise": signal.assumptions.noise_bound, "drift": signal.assumptions.drift}
    causes["tolerance"] = any(evidence.problem.tolerances)
    cause = " and ".join(name for name, applies in causes.items() if applies)
    cure = "average several measurements, or state Gaussian noise so that repeats count"
    if signal.assumptions.sigma or not signal.assumptions.noise_bound:
        cure = "a steadier measurement would help"
    distance = f"{unusable:.2g}{words.unit(evidence.problem, signal.name)}"
    return f"the {cause} of {signal.name}, for which the search stays about {distance} from its limit; {cure}"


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
