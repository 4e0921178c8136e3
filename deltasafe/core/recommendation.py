"""The setting to use. The strategy proposes it, and the readings overrule that where they can."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from deltasafe.core import intervals
from deltasafe.core.problem.geometry import Array, Point
from deltasafe.core.proof import certificate, certified, optimum
from deltasafe.core.proof.evidence import Evidence
from deltasafe.core.strategy import Strategy, View

Choice = tuple[Point, float]
"""A setting and its estimated score."""
_TRIES = 200  # readings with no headroom of their own that are tried for a proof by others


def certified_rows(evidence: Evidence, merits: Array) -> Iterator[int]:
    """The rows at certified settings, by falling merit. Those whose merit is NaN are left out."""
    problem, order = evidence.problem, np.argsort(-merits, kind="stable")[: np.count_nonzero(~np.isnan(merits))]
    pieces = certified.safe_intervals(evidence) if problem.one_knob else ()
    roomy, tries = evidence.margins.min(axis=1) >= 0, _TRIES
    for row in order.tolist():
        point = evidence.reading(row).point
        if problem.one_knob:
            yield from [row] * (intervals.around(pieces, point[0]) is not None)
        elif roomy[row] or problem.declares_safe(point, point) or (tries := tries - 1) >= 0:
            yield from [row] * (certificate.prove(evidence, point) is not None)


def best_measured(view: View) -> Choice | None:
    """x* and g*: the measured setting with the best proven value, moved onto the grid and to any fixed values.

    One that was given up is a last resort.
    """
    evidence, problem, last_resort = view.evidence, view.problem, None
    ends = np.array([knob.ends for knob in problem.knobs]).T
    merits = (
        optimum.floors(evidence) - np.abs(evidence.x - evidence.x.clip(*ends)) @ problem.objective.assumptions.slopes
    )
    if problem.sweeps and not problem.one_knob:
        merits = np.where(view.reachable, merits, np.nan)
    for row in certified_rows(evidence, merits):
        choice = problem.snap(evidence.x[row].tolist()), float(evidence.scores[row])
        if view.allows(choice[0]):
            return choice
        if choice[0] in view.given_up and not problem.sweeps:
            last_resort = last_resort or choice
    return last_resort


def meets_goal(view: View) -> bool:
    problem = view.problem
    if problem.goal is None:
        return False
    goal, evidence = problem.sign * problem.goal, view.evidence
    if not (optimum.floors(evidence) >= goal - 1e-9 * abs(goal)).any() or (best := best_measured(view)) is None:
        return False
    return optimum.score_range(evidence, best[0])[0] >= goal


def recommend(view: View, strategy: Strategy) -> Choice | None:
    """Certified, and never proven worse than a measured setting, nor short of a goal that one of those meets."""
    evidence, problem, measured = view.evidence, view.problem, best_measured(view)
    if measured is None:
        return None
    proven = optimum.score_range(evidence, measured[0])[0]
    goal = math.inf if problem.goal is None else problem.sign * problem.goal

    def stands(point: Point) -> bool:
        if not view.allows(point):
            return False
        low, high = optimum.score_range(evidence, point)
        return high >= proven and (low >= goal or proven < goal)

    proposed = strategy.recommend(view)
    point, score = proposed if proposed and stands(proposed[0]) else measured
    if (
        getattr(strategy, "rounds", True) and not view.given_up
    ):  # beside ground that fails, only what was tried is known to work
        point = next(filter(stands, _round_settings(view, point, measured[0])), point)
    return point, float(score)


def _round_settings(view: View, point: Point, measured: Point) -> Iterator[Point]:
    """Settings with few digits, the roundest first, whose value differs by far less than can be measured."""
    problem, signal = view.problem, view.problem.objective
    scores = view.evidence.scores[~np.isnan(view.evidence.scores)]
    allowance = max(signal.assumptions.noise_bound / 50, float(np.ptp(scores)) * 1e-5) / len(point)
    steps = [
        min(allowance / slope if slope else math.inf, knob.width / 1000)
        for slope, knob in zip(signal.assumptions.slopes, problem.knobs, strict=True)
    ]
    for finer in (1, 1e-2):
        # On a border, only the side towards the readings is certified.
        for towards in (point, measured, view.position, problem.safe_points[0]):
            yield problem.snap(map(_roundest, point, towards, (finer * step for step in steps)))


def _roundest(x: float, towards: float, within: float) -> float:
    """The number with the fewest digits near x, on the side of `towards` unless that is x itself."""
    low, high = x - within * (towards <= x), x + within * (towards >= x)
    for digits in range(-math.ceil(math.log10(within)) - 1, 30 - math.ceil(math.log10(within))) if within > 0 else ():
        nearest = round(x, digits)
        for value in (nearest, round(nearest + math.copysign(10.0**-digits, x - nearest), digits)):
            if low <= value <= high:
                return value + 0.0
    return x
