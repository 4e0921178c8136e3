"""What a strategy sees and what it returns. Strategies propose, and the certificate disposes."""

from __future__ import annotations

from typing import Any, Protocol

from attrs import frozen

from deltasafe.core import certificate
from deltasafe.core.evidence import Evidence
from deltasafe.core.history import Reading
from deltasafe.core.intervals import Interval, Intervals
from deltasafe.core.phases import Phase
from deltasafe.core.problem import Guard, Point, Problem

Memory = dict[str, Any]


@frozen
class View:
    evidence: Evidence
    phase: Phase
    remaining: int | None
    """The measurements left in the budget."""
    given_up: tuple[Point, ...]
    """Settings that failed three times in a row, or sent the rig past a limit. Proposing one again ends the search."""

    @property
    def problem(self) -> Problem:
        return self.evidence.problem

    @property
    def intervals(self) -> Intervals:
        """For one knob, the certified set with its ends moved inward onto the grid."""
        return self.evidence.askable_intervals

    @property
    def covered(self) -> tuple[Intervals, ...]:
        """For one knob, the settings that each guard is proven for."""
        return self.evidence.covered

    def reach(self, guard: Guard, reading: Reading) -> Interval | None:
        """For one knob, exactly the floats at which the reading proves the guard."""
        return self.evidence.reach(guard, reading)

    def allows(self, point: Point) -> bool:
        """Whether the point could be asked for. `Problem.snap` puts one on the grid."""
        return (
            point not in self.given_up
            and self.problem.takes(point)
            and certificate.prove(self.evidence, point) is not None
        )


@frozen
class Plan:
    point: Point | None
    """The next setting to measure, or None when more would not pay."""
    phase: Phase
    """The phase to measure it in. Any phases on the way there are passed through."""
    memory: Memory
    """Strict JSON data of bounded size, handed back at the next call."""


class Strategy(Protocol):
    """Both methods are pure functions, so a restored search asks what the original would have asked."""

    def plan(self, view: View, memory: Memory) -> Plan:
        """Called at the start, after each `tell`, after a setting is given up, and before an ask if data were added.

        So a plan can be replaced without having been measured: the answer to the last one, if any, is the new
        reading whose source is "told". `memory` is empty at the start and after a revision, and an empty
        memory must do in any phase.
        """

    def recommend(self, view: View) -> tuple[Point, float] | None:
        """The setting to use and its estimated score (the objective, signed so that more is better)."""
