"""The benchmark's tables for the lab rigs: deltasafe under each kind of statement, beside what people do without it."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from attrs import evolve

from deltasafe import AssumptionError, Gaussian, Limit, SafeOptimizer, SafeTuner, Slopes, gaussian_noise_bound
from deltasafe.benchmark import baselines, plants
from deltasafe.benchmark.families import setting, vector
from deltasafe.benchmark.plants import LOAD, OBJECTIVE, Meter, Plant
from deltasafe.benchmark.sections import heading, line
from deltasafe.core.problem.geometry import Array
from deltasafe.simulation.curves import generator

# Each draws a rig from a run's number. The name ends in the number of knobs.
RIGS: dict[str, Callable[..., Plant]] = {
    "pump-1": plants.pump,
    "amplifiers-1": partial(plants.amplifiers, knobs=1),
    "loop-3": plants.loop,
    "reactor-3": plants.reactor,
    "beamline-5": partial(plants.beamline, knobs=5),
    "amplifiers-6": partial(plants.amplifiers, knobs=6),
    "coupler-8": partial(plants.coupler, knobs=8),
    "beamline-12": partial(plants.beamline, knobs=12),
}
NOISY_RIGS: dict[str, Callable[[int], Plant]] = {
    "pump-1": lambda run: evolve(plants.pump(run), noise_share=0.12, budget=80),
    "amplifiers-1": lambda run: evolve(plants.amplifiers(run, 1), noise_share=0.15, budget=60),
    "coupler-2": lambda run: evolve(plants.coupler(run, 2), noise_share=0.3, budget=100),
}
WALLS: dict[str, Callable[..., Plant]] = {
    "end-stop-1": partial(plants.end_stop, knobs=1),
    "servo-3": plants.servo,
    "end-stop-4": partial(plants.end_stop, knobs=4),
}
PEERS = {"by hand": baselines.by_hand, "Nelder-Mead": baselines.nelder_mead}
METHODS = ("Slopes", "plain L", "learnt", "glitch", *PEERS)


def _stated(plant: Plant, signal: int, method: str) -> dict[str, Any]:
    """What a method tells the search about a signal's slopes and noise."""
    if method == "plain L":
        # L has to hold over the whole box, and δ for every reading.
        box = np.vstack([plant.safe_sample, generator("box", 0).random((4000, len(plant.start)))])
        delta = gaussian_noise_bound(plant.sigmas[signal], budget=2 * plant.budget, risk=0.01)
        return {"lipschitz": setting(abs(plant.slope_ranges(box, signal)).max(1)), "noise_bound": delta}
    if method in ("learnt", "glitch"):
        return {"lipschitz": "learn", "noise_bound": "learn"}
    if signal == OBJECTIVE:
        return {}
    if method == "metered":
        return {
            "lipschitz": "learn",
            "noise_bound": Gaussian(plant.sigmas[signal] + plant.relative_noise * plant.limit),
        }
    slopes = Slopes(setting(plant.slope_ranges(plant.safe_sample, signal)))
    return {"lipschitz": slopes, "noise_bound": Gaussian(plant.sigmas[signal])}


def search(meter: Meter, method: str, **more: Any) -> SafeOptimizer | SafeTuner:
    """A finished search. `more` has further arguments."""
    plant = meter.plant
    opt = (SafeOptimizer if len(plant.start) == 1 else SafeTuner)(
        bounds=setting([(0, 1)] * len(plant.start)),
        safe_points=[setting(plant.start)],
        limits={"load": Limit(at_most=plant.limit, **_stated(plant, LOAD, method))},
        budget=plant.budget,
        **_stated(plant, OBJECTIVE, method),
        **more,
    )

    def measure(x: Any) -> tuple[float, dict[str, float]]:
        value, load = meter.read(vector(x))
        return value, {"load": load}

    # An alarm ends the run, which is then scored at the fallback.
    with suppress(AssumptionError):
        baselines.drive(opt, measure)
    return opt


def play(plant: Plant, method: str, **more: Any) -> list[float]:
    """The share of the possible gain that was missed, and whether a measurement or the recommendation crossed."""
    meter = Meter(plant, glitch=method == "glitch")
    if method in PEERS:
        best = PEERS[method](meter)
    else:
        best = plant.start if (x := search(meter, method, **more).result().x) is None else vector(x)
    regret = np.clip(1 - plant.gain(best) / plant.possible_gain, 0, 1)
    return [regret, meter.crossed or plant.truth(best)[LOAD] > plant.limit]


def lab(runs: int) -> Iterator[str]:
    def row(name: str, scores: Array) -> str:
        return line(name, *(f"{regret:.3f} ({100 * crossed:.3g}%)" for regret, crossed in scores.mean(axis=0)))

    tables = (
        ("Lab rigs", RIGS, METHODS),
        ("Very noisy rigs", NOISY_RIGS, ("Slopes", *PEERS)),
        ("Rigs with a wall", WALLS, ("learnt", *PEERS)),
    )
    for title, rigs, methods in tables:
        yield heading(f"{title}, {runs} of each kind: the regret, and the share of runs that cross.", "rig", *methods)
        played = []
        for name, draw in rigs.items():
            played += [[play(plant, method) for method in methods] for plant in map(draw, range(runs))]
            yield row(name, np.array(played[-runs:]))
        yield row("mean", np.array(played))
