"""Seeded random problems of many kinds, with one knob or several, on which the strategies are tuned."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from attrs import frozen

from deltasafe.benchmark.baselines import Measure, drive
from deltasafe.benchmark.shapes import KINDS, Function, hills
from deltasafe.core.problem.geometry import Array
from deltasafe.search.base import Search
from deltasafe.search.optimizers import SafeOptimizer, SafeTuner
from deltasafe.search.terms import Limit
from deltasafe.simulation.curves import generator

KNOBS = (2, 3, 4, 6)  # of the surfaces in the benchmark
# Each draws from [-1, 1]. The Gaussian is cut off at four σ.
NOISES: dict[str, Callable[[np.random.Generator], float]] = {
    "none": lambda rng: 0.0,
    "gaussian": lambda rng: min(max(rng.normal(0, 1 / 4), -1), 1),
    "uniform": lambda rng: rng.uniform(-1, 1),
}


def setting(values: Any) -> Any:
    """One value for each knob, in the form that a search takes: bare for one knob, and by name for several."""
    values = np.asarray(values).tolist()
    return values[0] if len(values) == 1 else {f"knob{k:02}": value for k, value in enumerate(values)}


def vector(x: Any) -> Array:
    """The inverse of `setting`."""
    return np.array([x[name] for name in sorted(x)] if isinstance(x, Mapping) else [x], float)


@frozen(eq=False)
class Truth:
    """A signal on the unit cube, scaled to run from about 0 to about 1, and the L and δ to state for it."""

    f: Function
    slopes: Array
    noise_bound: float


@frozen
class Outcome:
    regret: float
    measurements: int
    unsafe: int
    """Measurements whose true value was below the floor."""


@frozen(eq=False)
class Case:
    kind: str
    seed: int
    noise: str
    objective: Truth
    guard: Truth
    """The signal with a floor: the objective itself, or a separate limit named "guard"."""
    floor: float
    start: Array
    best: float
    """The best safe value. With one knob, only the safe stretch around the start counts."""

    @property
    def budget(self) -> int:
        """Budgets from short to ample take turns."""
        return (12, 25, 50)[self.seed % 3]

    def search(self, guard: Mapping[str, Any] | None = None, **options: Any) -> Search[Any, Any]:
        """A fresh search. `options` replace its arguments, and `guard` those of the limit, if there is one."""

        def stated(truth: Truth) -> dict[str, Any]:
            return {"lipschitz": setting(truth.slopes), "noise_bound": truth.noise_bound}

        arguments = stated(self.objective)
        arguments["bounds"] = setting([(0, 1)] * len(self.start))
        arguments["safe_points"] = [setting(self.start)]
        if self.guard is self.objective:
            arguments["threshold"] = self.floor
        else:
            arguments["limits"] = {"guard": Limit(**{**stated(self.guard), "at_least": self.floor, **(guard or {})})}
        return (SafeOptimizer if len(self.start) == 1 else SafeTuner)(**arguments | options)

    def meter(self) -> Measure:
        """A function from a setting to the arguments of `tell`. Every meter draws the same noise, to pair runs."""
        draw = partial(NOISES[self.noise], generator(f"noise {self.kind}", self.seed))

        def measure(x: Any) -> tuple[float, dict[str, float]]:
            y, guard = (float(t.f(vector(x))) + t.noise_bound * draw() for t in (self.objective, self.guard))
            return y, {} if self.guard is self.objective else {"guard": guard}

        return measure

    def is_safe(self, x: Any) -> bool:
        return bool(self.guard.f(vector(x)) >= self.floor - 1e-12)

    def regret(self, x: Any) -> float:
        """How far the true value at x is below the best one, as a share of the objective's range."""
        return max(self.best - float(self.objective.f(self.start if x is None else vector(x))), 0.0)

    def play(self, **options: Any) -> Outcome:
        asked = drive(opt := self.search(**options), self.meter())
        return Outcome(self.regret(opt.result().x), len(asked), sum(not self.is_safe(x) for x in asked))


def cases(seeds: range, knobs: Sequence[int] = (1,), looseness: float | None = None) -> Iterator[Case]:
    """One case of each kind for each seed. The numbers of knobs take turns."""
    for seed in seeds:
        for index, kind in enumerate(KINDS):
            yield case(kind, seed, knobs[(seed + index) % len(knobs)], looseness=looseness)


