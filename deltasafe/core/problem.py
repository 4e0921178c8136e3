"""What the user asserts about the rig. One knob is the case of a point with one coordinate."""

from __future__ import annotations

from collections.abc import Iterable
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from attrs import frozen
from numpy.typing import NDArray

from deltasafe.core import checks
from deltasafe.core.knob import Knob

if TYPE_CHECKING:
    from deltasafe.core.strategy import Strategy

Array = NDArray[np.float64]
Point = tuple[float, ...]
Setting = float | dict[str, float]
OBJECTIVE = "objective"


@frozen
class Naming:
    """Translates between the user's settings and points.

    A point lists its knobs sorted by name, so the order of a user's keys changes nothing but the display.
    """

    names: tuple[str, ...] | None
    """The knobs in the user's order, or None where a setting is a bare number."""

    def setting(self, point: Iterable[float]) -> Setting:
        values = [float(value) for value in point]
        if self.names is None:
            return values[0]
        by_name = dict(zip(sorted(self.names), values, strict=True))
        return {name: by_name[name] for name in self.names}

    def point(self, name: str, setting: Any) -> Point:
        return tuple(checks.number(where, value) for where, value in self.parts(name, setting))

    def parts(self, name: str, setting: Any) -> list[tuple[str, Any]]:
        """Each knob's share of an argument, with the name to refuse it by."""
        if self.names is None:
            return [(name, setting)]
        values = checks.keyed(name, setting, "knob", self.names, complete=True)
        return [(f"{name}[{knob!r}]", values[knob]) for knob in sorted(self.names)]


@frozen
class Signal:
    """A measured quantity: its L for each knob, its δ, and the range that it must stay in."""

    name: str
    slopes: Point
    noise_bound: float
    at_least: float | None = None
    at_most: float | None = None


@frozen
class Guard:
    """One side of a signal's range: every reading must satisfy sign · (reading − level) ≥ 0."""

    signal: Signal
    column: int
    """The signal's place in `Problem.signals`."""
    sign: int
    level: float

    @property
    def side(self) -> str:
        return "at_least" if self.sign > 0 else "at_most"

    def __str__(self) -> str:
        return f"{self.signal.name} {'>=' if self.sign > 0 else '<='} {self.level:.10g}"


@frozen(slots=False)
class Problem:
    naming: Naming
    knobs: tuple[Knob, ...]
    safe_points: tuple[Point, ...]
    signals: tuple[Signal, ...]
    """The objective, then the limits sorted by name."""
    sign: int
    """+1 to maximize and −1 to minimize."""
    budget: int | None
    accuracy: float | None
    strategy: Strategy

    @property
    def one_knob(self) -> bool:
        """Whether a setting is a bare number, and not a dict."""
        return self.naming.names is None

    @property
    def objective(self) -> Signal:
        return self.signals[0]

    @property
    def limits(self) -> tuple[Signal, ...]:
        return self.signals[1:]

    @cached_property
    def guards(self) -> tuple[Guard, ...]:
        """Never empty: a problem has a threshold or a limit."""
        return tuple(
            Guard(signal, column, sign, level)
            for column, signal in enumerate(self.signals)
            for sign, level in ((1, signal.at_least), (-1, signal.at_most))
            if level is not None
        )

    def contains(self, point: Point) -> bool:
        return all(knob.low <= value <= knob.high for knob, value in zip(self.knobs, point, strict=True))

    def takes(self, point: Point) -> bool:
        """Whether the point is within the bounds and on every knob's grid."""
        return len(point) == len(self.knobs) and all(map(Knob.takes, self.knobs, point))

    def snap(self, point: Iterable[float]) -> Point:
        return tuple(map(Knob.snap, self.knobs, point))
