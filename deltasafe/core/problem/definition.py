"""The problem as the user states it: the knobs, the signals and their limits, the safe points and the constraints.

A setting of one knob is a point with one coordinate, and a threshold is one limit among others. Each side of a limit is
a guard, and a setting is safe if every guard holds there.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np
from attrs import frozen

from deltasafe.core import checks
from deltasafe.core.problem.assumptions import Assumptions
from deltasafe.core.problem.geometry import Array, Box, Point, between
from deltasafe.core.problem.knob import Knob
from deltasafe.core.problem.model import Model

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
    """A measured quantity, what is asserted of it, and the range that it must stay in."""

    name: str
    assumptions: Assumptions
    at_least: float | None = None
    at_most: float | None = None

    @property
    def learns(self) -> bool:
        return self.assumptions.learns_slopes or self.assumptions.learns_noise

    @property
    def is_unbounded(self) -> bool:
        """Whether its slopes or its noise were left out, as those of an objective with no threshold may be."""
        stated = self.assumptions
        return not (stated.has_slopes or stated.learns_slopes) or not (stated.has_noise_bound or stated.learns_noise)

    def margins(self, values: Array) -> Array:
        """How far each value is within the signal's limits. It is infinite if there are none."""
        low = -math.inf if self.at_least is None else self.at_least
        high = math.inf if self.at_most is None else self.at_most
        return np.asarray(np.minimum(values - low, high - values))

    def where_slopes_hold(self, sign: int) -> tuple[float, float]:
        """The lowest and the highest value of sign · signal at which the slopes are asserted."""
        if self.assumptions.ranges is None:
            return -math.inf, math.inf
        low = -math.inf if self.at_least is None else self.at_least
        high = math.inf if self.at_most is None else self.at_most
        return (low, high) if sign > 0 else (-high, -low)


@frozen(slots=False)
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

    @cached_property
    def rates(self) -> tuple[Array, Array]:
        """The lowest and the highest rate at which the signal nears this limit as each knob goes up."""
        low, high = self.signal.assumptions.rates(self.sign)
        return np.array(low), np.array(high)

    def approach(self, steps: Array) -> Array:
        """The most of its margin that each step can use up. With signed slopes it can be 0 or negative."""
        return self.signal.assumptions.fall(self.sign, steps)

    def __str__(self) -> str:
        return f"{self.signal.name} {'>=' if self.sign > 0 else '<='} {repr(self.level).removesuffix('.0')}"


@frozen
class Constraint:
    """A range for Σ weightₖ·xₖ."""

    weights: Point
    at_least: float | None
    at_most: float | None

    @property
    def sides(self) -> list[tuple[int, float]]:
        """Each side as (sign, level): a setting must satisfy sign · (sum − level) ≥ 0."""
        return [(sign, level) for sign, level in ((1, self.at_least), (-1, self.at_most)) if level is not None]