def case(kind: str, seed: int, knobs: int = 1, *, noise: str | None = None, looseness: float | None = None) -> Case:
    """`looseness` is the stated L over the true one. It is drawn too unless it is given, and so is the noise."""
    rng = generator(f"{kind} {knobs}", seed)
    drawn = str(rng.choice(list(NOISES), p=[0.2, 0.4, 0.4])), float(rng.choice([1.1, 1.1, 1.5, 2, 4]))
    noise, looseness = noise or drawn[0], looseness or drawn[1]
    f, peak = KINDS[kind](rng, knobs)
    # Half of the sample crowds around the peak, where a narrow feature would otherwise be missed.
    sample = np.concatenate([rng.uniform(0, 1, (2000, knobs)), _around(peak[None], rng, 2000)])
    sample = np.linspace(0, 1, 4001)[:, None] if knobs == 1 else sample
    objective = guard = _truth(f, sample, rng, looseness, noise)
    if kind == "on a limit":
        guard = _truth(partial(_load_margin, peak, rng.uniform(0.5, 2, knobs)), sample, rng, looseness, noise)
    elif kind != "neck" and rng.random() < (0.6 if kind in ("flat start", "resonance", "sharp peak") else 0.25):
        guard = _truth(hills(rng, knobs)[0], sample, rng, looseness, noise)
    floor, safe, start = _place(kind, objective, guard, sample, rng)

    def safe_value(x: Array) -> Array:
        return np.where(guard.f(x) - guard.noise_bound >= floor, objective.f(x), -np.inf)

    best = float(objective.f(sample[safe]).max()) if knobs == 1 else _highest(safe_value, sample, rng)
    return Case(kind, seed, noise, objective, guard, floor, sample[start], best)


def _place(
    kind: str, objective: Truth, guard: Truth, sample: Array, rng: np.random.Generator
) -> tuple[float, Any, int]:
    """The floor, the rows that are safe (and with one knob, reachable), and the row of a poor start with margin."""
    values, margins, bound = objective.f(sample), guard.f(sample), guard.noise_bound
    floor = rng.uniform(0.05, 0.45)
    if kind == "on a limit":
        floor = float(np.interp(rng.uniform(0.1, 0.4), [0, 1], [margins[values.argmax()], 1])) - bound
    elif guard is objective and kind in ("neck", "flat start", "resonance", "sharp peak"):
        floor = -2 * bound - rng.uniform(0.02, 0.08 if kind == "neck" else 0.4)
    floor = min(floor, 0.8 - 3 * bound)
    safe, roomy = margins - bound >= floor, np.flatnonzero(margins >= floor + 3 * bound + 0.1)
    start = int(rng.choice(roomy[values[roomy] <= np.quantile(values[roomy], 0.4)]))
    if sample.shape[1] == 1:
        stretch = np.cumsum(~safe)
        safe &= stretch == stretch[start]
    return floor, safe, start


def _load_margin(peak: Array, weights: Array, x: Array) -> Any:
    """A margin that shrinks ever faster towards the peak's side of the cube, as heat does with power."""
    return -(((np.where(peak > 0.5, x, 1 - x) + 0.3) ** 2) @ weights)


def _truth(raw: Function, sample: Array, rng: np.random.Generator, looseness: float, noise: str) -> Truth:
    values = raw(sample)
    low, span = values.min(), np.ptp(values)

    def f(x: Array) -> Any:
        return (raw(x) - low) / span

    def slope(nudge: Array, x: Array) -> Any:
        return np.abs(f(x + nudge) - f(x)) / 1e-7

    slopes = np.array([_highest(partial(slope, nudge), sample, rng) for nudge in 1e-7 * np.eye(sample.shape[1])])
    bound = 10 ** rng.uniform(-2.7, -1)
    # Without noise, δ still has to cover the rounding of f.
    return Truth(f, looseness * np.maximum(slopes, 0.01), 1e-12 if noise == "none" else bound)


def _around(centres: Array, rng: np.random.Generator, count: int) -> Array:
    offsets = rng.normal(size=(count, centres.shape[1])) * 10 ** rng.uniform(-2.5, -0.5, (count, 1))
    return np.asarray(rng.choice(centres, count) + offsets).clip(0, 1)


def _highest(score: Function, points: Array, rng: np.random.Generator) -> float:
    """The maximum over the cube, by a random search from the best of the points."""
    for _ in range(1 if points.shape[1] == 1 else 8):
        leaders = points[np.argsort(-score(points))[:12]]
        points = np.concatenate([leaders, _around(leaders, rng, 200)])
    return float(score(points).max())
