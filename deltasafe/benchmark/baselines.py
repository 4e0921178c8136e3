"""How each method plays a rig: deltasafe, and the peers that it is compared with.

LoSBO and LoS-GP-UCB are our implementations of two methods of Fiedler et al. (2024), not their authors'.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from deltasafe.benchmark.plants import LOAD, BudgetSpent, Meter
from deltasafe.core import intervals
from deltasafe.core.intervals import Intervals
from deltasafe.core.problem.definition import Problem
from deltasafe.core.problem.geometry import Array
from deltasafe.search.base import Search
from deltasafe.simulation.curves import generator
from deltasafe.simulation.rig import SimulatedRig

Measure = Callable[[Any], tuple[float, Mapping[str, float]]]
"""From a setting to the objective's reading and the other signals."""


def meter(rig: SimulatedRig) -> Measure:
    return lambda x: (rig.measure(x), rig.signals)


def drive(opt: Search[Any, Any], measure: Measure) -> list[Any]:
    """Run a search to its end, and return the settings that it asked for."""
    asked = []
    while not opt.done:
        asked.append(opt.ask())
        opt.tell(asked[-1], *measure(asked[-1]))
    return asked


def by_hand(meter: Meter) -> Array:
    """A careful scan: one knob at a time, in steps of 5% of its range, for as long as the objective improves.

    A step goes at most half way to the limit, judged by the load's last slope along that knob.
    """
    x = meter.plant.start
    value = load = np.nan  # the readings at x, which each round takes afresh
    limit = meter.plant.limit - 2 * meter.plant.sigmas[LOAD]
    steps, slopes, directions = np.full(len(x), 0.05), np.zeros(len(x)), np.where(x > 0.5, -1, 1)

    def advance(k: int) -> bool:
        """Try one step of a knob, and stay there if it is better."""
        nonlocal x, value, load
        rise, there = slopes[k] * directions[k], x.copy()
        step = min(steps[k], (limit - load) / rise / 2) if rise > 0 else steps[k]
        there[k] = np.clip(x[k] + directions[k] * step, 0, 1)
        if step < 0.003 or there[k] == x[k]:
            return False
        new_value, new_load = meter.read(there)
        slopes[k] = (new_load - load) / (there[k] - x[k])
        if better := bool(new_value > value and new_load < limit):
            x, value, load = there, new_value, new_load
        return better

    with suppress(BudgetSpent):
        while True:
            value, load = meter.read(x)
            for k in range(len(x)):
                if not advance(k):
                    directions[k] *= -1
                    if not advance(k):
                        steps[k] = max(steps[k] / 2, 0.0125)
                        continue
                while advance(k):
                    pass
    return x


def nelder_mead(meter: Meter) -> Array:
    """The downhill simplex, with the usual coefficients and first steps of 5%. It sees the limit only once past it."""
    start = meter.plant.start
    limit = meter.plant.limit - 2 * meter.plant.sigmas[LOAD]

    def vertex(x: Array) -> tuple[float, ...]:
        """Vertices sort best first: by their excess over the limit, and then by the objective. The setting follows."""
        value, load = meter.read(x := x.clip(0, 1))
        return max(load - limit, 0), -value, *x

    simplex = [vertex(x) for x in (start, *(start + np.diag(np.where(start > 0.5, -0.05, 0.05))))]
    with suppress(BudgetSpent):
        while True:
            simplex.sort()
            points = np.array(simplex)[:, 2:]
            centre = points[:-1].mean(axis=0)
            away = centre - points[-1]
            new = vertex(centre + away)
            if new < simplex[0]:
                new = min(new, vertex(centre + 2 * away))
            if new < simplex[-2]:
                simplex[-1] = new
            elif (contracted := vertex(centre + (0.5 if new < simplex[-1] else -0.5) * away)) < min(new, simplex[-1]):
                simplex[-1] = contracted
            else:
                simplex[1:] = [vertex((points[0] + x) / 2) for x in points[1:]]
    return np.array(min(simplex)[2:])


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


def los_gp_ucb(problem: Problem, read: Measure, budget: int) -> Array:
    """LoS-GP-UCB: the best upper confidence bound among 2,000 random points of the certified balls."""
    (guard,), objective, rng = problem.guards, problem.objective, generator("los-gp-ucb", 0)
    low, high = np.array([(knob.low, knob.high) for knob in problem.knobs]).T

    def measure(point: Array) -> list[float]:
        y, signals = read(problem.naming.setting(point))
        return [*point, y, signals.get(guard.signal.name, y)]

    rows = [measure(np.array(problem.safe_points[0]))]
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
        if len(rows) >= budget:
            return np.asarray(options[mean.argmax()])
        rows.append(measure(options[(mean + 2 * sd).argmax()]))
