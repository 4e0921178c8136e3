"""What stands in the objective's way at a setting, by the estimated gradients there. It proves nothing.

At the best setting within some limits, bounds and constraints, the objective's gradient is a sum of their outward
normals, with weights of 0 or more (the Karush-Kuhn-Tucker condition). A weight says what that obstacle costs, and what
is left of the gradient can still be gained without passing any. Lengths are shares of each knob's range.
"""

from __future__ import annotations

from collections.abc import Collection

import numpy as np
from attrs import frozen

from deltasafe.core.problem import distance
from deltasafe.core.problem.definition import Constraint, Guard
from deltasafe.core.problem.geometry import Array, Point
from deltasafe.core.proof.evidence import Evidence
from deltasafe.strategies import estimates

_NEAR = 0.05  # of the distance that the readings cover: an obstacle that is further off is in nobody's way
_FLAT = 0.2  # of the objective's mean slope over that distance: a gentler gradient is taken for a peak
_LEFT = 0.1  # of the gradient: with no more than this left, there is nothing to gain along the obstacles
_MATTERS = 0.2  # of the gradient: an obstacle that takes up less is not named
_SWEEPS = 200


@frozen
class AtLimit:
    """A limit in the way. The gains are shares of the range of the objective's readings."""

    guard: Guard
    unusable: float
    """The margin that a proof gives up to noise, drift and tolerance, in the signal's unit."""
    lost_to_errors: float
    """The gain that this margin costs."""
    lost_to_grid: float
    """The gain that lies between the setting and that margin, within one step of the resolution."""
    unused: float
    """The gain that lies between them beyond that step."""


@frozen
class Binding:
    is_rising: bool
    """Whether the objective clearly improves in some direction, allowed or not."""
    can_slide: bool
    """Whether it does so in a direction that passes no obstacle."""
    limit: AtLimit | None = None
    """The limit that costs most."""
    constraint: Constraint | None = None


def at(evidence: Evidence, point: Point, held: Collection[int]) -> Binding:
    """`held` has the places of the knobs that the search may not move."""
    problem, x = evidence.problem, np.array(point)
    widths = np.array([0.0 if k in held else knob.width_at(point[k]) for k, knob in enumerate(problem.knobs)])
    extents = distance.shares(problem, evidence.x.min(axis=0), evidence.x.max(axis=0))
    covered = float(np.linalg.norm(extents[widths > 0]))
    spanned = float(np.nanmax(evidence.scores) - np.nanmin(evidence.scores))
    if not covered or not spanned:
        return Binding(is_rising=False, can_slide=False)
    uphill = problem.sign * _fitted(evidence, 0, x, widths, covered)[1] / spanned
    if not (steepness := np.linalg.norm(uphill)) * covered > _FLAT:
        return Binding(is_rising=False, can_slide=False)

    grid = np.array([knob.resolution or 0.0 for knob in problem.knobs]) / distance.widths_at(problem, x)
    now = evidence.span[0]
    span = now, now + 2 * problem.valid_for  # a recommendation lasts twice as long as an ask
    limits, normals = [], []
    for guard in (guard for guard in problem.guards if guard.column):  # a threshold lies downhill
        value, gradient = _fitted(evidence, guard.column, x, widths, covered)
        unusable = float(evidence.samples(guard.column).error_bounds(span)[-10:].min(initial=np.inf))
        usable = max(guard.sign * (value - guard.level) - unusable, 0.0)
        one_step = min(float((np.abs(gradient) * grid).max()), usable)
        near = max(unusable / 4, _NEAR * covered * float(np.linalg.norm(gradient)))
        if np.isfinite(unusable) and usable - one_step <= near:
            limits.append((guard, unusable, one_step, usable - one_step))
            normals.append(-guard.sign * gradient)
    rules = []
    for rule in problem.constraints:
        for sign, level in rule.sides:
            normal = -sign * np.array(rule.weights) * widths
            if sign * (x @ rule.weights - level) <= _NEAR * covered * np.linalg.norm(normal) + np.abs(normal) @ grid:
                rules.append(rule)
                normals.append(normal)
    for k, knob in enumerate(problem.knobs):
        normals += [way * np.eye(len(x))[k] for way, end in zip((-1, 1), knob.ends, strict=True) if point[k] == end]

    weights, left = _decomposed(uphill, normals)
    shares = [weight * np.linalg.norm(normal) / steepness for weight, normal in zip(weights, normals, strict=True)]
    limit = None
    if limits and shares[costliest := int(np.argmax(shares[: len(limits)]))] > _MATTERS:
        guard, unusable, *rest = limits[costliest]
        limit = AtLimit(guard, unusable, *(weights[costliest] * margin for margin in (unusable, *rest)))
    binding_rules = (rule for rule, share in zip(rules, shares[len(limits) :], strict=False) if share > _MATTERS)
    return Binding(True, bool(np.linalg.norm(left) > _LEFT * steepness), limit, next(binding_rules, None))


def _fitted(evidence: Evidence, column: int, x: Array, widths: Array, covered: float) -> tuple[float, Array]:
    """A signal's estimated value and gradient."""
    step = covered / 200
    ahead, behind = x + np.diag(step * widths), x - np.diag(step * widths)
    values = estimates.at_each(evidence, column, np.vstack([x, ahead, behind]))
    return float(values[0]), (values[1 : len(x) + 1] - values[len(x) + 1 :]) / (2 * step)


def _decomposed(gradient: Array, normals: list[Array]) -> tuple[list[float], Array]:
    """The weights, and what is left. This is non-negative least squares, by coordinate descent."""
    weights, left = [0.0] * len(normals), gradient
    for _ in range(_SWEEPS):
        for i, normal in enumerate(normals):
            if size := float(normal @ normal):
                change = max(float(left @ normal) / size, -weights[i])
                weights[i], left = weights[i] + change, left - change * normal
    return weights, left
