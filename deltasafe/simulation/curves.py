"""The paper's 18 problems, with the corrections in docs/paper.md."""

from __future__ import annotations

import zlib
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from attrs import field, frozen
from numpy import cos, exp, pi, sin

from deltasafe.core import checks
from deltasafe.core.intervals import Intervals
from deltasafe.core.problem.geometry import Array
from deltasafe.search.optimizers import SafeOptimizer
from deltasafe.simulation.rig import Noise, SimulatedRig


def generator(name: str, run: int) -> np.random.Generator:
    return np.random.default_rng([zlib.crc32(name.encode()), run])


@frozen(slots=False)
class Curve:
    number: int
    f: Callable[[Any], Any]
    bounds: tuple[float, float]
    lipschitz: float
    threshold: float
    published: tuple[int, int]
    """The paper's counts of measurements, for expansion and for maximization."""

    @cached_property
    def table(self) -> tuple[Array, Array]:
        x = np.linspace(*self.bounds, 100_001)
        return x, self.f(x)

    @cached_property
    def span(self) -> float:
        return float(np.ptp(self.table[1]))


@frozen(slots=False)
class Trial:
    """One run of a curve: its safe points, its noise, and how to score it."""

    curve: Curve
    run: int
    stated: dict[str, Any] = field(factory=dict, eq=False)
    """Arguments of the search that replace those which are drawn."""

    def start(self, noise: Noise | None = None, **options: Any) -> tuple[SafeOptimizer, SimulatedRig]:
        """A fresh optimizer and rig. By default, uniform and bell-shaped noise take turns by run."""
        arguments, rng = self._draw()
        opt = SafeOptimizer(**{**arguments, **options})
        return opt, SimulatedRig(opt, self.curve.f, noise=noise or ("bell" if self.run % 2 else "uniform"), seed=rng)

    @cached_property
    def arguments(self) -> dict[str, Any]:
        return self._draw()[0]

    def _draw(self) -> tuple[dict[str, Any], np.random.Generator]:
        curve, rng = self.curve, generator(f"paper-{self.curve.number}", self.run)
        (x, y), noise = curve.table, 0.1 * curve.span
        count = 1 if curve.number <= 4 else 2 if curve.number <= 10 else 4
        roomy = np.flatnonzero(y - 3 * noise > curve.threshold)
        return {
            "bounds": curve.bounds,
            "safe_points": x[np.sort(rng.choice(roomy, count, replace=False))].tolist(),
            "lipschitz": max(curve.lipschitz, 1.001 * float(np.abs(np.diff(y) / np.diff(x)).max())),
            "noise_bound": noise,
            "threshold": curve.threshold,
            **self.stated,
        }, rng

    @cached_property
    def reachable(self) -> tuple[Array, Array]:
        """The table's rows in those truly safe stretches that hold a safe point."""
        x, y = self.curve.table
        unsafe = y - self.arguments["noise_bound"] < self.curve.threshold
        stretch = np.cumsum(unsafe)
        rows = ~unsafe & np.isin(stretch, stretch[np.searchsorted(x, self.arguments["safe_points"])])
        return x[rows], y[rows]

    def regret(self, x: float) -> float:
        """How far the true value at x is below the best reachable one, as a share of the curve's range."""
        return float(self.reachable[1].max() - self.curve.f(x)) / self.curve.span

    def coverage(self, intervals: Intervals) -> float:
        """The share of the reachable settings that the intervals hold."""
        x = self.reachable[0]
        return sum(int(np.count_nonzero((low <= x) & (x <= high))) for low, high in intervals) / len(x)


_SEXTIC = (-1 / 6, 52 / 25, -39 / 80, -71 / 10, 79 / 20, 1, -1 / 10)
CURVES = (
    Curve(1, lambda x: np.polyval(_SEXTIC, x), (-1.5, 11), 13870, 2974.18, (41, 31)),
    Curve(2, lambda x: -(sin(x) ** 3) - cos(x) ** 3, (0, 6.28), 2.2, -0.8, (43, 178)),
    Curve(3, lambda x: x - sin(3 * x) + 1, (0, 6.5), 4, 1.202, (44, 19)),
    Curve(4, lambda x: (x * x - 5 * x + 6) / (x * x + 1), (-5, 5), 6.5, 0.671, (95, 99)),
    Curve(5, lambda x: -sin(x) - sin(10 * x / 3), (2.7, 7.5), 4.29, -0.609, (191, 33)),
    Curve(6, lambda x: (1.4 - 3 * x) * sin(18 * x), (0, 1.2), 36, -1.271, (92, 30)),
    Curve(7, lambda x: (x + sin(x)) * exp(-x * x), (-10, 10), 2.5, -0.659, (209, 209)),
    Curve(8, lambda x: -sin(x) - sin(2 * x / 3), (3.1, 20.4), 1.7, -1.483, (245, 169)),
    Curve(9, lambda x: exp(-x) * sin(2 * pi * x), (0, 4), 6.5, -0.347, (1002, 403)),
    Curve(10, lambda x: 0.5 - exp(-x) * sin(2 * pi * x), (0, 4), 6.5, -0.154, (95, 44)),
    Curve(11, lambda x: sum(i * sin((i + 1) * x + i) for i in range(1, 6)) + 3, (-10, 10), 68.5, -24.335, (485, 196)),
    Curve(12, lambda x: cos(x) - sin(5 * x) + 1, (0, 7), 5.952, -0.545, (184, 97)),
    Curve(13, lambda x: np.where(x <= 1.5 * pi, cos(5 * x), cos(x)), (0, 18), 5, -0.8, (441, 74)),
    Curve(14, lambda x: np.where(x <= pi, sin(x), sin(5 * x)), (-10, 10), 5, -0.8, (441, 61)),
    Curve(15, lambda x: -sum(cos((i + 1) * x) for i in range(1, 6)), (-10, 10), 18.12, -4.229, (255, 108)),
    Curve(16, lambda x: x * abs(sin(x)) + 6, (-10, 10), 9.632, -0.332, (136, 81)),
    Curve(17, lambda x: abs(x * sin(x)) - 1.5, (-10, 10), 9.632, -0.709, (249, 169)),
    Curve(18, lambda x: np.maximum(sin(x), cos(x)), (-10, 10), 1, -0.519, (191, 35)),
)


def trial(number: int, seed: int) -> Trial:
    if (index := checks.whole("The problem's number", number, 1)) > len(CURVES):
        raise checks.refuse("The problem's number", number, f"from 1 to {len(CURVES)}")
    return Trial(CURVES[index - 1], checks.whole("seed", seed, 0))


def paper_problem(
    number: int, *, seed: int = 0, noise: Noise = "uniform", **options: Any
) -> tuple[SafeOptimizer, SimulatedRig]:
    """An optimizer and a rig for one of the paper's problems, 1 to 18. `options` go to `SafeOptimizer`."""
    return trial(number, seed).start(noise, **options)
