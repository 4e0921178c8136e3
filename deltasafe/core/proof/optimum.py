"""What the readings prove about the optimum. Everything here is in scores: signed so that more is better."""

from __future__ import annotations

import math
from fractions import Fraction

import numpy as np

from deltasafe.core import exact, intervals
from deltasafe.core.exact import ROUNDING
from deltasafe.core.intervals import Intervals
from deltasafe.core.problem.definition import Array, Point
from deltasafe.core.proof import certificate, certified
from deltasafe.core.proof.envelope import ceiling
from deltasafe.core.proof.evidence import Evidence

_LOOKS = 512  # with several knobs, how many of the highest cones get the costly, tighter bound


def true_range(evidence: Evidence, point: Point) -> tuple[float, float]:
    """Φ + δ and Γ − δ at the point, in the user's signs. Infinite if no reading of the objective bounds it."""
    problem, signal, values = evidence.problem, evidence.problem.objective, evidence.values[:, 0]
    rough = np.abs(evidence.x - point) @ signal.slopes + evidence.leeway(0)
    if not np.isfinite(rough + values).any():
        return -math.inf, math.inf
    ends = []
    for side in (-1, 1):
        row = int(np.nanargmin(side * values + rough))
        reading = evidence.reading(row)
        leeway = (certificate.leeway(problem, signal, reading, evidence.span) or 0) - Fraction(signal.noise_bound)
        leeway += certificate.distance(signal.slopes, reading.point, point, point)
        ends.append(Fraction(float(values[row])) + side * leeway)
    # Data that agree only to within rounding can cross the two.
    return exact.down(min(ends)), exact.up(max(ends))


def score_range(evidence: Evidence, point: Point) -> tuple[float, float]:
    low, high = true_range(evidence, point)
    return (low, high) if evidence.problem.sign > 0 else (-high, -low)


def floors(evidence: Evidence) -> Array:
    """For each row, roughly the least that the true score at its setting can be. NaN if it has none."""
    return evidence.scores - evidence.leeway(0) + evidence.problem.objective.noise_bound


def below(evidence: Evidence, level: float) -> Intervals:
    """For one knob, the settings where Γ < level, rounded inward."""
    values, leeway, x = evidence.values[:, 0], evidence.leeway(0), evidence.x[:, 0]
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        depth = level - evidence.scores - leeway - ROUNDING * (abs(level) + np.abs(values) + leeway)
        radius = depth / evidence.problem.objective.slopes[0]
    lows, highs = np.nextafter(x - radius, np.inf), np.nextafter(x + radius, -np.inf)
    return intervals.union(zip(lows[lows <= highs].tolist(), highs[lows <= highs].tolist(), strict=True))


def gap(evidence: Evidence, point: Point) -> float:
    """A bound on how much better the true value can be at any certified setting than at the point."""
    problem, worst = evidence.problem, score_range(evidence, point)[0]
    top = _top_of_line(evidence) if problem.one_knob else _top_of_balls(evidence)
    excess = top - problem.objective.noise_bound - worst
    return max(excess + ROUNDING * (abs(top) + abs(worst) + problem.objective.noise_bound), 0.0)


def _top_of_line(evidence: Evidence) -> float:
    """The highest peak of Γ over the certified intervals."""
    ends = np.array(certified.safe_intervals(evidence))
    knots = np.unique(np.concatenate([evidence.x[:, 0], ends.ravel()]))
    piece = np.searchsorted(ends[:, 0], knots, "right") - 1
    inside = (piece >= 0) & (knots <= ends[piece, 1])
    knots, piece = knots[inside], piece[inside]
    z = ceiling(evidence, knots[:, None], evidence.problem.sign)
    run = evidence.problem.objective.slopes[0] * np.diff(knots)
    peaks = (z[1:] + z[:-1] + run) / 2 + ROUNDING * (np.abs(z[1:]) + np.abs(z[:-1]) + run)
    return float(peaks[piece[1:] == piece[:-1]].max(initial=z.max()))


def _top_of_balls(evidence: Evidence) -> float:
    """A bound on Γ over the certified set. Each guard's balls cover that set, so the least of their bounds holds."""
    problem = evidence.problem
    slopes, tips = np.array(problem.objective.slopes), evidence.scores + evidence.leeway(0)
    low, high = np.array([(knob.low, knob.high) for knob in problem.knobs]).T
    across = np.maximum(evidence.x - low, high - evidence.x) @ slopes
    tops = [float(np.nanmin(tips + across * (1 + ROUNDING)))]
    for guard, room in zip(problem.guards, (evidence.headroom + 2 * evidence.rounding).T, strict=True):
        rows = np.flatnonzero(room >= 0)
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            steepest = np.fmax.reduce(slopes / guard.signal.slopes, initial=0.0)
            rise = np.fmin(room[rows] * steepest, across[rows]) * (1 + 2 * ROUNDING)
        centres = np.where(np.isnan(tips[rows]), np.inf, tips[rows])
        tighter = np.isinf(centres)
        tighter[np.argsort(-(centres + rise))[:_LOOKS]] = True
        centres[tighter] = ceiling(evidence, evidence.x[rows[tighter]], problem.sign)
        tops.append(float((centres + rise + ROUNDING * np.abs(centres)).max(initial=-np.inf)))
    safe, (first, last) = np.array(problem.safe_points), np.array(problem.safe_boxes).swapaxes(0, 1)
    vouched = ceiling(evidence, safe, problem.sign) + np.maximum(safe - first, last - safe) @ slopes * (1 + ROUNDING)
    return max(min(tops), float(vouched.max()))
