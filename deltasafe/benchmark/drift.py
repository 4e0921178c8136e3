"""The benchmark's table for a rig that drifts: two working days, with a night between them."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from deltasafe.benchmark.sections import heading, line
from deltasafe.core.problem.assumptions import HOUR, Drift
from deltasafe.search.optimizers import SafeOptimizer
from deltasafe.simulation.curves import CURVES, Curve, Trial, generator

SWING, NOISE = 0.1, 0.03  # the amplitude of each of the two daily waves, and δ, as shares of a curve's range
PACE, MORNINGS = 180, (0, 17 * HOUR)  # in seconds
LOOKS = (8, 30)  # the measurements of a day after which the recommendation is scored; the last ends the day
METHODS = ("Drift stated", "the same, afresh each day", "counted as noise")


class DriftingRig:
    """A curve that is lifted by one daily wave, and shifted sideways by another."""

    def __init__(self, curve: Curve, run: int) -> None:
        self.curve, self.rng = curve, generator(f"drift-{curve.number}", run)
        self.swing, self.noise, self.unsafe = SWING * curve.span, NOISE * curve.span, 0
        self.phases, self.slope = self.rng.uniform(0, 2 * np.pi, 2), Trial(curve, run).arguments["lipschitz"]
        x, y = curve.table
        self.start = float(self.rng.choice(x[y > curve.threshold + 2 * self.swing + 4 * self.noise]))

    def search(self, method: str) -> SafeOptimizer:
        given: dict[str, Any] = {"bounds": self.curve.bounds, "safe_points": [self.start], "lipschitz": self.slope}
        given |= {"threshold": self.curve.threshold, "budget": LOOKS[-1] * (1 if method == METHODS[1] else 2)}
        if method == METHODS[2]:
            return SafeOptimizer(**given, noise_bound=self.noise + 2 * self.swing)
        drift = Drift(per_hour=2 * self.swing * 2 * np.pi / 24, at_most=4 * self.swing)
        return SafeOptimizer(**given, noise_bound=self.noise, drift=drift, valid_for=PACE)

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


def _play(rig: DriftingRig, method: str) -> list[float]:
    """The unsafe count, then the regret at each look of each day."""
    opt, regrets = rig.search(method), []
    for morning in MORNINGS:
        opt = rig.search(method) if method == METHODS[1] else opt
        for count in range(1, LOOKS[-1] + 1):
            now = morning + count * PACE
            if not opt.done:
                x = opt.ask(time=now - PACE)
                opt.tell(x, rig.measure(x, now - PACE / 2), time=now)
            if count in LOOKS:
                regrets.append(rig.regret(opt.result(time=now).x, now))
    return [rig.unsafe, *regrets]


def drift(runs: int) -> Iterator[str]:
    runs, looks = -(-runs // 2), (f"day {day}, after {count}" for day in (1, 2) for count in LOOKS)
    yield heading(f"Regret on a rig that drifts: 18 problems, {runs} runs each.", "drift is", "unsafe", *looks)
    for method in METHODS:
        played = np.array([_play(DriftingRig(curve, run), method) for curve in CURVES for run in range(runs)])
        yield line(method, f"{played[:, 0].sum():.0f}", *(f"{regret:.4f}" for regret in played[:, 1:].mean(axis=0)))
