"""A rig that knows the truth."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, Literal

import numpy as np

from deltasafe.core import checks
from deltasafe.core.problem import OBJECTIVE
from deltasafe.search.base import Search, state_of

Model = Callable[[Any], Any]
Noise = Literal["uniform", "bell", "extremes"]

# Each draws from [-1, 1].
_NOISES: dict[str, Callable[[np.random.Generator], float]] = {
    "uniform": lambda rng: rng.uniform(-1, 1),
    "bell": lambda rng: min(max(rng.normal(0, 1 / 3), -1), 1),
    "extremes": lambda rng: float(rng.choice([-1, 1])),
}


class SimulatedRig:
    """Adds bounded noise to a model, and counts the unsafe measurements.

    Args:
        opt: The search whose bounds, noise bounds, threshold and limits describe the rig.
        model: The true objective, as a function of a setting.
        signals: The true value of each limit's signal, likewise.
        noise: "uniform", "bell" (Gaussian, cut off at three σ) or "extremes" (always ±δ).
        seed: The same seed gives the same noise.

    Attributes:
        measurements: How many were made.
        unsafe: How many were outside the bounds, or where some permitted noise would have crossed a limit.
        signals: The other signals of the last measurement, for `tell`.
    """

    def __init__(
        self,
        opt: Search[Any, Any],
        model: Model,
        *,
        signals: Mapping[str, Model] | None = None,
        noise: Noise = "uniform",
        seed: int | np.random.Generator = 0,
    ) -> None:
        self._problem = state_of(opt).problem
        names = [limit.name for limit in self._problem.limits]
        self._models = {OBJECTIVE: model, **checks.keyed("signals", signals or {}, "signal", names, complete=True)}
        for name, function in self._models.items():
            if not callable(function):
                raise checks.refuse(f"The model of {name!r}", function, "a function of the setting")
        if noise not in tuple(_NOISES):
            raise checks.refuse("noise", noise, " or ".join(map(repr, _NOISES)))
        self._draw = _NOISES[noise]
        is_generator = isinstance(seed, np.random.Generator)
        self._rng = np.random.default_rng(seed if is_generator else checks.whole("seed", seed, 0))
        self.measurements = self.unsafe = 0
        self.signals: dict[str, float] = {}

    def _truth(self, x: Any) -> list[float]:
        return [checks.number(f"The model of {s.name!r}", self._models[s.name](x)) for s in self._problem.signals]

    def is_safe(self, x: Any) -> bool:
        """Whether no reading at x can cross a limit, give or take the model's own rounding."""
        return self._within(x, self._truth(x))

    def _within(self, x: Any, truth: list[float]) -> bool:
        return self._problem.contains(self._problem.naming.point("x", x)) and all(
            guard.sign * (truth[guard.column] - guard.level) - guard.signal.noise_bound
            >= -1e-14 * (abs(guard.level) + guard.signal.noise_bound + self._scale(guard.signal.slopes))
            for guard in self._problem.guards
        )

    def _scale(self, slopes: tuple[float, ...]) -> float:
        return sum(slope * knob.width for slope, knob in zip(slopes, self._problem.knobs, strict=True))

    def measure(self, x: Any) -> float:
        """One noisy reading of the objective."""
        truth = self._truth(x)
        self.unsafe += not self._within(x, truth)
        self.measurements += 1
        self.signals = {
            signal.name: value + signal.noise_bound * self._draw(self._rng)
            for signal, value in zip(self._problem.signals, truth, strict=True)
        }
        return self.signals.pop(OBJECTIVE)