@frozen(slots=False)
class Problem:
    naming: Naming
    knobs: tuple[Knob, ...]
    safe_points: tuple[Point, ...]
    """One setting in each of the safe boxes."""
    safe_boxes: tuple[Box, ...]
    """What the user declares safe, from the lowest corner to the highest. For a plain safe point they are equal."""
    signals: tuple[Signal, ...]
    """The objective, then the limits sorted by name."""
    sign: int
    """+1 to maximize and −1 to minimize."""
    budget: int | None
    accuracy: float | None
    sweeps: bool
    constraints: tuple[Constraint, ...]
    valid_for: float
    goal: float | None
    units: tuple[tuple[str, str], ...]
    model: Model | None
    model_calls: int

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

    @cached_property
    def drifts(self) -> bool:
        return any(signal.assumptions.drift for signal in self.signals)

    @cached_property
    def learns(self) -> bool:
        return any(signal.learns for signal in self.signals)

    @cached_property
    def risks(self) -> dict[str, float]:
        """For each signal with a limit or a goal, the chance that Gaussian noise misleads a proof, if there is one."""
        proven = [guard.signal for guard in self.guards] + [self.objective] * (self.goal is not None)
        return {signal.name: signal.assumptions.risk for signal in proven if signal.assumptions.risk}

    @property
    def risk(self) -> float:
        """The chance that Gaussian noise misleads any of those proofs."""
        return total_risk(self.risks.values())

    @property
    def proves(self) -> bool:
        """Whether what is certified may be called proven. It may not if it is learnt, or holds with no confidence."""
        return not self.learns and self.risk < 1

    def needs_certificate(self, guard: Guard) -> bool:
        """False if the rule for learnt steps alone decides on this guard. `core/gate.py` has the table."""
        assumptions = guard.signal.assumptions
        return not assumptions.learns_slopes or assumptions.has_least_slopes or self.sweeps

    @cached_property
    def all_certified(self) -> bool:
        """Whether every ask lies in the certified set."""
        return all(map(self.needs_certificate, self.guards))

    @property
    def proofs_expire(self) -> bool:
        """Whether a certified setting can lose its proof without a revision."""
        return self.drifts or self.learns

    @cached_property
    def locked_knobs(self) -> frozenset[int]:
        """A sweeping rig's knobs that an equality binds. Any leg that moved one would have a corner off the rule."""
        equalities = [rule for rule in self.constraints if self.sweeps and rule.at_least == rule.at_most]
        return frozenset(k for rule in equalities for k, weight in enumerate(rule.weights) if weight)

    @cached_property
    def limits_steps(self) -> bool:
        return any(knob.max_step for knob in self.knobs)

    @cached_property
    def widths(self) -> Array:
        """Each knob's range, or 1 if it has none."""
        return np.array([knob.width or 1.0 for knob in self.knobs])

    @cached_property
    def spans(self) -> Array:
        """The same along each knob's scale."""
        return np.array([knob.span or 1.0 for knob in self.knobs])

    @cached_property
    def log_knobs(self) -> list[int]:
        """The places of the knobs whose scale is logarithmic."""
        return [k for k, knob in enumerate(self.knobs) if knob.is_log]

    @cached_property
    def free_knobs(self) -> int:
        """How many knobs have a range."""
        return sum(knob.width > 0 for knob in self.knobs)

    @cached_property
    def tolerances(self) -> Point:
        return tuple(knob.tolerance for knob in self.knobs)

    @cached_property
    def safe_ranges(self) -> tuple[Box, ...]:
        """The safe boxes that are more than a point."""
        return tuple(box for box in self.safe_boxes if box[0] != box[1])

    def declares_safe(self, a: Point, b: Point) -> bool:
        """Whether the box from a to b lies in one safe box."""
        return (a == b and a in self.safe_points) or any(between(r, a) and between(r, b) for r in self.safe_ranges)

    def contains(self, point: Point) -> bool:
        return all(knob.low <= value <= knob.high for knob, value in zip(self.knobs, point, strict=True))

    def covers(self, point: Point) -> bool:
        """Whether a reading from there counts: within the bounds, or within the tolerance of them."""
        return all(map(Knob.covers, self.knobs, point))

    def lands(self, given: Point, point: Point) -> bool:
        """Whether a read-back is as good as the setting that was given."""
        return all(map(Knob.lands, self.knobs, given, point))

    def is_near(self, a: Point, b: Point) -> bool:
        """Whether two settings differ by no more than knobs that miss would explain, also with no tolerance stated."""
        parts = zip(self.knobs, a, b, strict=True)
        return all(abs(x - y) <= knob.plausible_miss_at(max(x, y)) for knob, x, y in parts)

    def takes(self, point: Point) -> bool:
        """Whether the point is within the bounds and on every knob's grid."""
        return len(point) == len(self.knobs) and all(map(Knob.takes, self.knobs, point))

    def snap(self, point: Iterable[float]) -> Point:
        return tuple(map(Knob.snap, self.knobs, point))

    def step_towards(self, start: Point, end: Point) -> Point:
        """As close to `end` as `max_step` lets each knob come from `start`."""
        windows = map(Knob.window, self.knobs, start)
        return tuple(min(max(value, low), high) for value, (low, high) in zip(end, windows, strict=True))


def total_risk(risks: Iterable[float]) -> float:
    """A bound on the chance that any of several things goes wrong, however they depend on each other."""
    return min(math.fsum(risks), 1.0)
