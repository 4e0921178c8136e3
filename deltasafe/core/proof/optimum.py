"""What the readings prove about the objective: its value at a setting, and how much better any other can be.

A score is the objective signed so that more is better.
"""

from __future__ import annotations

import math
from fractions import Fraction

import numpy as np
from attrs import evolve

from deltasafe.core import exact, intervals
from deltasafe.core.exact import ROUNDING
from deltasafe.core.intervals import Intervals
from deltasafe.core.problem.geometry import Array, Point
from deltasafe.core.proof import certificate, certified, envelope
from deltasafe.core.proof.envelope import ceiling
from deltasafe.core.proof.evidence import Evidence

_LOOKS = 512  # with several knobs, how many of the highest cones get the costly, tighter bound


def true_range(evidence: Evidence, point: Point) -> tuple[float, float]:
    """Bounds on the true objective at a certified setting, in the user's signs. Infinite if there are none."""
    low, high = _least_true(evidence, point, 1), _least_true(evidence, point, -1)
    if low is None or high is None:
        return -math.inf, math.inf
    # Data that agree only to within rounding can cross the two.
    return exact.down(min(low, -high)), exact.up(max(low, -high))


def _least_true(evidence: Evidence, point: Point, sign: int) -> Fraction | None:
    """The least that sign · objective can be at a certified setting."""
    signal, samples = evidence.problem.objective, evidence.samples(0)
    assumptions, (limit, opposite) = signal.assumptions, signal.where_slopes_hold(sign)
    rough = samples.least_reading(sign, evidence.span) - assumptions.fall(sign, point - samples.x)
    counts = np.isfinite(rough) & (samples.least_true(sign, evidence.span) - samples.rounding > limit)
    if not assumptions.has_slopes:  # then a reading says something only about the very place where it was taken
        counts &= (samples.x == point).all(axis=1) & (np.asarray(samples.scatter) == 0) & (not any(samples.tolerances))
    bounds = [] if limit == -math.inf else [Fraction(limit)]  # the setting is certified, so it is within the limit
    if counts.any() and assumptions.has_noise_bound:
        place = int(np.where(counts, rough, -np.inf).argmax())
        readings = evidence.samples_at(0, samples.rows[place])[-1 if samples.counts[place] > 1 else 0]
        if bound := certificate.least_true(evidence, signal, sign, readings):
            least = bound[0] - bound[1] - assumptions.exact_fall(sign, readings[-1].point, point, point)
            bounds.append(least if least <= opposite else Fraction(opposite))
    return max(bounds, default=None)


def score_range(evidence: Evidence, point: Point) -> tuple[float, float]:
    low, high = true_range(evidence, point)
    return (low, high) if evidence.problem.sign > 0 else (-high, -low)


def floors(evidence: Evidence) -> Array:
    """For each row, roughly the least that the true score at its setting can be. NaN if it has none.

    With no noise bound nothing is proven, and it is the score itself.
    """
    samples, assumptions = evidence.samples(0), evidence.problem.objective.assumptions
    if not assumptions.has_noise_bound:
        return evidence.scores
    if not assumptions.has_slopes:
        samples = samples.under(evolve(assumptions, slopes=(0.0,) * len(assumptions.slopes)))
    least = samples.least_reading(evidence.problem.sign, evidence.span) + assumptions.next_error
    return evidence.by_row(samples, least)


def below(evidence: Evidence, level: float) -> Intervals:
    """For one knob, the settings where Γ < level, rounded inward."""
    samples, signal = evidence.samples(0), evidence.problem.objective
    if signal.is_unbounded:
        return ()
    x, heights = samples.x[:, 0], envelope.tips(evidence, samples, evidence.problem.sign)
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        radius = (level - heights - ROUNDING * abs(level)) / signal.assumptions.slopes[0]
    lows, highs = np.nextafter(x - radius, np.inf), np.nextafter(x + radius, -np.inf)
    return intervals.union(zip(lows[lows <= highs].tolist(), highs[lows <= highs].tolist(), strict=True))


def gap(evidence: Evidence, point: Point) -> float:
    """A bound on how much better the true value can be at any certified setting than at the point."""
    problem, worst = evidence.problem, score_range(evidence, point)[0]
    top = _top_of_line(evidence) if problem.one_knob else _top_of_balls(evidence)
    next_error = problem.objective.assumptions.next_error  # Γ bounds a reading, which may be that far above the truth
    return max(top - next_error - worst + ROUNDING * (abs(top) + abs(worst) + next_error), 0.0)


def _top_of_line(evidence: Evidence) -> float:
    """The highest peak of Γ over the certified intervals."""
    ends = np.array(certified.safe_intervals(evidence))
    knots = np.unique(np.concatenate([evidence.x[:, 0], ends.ravel()]))
    piece = np.searchsorted(ends[:, 0], knots, "right") - 1
    inside = (piece >= 0) & (knots <= ends[piece, 1])
    knots, piece = knots[inside], piece[inside]
    z = ceiling(evidence, knots[:, None], evidence.problem.sign)
    run = evidence.problem.objective.assumptions.slopes[0] * np.diff(knots)
    peaks = (z[1:] + z[:-1] + run) / 2 + ROUNDING * (np.abs(z[1:]) + np.abs(z[:-1]) + run)
    return float(peaks[piece[1:] == piece[:-1]].max(initial=z.max()))


def _top_of_balls(evidence: Evidence) -> float:
    """A bound on Γ over the certified set. Each guard's balls cover that set, so the least of their bounds holds."""
    problem = evidence.problem
    slopes, samples = np.array(problem.objective.assumptions.slopes), evidence.samples(0)
    tips = -evidence.by_row(samples, -envelope.tips(evidence, samples, problem.sign))
    low, high = np.array([(knob.low, knob.high) for knob in problem.knobs]).T
    across = np.maximum(evidence.x - low, high - evidence.x) @ slopes
    tops = [float(np.nanmin(tips + across * (1 + ROUNDING)))]
    for guard, margins in zip(problem.guards, (evidence.margins + 2 * evidence.rounding).T, strict=True):
        gentlest = np.minimum(-guard.rates[0], guard.rates[1])
        if (gentlest < 0).any():  # one knob can buy margin for the others, so no ball holds what a reading proves
            continue
        rows = np.flatnonzero(margins >= 0)
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            steepest = np.fmax.reduce(slopes / np.abs(gentlest), initial=0.0)
            rise = np.fmin(margins[rows] * steepest, across[rows]) * (1 + 2 * ROUNDING)
        centres = np.where(np.isnan(tips[rows]), np.inf, tips[rows])
        tighter = np.isinf(centres)
        tighter[np.argsort(-(centres + rise))[:_LOOKS]] = True
        centres[tighter] = ceiling(evidence, evidence.x[rows[tighter]], problem.sign)
        tops.append(float((centres + rise + ROUNDING * np.abs(centres)).max(initial=-np.inf)))
    safe, (first, last) = np.array(problem.safe_points), np.array(problem.safe_boxes).swapaxes(0, 1)
    declared = ceiling(evidence, safe, problem.sign) + np.maximum(safe - first, last - safe) @ slopes * (1 + ROUNDING)
    return max(min(tops), float(declared.max()))
