"""What each tuned constant of the strategy and of learning is worth: the same runs with it and without it."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from deltasafe.benchmark import lab
from deltasafe.benchmark.families import KNOBS, cases
from deltasafe.benchmark.learning import play as play_learning
from deltasafe.benchmark.sections import heading, line
from deltasafe.core import glitches, learning
from deltasafe.core.problem.geometry import Array
from deltasafe.strategies import acquisition, estimates, guided, model, regression
from deltasafe.strategies import line as lone_knob

Outcomes = Iterator[list[float]]
"""For each run, its regret and its cost: whether it crossed, or how many measurements it took."""
MODULES = (glitches, learning, acquisition, estimates, guided, lone_knob, model, regression)

# Every tuned constant, under the problems that show its gain, with a value that switches it off or far down.
SWITCHES: dict[str, dict[str, Any]] = {
    "curves": {
        "LONE_LENGTH_SCALE": 1.0,
        "CORRELATION_LENGTH": 1e9,
        "LEAST_AMPLITUDE": 1,
        "OPTIMISM": 0,
        "EDGE_DISCOUNT": 0,
        "RISK_AVERSION": 0,
    },
    "curves, no budget": {
        "TOLERANCE": 0,
        "NOISE_TOLERANCE": 0,
        "EXPANSION_TOLERANCE": 1e-4,
        "NECK_PROBABILITY": 0,
        "HIDDEN_PEAK": 100,
        "HORIZON": 5,
    },
    "surfaces": {"AMPLITUDE": 0.5, "CENTRE_PRIOR": 0, "EXPLORATION": 1, "CLIMB_COST": 0.05, "LATENESS_PENALTY": 0},
    "rigs, Slopes": {"LENGTH_SCALE": 0.1, "SPREADS": (2, 2, 2, 2), "MYOPIC_WEIGHT": 0, "EXPLORATION_STEPS": 1e9},
    "rigs, learnt": {
        "JOINT_TRUST_RADIUS": 0.15,
        "TRUST_GROWTH": 10,
        "LOCAL_SAFETY_FACTOR": 1e-9,
        "EXPLORATION_RADIUS": 1e9,
        "TOLERATED_LOSS": 1e9,
        "CONFIDENCE": 0,
    },
    "rigs, glitch": {"OUTLIER": 1e9},
    "curves, learnt": {
        "COVERAGE_FACTOR": 0.5,
        "SAFETY_FACTOR": 1,
        "TRUST_RADIUS": 0.1,
        "FIRST_STEP": 0.012,
        "SHORT_STEP": 0.035,
        "HIDDEN_RISE": 0,
        "THRESHOLD_RISE": 0,
        "LEAST_RISE": 0.01,
        "RESERVE": 0,
    },
}


@contextmanager
def changed(name: str, value: Any) -> Iterator[None]:
    """Give a constant another value, in every module that has it."""
    originals = {module: getattr(module, name) for module in MODULES if hasattr(module, name)}
    try:
        for module in originals:
            setattr(module, name, value)
        yield
    finally:
        for module, original in originals.items():
            setattr(module, name, original)


def _stated(runs: int, knobs: tuple[int, ...], *, budgeted: bool) -> Outcomes:
    for case in cases(range(runs), knobs):
        outcome = case.play(budget=case.budget if budgeted else None)
        yield [outcome.regret, outcome.measurements]


def _learnt(runs: int) -> Outcomes:
    for case in cases(range(runs)):
        crossed, _, regret = play_learning(case, budget=50)[:3]
        yield [regret, crossed]


def _rigs(runs: int, method: str) -> Outcomes:
    for draw in lab.RIGS.values():
        for run in range(runs):
            yield lab.play(draw(run), method)


PROBLEMS: dict[str, tuple[str, Callable[[int], Outcomes]]] = {
    "curves": ("measurements", lambda runs: _stated(runs, (1,), budgeted=True)),
    "curves, no budget": ("measurements", lambda runs: _stated(runs, (1,), budgeted=False)),
    "surfaces": ("measurements", lambda runs: _stated(runs, KNOBS, budgeted=True)),
    "rigs, Slopes": ("crossed", lambda runs: _rigs(runs, "Slopes")),
    "rigs, learnt": ("crossed", lambda runs: _rigs(runs, "learnt")),
    "rigs, glitch": ("crossed", lambda runs: _rigs(runs, "glitch")),
    "curves, learnt": ("crossed", _learnt),
}


def heuristics(runs: int) -> Iterator[str]:
    columns = ("switched off", "on", "mean regret", "standard error", "cost, with and without")
    yield heading("What each tuned constant is worth: the change in regret without it, on the same runs.", *columns)
    for problems, switches in SWITCHES.items():
        cost, play = PROBLEMS[problems]
        before = np.array(list(play(runs)), float)
        for name, value in switches.items():
            with changed(name, value):
                after = np.array(list(play(runs)), float)
            costs = f"{cost} {before[:, 1].mean():.3g} and {after[:, 1].mean():.3g}"
            yield line(name, problems, *_change(before[:, 0], after[:, 0]), costs)


def _change(before: Array, after: Array) -> tuple[str, str]:
    """The change in the mean of paired regrets, as a share, and its standard error."""
    changes = (after - before) / (before.mean() or 1.0)
    return f"{changes.mean():+.0%}", f"{changes.std() / np.sqrt(len(changes)):.0%}"
