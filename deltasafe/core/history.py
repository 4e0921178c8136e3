"""The events of a search. The history is a list of them that only grows."""

from __future__ import annotations

from attrs import field, frozen

from deltasafe.core import checks
from deltasafe.core.phases import Transition
from deltasafe.core.problem import OBJECTIVE, Guard, Naming, Point, Problem, Setting


@frozen(repr=False)
class Reading:
    """What came back from one measurement."""

    index: int
    """Its place in `readings`, for good."""
    point: Point
    naming: Naming = field(eq=False)
    values: tuple[tuple[str, float], ...]
    """The signals that came back, by name; the objective is one of them."""
    source: str
    """"told" (the answer to an ask), "added" (other data) or "failed" (part of a failed measurement)."""
    discarded: bool = False
    """A discarded reading is kept, and proves nothing."""

    @classmethod
    def checked(cls, problem: Problem, index: int, source: str, x: object, y: object, signals: object) -> Reading:
        """A reading from a caller's values. The answer to an ask needs every signal, and any other at least one."""
        point, whole = problem.naming.point("x", x), source == "told"
        names = [limit.name for limit in problem.limits]
        given = checks.keyed("signals", {} if signals is None else signals, "signal", names, complete=whole)
        values = [(name, checks.number(f"signals[{name!r}]", given[name])) for name in names if name in given]
        if y is not None or whole or not values:
            values.insert(0, (OBJECTIVE, checks.number("y", y)))
        return cls(index, point, problem.naming, tuple(values), source)

    @property
    def x(self) -> Setting:
        return self.naming.setting(self.point)

    @property
    def y(self) -> float | None:
        return dict(self.values).get(OBJECTIVE)

    @property
    def signals(self) -> dict[str, float]:
        return {name: value for name, value in self.values if name != OBJECTIVE}

    def crossed(self, problem: Problem) -> list[Guard]:
        """The guards that it is on the wrong side of."""
        values = dict(self.values)
        return [g for g in problem.guards if g.sign * (values.get(g.signal.name, g.level) - g.level) < 0]

    def __repr__(self) -> str:
        signals = f", signals={self.signals}" if self.signals else ""
        return f"Reading(index={self.index}, x={self.x}, y={self.y}{signals}{', discarded=True' * self.discarded})"


@frozen
class Stated:
    """The problem was stated, at the start or in a revision."""

    problem: Problem
    discard: tuple[int, ...] = ()
    vouched: bool = True
    """Whether the user gave the safe points along with these guards."""


@frozen
class Asked:
    point: Point
    witnesses: tuple[int, ...]
    """For each guard, the index of the reading that proves it. Empty for a safe point."""


@frozen
class Failed:
    reason: str


Event = Stated | Asked | Reading | Failed | Transition
