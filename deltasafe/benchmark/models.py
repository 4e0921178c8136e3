"""The benchmark's table for `model=`: what a rough simulator or an earlier run gains, and what a wrong one costs."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from attrs import evolve

from deltasafe.benchmark import lab
from deltasafe.benchmark.families import vector
from deltasafe.benchmark.plants import Meter, Plant
from deltasafe.benchmark.sections import heading, line

RIGS = lab.RIGS | lab.WALLS
SHARES = {"rough": 1 / 5, "earlier run": 1 / 4, "wrong": 1}
"""For each kind of model, the share of a rig's usual budget that is played with it."""
LEAST_BUDGET = 10


def simulator(plant: Plant) -> Callable[[Any], tuple[float, dict[str, float]]]:
    def simulate(x: Any) -> tuple[float, dict[str, float]]:
        value, load = plant.truth(vector(x)).tolist()
        return value, {"load": load}

    return simulate


def _model(name: str, run: int, kind: str) -> Any:
    if kind == "rough":  # the right physics, with each parameter about 12% off
        return simulator(RIGS[name](run, error=0.12))
    if kind == "wrong":  # another rig of the same kind
        return simulator(RIGS[name](run + 1000))
    # A whole search on the rig as it was, before each parameter moved by about 3%.
    today = RIGS[name](run)
    before = evolve(today, name=f"{today.name} before", signals=RIGS[name](run, error=0.03).signals)
    return lab.search(Meter(before), "metered")


def play(name: str, run: int, kind: str, *, with_model: bool = True) -> list[float]:
    """The regret, and whether the run crossed. The slopes are learnt, and the meter's σ is stated."""
    plant = RIGS[name](run)
    plant = evolve(plant, budget=max(round(SHARES[kind] * plant.budget), LEAST_BUDGET))
    return lab.play(plant, "metered", model=_model(name, run, kind) if with_model else None)


def models(runs: int) -> Iterator[str]:
    def row(name: str, scores: Any) -> str:
        return line(name, *(f"{regret:.3f} ({100 * crossed:.3g}%)" for regret, crossed in np.mean(scores, axis=0)))

    columns = [title for kind in SHARES for title in (kind, "no model")]
    title = f"With a model and without, {runs} rigs of each kind: the regret, and the share of runs that cross."
    yield heading(f"{title} The budgets are a fifth, a quarter and all of the usual one.", "rig", *columns)
    played = []
    for name in RIGS:
        for run in range(runs):
            played.append([play(name, run, kind, with_model=use) for kind in SHARES for use in (True, False)])
        yield row(name, played[-runs:])
    yield row("mean", played)
