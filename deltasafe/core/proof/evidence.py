"""The readings that count, as arrays, and how much each can still prove."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from attrs import evolve, frozen
from numpy.typing import NDArray

from deltasafe.core.exact import ROUNDING
from deltasafe.core.log import Log, Rows
from deltasafe.core.problem.definition import Array, Box, Guard, Problem, Signal, Span, drifted
from deltasafe.core.problem.reading import ANY_TIME, Reading


@frozen(eq=False, slots=False)
class Evidence:
    """The read-only arrays have a row for each reading that lies where the slopes hold and is not discarded."""

    problem: Problem
    """With the working values of whatever is learnt."""
    vouched: Problem
    """The problem as it stood when the user last gave the safe points."""
    readings: Log[Reading]
    """All readings, also those without a row."""
    _indices: Rows
    _table: Rows
    span: Span = ANY_TIME
    """What is proven holds at every moment of this."""
    caution: Array | None = None
    """Rows by guards: headroom that a learning search leaves unused."""

    @classmethod
    def empty(cls, problem: Problem, vouched: Problem) -> Evidence:
        columns = len(problem.knobs) + len(problem.signals) + 2
        return cls(problem, vouched, Log(), Rows(np.empty(0, np.int64)), Rows(np.empty((0, columns))))

    def extended(self, readings: Sequence[Reading]) -> Evidence:
        if not readings:
            return self
        problem = self.problem
        usable = [reading for reading in readings if not reading.discarded and problem.covers(reading.point)]
        rows = [[*r.point, *(dict(r.values).get(s.name, math.nan) for s in problem.signals), *r.taken] for r in usable]
        indices = self._indices.extended([reading.index for reading in usable])
        return evolve(
            self, readings=self.readings.extended(readings), indices=indices, table=self._table.extended(rows)
        )

    @property
    def indices(self) -> NDArray[np.int64]:
        """Each row's reading."""
        return self._indices.array

    @property
    def x(self) -> Array:
        """Rows by knobs."""
        return self._table.array[:, : len(self.problem.knobs)]

    @property
    def values(self) -> Array:
        """Rows by signals, in the user's signs. NaN where a signal did not come back."""
        return self._table.array[:, len(self.problem.knobs) : -2]

    @property
    def taken(self) -> Array:
        """Rows by two: the earliest and the latest moment at which each was measured."""
        return self._table.array[:, -2:]

    def reading(self, row: int) -> Reading:
        return self.readings[int(self.indices[row])]

    def is_vouched(self, guard: Guard, box: Box) -> bool:
        """Whether the user has given their word for this guard, or a stricter one, in this box."""
        return box in self.vouched.safe_boxes and any(
            (old.signal.name, old.sign) == (guard.signal.name, guard.sign) and old.sign * (old.level - guard.level) >= 0
            for old in self.vouched.guards
        )

    def series(self, column: int) -> tuple[Array, Array, NDArray[np.int64]]:
        """The settings, values and indices of the readings that have this signal."""
        known = ~np.isnan(self.values[:, column])
        return self.x[known], self.values[known, column], self.indices[known]

    def blur(self, signal: Signal) -> float:
        """How far a reading can be from the true value at the setting that it is filed under."""
        return signal.noise_bound + sum(map(float.__mul__, self.problem.tolerances, signal.slopes))

    @cached_property
    def ages(self) -> Array:
        """The most seconds between each reading and any moment of the span."""
        longest: Array = np.maximum(self.span[1] - self.taken[:, 0], self.taken[:, 1] - self.span[0])
        return longest

    def leeway(self, column: int) -> Array:
        """For each row, how far another reading at its setting could differ: 2δ, the tolerance and the drift."""
        signal = self.problem.signals[column]
        return 2 * self.blur(signal) + (drifted(signal.drift, self.ages) if signal.drift else np.zeros(len(self.x)))

    @cached_property
    def scores(self) -> Array:
        """The objective of each row, signed so that more is better."""
        return self.problem.sign * self.values[:, 0]

    @cached_property
    def headroom(self) -> Array:
        """Rows by guards: roughly the distance Σ Lₖ·|Δxₖ| that each reading certifies.

        NaN if it lacks the signal, and minus infinity if it may have drifted without limit.
        """
        rooms = [g.sign * (self.values[:, g.column] - g.level) - self.leeway(g.column) for g in self.problem.guards]
        return np.array(rooms).T - (0.0 if self.caution is None else self.caution)

    @cached_property
    def rounding(self) -> Array:
        """Rows by guards: the most that a headroom of 0 or more can be wrong by."""
        sizes = [np.abs(self.values[:, guard.column]) + abs(guard.level) for guard in self.problem.guards]
        return 2 * ROUNDING * np.array(sizes).T

    @cached_property
    def least_steps(self) -> tuple[float, ...]:
        """ε for each knob: a smaller move does not count as progress. It is above 0.

        By default it is a hundredth of the stride that the data suggest, so it follows the signal's own
        scale, and it is kept between a millionth and a thousandth of the knob's range.
        """
        problem = self.problem
        if problem.accuracy is not None:
            return (problem.accuracy,)
        rooms = np.fmax.reduce(self.headroom, axis=0, initial=0.0).tolist()
        steps = []
        for k, knob in enumerate(problem.knobs):
            signals = zip((guard.signal for guard in problem.guards), rooms, strict=True)
            strides = [max(room, s.noise_bound) / s.slopes[k] for s, room in signals if s.slopes[k]]
            steps.append(min(max(min(strides, default=math.inf) / 100, knob.width * 1e-6), knob.width * 1e-3) or 1.0)
        return tuple(steps)
