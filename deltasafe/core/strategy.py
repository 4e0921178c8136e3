"""The interface between the core and a strategy: the `View` that it is shown, and the `Plan` that it returns.

A strategy only proposes. Whatever it returns is put before the gate, so a fault in a strategy can waste
measurements but cannot lead to an unsafe ask.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cache, cached_property
from typing import Any, Protocol

import numpy as np
from attrs import frozen

from deltasafe.core import gate, intervals
from deltasafe.core.intervals import Intervals
from deltasafe.core.learning.trust import Trusts
from deltasafe.core.machine.phases import Phase
from deltasafe.core.motion.network import Mask
from deltasafe.core.motion.routes import Routes
from deltasafe.core.problem import constraints
from deltasafe.core.problem.definition import Problem
from deltasafe.core.problem.geometry import Point, between
from deltasafe.core.problem.knob import Knob
from deltasafe.core.problem.reading import Forecasts
from deltasafe.core.proof import certified
from deltasafe.core.proof.evidence import Evidence

Memory = dict[str, Any]


class Forecaster(Protocol):
    def at(self, point: Point) -> Forecasts:
        """What is expected there of each signal that has a reading."""


@frozen(eq=False, slots=False)
class View:
    evidence: Evidence
    """As of this decision. Its knobs' `ends` are narrowed to what may be asked for."""
    phase: Phase
    remaining: int | None
    """The measurements left in the budget."""
    given_up: tuple[Point, ...]
    """Settings that gave no usable reading, or sent the rig past a limit. Proposing one again ends the search."""
    position: Point
    """Where the rig is, which `max_step` counts from."""
    routes: Routes
    trusts: Trusts
    forecaster: Callable[[], Forecaster | None]
    """The strategy's. It is fitted when it is first called for, and only once."""

    @property
    def problem(self) -> Problem:
        return self.evidence.problem

    @cached_property
    def window(self) -> tuple[Point, Point]:
        """The lowest and highest corner of what is within `max_step`. A proposal beyond it is approached."""
        low, high = zip(*map(Knob.window, self.problem.knobs, self.position), strict=True)
        return low, high

    @cached_property
    def starts(self) -> tuple[Point, ...]:
        """A setting in each safe box, of those that are allowed."""
        return tuple(p for p in map(self.problem.snap, self.problem.safe_points) if self._is_start(p))

    def _is_start(self, point: Point) -> bool:
        return self.problem.declares_safe(point, point) and self.allows(point)

    @cached_property
    def reachable(self) -> Mask:
        """Several knobs: for each row of the evidence, whether the rig can probably get to its setting."""
        return self.routes.networks[-1].reachable() if self.problem.sweeps else np.ones(len(self.evidence.x), bool)

    @cached_property
    def covered(self) -> tuple[Intervals, ...]:
        """One knob: the settings that each guard is proven for."""
        return tuple(certified.covered(self.evidence, g) for g in range(len(self.problem.guards)))

    @cached_property
    def intervals(self) -> Intervals:
        """One knob: the certified settings that the rig can get to, with the ends on the grid."""
        problem, knob = self.problem, self.problem.knobs[0]
        pieces = certified.on_grid(problem, certified.joined(problem, self.covered))
        if problem.sweeps:
            entry = self.routes.entry
            pieces = intervals.intersection(pieces, certified.passable(self.routes.evidence, *entry) if entry else ())
        elif knob.max_step:
            pieces = _within_hops(knob, pieces, *self.position)
        return intervals.intersection(pieces, (knob.ends,))

    @cached_property
    def fallback(self) -> Point | None:
        """Something to ask for that needs no strategy: at or near the rig, a safe point or a measured setting."""

        def options() -> Iterator[Point]:
            yield self.problem.snap(self.routes.start)
            yield from self.starts
            if self.problem.one_knob:
                yield from ((x,) for piece in self.intervals for x in piece)
            with_margin = self.evidence.x[(self.evidence.margins >= 0).all(axis=1)]
            yield from map(self.problem.snap, with_margin[:-500:-1].tolist())
            if self.problem.constraints:  # a fixed knob has taken those settings off a constraint
                for point in [self.routes.start, *self.problem.safe_points, *with_margin[:-20:-1].tolist()]:
                    yield from constraints.repairs(self.problem, self.problem.snap(point))

        return next(filter(self.can_ask, options()), None)

    def can_ask(self, point: Point) -> bool:
        """Whether the point could be the very next ask."""
        return between(self.window, point) and self.allows(point)

    def allows(self, point: Point) -> bool:
        """Whether the point could be asked for, now or after steps towards it. `Problem.snap` puts one on the grid."""
        problem = self.problem
        if point in self.given_up or not problem.takes(point) or problem.snap(point) != point:
            return False
        if problem.one_knob and problem.all_certified:
            is_certified = intervals.around(self.intervals, point[0]) is not None
            return is_certified and (not self.trusts or self.clearance(point) is not None)
        return self.clearance(point) is not None and (not problem.sweeps or self.routes.uncut(point) is not None)

    def clearance(self, point: Point, forecasts: Forecasts | None = None) -> gate.Clearance | None:
        """The gate's answer, under these forecasts or fresh ones."""
        return gate.clear(self.evidence, self.trusts, point, cache(lambda: forecasts or self.forecasts(point)))

    @cached_property
    def forecasts(self) -> Callable[[Point], Forecasts]:
        return cache(forecaster.at) if (forecaster := self.forecaster()) else lambda point: {}


def _within_hops(knob: Knob, pieces: Intervals, x: float) -> Intervals:
    """The pieces that a knob which jumps can get to from x."""
    low, high = knob.window(x)
    for start, end in pieces:
        high = max(high, knob.window(end)[1]) if start <= high and end >= low else high
    for start, end in reversed(pieces):
        low = min(low, knob.window(start)[0]) if start <= high and end >= low else low
    return tuple((start, end) for start, end in pieces if start <= high and end >= low)


@frozen
class Plan:
    point: Point | None
    """The next setting to measure, or None if there is none."""
    phase: Phase
    """The phase to measure it in. Any phases on the way there are passed through."""
    memory: Memory
    """Strict JSON data of bounded size, handed back at the next call."""
    converged: bool = False
    """With no point: whether that is because more measurements would not pay, and not for lack of a way on."""


class Strategy(Protocol):
    """The methods are pure functions, so a restored search asks what the original would have asked.

    To serve a search that learns slopes, it must also have `forecaster(evidence, memory)`, which gives a `Forecaster`.
    """

    def plan(self, view: View, memory: Memory) -> Plan:
        """Called after a `tell` or at an `ask`, and again whenever the view has changed in between.

        So a plan can be replaced without having been measured: the answer to the last one, if any, is the new
        reading whose source is "told". `memory` is empty at the start and after a revision, and an empty
        memory must do in any phase.
        """

    def recommend(self, view: View) -> tuple[Point, float] | None:
        """The setting to use and its estimated score (the objective, signed so that more is better)."""
