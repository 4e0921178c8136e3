"""Move settings onto the linear constraints, for whoever proposes one. The certificate has the last word.

Many settings are projected at once in floating point. An equality must then hold exactly for the numbers as typed, so
the chosen setting is also rounded to decimals that meet it.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from fractions import Fraction

import numpy as np

from deltasafe.core.exact import typed
from deltasafe.core.problem import distance
from deltasafe.core.problem.definition import Problem
from deltasafe.core.problem.geometry import Array, Point

HAIR = 1e-9  # of a knob's range: what rounding may move a setting by


def project(problem: Problem, x: Array, low: Array, high: Array, widths: Array) -> Array:
    """Nearby settings within the box and the constraints, by alternating projections.

    The knobs move by like shares of their `widths`, which may have a row for each setting. A width of 0 holds a knob.
    """
    for _ in range(30):
        before = x
        for rule in problem.constraints:
            weights, hair = np.array(rule.weights), HAIR * (rule.at_least != rule.at_most)
            inset = (problem.tolerances + hair * widths) @ np.abs(weights)
            for sign, level in rule.sides:
                short = np.maximum(sign * (level - x @ weights) + inset, 0)[:, None]
                ways = sign * weights * widths**2 * np.where(sign * weights > 0, x < high, x > low)
                x = np.clip(x + short * ways / (np.abs(ways @ weights)[:, None] + 1e-300), low, high)
        if (np.abs(x - before) <= HAIR / 100 * widths).all():
            break
    return x


def snapped(problem: Problem, x: Array, low: Array, high: Array) -> Array:
    """Close settings within the box and, to rounding, on the grid and within the constraints."""
    x, places = np.clip(x, low, high), np.array([knob.resolution or 0.0 for knob in problem.knobs])
    widths = distance.widths_at(problem, x) if problem.log_knobs else problem.widths
    if problem.constraints:
        x = project(problem, x, low, high, widths)
    if (stepped := places > 0).any():
        x[:, stepped] = np.round(x[:, stepped] / places[stepped]) * places[stepped]
        x = project(problem, x, low, high, widths * ~stepped)
    return x


def nearly_meets(problem: Problem, point: Point) -> bool:
    """Whether the point meets the constraints but for rounding, wherever the knobs land."""
    for rule in problem.constraints:
        terms, miss = np.multiply(rule.weights, point), np.abs(rule.weights) @ problem.tolerances
        if any(sign * (level - terms.sum()) + miss > HAIR * np.abs(terms).sum() for sign, level in rule.sides):
            return False
    return True


def repairs(problem: Problem, point: Point) -> Iterator[Point]:
    """Settings near this one that probably meet the constraints: by moving one knob, and then by moving all."""
    low, high = np.array([knob.ends for knob in problem.knobs]).T
    for widths in [*np.diag(high - low), high - low]:
        moved = project(problem, np.array([point]), low, high, widths)[0].tolist()
        # A stepped knob rounds on in the direction in which it moved, or it would break the constraint again.
        parts = zip(problem.knobs, point, moved, strict=True)
        on_grid = [knob.ceil(new) if new > old else knob.floor(new) for knob, old, new in parts]
        for setting in ([float(f"{x:.8g}") for x in moved], moved, on_grid):
            yield in_decimals(problem, problem.snap(setting))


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
