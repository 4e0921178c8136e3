"""The certified set of one knob, as intervals that end on the last certified float.

Each reading proves a guard on an interval, its reach. Most reaches lie well inside others, which floating point can
show. Only those that may form an end of the set are worked out exactly.
"""

from __future__ import annotations

from collections.abc import Iterable
from fractions import Fraction
from functools import reduce

import numpy as np

from deltasafe.core import exact, intervals
from deltasafe.core.exact import ROUNDING
from deltasafe.core.intervals import Interval, Intervals
from deltasafe.core.problem import distance
from deltasafe.core.problem.definition import Problem
from deltasafe.core.problem.geometry import Array
from deltasafe.core.proof import certificate
from deltasafe.core.proof.evidence import Evidence


def reach(evidence: Evidence, g: int, row: int) -> Interval | None:
    """Exactly the floats x at which a row's reading proves the g-th guard: rate · (x − p) ≤ margin for both rates."""
    guard = evidence.problem.guards[g]
    if (margin := certificate.margin(evidence, g, row)) is None:
        return None
    centre, low, high = (Fraction(float(each[0])) for each in (evidence.x[row], *_ends(evidence, g, [row])))
    for (rate,) in guard.signal.assumptions.rates(guard.sign):
        if rate > 0:
            high = min(high, centre + margin / Fraction(rate))
        elif rate < 0:
            low = max(low, centre + margin / Fraction(rate))
        elif margin < 0:
            return None
    return (exact.up(low), exact.down(high)) if low <= high and exact.up(low) <= exact.down(high) else None


def rough_reach(evidence: Evidence, g: int, side: int) -> tuple[Array, Array]:
    """The ends of each row's reach, rounded outward (+1) or inward (−1). Low is above high where it has none."""
    guard, x = evidence.problem.guards[g], evidence.x[:, 0]
    margins = evidence.margins[:, g] + 2 * side * evidence.rounding[:, g]
    (least,), (most,) = guard.signal.assumptions.rates(guard.sign)
    below, above = np.full((2, len(x)), np.inf)
    with np.errstate(over="ignore"):
        for rate in (least, most):
            if rate > 0:
                above = np.minimum(above, margins / rate + side * ROUNDING * np.abs(x))
            elif rate < 0:
                below = np.minimum(below, margins / -rate + side * ROUNDING * np.abs(x))
    # With a strict sign, even a negative margin proves something further away. Only the certificate can be sure.
    has_reach = margins > 0
    if side > 0:
        has_reach = margins > -np.inf if least > 0 or most < 0 else margins >= 0
    low, high = _ends(evidence, g, slice(None))
    low, high = np.maximum(x - below, low), np.minimum(x + above, high)
    return np.where(has_reach, low, np.inf), np.where(has_reach, high, -np.inf)


def _ends(evidence: Evidence, g: int, rows: slice | list[int]) -> tuple[Array, Array]:
    """What these rows' reaches are cut to: the bounds, and if slopes are learnt, each reading's trust radius."""
    problem, knob, x = evidence.problem, evidence.problem.knobs[0], evidence.x[rows]
    low, high = np.full(len(x), knob.low), np.full(len(x), knob.high)
    if evidence.radii is not None:
        below, above = distance.within_stride(problem, x, evidence.radii[rows, g])
        low, high = np.maximum(low, below), np.minimum(high, above)
    return low, high


def covered(evidence: Evidence, g: int, *, stepwise: bool = False) -> Intervals:
    """The settings that the g-th guard is proven for.

    `stepwise` is for a stepped knob that sweeps: cones then join only where they share a setting on the grid.
    """
    knob = evidence.problem.knobs[0]
    (low, high), (least, most) = rough_reach(evidence, g, -1), rough_reach(evidence, g, 1)
    step = knob.step if stepwise else None
    if step:
        # In whole steps. Rounding inward has left more room than a division can err by, except at the bounds.
        counts = _union(np.ceil(low / float(step)), np.floor(high / float(step)))
        starts, ends = (np.array([float(int(count) * step) for count in side]) for side in counts)
        starts, ends = starts.clip(min=knob.ceil(knob.low)), ends.clip(max=knob.floor(knob.high))
    else:
        starts, ends = _union(low, high)
    # Only the cones that may stick out of what is sure need exact arithmetic.
    piece = np.searchsorted(starts, least, "right") - 1
    doubtful = np.flatnonzero((least <= most) & (most > np.append(ends, -np.inf)[piece]))
    values = evidence.values[:, evidence.problem.guards[g].column]
    distinct = {(evidence.x[row, 0], values[row], most[row]): row for row in doubtful.tolist()}  # noiseless repeats
    cones = filter(None, (reach(evidence, g, row) for row in distinct.values()))
    sure = zip(starts.tolist(), ends.tolist(), strict=True)
    return intervals.union([*sure, *(on_grid(evidence.problem, cones) if step else cones)])


def _union(low: Array, high: Array) -> tuple[Array, Array]:
    kept = low <= high
    low, high = np.sort(low[kept]), np.sort(high[kept])
    gaps = np.flatnonzero(low[1:] > high[:-1])
    return np.concatenate([low[:1], low[gaps + 1]]), np.concatenate([high[gaps], high[-1:]])


def joined(problem: Problem, by_guard: Iterable[Intervals]) -> Intervals:
    """The certified set: where every guard is proven, and the safe boxes."""
    proven = reduce(intervals.intersection, by_guard)
    return intervals.union([*proven, *((low, high) for (low,), (high,) in problem.safe_boxes)])


def safe_intervals(evidence: Evidence) -> Intervals:
    return joined(evidence.problem, (covered(evidence, g) for g in range(len(evidence.problem.guards))))


def passable(evidence: Evidence, start: float) -> Intervals:
    """The settings on the grid that have a route from one that is on it too."""
    problem = evidence.problem
    proven = reduce(intervals.intersection, (covered(evidence, g, stepwise=True) for g in range(len(problem.guards))))
    declared = on_grid(problem, ((low, high) for (low,), (high,) in problem.safe_boxes))
    piece = intervals.around(intervals.union([*proven, *declared]), start)
    return (piece,) if piece else ()


def on_grid(problem: Problem, pieces: Iterable[Interval]) -> Intervals:
    """The intervals with their ends moved inward onto the grid."""
    knob = problem.knobs[0]
    rounded = ((knob.ceil(low), knob.floor(high)) for low, high in pieces)
    return tuple((low, high) for low, high in rounded if low <= high)
