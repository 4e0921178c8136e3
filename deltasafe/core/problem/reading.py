"""A reading: the setting, the signals that came back there, and the span of time in which it was taken."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from attrs import asdict, field, fields, frozen

from deltasafe.core import checks
from deltasafe.core.problem.definition import OBJECTIVE, Guard, Naming, Problem, Setting
from deltasafe.core.problem.geometry import Point, Span

ANY_TIME = (-math.inf, math.inf)


class Forecast(NamedTuple):
    """What the strategy expects of one signal at a setting, in the user's units."""

    mean: float
    deviation: float
    """The standard deviation of the true signal."""
    noise: float
    """That of one reading about the true signal."""
    residual: float
    """The nearest reading, less the regression's mean there."""
    by_model: float
    """1 if it leans on the user's model, and 0 if not."""


Forecasts = Mapping[str, Forecast]
"""By signal name."""


class Expectation(NamedTuple):
    """What was asked for, and what was expected there."""

    point: Point
    forecasts: Forecasts


@frozen(repr=False, getstate_setstate=False)
class Reading:
    """What came back from one measurement.

    Attributes:
        index: Its place in `readings`, for good.
        x: The setting.
        y: The objective's reading, or None if it did not come back.
        signals: The limits' readings, by name.
        source: "told" (an ask's answer), "added" (other data), "failed" (part of a failed measurement) or "corrected".
        discarded: A discarded reading is kept, and proves nothing.
        time: When it was told, in POSIX seconds, or None if that is unknown.
        replaces: The index of the reading that it corrects, if any.
    """

    index: int
    point: Point
    naming: Naming = field(eq=False)
    values: tuple[tuple[str, float], ...]
    """The signals that came back, by name. The objective is one of them."""
    source: str
    discarded: bool = False
    time: float | None = field(default=None, eq=False)
    taken: Span = field(default=ANY_TIME, eq=False)
    """It was measured at some moment within this."""
    replaces: int | None = None
    expectation: Expectation | None = field(default=None, eq=False)
    """That of the ask which it answers. It follows from the history, and so is not stored with the reading."""

    @classmethod
    def checked(
        cls,
        problem: Problem,
        index: int,
        source: str,
        x: object,
        y: object,
        signals: object,
        dropped: Iterable[str] = (),
    ) -> Reading:
        """A reading from a caller's values. The answer to an ask needs every signal, and any other at least one.

        `dropped` names further signals that it may hold: those of limits that are no longer guarded.
        """
        point, whole = problem.naming.point("x", x), source == "told"
        names = sorted({*(limit.name for limit in problem.limits), *dropped})
        given = checks.keyed("signals", {} if signals is None else signals, "signal", names, complete=whole)
        values = [(name, _value(problem, name, f"signals[{name!r}]", given[name])) for name in names if name in given]
        if y is not None or whole or not values:
            values.insert(0, (OBJECTIVE, _value(problem, OBJECTIVE, "y", y)))
        return cls(index, point, problem.naming, tuple(values), source)

    @property
    def x(self) -> Setting:
        """The setting."""
        return self.naming.setting(self.point)

    @property
    def y(self) -> float | None:
        """The objective's reading, or None if it did not come back."""
        return dict(self.values).get(OBJECTIVE)

    @property
    def signals(self) -> dict[str, float]:
        """The limits' readings, by name."""
        return {name: value for name, value in self.values if name != OBJECTIVE}

    def crossed(self, problem: Problem) -> list[Guard]:
        """The guards that it is on the wrong side of. Under Gaussian noise, by more than the noise can explain."""
        values, crossed = dict(self.values), []
        for guard in problem.guards:
            assumptions = guard.signal.assumptions
            excused = 0.0 if assumptions.sigma is None else assumptions.error(1, self.index)
            if guard.sign * (guard.level - values.get(guard.signal.name, guard.level)) > excused:
                crossed.append(guard)
        return crossed

    def __getstate__(self) -> dict[str, Any]:
        return asdict(self, recurse=False, filter=lambda attribute, _: attribute.name != "expectation")

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A field that an earlier release did not have gets its default."""
        for attribute in fields(Reading):
            object.__setattr__(self, attribute.name, state.get(attribute.name, attribute.default))

    def __repr__(self) -> str:
        signals = f", signals={self.signals}" if self.signals else ""
        discarded = ", discarded=True" if self.discarded else ""
        return f"Reading(index={self.index}, x={self.x}, y={self.y}{signals}{discarded})"


def _value(problem: Problem, signal: str, name: str, given: object) -> float:
    """A value that no float holds is rounded towards the signal's nearer limit, so that it gains no margin."""
    value = checks.number(name, given)
    if isinstance(given, float) or not (guards := [guard for guard in problem.guards if guard.signal.name == signal]):
        return value
    nearer = min(guards, key=lambda guard: guard.sign * (value - guard.level))
    return checks.rounded(name, given, -nearer.sign)
