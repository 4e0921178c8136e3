"""The setting to use, and round numbers for it and for the asks.

The strategy proposes a setting from its model. It is recommended only if it is certified, and the readings do not prove
it worse than the best measured one. Otherwise that one is.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np

from deltasafe.core import intervals
from deltasafe.core.gate import Clearance
from deltasafe.core.problem import distance
from deltasafe.core.problem.definition import Problem
from deltasafe.core.problem.geometry import Array, Point
from deltasafe.core.proof import certificate, certified, optimum
from deltasafe.core.proof.evidence import Evidence
from deltasafe.core.strategy import Strategy, View

Choice = tuple[Point, float]
"""A setting and its estimated score."""
_TRIES = 200  # readings with no margin of their own that are tried for a proof by others


def certified_rows(evidence: Evidence, merits: Array) -> Iterator[int]:
    """The rows at certified settings, by falling merit. Those whose merit is NaN are left out."""
    problem, order = evidence.problem, np.argsort(-merits, kind="stable")[: np.count_nonzero(~np.isnan(merits))]
    pieces = certified.safe_intervals(evidence) if problem.one_knob else ()
    has_margin, tries = evidence.margins.min(axis=1) >= 0, 0
    for row in order.tolist():
        point = evidence.reading(row).point
        if problem.one_knob:
            if intervals.around(pieces, point[0]):
                yield row
            continue
        if not has_margin[row] and not problem.declares_safe(point, point):
            tries += 1
            if tries > _TRIES:
                continue
        if certificate.prove(evidence, point) is not None:
            yield row


def best_measured(view: View) -> Choice | None:
    """The measured setting with the best proven value, moved onto the grid and to any fixed values.

    One that was given up is a last resort.
    """
    evidence, problem, last_resort = view.evidence, view.problem, None
    moves = np.abs(evidence.x - evidence.x.clip(*np.array([knob.ends for knob in problem.knobs]).T))
    merits = optimum.floors(evidence) - moves @ _typical_slopes(evidence, problem.snap(view.position))
    if problem.sweeps and not problem.one_knob:
        merits = np.where(view.reachable, merits, np.nan)
    for row in certified_rows(evidence, merits):
        choice = problem.snap(evidence.x[row].tolist()), float(evidence.scores[row])
        if view.allows(choice[0]):
            return choice
        if choice[0] in view.given_up and not problem.sweeps:
            last_resort = last_resort or choice
    return last_resort


def _typical_slopes(evidence: Evidence, at: Point) -> Point:
    """The objective's slopes. If none are stated, those at which it would span its readings over a tenth of a range."""
    problem = evidence.problem
    if problem.objective.assumptions.has_slopes:
        return problem.objective.assumptions.slopes
    return tuple(10 * _score_range(evidence) / width for width in distance.widths_at(problem, at).tolist())


def _score_range(evidence: Evidence) -> float:
    scores = evidence.scores[~np.isnan(evidence.scores)]
    return float(np.ptp(scores)) if len(scores) else 0.0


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
    if _rounds(strategy) and not view.given_up:  # near settings that fail, only what was tried is known to work
        point = next(filter(stands, _round_settings(view, point, measured[0])), point)
    return point, float(score)


def rounded_ask(view: View, strategy: Strategy, point: Point) -> Point:
    """A certified setting with few digits, within a tenth of a least step.

    A repeat stays exactly as it is. So does any ask once a setting has been given up, since rounding might lead there.
    """
    evidence = view.evidence
    is_known = view.problem.declares_safe(point, point) or (evidence.x == point).all(axis=1).any()
    if is_known or view.given_up or not _rounds(strategy):
        return point
    # On the border of the certified set, only the side towards the reading that proves it is certified.
    proofs = [evidence.readings[index].point for index in (view.clearance(point) or Clearance()).witnesses]
    options = _rounded(view.problem, point, (evidence.least_steps(point) / 10).tolist(), proofs)
    return next(filter(view.can_ask, options), point)


def _rounds(strategy: Strategy) -> bool:
    """A strategy that follows a published method to the last digit says so with `rounds = False`."""
    return getattr(strategy, "rounds", True)


def _round_settings(view: View, point: Point, measured: Point) -> Iterator[Point]:
    """Settings with few digits, whose value differs by far less than can be measured."""
    problem, evidence, objective = view.problem, view.evidence, view.problem.objective.assumptions
    noise = objective.noise_bound if objective.has_noise_bound else _score_range(evidence) / 100
    allowance = max(noise / 50, _score_range(evidence) * 1e-5) / len(point)
    steps = [
        min(allowance / slope if slope else math.inf, knob.width_at(x) / 1000)
        for slope, knob, x in zip(_typical_slopes(evidence, point), problem.knobs, point, strict=True)
    ]
    return _rounded(problem, point, steps, [measured, view.position, problem.safe_points[0]])


def _rounded(problem: Problem, point: Point, steps: Sequence[float], anchors: Sequence[Point]) -> Iterator[Point]:
    """The point rounded by at most these steps, the roundest first: to the nearest, or towards a likely safe side."""
    # With signed slopes, the safe side of a knob is the one on which the signal moves away from its limit.
    signed = [guard for guard in problem.guards if not guard.signal.assumptions.is_symmetric]
    easier = [tuple((point - np.sign(sum(guard.rates)) * steps).tolist()) for guard in signed]
    seen = set()
    for finer in (1, 1e-2):
        for towards in (point, *anchors, *easier):
            rounded = problem.snap(map(_roundest, point, towards, (finer * step for step in steps)))
            if rounded not in seen:
                seen.add(rounded)
                yield rounded


def _roundest(x: float, towards: float, within: float) -> float:
    """The number with the fewest digits near x, on the side of `towards` unless that is x itself."""
    if within <= 0:
        return x
    low = x - within if towards <= x else x
    high = x + within if towards >= x else x
    fewest = -math.ceil(math.log10(within)) - 1
    for digits in range(fewest, fewest + 31):
        nearest = round(x, digits)
        for value in (nearest, round(nearest + math.copysign(10.0**-digits, x - nearest), digits)):
            if low <= value <= high:
                return value + 0.0
    return x
