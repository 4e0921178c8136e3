"""Put settings within the linear constraints: many at once in floating point, then one of them in decimals."""

from __future__ import annotations

import math
from fractions import Fraction

import numpy as np

from deltasafe.core.exact import typed
from deltasafe.core.problem.definition import Array, Point, Problem

HAIR = 1e-9  # of a knob's range: what rounding may move a setting by


def project(problem: Problem, x: Array, low: Array, high: Array, widths: Array) -> Array:
    """Nearby settings within the box and the constraints, by alternating projections. A width of 0 holds a knob."""
    for _ in range(30):
        before = x
        for rule in problem.constraints:
            weights, hair = np.array(rule.weights), HAIR * (rule.at_least != rule.at_most)
            inset = np.abs(weights) @ (problem.tolerances + hair * widths)
            for sign, level in rule.sides:
                short = np.maximum(sign * (level - x @ weights) + inset, 0)[:, None]
                ways = sign * weights * widths**2 * np.where(sign * weights > 0, x < high, x > low)
                x = np.clip(x + short * ways / (np.abs(ways @ weights)[:, None] + 1e-300), low, high)
        if (np.abs(x - before) <= HAIR / 100 * widths).all():
            break
    return x


def in_decimals(problem: Problem, point: Point) -> Point:
    """The point moved by a hair, so that the equalities hold for the numbers as typed."""
    knobs, solved = problem.knobs, dict[int, Array]()
    free = [k for k, knob in enumerate(knobs) if knob.resolution is None and knob.ends[0] < knob.ends[1]]
    # Gauss-Jordan elimination in fractions, which solves each equality for a knob that has room on both sides.
    for rule in (rule for rule in problem.constraints if rule.at_least == rule.at_most):
        row = np.array([*map(typed, rule.weights), -typed(rule.sides[0][1])])
        row = row - sum(row[k] * other for k, other in solved.items())
        if pivots := [k for k in free if row[k]]:
            j = min(pivots, key=lambda k: (point[k] in knobs[k].ends, abs(row[k].numerator)))
            solved = {k: other - other[j] * row / row[j] for k, other in solved.items()} | {j: row / row[j]}
    if not solved:
        return point
    # A safe point meets them, and so does any setting a multiple of the denominators away, in finitely many digits.
    x = [*map(typed, point), Fraction(1)]
    for k in free:
        whole, origin = math.lcm(*(row[k].denominator for row in solved.values())), typed(problem.safe_points[0][k])
        step = whole * Fraction(10) ** math.floor(math.log10(HAIR * knobs[k].width / whole))
        x[k] = origin + math.trunc((x[k] - origin) / step) * step
    return tuple(float(x[k] - solved[k] @ np.array(x) if k in solved else x[k]) for k in range(len(knobs)))
