"""The events of a search. The history is a list of them that only grows, and is what gets saved.

A `time` is what the caller's clock showed. A span is on the search's clock, which adds every step back to that.
"""

from __future__ import annotations

from attrs import field, frozen

from deltasafe.core.learning.rule import Estimate
from deltasafe.core.machine.phases import Transition
from deltasafe.core.problem.definition import Problem
from deltasafe.core.problem.geometry import Point, Span
from deltasafe.core.problem.reading import ANY_TIME, Forecasts, Reading
from deltasafe.core.strategy import Strategy


@frozen
class Stated:
    """The problem was stated, at the start or in a revision."""

    problem: Problem
    strategy: Strategy
    discard: tuple[int, ...] = ()
    declares_safe: bool = True
    """Whether the user gave the safe points along with these guards."""


@frozen
class Leg:
    """The way to a stop from the one before."""

    stop: Point
    witnesses: tuple[int, ...]


@frozen
class Asked:
    """An ask, or a fresh proof of the open one."""

    point: Point
    witnesses: tuple[int, ...]
    """For each guard, the index of the reading that proves it. Empty within a safe box."""
    time: float | None = None
    span: Span = ANY_TIME
    """From when to when it is proven."""
    fixed: tuple[int, ...] = ()
    """The knobs whose values the caller gave."""
    start: Point | None = None
    """Where a sweeping rig's route begins."""
    route: tuple[Leg, ...] = ()
    forecasts: Forecasts = field(factory=dict, hash=False)
    estimates: tuple[Estimate | None, ...] = ()
    """For each guard whose slopes are learnt, the terms of the rule. Empty if there are none."""


@frozen
class Failed:
    """An attempt at the open ask gave no whole reading."""

    reason: str
    time: float | None = field(default=None, eq=False)
    point: Point | None = None
    """Where the rig was, if not at the ask."""
    give_up: bool = False


@frozen
class Corrected:
    """This reading was mistyped. The right one follows."""

    index: int


@frozen
class Learnt:
    """New working values: the slopes and the noise bound of each signal."""

    values: tuple[tuple[Point, float], ...]


@frozen
class Moved:
    """The caller has put the rig here."""

    point: Point


@frozen
class SteppedBack:
    """The caller's clock has gone back, and from now on lags the search's by this many seconds."""

    lag: float


Event = Stated | Asked | Reading | Failed | Corrected | Learnt | Moved | SteppedBack | Transition
