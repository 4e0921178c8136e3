"""The benchmark's peers: our implementations of two methods of Fiedler et al. (2024), not their authors'."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from deltasafe.core import intervals
from deltasafe.core.intervals import Intervals
from deltasafe.core.problem.definition import Problem
from deltasafe.core.problem.geometry import Array
from deltasafe.simulation.curves import generator
from deltasafe.simulation.rig import SimulatedRig

Meter = Callable[[Any], tuple[float, Mapping[str, float]]]
"""From a setting to the objective's reading and the other signals."""


def meter(rig: SimulatedRig) -> Meter:
    return lambda x: (rig.measure(x), rig.signals)


def _posterior(x: Array, y: Array, noise: float, at: Array) -> tuple[Array, Array]:
    """Matérn-5/2 regression with the likeliest of five length scales. Settings come multiplied by their slopes."""
    scale = 1.5 * max(float(y.std()), noise, 1e-4 * float(np.ptp(x, axis=0).max()))
    noise = max(noise, 1e-3 * scale)  # so that exact readings still factorize

    def kernel(other: Array, length: float) -> Array:
        squared = (x**2).sum(1)[:, None] + (other**2).sum(1) - 2 * x @ other.T
        r = np.sqrt(5 * np.maximum(squared, 0)) / length
        return np.asarray(scale**2 * (1 + r + r * r / 3) * np.exp(-r))

    fits = []
    for length in scale * np.array([1.5, 3, 6, 12, 24]):
        root = np.linalg.cholesky(kernel(x, length) + noise**2 / 3 * np.eye(len(x)))
        white = np.linalg.solve(root, y - y.mean())
        fits.append((-white @ white / 2 - np.log(np.diag(root)).sum(), length, root, white))
    _, length, root, white = max(fits, key=lambda fit: fit[0])
    v = np.linalg.inv(root) @ kernel(at, length)
    return y.mean() + v.T @ white, np.sqrt(np.maximum(scale**2 - (v * v).sum(0), 0))


def losbo(problem: Problem, rig: SimulatedRig, budget: int) -> tuple[float, Intervals]:
    """LoSBO: SafeOpt's choice of query, on a grid of 1,000, inside the Lipschitz-certified set."""
    (knob,), (guard,) = problem.knobs, problem.guards
    (slope,), noise, floor = guard.signal.assumptions.slopes, guard.signal.assumptions.noise_bound, guard.level
    settings = [x for (x,) in problem.safe_points]
    grid = np.unique(np.concatenate([np.linspace(knob.low, knob.high, 1000), settings]))
    given, readings = np.isin(grid, settings), [rig.measure(x) for x in settings]
    while True:
        x, y = np.array(settings), np.array(readings)
        safe = given | ((y - 2 * noise - slope * abs(grid[:, None] - x)).max(1) >= floor)
        inside, outside = grid[safe], np.concatenate([[-np.inf], grid[~safe], [np.inf]])
        mean, sd = _posterior(x[:, None] * slope, y, noise, inside[:, None] * slope)
        if len(x) >= budget:
            reach = np.maximum(y - 2 * noise - floor, 0) / slope
            return float(inside[mean.argmax()]), intervals.union(zip(x - reach, x + reach, strict=True))
        after = np.searchsorted(outside, inside)
        gap = np.minimum(outside[after] - inside, inside - outside[after - 1])
        useful = (mean + 2 * sd - noise - slope * gap >= floor) | (mean + 2 * sd >= (mean - 2 * sd).max())
        settings.append(float(inside[np.where(useful, sd, -1).argmax()]))
        readings.append(rig.measure(settings[-1]))


def los_gp_ucb(problem: Problem, read: Meter, budget: int, earlier: Array | None = None) -> Array:
    """LoS-GP-UCB: the best upper confidence bound among 2,000 random points of the certified balls.

    `earlier` has a row for each reading to start from: the point, the objective and the guarded signal.
    """
    (guard,), objective, rng = problem.guards, problem.objective, generator("los-gp-ucb", 0)
    low, high = np.array([(knob.low, knob.high) for knob in problem.knobs]).T

    def measure(point: Array) -> list[float]:
        y, signals = read(problem.naming.setting(point))
        return [*point, y, signals.get(guard.signal.name, y)]

    rows = [measure(np.array(problem.safe_points[0])), *([] if earlier is None else earlier.tolist())]
    while True:
        data = np.array(rows)
        x, y = data[:, :-2], data[:, -2]
        reach = np.maximum(data[:, -1] - 2 * guard.signal.assumptions.noise_bound - guard.level, 0)
        centre = rng.integers(len(x), size=2000)
        centre[:500] = y.argmax()
        way = rng.laplace(size=(2000, len(low)))
        way *= (0.999 * reach[centre] * np.minimum(rng.uniform(0, 2, 2000), 1) / abs(way).sum(1))[:, None]
        options = np.vstack([x, np.clip(x[centre] + way / guard.signal.assumptions.slopes, low, high)])
        mean, sd = _posterior(
            x * objective.assumptions.slopes,
            y,
            objective.assumptions.noise_bound,
            options * objective.assumptions.slopes,
        )
        if len(rows) - (0 if earlier is None else len(earlier)) >= budget:
            return np.asarray(options[mean.argmax()])
        rows.append(measure(options[(mean + 2 * sd).argmax()]))
