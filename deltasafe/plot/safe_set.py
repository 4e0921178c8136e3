"""The certified set on a grid across two knobs, in floating point. It is for looking at, and decides nothing."""

from __future__ import annotations

import itertools

import numpy as np

from deltasafe.core.motion.network import NEWEST
from deltasafe.core.problem import distance
from deltasafe.core.problem.definition import Constraint, Guard
from deltasafe.core.problem.geometry import Array
from deltasafe.core.problem.knob import Knob
from deltasafe.plot.scene import Scene


def _margins(scene: Scene) -> Array:
    """Rows by guards: the margin that each reading has left in the map's plane. Minus infinity if it proves nothing."""
    evidence, steps = scene.evidence, np.zeros_like(scene.evidence.x)
    for k, value in scene.held.items():
        if k not in (scene.plane or ()):
            steps[:, k] = value - evidence.x[:, k]
    used = np.transpose([guard.approach(steps) for guard in evidence.problem.guards])
    return np.asarray(np.where(np.isnan(evidence.margins), -np.inf, evidence.margins) - used)


def reach(scene: Scene, k: int) -> list[float]:
    """Two values of a knob between which all that the readings certify lies, or none if they certify nothing."""
    evidence, margins, knobs = scene.evidence, _margins(scene), scene.problem.knobs
    low, high = knobs[k].low, knobs[k].high
    for g, guard in enumerate(evidence.problem.guards):
        # With signed slopes, turning a knob to one of its bounds can gain margin.
        gains = {j: _gain(guard, evidence.x, j, knobs[j]) for j in scene.plane or ()}
        left = margins[:, g] + sum(gain for j, gain in gains.items() if j != k)
        if not (useful := left + gains[k] >= 0).any():
            return []
        x, left = evidence.x[useful, k], left[useful]
        least, most = (rates[k] for rates in guard.rates)
        if least < 0:
            low = max(low, (x + left / least).min())
        if most > 0:
            high = min(high, (x + left / most).max())
        if evidence.radii is not None:
            ways = np.minimum(evidence.radii[useful, g, None], 1) * np.eye(len(knobs))[k]
            low = max(low, distance.moved(scene.problem, evidence.x[useful], -ways)[:, k].min())
            high = min(high, distance.moved(scene.problem, evidence.x[useful], ways)[:, k].max())
    return [low, high] if low <= high else []


def _gain(guard: Guard, x: Array, k: int, knob: Knob) -> Array:
    """For each row of x, the most margin that turning this knob alone is sure to add."""
    steps = np.zeros((2, *x.shape))
    steps[:, :, k] = knob.low - x[:, k], knob.high - x[:, k]
    return np.asarray(np.maximum(-guard.approach(steps).min(axis=0), 0))


def margin(scene: Scene, across: Array, up: Array) -> Array:
    """For each node, `across` by `up`: a number that is 0 or more where the readings certify it."""
    assert scene.plane is not None
    evidence, plane, left = scene.evidence, list(scene.plane), _margins(scene)
    margins = [slack(scene, constraint, across, up) for constraint in scene.problem.constraints]
    for g, guard in enumerate(evidence.problem.guards):
        scale = np.take(guard.signal.assumptions.slopes, plane) @ (np.ptp(across), np.ptp(up)) or 1.0
        margins.append(_highest_cone(guard, evidence.x, left[:, g], plane, (across, up)) / scale)
    if evidence.radii is not None:
        margins.append(_within_radii(scene, across, up))
    least: Array = np.min(margins, axis=0).clip(-1, 1)
    return least


def _within_radii(scene: Scene, across: Array, up: Array) -> Array:
    """For each node: how far it is inside the trust radius of some reading."""
    evidence, problem = scene.evidence, scene.problem
    assert scene.plane is not None
    assert evidence.radii is not None
    nodes = np.zeros((len(across), len(up), len(problem.knobs)))
    for k, value in scene.held.items():
        nodes[..., k] = value
    nodes[..., scene.plane[0]], nodes[..., scene.plane[1]] = across[:, None], up
    inside = np.full(nodes.shape[:2], -1.0)
    for x, radius in zip(evidence.x[-NEWEST:], evidence.radii[-NEWEST:].min(axis=1), strict=True):
        inside = np.maximum(inside, radius - distance.length(problem, x, nodes))
    return inside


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


def _highest_cone(guard: Guard, x: Array, heights: Array, plane: list[int], nodes: tuple[Array, Array]) -> Array:
    """The greatest of heightᵢ less what the way from xᵢ to the node uses up, at a cost that adds readings to nodes.

    A cheapest way from a reading to any node leads through a corner of the reading's own cell, and then along the grid.
    """
    best, steps = np.full([len(axis) for axis in nodes], -np.inf), np.zeros_like(x)
    after = [np.searchsorted(axis, x[:, k]) for k, axis in zip(plane, nodes, strict=True)]
    for shifts in itertools.product((-1, 0), repeat=2):
        i, j = ((after[k] + shifts[k]).clip(0, len(nodes[k]) - 1) for k in (0, 1))
        steps[:, plane] = np.transpose([nodes[0][i], nodes[1][j]]) - x[:, plane]
        np.maximum.at(best, (i, j), heights - guard.approach(steps))
    for k, axis in zip(plane, nodes, strict=True):
        # Going up a knob uses margin at its highest rate, and going down at minus its lowest.
        down, up = (rates[k] * (axis - axis[0])[:, None] for rates in guard.rates)
        upward = np.maximum.accumulate(best + up) - up
        downward = np.maximum.accumulate((best + down)[::-1])[::-1] - down
        best = np.maximum(upward, downward).T
    return best
