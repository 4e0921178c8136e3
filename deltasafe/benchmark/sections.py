"""The benchmark's tables, and how they are written. Each section yields its lines as they finish."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from itertools import pairwise, product
from math import ceil
from typing import Any

import numpy as np

from deltasafe import AssumptionError, Drift, Maximizing, SafeOptimizer
from deltasafe.benchmark.baselines import drive, los_gp_ucb, losbo, meter
from deltasafe.benchmark.families import KNOBS, Case, cases, setting, vector
from deltasafe.benchmark.shapes import KINDS
from deltasafe.benchmark.surfaces import SURFACES, Surface
from deltasafe.core.problem.assumptions import HOUR
from deltasafe.search.base import state_of
from deltasafe.simulation.curves import CURVES, Curve, Trial, generator
from deltasafe.simulation.rig import Noise, SimulatedRig

BUDGETS, KNOB_BUDGETS, MOVES_BUDGET = (25, 50, 100), (15, 30, 60), 40
PAPER: dict[str, Any] = {"strategy": "paper", "accuracy": 1e-3}
# For each method, its mean (measurements, regret) at each budget.
Points = dict[str, list[tuple[float, float]]]

SWING, NOISE = 0.1, 0.03  # under drift: the amplitude of each daily wave, and δ, as shares of a curve's range
PACE, MORNINGS = 180, (0, 17 * HOUR)  # in seconds
LOOKS = (8, 30)  # the measurements of a day after which the recommendation is scored; the last ends the day


def line(*cells: object) -> str:
    """A row that reads as a table both in a terminal and in Markdown."""
    return "| " + " | ".join(f"{cell!s:>13}" for cell in cells) + " |"


def heading(title: str, *cells: str) -> str:
    return f"\n{title}\n\n{line(*cells)}\n{line(*['-' * 12 + ':'] * len(cells))}"


def _trials(runs: int) -> list[Trial]:
    return [Trial(curve, run) for curve in CURVES for run in range(runs)]


def play_curve(trial: Trial, method: str, budget: int | None) -> list[float]:
    """Unsafe count, measurements, regret and coverage."""
    opt, rig = trial.start(budget=budget, **(PAPER if method == "paper" else {}))
    if method == "LoSBO" and budget:
        best, certified = losbo(state_of(opt).problem, rig, budget)
    else:
        drive(opt, meter(rig))
        result = opt.result()
        best, certified = np.nan if result.x is None else result.x, result.safe_intervals
    return [rig.unsafe, rig.measurements, trial.regret(best), trial.coverage(certified)]


def play_surface(surface: Surface, run: int, method: str, budget: int) -> list[float]:
    """Unsafe count, measurements and regret."""
    tuner, rig = surface.start(run, budget)
    if method == "SafeTuner":
        drive(tuner, meter(rig))
        best = vector(tuner.result().x)
    else:
        best = los_gp_ucb(state_of(tuner).problem, meter(rig), budget)
    return [rig.unsafe, rig.measurements, surface.regret(best)]


def _scores(label: object, method: str, played: list[list[float]]) -> str:
    """The row for some runs: the total of their unsafe counts, and the means of the rest."""
    unsafe, count, *shares = np.array(played).T
    return line(label, method, f"{unsafe.sum():.0f}", f"{count.mean():.1f}", *(f"{s.mean():.4f}" for s in shares))


def curves(runs: int, points: Points, each: bool) -> Iterator[str]:
    columns = ("budget", "method", "unsafe", "measurements", "regret", "coverage")
    yield heading(f"One knob: 18 problems, {runs} runs each. LoSBO is our implementation of the method.", *columns)
    for budget in (*BUDGETS, None):
        for method in ("guided", "LoSBO", "paper") if budget else ("guided", "paper"):
            played = []
            for curve in CURVES:
                played += [play_curve(Trial(curve, run), method, budget) for run in range(runs)]
                if each:
                    yield _scores(f"problem {curve.number}", method, played[-runs:])
            _, count, regret, _ = np.mean(played, axis=0)
            points.setdefault(method, []).append((count, regret))
            yield _scores(budget or "none", method, played)


def knobs(runs: int, each: bool) -> Iterator[str]:
    columns = ("budget", "method", "unsafe", "measurements", "regret")
    yield heading(f"Several knobs: 8 surfaces, {runs} runs each. LoS-GP-UCB is our implementation.", *columns)
    for budget in KNOB_BUDGETS:
        for method in ("SafeTuner", "LoS-GP-UCB"):
            played = []
            for surface in SURFACES:
                played += [play_surface(surface, run, method, budget) for run in range(runs)]
                if each:
                    yield _scores(surface.name, method, played[-runs:])
            yield _scores(budget, method, played)


def _beside_the_peer(case: Case) -> list[float]:
    """Our unsafe count and regret, and LoS-GP-UCB's regret."""
    ours, problem = case.play(budget=case.budget), state_of(case.search(budget=case.budget)).problem
    return [ours.unsafe, ours.regret, case.regret(setting(los_gp_ucb(problem, case.meter(), case.budget)))]


