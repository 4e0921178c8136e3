"""The readings that count, as arrays, and the settings that they certify."""

from __future__ import annotations

import math
from collections.abc import Sequence
from fractions import Fraction
from functools import cached_property, reduce

import numpy as np
from attrs import frozen
from numpy.typing import NDArray

from deltasafe.core import certificate, exact, intervals
from deltasafe.core.history import Reading
from deltasafe.core.intervals import Interval, Intervals
from deltasafe.core.problem import Array, Guard, Point, Problem


@frozen(eq=False, slots=False)
class Evidence:
    """The arrays have a row for each reading that lies within the bounds and is not discarded."""

    problem: Problem
    vouched: Problem
    """The problem as it stood when the user last gave the safe points."""
    readings: tuple[Reading, ...]
    """All readings, also those without a row."""
    indices: NDArray[np.int64]
    """Each row's reading."""
    x: Array
    """Rows by knobs."""
    values: Array
    """Rows by signals, in the user's signs. NaN where a signal did not come back."""
    covered: tuple[Intervals, ...]
    """For one knob, the settings that each guard is proven for."""

    @classmethod
    def empty(cls, problem: Problem, vouched: Problem) -> Evidence:
        x, values = np.empty((0, len(problem.knobs))), np.empty((0, len(problem.signals)))
        return cls(problem, vouched, (), np.empty(0, np.int64), x, values, ((),) * len(problem.guards))

    def extended(self, readings: Sequence[Reading]) -> Evidence:
        if not readings:
            return self
        problem = self.problem
        usable = [reading for reading in readings if not reading.discarded and problem.contains(reading.point)]
        rows = [[dict(reading.values).get(signal.name, math.nan) for signal in problem.signals] for reading in usable]
        covered = self.covered
        if len(problem.knobs) == 1:
            covered = tuple(
                intervals.union([*known, *filter(None, (self.reach(guard, reading) for reading in usable))])
                for guard, known in zip(problem.guards, covered, strict=True)
            )
        indices = np.concatenate([self.indices, np.array([reading.index for reading in usable], np.int64)])
        x = np.concatenate([self.x, np.reshape([reading.point for reading in usable], (-1, len(problem.knobs)))])
        values = np.concatenate([self.values, np.reshape(rows, (-1, len(problem.signals)))])
        # The certificate rests on these, and strategies see them.
        indices.flags.writeable = x.flags.writeable = values.flags.writeable = False
        return Evidence(problem, self.vouched, self.readings + tuple(readings), indices, x, values, covered)

    def reach(self, guard: Guard, reading: Reading) -> Interval | None:
        """For one knob, exactly the floats at which the reading proves the guard."""
        value = dict(reading.values).get(guard.signal.name)
        if value is None or (room := certificate.headroom(guard, value)) < 0:
            return None
        knob = self.problem.knobs[0]
        return exact.cone(reading.point[0], room / Fraction(guard.signal.slopes[0]), knob.low, knob.high)

    def is_vouched(self, guard: Guard, point: Point) -> bool:
        """Whether the user has given their word for this guard, or a stricter one, at this point."""
        return point in self.vouched.safe_points and any(
            (old.signal.name, old.sign) == (guard.signal.name, guard.sign) and old.sign * (old.level - guard.level) >= 0
            for old in self.vouched.guards
        )

    def series(self, column: int) -> tuple[Array, Array, NDArray[np.int64]]:
        """The settings, values and indices of the readings that have this signal."""
        known = ~np.isnan(self.values[:, column])
        return self.x[known], self.values[known, column], self.indices[known]

    @cached_property
    def scores(self) -> Array:
        """The objective of each row, signed so that more is better."""
        return self.problem.sign * self.values[:, 0]

    @cached_property
    def headroom(self) -> Array:
        """Rows by guards: roughly the distance Σ Lₖ·|Δxₖ| that each reading certifies. NaN if it lacks the signal."""
        guards = self.problem.guards
        return np.column_stack(
            [g.sign * (self.values[:, g.column] - g.level) - 2 * g.signal.noise_bound for g in guards]
        )

    @cached_property
    def safe_intervals(self) -> Intervals:
        """For one knob, the certified set."""
        proven = reduce(intervals.intersection, self.covered)
        return intervals.union([*proven, *((x, x) for (x,) in self.problem.safe_points)])

    @cached_property
    def askable_intervals(self) -> Intervals:
        """For one knob, the certified set with its ends moved inward onto the grid."""
        knob = self.problem.knobs[0]
        rounded = ((knob.ceil(low), knob.floor(high)) for low, high in self.safe_intervals)
        return tuple((low, high) for low, high in rounded if low <= high)

    @cached_property
    def least_steps(self) -> tuple[float, ...]:
        """ε for each knob: a smaller move does not count as progress.

        By default it is a hundredth of the stride that the data suggest, so it follows the signal's own
        scale, and it is kept between a millionth and a thousandth of the knob's range.
        """
        problem = self.problem
        if problem.accuracy is not None:
            return (problem.accuracy,)
        rooms = np.fmax.reduce(self.headroom, axis=0, initial=0.0).tolist()
        steps = []
        for k, knob in enumerate(problem.knobs):
            stride = min(
                max(room, guard.signal.noise_bound) / guard.signal.slopes[k]
                for guard, room in zip(problem.guards, rooms, strict=True)
            )
            steps.append(min(max(stride / 100, knob.width * 1e-6), knob.width * 1e-3))
        return tuple(steps)
