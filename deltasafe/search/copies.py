"""Which values of a table a search holds already. A copy that came in again would pass for an independent repeat."""

from __future__ import annotations

import bisect
import math
from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from deltasafe.core.problem.definition import Problem
from deltasafe.core.problem.geometry import Point
from deltasafe.core.problem.reading import Reading

Value = tuple[str, float]
"""A signal's name, and what it read."""
_MICROSECOND = 1.5e-6  # what a table keeps of a time, with room for rounding


class Held:
    """The values of a search's readings. Each accounts for one equal value at the same setting in a table.

    Each signal is judged by itself, since a row may come again with another column for the objective or a new limit.
    """

    def __init__(self, problem: Problem, readings: Iterable[Reading]) -> None:
        self._assumptions = {signal.name: signal.assumptions for signal in problem.signals}
        self._times: dict[tuple[Point, Value], list[float]] = defaultdict(list)
        for reading in readings:
            for value in reading.values:
                bisect.insort(self._times[reading.point, value], -math.inf if reading.time is None else reading.time)

    def new_values(self, row: Reading) -> tuple[Value, ...]:
        """Those of the row's values that are no copies. The others use up the values that they are copies of."""
        new = []
        for value in row.values:
            times = self._times.get((row.point, value), [])
            if (original := self._original(value[0], times, row.time)) is None:
                new.append(value)
            else:
                del times[original]
        return tuple(new)

    def _original(self, signal: str, times: list[float], time: float | None) -> int | None:
        """The place among the sorted `times` of the value that one of this time is a copy of, if any.

        Under drift an equal value at another time is news, unless the two are so close that they would be averaged.
        """
        if not times:
            return None
        if time is None:
            return len(times) - 1
        after = bisect.bisect_left(times, time)
        nearest = min(max(after - 1, 0), min(after, len(times) - 1), key=lambda place: abs(times[place] - time))
        gap, assumptions = abs(times[nearest] - time), self._assumptions[signal]
        is_copy = gap <= _MICROSECOND or assumptions.drifted(np.array(gap)) <= (assumptions.sigma or 0.0)
        return nearest if is_copy else None
