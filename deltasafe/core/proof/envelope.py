"""Φ and Γ: the lowest and the highest reading that the evidence allows at any setting.

Each sample puts a cone over the settings around it, and Γ is the lowest of those cones. Φ is Γ of the signal turned
upside down. Under Gaussian noise they bound the true signal, since nothing bounds a reading.
"""

from __future__ import annotations

import numpy as np

from deltasafe.core.exact import ROUNDING
from deltasafe.core.problem.assumptions import Assumptions
from deltasafe.core.problem.geometry import Array, Point
from deltasafe.core.proof.evidence import Evidence
from deltasafe.core.proof.samples import Samples

_CELLS = 1 << 20  # distances held in memory at once


def ceiling(evidence: Evidence, at: Array, sign: int, column: int = 0) -> Array:
    """Γ of sign · signal at each row of `at`, rounded outward. Infinite where nothing is known."""
    samples = evidence.samples(column)
    signal, heights = samples.signal, tips(evidence, samples, sign)
    assumptions, known = signal.assumptions, np.isfinite(heights)
    if not (assumptions.has_slopes and assumptions.has_noise_bound):
        return np.full(len(at), np.inf)
    bound = _lowest_cone(samples.x[known], heights[known], assumptions.steeper(1 + 2 * ROUNDING), sign, at)
    # The slopes say nothing above the upper limit, and below the lower one only that the signal has not come back.
    lower, upper = signal.where_slopes_hold(sign)
    bound = np.maximum(bound, np.nextafter(lower + assumptions.next_error, np.inf)) if lower > -np.inf else bound
    return np.where(bound - assumptions.next_error <= upper, bound, np.inf)


def tips(evidence: Evidence, samples: Samples, sign: int) -> Array:
    """The most that sign · reading can be at each sample's own setting, rounded outward. It may be infinite."""
    error_bounds = samples.error_bounds(evidence.span)
    with np.errstate(invalid="ignore"):
        heights = -samples.least_reading(-sign, evidence.span)
    heights = heights + ROUNDING * samples.counts * (np.abs(samples.values) + error_bounds)
    upper = samples.signal.where_slopes_hold(sign)[1]
    return np.where(-samples.least_true(-sign, evidence.span) + samples.rounding < upper, heights, np.inf)


def distances(first: Array, second: Array, slopes: Point | Array) -> Array:
    """Σ Lₖ·|Δxₖ| between each row of `first` and each row of `second`."""
    return Assumptions(tuple(slopes), 0.0).falls(1, first, second)


def lowest_cone(x: Array, heights: Array, slopes: Point | Array, at: Array) -> Array:
    """The least of heightᵢ + Σ Lₖ·|Δxₖ| at each row of `at`, to rounding. Infinite with no cones."""
    return _lowest_cone(x, heights, Assumptions(tuple(slopes), 0.0), 1, at)


def _lowest_cone(x: Array, heights: Array, assumptions: Assumptions, sign: int, at: Array) -> Array:
    if not len(x) or not len(at):
        return np.full(len(at), np.inf)
    if x.shape[1] == 1 and len(x) * len(at) > 4096:
        return _lowest_on_line(x[:, 0], heights, assumptions, sign, at[:, 0])
    # A rise from a cone's tip to a setting is a fall on the way back.
    size = max(1, _CELLS // len(x))
    parts = [(assumptions.falls(sign, at[i : i + size], x) + heights).min(axis=1) for i in range(0, len(at), size)]
    return np.concatenate(parts)


def _lowest_on_line(x: Array, heights: Array, assumptions: Assumptions, sign: int, at: Array) -> Array:
    """On a line, only the best cone to the left and the best to the right matter."""
    order = np.argsort(x, kind="stable")
    lowest = np.full(len(at), np.inf)
    (least,), (most,) = assumptions.rates(sign)
    for side, slope in ((1, -least), (-1, most)):  # how fast a cone rises on its way to that side
        places, tips = side * x[order[::side]], heights[order[::side]]
        offsets = tips - slope * (places - places[0])
        leaders = np.maximum.accumulate(np.where(offsets == np.minimum.accumulate(offsets), np.arange(len(x)), 0))
        best = leaders[np.maximum(np.searchsorted(places, side * at, "right") - 1, 0)]
        lowest = np.minimum(lowest, tips[best] + assumptions.fall(sign, (side * places[best] - at)[:, None]))
    return lowest
