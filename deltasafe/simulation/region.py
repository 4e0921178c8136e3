"""Walk a model's safe region, and keep the least and the greatest slope that is met along each knob.

The region is where the model is within its limits. Only short steps from a setting in it are taken, so an island that
no way leads to is never seen. Directions and slopes are in shares of each knob's range, which makes knobs comparable.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from deltasafe.core.problem.geometry import Array

NUDGE = 1e-5  # the step of a finite difference, and how closely the limit is approached
_CELLS = 20  # along each knob
_ROUNDING = 1e-9  # a change below this share of the model's values may be its rounding


class JumpError(Exception):
    """The model is not continuous next to the setting that is this error's argument."""


class Region:
    """`model` gives NaN wherever it is past a limit or fails. `levels` are those of the limits."""

    def __init__(self, model: Callable[[Array], float], low: Array, high: Array, levels: list[float]) -> None:
        self._model, self._levels = model, levels
        self.low, self.high = low, high
        self.widths = np.where(high > low, high - low, 1.0)
        self.knobs: list[int] = np.flatnonzero(high > low).tolist()
        """The places of those that can turn."""
        self._stride = min(0.0025 * len(self.knobs) ** 2, 0.025)  # few knobs can afford a closer look
        self._lowest, self._highest = min(levels, default=math.inf), max(levels, default=-math.inf)
        self.calls = 0
        self.settings: list[Array] = []
        self.gradients: list[Array] = []
        """At each of `settings`. NaN for a knob that cannot be nudged there without leaving the region."""
        self.cells: dict[bytes, list[Array]] = {}
        """The same settings, grouped by their cell of a coarse grid."""
        self._least, self._greatest = np.full((2, len(low)), np.nan)

    @property
    def spread(self) -> float:
        """How far apart the values seen and the limits lie."""
        return self._highest - self._lowest

    def value(self, x: Array) -> float:
        self.calls += 1
        if not math.isnan(value := self._model(x)):
            self._lowest, self._highest = min(self._lowest, value), max(self._highest, value)
        return value

    def moved(self, x: Array, step: Array) -> Array:
        return np.minimum(np.maximum(x + step * self.widths, self.low), self.high)

    def neighbour(self, x: Array, k: int, step: float) -> tuple[Array, float] | None:
        """A setting in the region that is this far from x along knob k, or else as far the other way, and its value."""
        for signed in (step, -step):
            near = x.copy()
            near[k] += signed * self.widths[k]
            if near[k] != x[k] and self.low[k] <= near[k] <= self.high[k] and not math.isnan(value := self.value(near)):
                return near, value
        return None

    def sample(self, x: Array, value: float, towards: Array | None = None) -> Array:
        """Find the gradient at a setting in the region, and keep it."""
        gradient = np.full(len(x), np.nan)
        for k in self.knobs:
            if found := self.neighbour(x, k, NUDGE if towards is None else math.copysign(NUDGE, towards[k])):
                near, there = found
                gradient[k] = (there - value) * self.widths[k] / (near[k] - x[k])
        self.settings.append(x)
        self.gradients.append(gradient)
        self.cells.setdefault(np.floor(_CELLS * (x - self.low) / self.widths).tobytes(), []).append(x)
        self._least, self._greatest = np.fmin(self._least, gradient), np.fmax(self._greatest, gradient)
        self.__dict__.pop("_expected", None)
        return gradient

    def ranges(self, margin: float) -> tuple[Array, Array]:
        """The least and the greatest slope along each knob so far, widened. A sign that all samples share is kept."""
        ends = np.nan_to_num([-self._least, self._greatest])  # signed so that more is wider
        ends[np.abs(ends) < 10 * _ROUNDING * self.spread] = 0
        # Where both signs were seen, the rarer one is the more likely to have been underrated.
        wider = ends + (margin - 1) * np.maximum(ends, ends.sum(axis=0) / 10)
        # A slope that comes close to 0 may well reach it.
        nearer_zero = np.where(-ends > ends.max(axis=0) / 100, ends / margin, 0.0)
        below, above = np.where(ends > 0, wider, nearer_zero)
        return -below, above

    @cached_property
    def _expected(self) -> tuple[Array, Array]:
        """Slopes that are no news. Each sample resets them."""
        return self.ranges(1.2)

    def travel(self, x: Array, direction: Array, length: float, bounces: int, angle: float) -> None:
        """Go this far from x, along the bounds where they are met. Glance off a limit at `angle`, and sample there."""
        value = self.value(x)
        for _ in range(bounces):
            direction = np.where(self._is_blocked(x, direction), 0.0, direction)
            if not direction.any():
                return
            direction, at_limit = direction / np.abs(direction).max(), False
            while length > 0 and not at_limit:
                goal = self.moved(x, min(length, self._stride) * direction)
                if (goal == x).all():
                    break
                x, value, at_limit = self._step(x, value, goal, self.value(goal))
                length -= 0 if at_limit else self._stride
            gradient = np.nan_to_num(self.sample(x, value))
            if not at_limit:
                return
            direction = self._deflected(x, direction, self._outward(x, value) * gradient, angle)

    def _is_blocked(self, x: Array, direction: Array) -> NDArray[np.bool_]:
        """For each knob, whether it is on a bound that the direction does not lead away from."""
        return ((direction >= 0) & (x >= self.high)) | ((direction <= 0) & (x <= self.low))

    def _step(self, a: Array, here: float, b: Array, there: float) -> tuple[Array, float, bool]:
        """How far the region reaches from a towards b: the setting, its value, and whether a limit ended the step.

        The step is halved to find the limit, and also to find whatever changed the value by more than the slopes so
        far explain. That shows up steep places that are too narrow to be sampled by luck.
        """
        step, (least, greatest) = (b - a) / self.widths, self._expected
        rounding = _ROUNDING * (self.spread + abs(here))
        changes = least * step, greatest * step
        if np.minimum(*changes).sum() - rounding <= there - here <= np.maximum(*changes).sum() + rounding:
            return b, there, False
        middle = (a + b) / 2
        if np.abs(step).sum() <= NUDGE or (middle == a).all() or (middle == b).all():
            if math.isnan(there):
                return a, here, True
            self.sample(a, here, step)
            return b, there, False
        middle, between, at_limit = self._step(a, here, middle, self.value(middle))
        return (middle, between, True) if at_limit else self._step(middle, between, b, there)

    def _outward(self, x: Array, value: float) -> int:
        """At the region's border: +1 if it is a ceiling that is met, and −1 for a floor."""
        gap = min((level - value for level in self._levels), key=abs, default=math.inf)
        if abs(gap) > 10 * NUDGE * np.abs(self._expected).sum() + _ROUNDING * self.spread:
            raise JumpError(x)
        return 1 if self._highest - value < value - self._lowest else -1

    def _deflected(self, x: Array, direction: Array, normal: Array, angle: float) -> Array:
        """The direction, turned to run along the limit and a little away from it. Knobs stay on their bounds."""
        for _ in range(3):  # each turn may push other knobs against their bounds
            blocked = self._is_blocked(x, direction)
            direction = np.where(blocked, 0.0, direction)
            usable = np.where(blocked, 0.0, normal)
            if not usable.any():
                break
            usable = usable / np.linalg.norm(usable)
            along = direction - (direction @ usable) * usable
            direction = along - angle * np.linalg.norm(along) * usable
        return direction
