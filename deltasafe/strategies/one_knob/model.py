"""What the guided strategy believes about one knob: a curve for each signal, and where the rig gives no reading."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from attrs import frozen
from numpy.typing import NDArray

from deltasafe.core.problem import Array
from deltasafe.core.strategy import View
from deltasafe.strategies.one_knob import regression
from deltasafe.strategies.one_knob.regression import Curve, Shape


@frozen
class Landscape:
    view: View
    curves: dict[str, Curve]
    """By column and sign, such as "0+". The objective is one of them."""
    pieces: Array
    """The certified settings that can be asked for: a row (low, high) for each interval."""
    live: Array
    """The settings that gave a reading, sorted. Only kept once some have not."""
    dead: Array
    """The settings that were given up, sorted."""

    @classmethod
    def of(cls, view: View, shapes: Mapping[str, list[int]], *, learn: bool) -> Landscape | None:
        """Fit the objective and each guard's margin, starting from `shapes`. None while a signal has no reading."""
        evidence, problem = view.evidence, view.problem
        levels: dict[tuple[int, int], float | None] = {(0, problem.sign): None}
        levels |= {(guard.column, guard.sign): guard.level for guard in problem.guards}
        curves = {}
        for (column, sign), level in levels.items():
            x, values, _ = evidence.series(column)
            if not len(x):
                return None
            name = _name(column, sign)
            curves[name] = regression.fit(
                x[:, 0],
                sign * (values - (level or 0.0)),
                problem.signals[column],
                problem.knobs[0].width,
                floored=level is not None,
                start=Shape(*shapes.get(name, ())),
                learn=learn or name not in shapes,
            )
        dead = np.sort([x for (x,) in view.given_up])
        live = np.setdiff1d(evidence.x, dead) if len(dead) else dead
        return cls(view, curves, np.array(view.intervals), live, dead)

    @property
    def shapes(self) -> dict[str, list[int]]:
        return {name: list(curve.shape) for name, curve in self.curves.items()}

    @property
    def certified(self) -> float:
        """The total length of the pieces."""
        return float((self.pieces[:, 1] - self.pieces[:, 0]).sum())

    @property
    def objective(self) -> Curve:
        """The score, less the threshold's if there is one."""
        return self.curves[_name(0, self.view.problem.sign)]

    @property
    def margins(self) -> list[Curve]:
        """For each guard, how far the signal is on the safe side of it."""
        return [self.curves[_name(guard.column, guard.sign)] for guard in self.view.problem.guards]

    @property
    def full_stride(self) -> float:
        """About the longest step that a reading has allowed."""
        signals = (guard.signal for guard in self.view.problem.guards)
        strides = (max(c.best, s.noise_bound) / s.slopes[0] for c, s in zip(self.margins, signals, strict=True))
        return max(min(strides), self.view.evidence.least_steps[0])

    def responsive(self, at: Array, venture: float) -> NDArray[np.bool_]:
        """Which settings probably give a reading: those within `venture` of the way from a live one to a dead one."""
        if not len(self.dead):
            return np.ones(len(at), bool)
        (live_left, live_right), (dead_left, dead_right) = _distances(self.live, at), _distances(self.dead, at)
        live, dead = np.minimum(live_left, live_right), np.minimum(dead_left, dead_right)
        clear = (live_left <= dead_left) & (live_right <= dead_right)
        responsive: NDArray[np.bool_] = (dead > 0) & (clear | (live * (1 - venture) <= dead * venture))
        return responsive


def _name(column: int, sign: int) -> str:
    return f"{column}{'+' if sign > 0 else '-'}"


def _distances(marks: Array, at: Array) -> tuple[Array, Array]:
    """To the nearest mark on the left and on the right. Infinite where there is none."""
    padded = np.concatenate([[-np.inf], marks, [np.inf]])
    return at - padded[np.searchsorted(padded, at, "right") - 1], padded[np.searchsorted(padded, at)] - at
