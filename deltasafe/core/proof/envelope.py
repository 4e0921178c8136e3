"""Φ and Γ: the bounds that the readings put on a signal everywhere else."""

from __future__ import annotations

import numpy as np

from deltasafe.core.exact import ROUNDING
from deltasafe.core.problem.definition import Array, Point
from deltasafe.core.proof.evidence import Evidence

_CELLS, _CACHED = 1 << 20, 1 << 15  # distances held at once in memory, and in the processor's cache


def distances(first: Array, second: Array, slopes: Point | Array) -> Array:
    """Σ Lₖ·|Δxₖ| between each row of `first` and each row of `second`."""
    total, size = np.zeros((len(first), len(second))), 1 + _CACHED // (1 + len(second))
    columns = np.ascontiguousarray(second.T)
    for i in range(0, len(first), size):
        for k, slope in enumerate(slopes):
            term = first[i : i + size, k, None] - columns[k]
            np.abs(term, out=term)
            term *= slope
            total[i : i + size] += term
    return total


def lowest_cone(x: Array, heights: Array, slopes: Point | Array, at: Array) -> Array:
    """The least of heightᵢ + distance(xᵢ, ·) at each row of `at`, to rounding. Infinite with no readings."""
    if not len(x) or not len(at):
        return np.full(len(at), np.inf)
    if len(slopes) == 1 and len(x) * len(at) > 4096:
        return _lowest_on_line(x[:, 0], heights, slopes[0], at[:, 0])
    size = max(1, _CELLS // len(x))
    parts = [(distances(at[i : i + size], x, slopes) + heights).min(axis=1) for i in range(0, len(at), size)]
    return np.concatenate(parts)


def _lowest_on_line(x: Array, heights: Array, slope: float, at: Array) -> Array:
    """On a line, only the best cone to the left and the best to the right matter."""
    order = np.argsort(x, kind="stable")
    lowest = np.full(len(at), np.inf)
    for side in (1, -1):
        places, tips = side * x[order[::side]], heights[order[::side]]
        offsets = tips - slope * (places - places[0])
        leaders = np.maximum.accumulate(np.where(offsets == np.minimum.accumulate(offsets), np.arange(len(x)), 0))
        best = leaders[np.maximum(np.searchsorted(places, side * at, "right") - 1, 0)]
        lowest = np.minimum(lowest, tips[best] + slope * np.abs(side * at - places[best]))
    return lowest


def ceiling(evidence: Evidence, at: Array, sign: int, column: int = 0) -> Array:
    """Γ of sign · signal, rounded outward: no reading at these settings can exceed it."""
    values, leeway = evidence.values[:, column], evidence.leeway(column)
    tips = sign * values + leeway + ROUNDING * (np.abs(values) + leeway)
    slopes, known = np.multiply(evidence.problem.signals[column].slopes, 1 + 2 * ROUNDING), np.isfinite(tips)
    return lowest_cone(evidence.x[known], tips[known], slopes, at)
