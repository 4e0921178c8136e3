"""The benchmark's table for knobs that span decades: the same runs on a linear and on a logarithmic scale.

A plant's coordinates run from 0 to 1. Here they are shares of the five decades between the bounds, while the search is
given the knobs' own values, and slopes per unit of those.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from deltasafe import AssumptionError, Gaussian, Limit, SafeOptimizer, SafeTuner, Slopes
from deltasafe.benchmark.baselines import drive
from deltasafe.benchmark.families import setting, vector
from deltasafe.benchmark.plants import LOAD, Meter, Plant, Signals, widened
from deltasafe.benchmark.sections import heading, line
from deltasafe.core.problem.geometry import Array
from deltasafe.simulation.curves import generator

LOW, HIGH = 1e-5, 1.0


def _values(shares: Array) -> Array:
    return np.asarray(LOW * (HIGH / LOW) ** shares)


def _shares(values: Array) -> Array:
    return np.asarray(np.log(values / LOW) / np.log(HIGH / LOW))


def feed(run: int, knobs: int) -> Plant:
    """Each nutrient helps until it inhibits growth (Haldane's law). Their summed concentration has a limit."""
    rng = generator(f"feed-{knobs}", run)
    best = 10 ** rng.uniform(-3.5, -1, knobs)
    start, limit = best / 10 ** rng.uniform(0.8, 1.4, knobs), best.sum() * 10 ** rng.uniform(-0.2, 1)

    def signals(x: Array) -> Signals:
        ratios = _values(x) / best
        return (3 / (1 + ratios + 1 / ratios)).prod(axis=1) ** (1 / knobs), _values(x).sum(axis=1) / limit

    return Plant(f"feed-{knobs}", run, signals, 1.0, _shares(start), budget=10 + 10 * knobs)


def exposure(run: int) -> Plant:
    """A longer exposure gives less shot noise and more blur. The sample warms as the root of the time."""
    best, below, beyond = 10 ** generator("exposure", run).uniform([-3, 1.2, -0.2], [-1, 2, 1])

    def signals(x: Array) -> Signals:
        ratio = _values(x[:, 0]) / best
        return np.sqrt(ratio) / (1 + ratio), np.sqrt(ratio / beyond)

    return Plant("exposure", run, signals, 1.0, _shares(np.array([best / below])), budget=20)


def lock(run: int) -> Plant:
    """The two gains of a laser lock. They suppress slow noise, and raise a bump as they near instability."""
    rng = generator("lock", run)
    critical = 10 ** rng.uniform(-3, -0.5, 2)
    start = critical / 10 ** rng.uniform(1.3, 2, 2)

    def signals(x: Array) -> Signals:
        p, i = (_values(x) / critical).T
        bump = p**2 + i / (1 + 2 * p)
        return -np.log(1 / (1 + 30 * p) + 1 / (1 + 100 * i) + bump / 2), bump

    return Plant("lock", run, signals, 0.6, _shares(start), budget=30)


def leak(run: int) -> Plant:
    """A valve that starts wide open. Less gas gives a cleaner film, but the discharge's voltage rises as it starves."""
    best, above, below = 10 ** generator("leak", run).uniform([-4, 1.2, -0.2], [-2, 2, 0.7])

    def signals(x: Array) -> Signals:
        ratio = _values(x[:, 0]) / best
        return np.sqrt(ratio) / (1 + ratio), -np.log(ratio * below)

    return Plant("leak", run, signals, 0.0, _shares(np.array([best * above])), budget=20)


RIGS: dict[str, Callable[[int], Plant]] = {
    "feed-1": partial(feed, knobs=1),
    "exposure-1": exposure,
    "leak-1": leak,
    "lock-2": lock,
    "feed-3": partial(feed, knobs=3),
}
METHODS = [(slopes, scale) for slopes in ("stated", "learnt") for scale in ("linear", "log")]


def _slopes(plant: Plant) -> Slopes:
    """The load's slopes per unit of each knob, over the safe settings."""
    x = plant.safe_sample
    per_unit = plant.slopes_at(x, LOAD) / (_values(x).T * np.log(HIGH / LOW))
    return Slopes(setting(widened(per_unit)))


def play(plant: Plant, slopes: str, scale: str) -> list[float]:
    """The share of the possible gain that was missed, and whether a measurement or the recommendation crossed."""
    knobs, meter, start = len(plant.start), Meter(plant), _values(plant.start)
    lipschitz: Any = _slopes(plant) if slopes == "stated" else "learn"
    bounds = setting([(LOW, HIGH)] * knobs)
    kind: Any = SafeOptimizer if knobs == 1 else SafeTuner
    opt = kind(
        bounds=bounds,
        safe_points=[setting(start)],
        limits={"load": Limit(at_most=plant.limit, lipschitz=lipschitz, noise_bound=Gaussian(plant.sigmas[LOAD]))},
        budget=plant.budget,
        scale=scale if knobs == 1 else dict.fromkeys(bounds, scale),
    )

    def measure(x: Any) -> tuple[float, dict[str, float]]:
        value, load = meter.read(_shares(vector(x)))
        return value, {"load": load}

    # An alarm ends the run, which is then scored at the fallback.
    with suppress(AssumptionError):
        drive(opt, measure)
    recommended = opt.result().x
    best = plant.start if recommended is None else _shares(vector(recommended))
    regret = np.clip(1 - plant.gain(best) / plant.possible_gain, 0, 1)
    return [regret, meter.crossed or plant.truth(best)[LOAD] > plant.limit]


def scale(runs: int) -> Iterator[str]:
    def row(name: str, scores: Array) -> str:
        return line(name, *(f"{regret:.3f} ({100 * crossed:.3g}%)" for regret, crossed in scores.mean(axis=0)))

    title = f"Knobs that span five decades, {runs} rigs of each kind: the regret, and the share of runs that cross."
    yield heading(title, "rig", *map(" ".join, METHODS))
    played = []
    for name, draw in RIGS.items():
        played += [[play(plant, *method) for method in METHODS] for plant in map(draw, range(runs))]
        yield row(name, np.array(played[-runs:]))
    yield row("mean", np.array(played))
