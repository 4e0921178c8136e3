"""What the readings prove about the optimum. Everything here is in scores: signed so that more is better."""

from __future__ import annotations

from fractions import Fraction

import numpy as np

from deltasafe.core import certificate, exact, intervals
from deltasafe.core.envelope import ceiling
from deltasafe.core.evidence import Evidence
from deltasafe.core.exact import ROUNDING
from deltasafe.core.intervals import Intervals
from deltasafe.core.problem import Point

_LOOKS = 512  # with several knobs, how many of the highest cones get the costly, tighter bound


def true_range(evidence: Evidence, point: Point) -> tuple[float, float]:
    """Φ + δ and Γ − δ at the point, in the user's signs. It takes a reading of the objective."""
    signal = evidence.problem.objective
    x, values, _ = evidence.series(0)
    rough = np.abs(x - point) @ signal.slopes
    ends = []
    for side in (-1, 1):
        row = int((side * values + rough).argmin())
        leeway = Fraction(signal.noise_bound) + certificate.distance(signal.slopes, tuple(x[row].tolist()), point)
        ends.append(Fraction(float(values[row])) + side * leeway)
    # Data that agree only to within rounding can cross the two.
    return exact.down(min(ends)), exact.up(max(ends))


def below(evidence: Evidence, level: float) -> Intervals:
    """For one knob, the certified settings where Γ < level, rounded inward."""
    problem = evidence.problem
    x, values, _ = evidence.series(0)
    twice = 2 * problem.objective.noise_bound
    depth = level - problem.sign * values - twice - ROUNDING * (abs(level) + np.abs(values) + twice)
    with np.errstate(over="ignore"):
        radius = depth / problem.objective.slopes[0]
    lows, highs = np.nextafter(x[:, 0] - radius, np.inf), np.nextafter(x[:, 0] + radius, -np.inf)
    cones = zip(lows[lows <= highs].tolist(), highs[lows <= highs].tolist(), strict=True)
    return intervals.intersection(evidence.safe_intervals, intervals.union(cones))


def gap(evidence: Evidence, point: Point) -> float:
    """A bound on how much better the true value can be at any certified setting than at the point."""
    problem = evidence.problem
    worst = min(problem.sign * end for end in true_range(evidence, point))
    top = _top_of_line(evidence) if len(point) == 1 else _top_of_balls(evidence)
    excess = top - problem.objective.noise_bound - worst
    return max(excess + ROUNDING * (abs(top) + abs(worst) + problem.objective.noise_bound), 0.0)


def _top_of_line(evidence: Evidence) -> float:
    """The highest peak of Γ over the certified intervals."""
    ends = np.array(evidence.safe_intervals)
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
    slopes, twice = np.array(problem.objective.slopes), 2 * problem.objective.noise_bound
    low, high = np.array([(knob.low, knob.high) for knob in problem.knobs]).T
    across = np.maximum(evidence.x - low, high - evidence.x) @ slopes
    tops = [float(np.nanmin(evidence.scores + twice + across * (1 + ROUNDING)))]
    for guard, rough in zip(problem.guards, evidence.headroom.T, strict=True):
        room = rough + ROUNDING * (np.abs(rough) + abs(guard.level) + 2 * guard.signal.noise_bound)
        rows = np.flatnonzero(room >= 0)
        with np.errstate(over="ignore", invalid="ignore"):
            rise = np.fmin(room[rows] * (slopes / guard.signal.slopes).max(), across[rows]) * (1 + 2 * ROUNDING)
        centres = np.nan_to_num(evidence.scores[rows] + twice, nan=np.inf)
        tighter = np.isinf(centres)
        tighter[np.argsort(-(centres + rise))[:_LOOKS]] = True
        centres[tighter] = ceiling(evidence, evidence.x[rows[tighter]], problem.sign)
        tops.append(float((centres + rise + ROUNDING * np.abs(centres)).max(initial=-np.inf)))
    return max(min(tops), float(ceiling(evidence, np.array(problem.safe_points), problem.sign).max()))
