"""The certified set on a grid across two knobs, in floating point. It is for looking at, and decides nothing."""

from __future__ import annotations

import itertools

import numpy as np

from deltasafe.core.problem.definition import Constraint
from deltasafe.core.problem.geometry import Array
from deltasafe.plot.scene import Scene


def _margins(scene: Scene) -> Array:
    """Rows by guards: the margin that each reading has left in the map's plane. Minus infinity if it has none."""
    evidence, plane = scene.evidence, scene.plane or ()
    margins = np.where(np.isnan(evidence.margins), -np.inf, evidence.margins)
    for k, value in scene.held.items():
        if k not in plane:
            slopes = [guard.signal.assumptions.slopes[k] for guard in evidence.problem.guards]
            margins -= np.outer(np.abs(evidence.x[:, k] - value), slopes)
    return margins


def reach(scene: Scene, k: int) -> list[float]:
    """Two values of a knob between which all that the readings certify lies, or none if they certify nothing."""
    evidence, left = scene.evidence, _margins(scene)
    low, high = evidence.problem.knobs[k].low, evidence.problem.knobs[k].high
    for g, guard in enumerate(evidence.problem.guards):
        if not (useful := left[:, g] >= 0).any():
            return []
        if slope := guard.signal.assumptions.slopes[k]:
            x, radius = evidence.x[useful, k], left[useful, g] / slope
            low, high = max(low, (x - radius).min()), min(high, (x + radius).max())
    return [low, high] if low <= high else []


def margin(scene: Scene, across: Array, up: Array) -> Array:
    """For each node, `across` by `up`: a number that is 0 or more where the readings certify it."""
    assert scene.plane is not None
    evidence, plane, left = scene.evidence, list(scene.plane), _margins(scene)
    margins = [slack(scene, constraint, across, up) for constraint in scene.problem.constraints]
    for g, guard in enumerate(evidence.problem.guards):
        slopes = np.take(guard.signal.assumptions.slopes, plane)
        scale = slopes @ (np.ptp(across), np.ptp(up)) or 1.0
        margins.append(_highest_cone(evidence.x[:, plane], left[:, g], slopes, (across, up)) / scale)
    least: Array = np.min(margins, axis=0).clip(-1, 1)
    return least


def slack(scene: Scene, constraint: Constraint, across: Array, up: Array) -> Array:
    """For each node: a number that is 0 or more where the constraint holds wherever the knobs land."""
    assert scene.plane is not None
    weights, (i, j) = np.array(constraint.weights), scene.plane
    rest = sum(weights[k] * value for k, value in scene.held.items() if k not in scene.plane)
    total = np.add.outer(weights[i] * across, weights[j] * up) + rest
    miss = np.abs(weights) @ scene.problem.tolerances
    least: Array = np.min([sign * (total - level) for sign, level in constraint.sides], axis=0) - miss
    # A sum that meets its level as typed may miss it by a rounding error.
    least += 1e-12 * np.abs(total)
    return least / (float(np.ptp(total)) or 1.0)


def _highest_cone(x: Array, heights: Array, slopes: Array, nodes: tuple[Array, Array]) -> Array:
    """The greatest of heightᵢ − distance(xᵢ, node), at a cost that adds the readings to the nodes.

    A shortest way from a reading to any node leads through a corner of the reading's own cell, and then along the grid.
    """
    best = np.full([len(axis) for axis in nodes], -np.inf)
    after = [np.searchsorted(axis, x[:, k]) for k, axis in enumerate(nodes)]
    for shifts in itertools.product((-1, 0), repeat=2):
        i, j = ((after[k] + shifts[k]).clip(0, len(nodes[k]) - 1) for k in (0, 1))
        np.maximum.at(best, (i, j), heights - np.abs(x - np.transpose([nodes[0][i], nodes[1][j]])) @ slopes)
    for axis, slope in zip(nodes, slopes, strict=True):
        ramp = slope * (axis - axis[0])[:, None]
        forward = np.maximum.accumulate(best + ramp) - ramp
        best = np.maximum(forward, np.maximum.accumulate((best - ramp)[::-1])[::-1] + ramp).T
    return best