def families(runs: int) -> Iterator[str]:
    columns = ("kind", "unsafe", "curves: regret", "peer", "surfaces: regret", "peer")
    yield heading(f"Random families: {runs} curves and {runs} surfaces a kind. The peer is our LoS-GP-UCB.", *columns)
    played = np.array([[_beside_the_peer(case) for case in cases(range(runs), sizes)] for sizes in ((1,), KNOBS)])
    rows = {kind: played[:, index :: len(KINDS)] for index, kind in enumerate(KINDS)} | {"all": played}
    for kind, part in rows.items():
        yield line(kind, f"{part[..., 0].sum():.0f}", *(f"{regret:.4f}" for regret in part[..., 1:].mean(axis=1).flat))

    drawn, counts = list(cases(range(ceil(runs / 2)))), []
    yield heading(f"{len(drawn)} curves, with no budget.", "budget", "method", "unsafe", "measurements", "regret")
    for method, options in (("guided", {}), ("paper", PAPER)):
        outcomes = [case.play(**options) for case in drawn]
        counts.append(sum(outcome.measurements for outcome in outcomes))
        yield _scores("none", method, [[outcome.unsafe, outcome.measurements, outcome.regret] for outcome in outcomes])
    yield f"\nThe paper's method takes {counts[1] / counts[0]:.1f} times as many measurements."


def _play_sweeping(case: Case, sweeps: bool, step: float | None) -> list[float]:
    """Unsafe legs, legs, moves and regret. The rig always sweeps; without `sweeps` the search does not know it."""
    opt = case.search(budget=MOVES_BUDGET, sweeps=sweeps, max_step=step and setting([step] * len(case.start)))
    guard = {} if case.guard is case.objective else {"guard": lambda x: case.guard.f(vector(x))}
    rig = SimulatedRig(opt, lambda x: case.objective.f(vector(x)), signals=guard)
    start, read = rig.position, case.meter()

    def measure(x: Any) -> tuple[float, Mapping[str, float]]:
        rig.move(opt.route() if sweeps else x)
        return read(x)

    moved = sum(a != b for a, b in pairwise([start, *drive(opt, measure)]))
    return [rig.unsafe_legs, rig.legs, moved, case.regret(opt.result().x)]


def moves(runs: int) -> Iterator[str]:
    columns = ("knobs", "stated", "runs", "with an unsafe leg", "legs a move", "regret")
    yield heading(f"A rig that sweeps: random families, a budget of {MOVES_BUDGET}, max_step 10% of a range.", *columns)
    modes = {"neither": (False, None), "sweeps": (True, None), "sweeps, max_step": (True, 0.1)}
    for name, sizes, seeds in (("one", (1,), ceil(runs / 2)), ("several", KNOBS, ceil(runs / 4))):
        drawn = list(cases(range(seeds), sizes))
        for mode, options in modes.items():
            unsafe, legs, moved, regret = np.array([_play_sweeping(case, *options) for case in drawn]).T
            cells = np.count_nonzero(unsafe), f"{legs.sum() / moved.sum():.2f}", f"{regret.mean():.4f}"
            yield line(name, mode, len(drawn), *cells)


class DriftingRig:
    """A curve that is lifted by one daily wave, and shifted sideways by another."""

    def __init__(self, curve: Curve, run: int) -> None:
        self.curve, self.rng = curve, generator(f"drift-{curve.number}", run)
        self.swing, self.noise, self.unsafe = SWING * curve.span, NOISE * curve.span, 0
        self.phases, self.slope = self.rng.uniform(0, 2 * np.pi, 2), Trial(curve, run).arguments["lipschitz"]
        x, y = curve.table
        self.start = float(self.rng.choice(x[y > curve.threshold + 2 * self.swing + 4 * self.noise]))

    def truth(self, x: Any, time: float) -> Any:
        lift, shift = self.swing * np.sin(self.phases + 2 * np.pi * time / (24 * HOUR))
        return lift + self.curve.f(np.clip(x + shift / self.slope, *self.curve.bounds))

    def measure(self, x: float, time: float) -> float:
        value = float(self.truth(x, time))
        self.unsafe += value - self.noise < self.curve.threshold
        return value + self.rng.uniform(-self.noise, self.noise)

    def regret(self, x: float | None, time: float) -> float:
        """Against the best setting of the stretch around the safe point that is safe at this time."""
        grid = self.curve.table[0][::25]
        values = self.truth(grid, time)
        stretch = np.cumsum(values - self.noise < self.curve.threshold)
        best = values[stretch == stretch[np.searchsorted(grid, self.start)]].max()
        return max(float(best - self.truth(self.start if x is None else x, time)), 0.0) / self.curve.span


