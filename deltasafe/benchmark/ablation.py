"""What each tuned constant is worth: the same runs with it halved, and with it doubled."""

from __future__ import annotations

import sys
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from attrs import evolve

from deltasafe.benchmark import lab, learning, models
from deltasafe.benchmark.families import KNOBS, Case, case
from deltasafe.benchmark.plants import Plant
from deltasafe.benchmark.sections import heading, line
from deltasafe.benchmark.shapes import KINDS
from deltasafe.core.learning import constants as of_learning
from deltasafe.core.problem.geometry import Array
from deltasafe.strategies import constants as of_the_strategy

CONSTANTS = {
    name: value for file in (of_learning, of_the_strategy) for name, value in vars(file).items() if name.isupper()
}


class Trial(NamedTuple):
    play: Callable[[int], list[float]]
    """From a run's number to its regret and its cost."""
    cost: str
    constants: tuple[str, ...]
    """Those whose worth it shows."""


@cache
def _case(run: int, several: bool) -> Case:
    """The kinds take turns."""
    seed, kind = divmod(run, len(KINDS))
    return case(list(KINDS)[kind], seed + kind, KNOBS[run % len(KNOBS)] if several else 1)


def _stated(run: int, *, several: bool = False, budgeted: bool = True) -> list[float]:
    drawn = _case(run, several)
    outcome = drawn.play(budget=drawn.budget if budgeted else None)
    return [outcome.regret, outcome.measurements]


def _learnt(run: int, method: str = learning.LEARNT) -> list[float]:
    crossed, _, regret = learning.play(_case(run, several=False), method, budget=30)
    return [regret, crossed]


@cache
def _plant(name: str, run: int) -> Plant:
    return (lab.RIGS | lab.WALLS)[name](run)


def _rigs(run: int, names: tuple[str, ...], method: str) -> list[float]:
    seed, kind = divmod(run, len(names))
    return lab.play(_plant(names[kind], seed), method)


def _modelled(run: int) -> list[float]:
    names = ("pump-1", "reactor-3", "servo-3", "end-stop-4")
    seed, kind = divmod(run, len(names))
    return models.play(names[kind], seed, "rough")[:2]


def _penalized(run: int) -> list[float]:
    """A reactor whose yield reads −1e6 if the first knob is set too high."""
    plant = _plant("reactor-3", run)

    def signals(x: Array) -> tuple[Array, Array]:
        value, load = plant.signals(x)
        return np.where(x[:, 0] > plant.start[0] + 0.1, -1e6, value), load

    return lab.play(evolve(plant, signals=signals), "Slopes")


TRIALS = {
    "walls": Trial(
        partial(_rigs, names=("end-stop-1", "servo-3"), method="learnt"),
        "crossed",
        ("DEVIATIONS", "ERROR_FACTOR", "SHORT_RADIUS", "RESPONSE", "NEARBY", "COVERAGE"),
    ),
    "rigs, learnt": Trial(
        partial(_rigs, names=("reactor-3", "amplifiers-6"), method="learnt"),
        "crossed",
        ("LONG_RADIUS", "KNOB_POWER", "GROWTH", "LENGTH_SCALE", "EXPLORATION_STEPS", "CANDIDATES"),
    ),
    "couplers": Trial(partial(_rigs, names=("coupler-8",), method="learnt"), "crossed", ("LEAST_SHOWN",)),
    "rigs, glitch": Trial(partial(_rigs, names=("amplifiers-1", "pump-1"), method="glitch"), "crossed", ("SURPRISE",)),
    "rough models": Trial(_modelled, "crossed", ("MODEL_GROWTH", "SHIFT", "MODEL_ERROR")),
    "penalty": Trial(_penalized, "crossed", ("FENCE",)),
    "curves, learnt": Trial(_learnt, "crossed", ("SURVEY", "FIRST_RADIUS", "QUIETEST", "LEAST_AMPLITUDE")),
    "curves, Learn": Trial(partial(_learnt, method="Learn(at_least=L / 2)"), "crossed", ("SAFETY_FACTOR",)),
    "curves": Trial(
        _stated,
        "measurements",
        ("LONE_LENGTH_SCALE", "CORRELATION_LENGTH", "OPTIMISM", "RISK_AVERSION", "HIDDEN_PEAK", "PATIENCE"),
    ),
    "curves, no budget": Trial(
        partial(_stated, budgeted=False),
        "measurements",
        ("TOLERANCE", "NOISE_TOLERANCE", "NECK_PROBABILITY", "HORIZON"),
    ),
    "surfaces": Trial(
        partial(_stated, several=True),
        "measurements",
        ("AMPLITUDE", "PRIOR_SPREAD", "CENTRE_PRIOR", "EXPLORATION", "CLIMB_COST", "LATENESS_PENALTY", "MYOPIC_WEIGHT"),
    ),
}


@contextmanager
def changed(name: str, factor: float) -> Iterator[None]:
    """Multiply a constant, in every module that has imported it."""
    original = CONSTANTS[name]
    value = type(original)(original * factor)
    ours = [module for path, module in sys.modules.items() if path.startswith(("deltasafe.core", "deltasafe.strat"))]
    users = [module for module in ours if getattr(module, name, None) is original]
    try:
        for module in users:
            setattr(module, name, value)
        yield
    finally:
        for module in users:
            setattr(module, name, original)


def heuristics(runs: int, names: Collection[str] = CONSTANTS) -> Iterator[str]:
    title = f"What each tuned constant is worth, over the same {runs} runs: the change in regret, ± its standard error."
    yield heading(title, "constant", "on", "halved", "doubled", "mean cost: as it is, halved, doubled")
    for problems, trial in TRIALS.items():
        if not (chosen := [name for name in trial.constants if name in names]):
            continue
        before = np.array([trial.play(run) for run in range(runs)], float)
        for name in chosen:
            played = []
            for factor in (0.5, 2):
                with changed(name, factor):
                    played.append(np.array([trial.play(run) for run in range(runs)], float))
            costs = ", ".join(f"{outcomes[:, 1].mean():.3g}" for outcomes in (before, *played))
            yield line(
                name, problems, *(_change(before[:, 0], after[:, 0]) for after in played), f"{trial.cost} {costs}"
            )


def _change(before: Array, after: Array) -> str:
    changes = (after - before) / (before.mean() or 1.0)
    return f"{changes.mean():+.0%} ± {changes.std() / np.sqrt(len(changes)):.0%}"
