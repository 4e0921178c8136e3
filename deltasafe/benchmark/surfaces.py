"""Eight problems with several knobs, for the benchmark."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from attrs import frozen
from numpy.typing import ArrayLike

from deltasafe.benchmark.families import setting, vector
from deltasafe.benchmark.shapes import Function
from deltasafe.core.problem.geometry import Array
from deltasafe.search.optimizers import SafeTuner
from deltasafe.search.terms import Limit
from deltasafe.simulation.curves import generator
from deltasafe.simulation.rig import SimulatedRig


@frozen
class Survey:
    """A signal on a surface's random sample, and the L and δ that follow."""

    values: Array
    slopes: Array
    noise: float


@frozen(slots=False)
class Surface:
    name: str
    f: Function
    bounds: Sequence[tuple[float, float]]
    limit: Function | None = None
    """A second signal with a floor. Without it, the objective has the floor."""
    unsafe_share: float = 0.3
    noise_share: float = 0.02
    samples: int = 200_000

    @cached_property
    def sample(self) -> Array:
        low, high = np.array(self.bounds, float).T
        return generator(self.name, 0).uniform(low, high, (self.samples, len(low)))

    def _survey(self, f: Function) -> Survey:
        values = f(self.sample)
        rises = [np.abs(f(self.sample + nudge) - values).max() for nudge in 1e-6 * np.eye(len(self.bounds))]
        return Survey(values, 1.2 * (np.array(rises) / 1e-6), self.noise_share * float(np.ptp(values)))

    @cached_property
    def objective(self) -> Survey:
        return self._survey(self.f)

    @cached_property
    def guard(self) -> Survey:
        return self._survey(self.limit) if self.limit else self.objective

    @cached_property
    def floor(self) -> float:
        return float(np.quantile(self.guard.values, self.unsafe_share))

    def start(self, run: int, budget: int) -> tuple[SafeTuner, SimulatedRig]:
        """A fresh tuner and rig. The safe point has room to move, and a value in the worse half."""
        objective, guard, limit, rng = self.objective, self.guard, self.limit, generator(self.name, run + 1)
        roomy = guard.values - self.floor > 0.15 * np.ptp(guard.values)
        starts = self.sample[roomy & (objective.values <= np.median(objective.values[roomy]))]
        guarded = Limit(lipschitz=setting(guard.slopes), noise_bound=guard.noise, at_least=self.floor)
        tuner = SafeTuner(
            bounds=setting(self.bounds),
            safe_points=[setting(rng.choice(starts))],
            lipschitz=setting(objective.slopes),
            noise_bound=objective.noise,
            budget=budget,
            threshold=None if limit else self.floor,
            limits={"guard": guarded} if limit else None,
        )
        signals = {"guard": lambda x: limit(vector(x))} if limit else None
        return tuner, SimulatedRig(tuner, lambda x: self.f(vector(x)), signals=signals, seed=rng)

    def regret(self, x: Array) -> float:
        """How far the true value at x is below the best safe one, as a share of the surface's range."""
        values = self.objective.values
        best = values[self.guard.values - self.guard.noise >= self.floor].max()
        return max(0.0, float(best - self.f(x))) / float(np.ptp(values))


def _bump(centre: ArrayLike, width: ArrayLike) -> Function:
    return lambda x: np.exp(-(((x - np.asarray(centre)) / np.asarray(width)) ** 2).sum(-1))


def _blend(*parts: tuple[float, Function]) -> Function:
    return lambda x: sum(height * part(x) for height, part in parts)


def hills(number: int, knobs: int) -> Function:
    rng = generator("hills", number)
    return _blend(
        *((rng.uniform(0.3, 1), _bump(rng.uniform(0, 1, knobs), rng.uniform(0.2, 0.6, knobs))) for _ in range(6))
    )


def _camel(x: Array) -> Any:
    u, v = x.T
    return np.maximum(-((4 - 2.1 * u**2 + u**4 / 3) * u**2 + u * v + (4 * v**2 - 4) * v**2), -2.5)


def _valley(x: Array) -> Any:
    u, v = x.T
    return -np.log(3 + (1 - u) ** 2 + 10 * (v - u * u) ** 2)


def _load(x: Array) -> Any:
    u, v, w = x.T
    return -((u / 1000) ** 2) - v / 0.02 - 0.2 * np.sin(w / 15)


SURFACES = (
    Surface("camel-2", _camel, [(-2, 2), (-1, 1)]),
    Surface(
        "two-peaks-3", _blend((1, _bump([0.7, 0.6, 0.3], 0.35)), (0.6, _bump([0.3, 0.3, 0.6], 0.35))), [(0, 1)] * 3
    ),
    Surface("peak-past-limit-3", _bump([900, 0.008, 40], [700, 0.008, 40]), [(0, 1000), (0, 0.01), (0, 50)], _load),
    Surface("peak-6", _bump([0.2, -0.1, 0.3, 0, -0.3, 0.1], 1.2), [(-1, 1)] * 6),
    Surface("valley-2", _valley, [(-2, 2), (-1, 3)], noise_share=0.03),
    Surface("hills-2", hills(0, 2), [(0, 1)] * 2, noise_share=0.05),
    Surface("hills-limit-2", hills(1, 2), [(0, 1)] * 2, hills(2, 2), unsafe_share=0.2),
    Surface("hills-4", hills(3, 4), [(0, 1)] * 4),
)