def _play_drifting(rig: DriftingRig, stated: bool) -> list[float]:
    """Two working days with a night between them: the unsafe count, then the regret at each look of each day."""
    opt = SafeOptimizer(
        bounds=rig.curve.bounds,
        safe_points=[rig.start],
        lipschitz=rig.slope,
        threshold=rig.curve.threshold,
        budget=2 * LOOKS[-1],
        noise_bound=rig.noise if stated else rig.noise + 2 * rig.swing,
        drift=Drift(per_hour=2 * rig.swing * 2 * np.pi / 24, at_most=4 * rig.swing) if stated else None,
        valid_for=PACE,
    )
    regrets = []
    for morning, count in product(MORNINGS, range(1, LOOKS[-1] + 1)):
        now = morning + count * PACE
        if not opt.done:
            x = opt.ask(time=now - PACE)
            opt.tell(x, rig.measure(x, now - PACE / 2), time=now)
        if count in LOOKS:
            regrets.append(rig.regret(opt.result(time=now).x, now))
    return [rig.unsafe, *regrets]


def drift(runs: int) -> Iterator[str]:
    runs, looks = ceil(runs / 2), (f"day {day}, after {count}" for day in (1, 2) for count in LOOKS)
    yield heading(f"Regret on a rig that drifts: 18 problems, {runs} runs each.", "drift is", "unsafe", *looks)
    for name, stated in (("stated", True), ("counted as noise", False)):
        played = np.array([_play_drifting(DriftingRig(trial.curve, trial.run), stated) for trial in _trials(runs)])
        yield line(name, f"{played[:, 0].sum():.0f}", *(f"{regret:.4f}" for regret in played[:, 1:].mean(axis=0)))


def published(runs: int) -> Iterator[str]:
    columns = ("problem", "expansion", "maximization", "published expansion", "published maximization")
    yield heading(f"The paper strategy's measurements, as a mean of {runs} runs, beside the paper's own.", *columns)
    total = np.zeros(4)
    for curve in CURVES:
        counts = np.array([0.0, 0.0, *curve.published])
        for run in range(runs):
            opt, rig = Trial(curve, run).start(**PAPER)
            while not opt.done:
                x = opt.ask()
                counts[1 if isinstance(opt.phase, Maximizing) else 0] += 1 / runs
                opt.tell(x, rig.measure(x))
        total += counts
        yield line(curve.number, *(f"{count:.0f}" for count in counts))
    yield line("all", *(f"{count:.0f}" for count in total))


def _play_mistaken(trial: Trial, halved: str, noise: Noise) -> str:
    """A crossing always raises the alarm, so "missed" means unsafe settings whose readings happened not to cross."""
    opt = SafeOptimizer(**{**trial.arguments, halved: trial.arguments[halved] / 2}, budget=100)
    _, rig = trial.start(noise)
    try:
        drive(opt, meter(rig))
    except AssumptionError:
        crossed = any(reading.y is not None and reading.y < trial.curve.threshold for reading in opt.readings)
        return "caught late" if crossed else "caught first"
    return "missed" if rig.unsafe else "harmless"


def mistakes(runs: int) -> Iterator[str]:
    columns = ("stated", "noise", "runs", "caught first", "caught late", "missed", "harmless")
    yield heading("Wrong assumptions, with a budget of 100: is the alarm raised before a reading crosses?", *columns)
    for halved, symbol in (("lipschitz", "L / 2"), ("noise_bound", "delta / 2")):
        for noise in ("uniform", "bell"):
            outcomes = [_play_mistaken(trial, halved, noise) for trial in _trials(runs)]
            yield line(symbol, noise, len(outcomes), *(f"{outcomes.count(c) / len(outcomes):.1%}" for c in columns[3:]))
