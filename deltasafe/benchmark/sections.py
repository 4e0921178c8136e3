"""The benchmark's tables of regret. Each section yields its lines as they finish."""

from __future__ import annotations

import time
from collections.abc import Iterator
from typing import Any

import numpy as np

from deltasafe.benchmark import baselines
from deltasafe.benchmark.surfaces import SURFACES, Surface
from deltasafe.core.errors import AssumptionError
from deltasafe.core.machine.phases import Maximizing
from deltasafe.core.problem.geometry import Array
from deltasafe.search.base import Search, state_of
from deltasafe.search.optimizers import SafeOptimizer
from deltasafe.simulation.curves import CURVES, Trial
from deltasafe.simulation.rig import SimulatedRig

BUDGETS, KNOB_BUDGETS = (25, 50, 100), (15, 30, 60)
PAPER: dict[str, Any] = {"strategy": "paper", "accuracy": 1e-3}
# For each method, its mean (measurements, regret) at each budget.
Points = dict[str, list[tuple[float, float]]]


def line(*cells: object) -> str:
    """A row that reads as a table both in a terminal and in Markdown."""
    return "| " + " | ".join(f"{cell!s:>12}" for cell in cells) + " |"


def heading(title: str, *cells: str) -> str:
    return f"\n{title}\n\n{line(*cells)}\n{line(*['-' * 11 + ':'] * len(cells))}"


def drive(opt: Search[Any, Any], rig: SimulatedRig) -> None:
    while not opt.done:
        x = opt.ask()
        opt.tell(x, rig.measure(x), rig.signals)


def play_curve(trial: Trial, method: str, budget: int | None) -> list[float]:
    """Unsafe count, measurements, regret, coverage and seconds."""
    opt, rig = trial.start(budget=budget, **(PAPER if method == "paper" else {}))
    began = time.process_time()
    if method == "LoSBO" and budget:
        best, certified = baselines.losbo(state_of(opt).problem, rig, budget)
        seconds = time.process_time() - began
    else:
        drive(opt, rig)
        seconds, result = time.process_time() - began, opt.result()
        best, certified = np.nan if result.x is None else result.x, result.safe_intervals
    return [rig.unsafe, rig.measurements, trial.regret(best), trial.coverage(certified), seconds]


def _summary(runs: Array) -> list[str]:
    unsafe, count, regret, coverage, _ = runs.T
    shares = [f"{regret.mean():.4f}", *([] if np.isnan(coverage).all() else [f"{coverage.mean():.3f}"])]
    return [f"{unsafe.sum():.0f}", f"{count.mean():.1f}", *shares]


def curves(runs: int, points: Points, each: bool) -> Iterator[str]:
    columns = ("budget", "method", "unsafe", "measurements", "regret", "coverage")
    yield heading(f"One knob: 18 problems, {runs} runs each. LoSBO is our implementation of the method.", *columns)
    for budget in (*BUDGETS, None):
        for method in ("guided", "LoSBO", "paper") if budget else ("guided", "paper"):
            scores = []
            for curve in CURVES:
                scores += [play_curve(Trial(curve, run), method, budget) for run in range(runs)]
                if each:
                    yield line(f"problem {curve.number}", method, *_summary(np.array(scores[-runs:])))
            _, count, regret, _, _ = np.mean(scores, axis=0)
            points.setdefault(method, []).append((count, regret))
            yield line(budget or "none", method, *_summary(np.array(scores)))


def play_surface(surface: Surface, run: int, method: str, budget: int) -> list[float]:
    tuner, rig = surface.start(run, budget)
    if method == "SafeTuner":
        drive(tuner, rig)
        best = surface.vector(tuner.result().x or {})
    else:
        best = baselines.los_gp_ucb(state_of(tuner).problem, baselines.meter(rig), budget)
    return [rig.unsafe, rig.measurements, surface.regret(best), np.nan, np.nan]


def knobs(runs: int, each: bool) -> Iterator[str]:
    columns = ("budget", "method", "unsafe", "measurements", "regret")
    yield heading(f"Several knobs: 8 surfaces, {runs} runs each. LoS-GP-UCB is our implementation.", *columns)
    for budget in KNOB_BUDGETS:
        for method in ("SafeTuner", "LoS-GP-UCB"):
            scores = []
            for surface in SURFACES:
                scores += [play_surface(surface, run, method, budget) for run in range(runs)]
                if each:
                    yield line(surface.name, method, *_summary(np.array(scores[-runs:])))
            yield line(budget, method, *_summary(np.array(scores)))


def published(runs: int) -> Iterator[str]:
    columns = ("problem", "expansion", "published", "maximization", "published")
    yield heading(f"The paper strategy's measurements, as a mean of {runs} runs, beside the paper's own.", *columns)
    total = np.zeros(4)
    for curve in CURVES:
        counts = np.zeros(2)
        for run in range(runs):
            opt, rig = Trial(curve, run).start(**PAPER)
            while not opt.done:
                x = opt.ask()
                counts[int(isinstance(opt.phase, Maximizing))] += 1 / runs
                opt.tell(x, rig.measure(x))
        total += (row := np.array([counts[0], curve.published[0], counts[1], curve.published[1]]))
        yield line(curve.number, *(f"{count:.0f}" for count in row))
    yield line("all", *(f"{count:.0f}" for count in total))


def mistakes(runs: int) -> Iterator[str]:
    columns = ("stated", "noise", "runs", "caught first", "caught late", "missed", "harmless")
    yield heading("Wrong assumptions, with a budget of 100: is the alarm raised before a reading crosses?", *columns)
    for name, symbol in (("lipschitz", "L / 2"), ("noise_bound", "delta / 2")):
        for noise in ("uniform", "bell"):
            outcomes = []
            for trial in (Trial(curve, run) for curve in CURVES for run in range(runs)):
                opt = SafeOptimizer(**{**trial.arguments, name: trial.arguments[name] / 2}, budget=100)
                outcomes.append(_outcome(opt, trial.start(noise)[1], trial.curve.threshold))
            yield line(symbol, noise, len(outcomes), *(f"{outcomes.count(c) / len(outcomes):.1%}" for c in columns[3:]))


def _outcome(opt: SafeOptimizer, rig: SimulatedRig, threshold: float) -> str:
    """A crossing always raises the alarm, so "missed" means unsafe settings whose readings happened not to cross."""
    try:
        drive(opt, rig)
    except AssumptionError:
        return "caught late" if any(r.y is not None and r.y < threshold for r in opt.readings) else "caught first"
    return "missed" if rig.unsafe else "harmless"
