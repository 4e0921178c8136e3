"""The readings that count, and how much each can still prove.

A reading counts unless it is discarded or was taken outside the bounds, where nothing is assumed. Each that counts has
a row in the arrays here. They are in floating point, and tell the strategies and the certificate where to look.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from attrs import evolve, frozen
from numpy.typing import NDArray

from deltasafe.core.exact import ROUNDING
from deltasafe.core.log import Log, Rows
from deltasafe.core.problem import distance
from deltasafe.core.problem.assumptions import Assumptions
from deltasafe.core.problem.definition import Guard, Problem, Signal
from deltasafe.core.problem.geometry import Array, Box, Indices, Point, Span, between
from deltasafe.core.problem.reading import ANY_TIME, Forecast, Reading
from deltasafe.core.proof import repeats
from deltasafe.core.proof.repeats import Repeats
from deltasafe.core.proof.samples import Samples


@frozen(eq=False, slots=False)
class Evidence:
    problem: Problem
    """With the working values of whatever is learnt."""
    declared: Problem
    """The problem as it stood when the user last gave the safe points. They hold for its limits, and no stricter."""
    readings: Log[Reading]
    """All readings, also those without a row."""
    _indices: Rows
    _table: Rows
    _visits: Rows
    """The columns of `aims`, `order` and `were_asked_for`."""
    _repeats: Mapping[int, Repeats]
    """For each signal with Gaussian noise, by its column."""
    span: Span = ANY_TIME
    """What is proven holds at every moment of this."""
    radii: Array | None = None
    """Rows by guards: if slopes are learnt, a reading certifies nothing beyond its trust radius."""

    @classmethod
    def empty(cls, problem: Problem, declared: Problem) -> Evidence:
        knobs, signals = len(problem.knobs), problem.signals
        series = {column: Repeats.empty(knobs) for column, signal in enumerate(signals) if signal.assumptions.sigma}
        table = Rows(np.empty((0, knobs + len(signals) + 2)))
        return cls(problem, declared, Log(), Rows(np.empty(0, np.int64)), table, Rows(np.empty((0, knobs + 2))), series)

    def extended(self, readings: Sequence[Reading]) -> Evidence:
        if not readings:
            return self
        problem = self.problem
        usable = [reading for reading in readings if not reading.discarded and problem.covers(reading.point)]
        rows = [[*r.point, *(dict(r.values).get(s.name, math.nan) for s in problem.signals), *r.taken] for r in usable]
        series = {}
        for column, earlier in self._repeats.items():
            signal = problem.signals[column]
            series[column] = earlier.extended(usable, signal.name, signal.assumptions, problem.tolerances)
        evidence = evolve(self, readings=self.readings.extended(readings))
        return evolve(
            evidence,
            visits=self._visits.extended([evidence._visit(reading) for reading in usable]),
            indices=self._indices.extended([reading.index for reading in usable]),
            table=self._table.extended(rows),
            repeats=series,
        )

    def _visit(self, reading: Reading) -> list[float]:
        origin = self.origin(reading)
        asked = origin.expectation.point if origin.expectation else reading.point
        aim = asked if self.problem.is_near(asked, reading.point) else reading.point
        return [*aim, origin.index, origin.source != "added"]

    def restated(self, column: int, assumptions: Assumptions) -> Evidence:
        """The same readings under other assumptions on one signal, which may group its repeats differently."""
        signals = list(self.problem.signals)
        signals[column] = evolve(signals[column], assumptions=assumptions)
        return Evidence.empty(evolve(self.problem, signals=tuple(signals)), self.declared).extended(list(self.readings))

    def without(self, ignored: NDArray[np.bool_]) -> Evidence:
        """As if the values that are marked, rows by signals, had not come back. Not for Gaussian noise."""
        table = self._table.array.copy()
        table[:, len(self.problem.knobs) : -2][ignored] = np.nan
        return evolve(self, table=Rows(table, len(table)))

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

    @property
    def aims(self) -> Array:
        """Rows by knobs: the ask that each reading answers, if it was read back near that, or else its setting."""
        return self._visits.array[:, :-2]

    @property
    def order(self) -> Array:
        """Sorts the rows as they were measured: a correction takes the place of the reading that it replaces."""
        return self._visits.array[:, -2]

    @property
    def were_asked_for(self) -> NDArray[np.bool_]:
        """False for earlier data."""
        return np.asarray(self._visits.array[:, -1] > 0)

    @cached_property
    def first_visits(self) -> Indices:
        """For each row, the first with the same aim. Rows that share one are repeats, for all that is estimated."""
        rows = np.lexsort((self.order, *self.aims.T))
        is_first = np.diff(self.aims[rows], axis=0, prepend=np.nan).any(axis=1)
        firsts = np.empty_like(rows)
        firsts[rows] = rows[is_first][np.cumsum(is_first) - 1]
        return firsts

    def forecast(self, row: int, column: int) -> Forecast | None:
        """What was expected of a signal in this row, if it was asked for."""
        expectation = self.origin(self.reading(row)).expectation
        if expectation is None or list(expectation.point) != self.aims[row].tolist():
            return None
        return expectation.forecasts.get(self.problem.signals[column].name)

    @cached_property
    def scores(self) -> Array:
        """The objective of each row, signed so that more is better."""
        return self.problem.sign * self.values[:, 0]

    def reading(self, row: int) -> Reading:
        return self.readings[int(self.indices[row])]

    def origin(self, reading: Reading) -> Reading:
        """The reading as it first came in. A correction changes neither its source nor its place in time."""
        while reading.replaces is not None:
            reading = self.readings[reading.replaces]
        return reading

    def is_earlier_data(self, reading: Reading) -> bool:
        """Whether it was added or imported, and so answers no ask."""
        return self.origin(reading).source == "added"

    def row_of(self, index: int) -> int | None:
        """The row of the reading with this index, if it counts."""
        row = int(np.searchsorted(self.indices, index))
        return row if row < len(self.indices) and self.indices[row] == index else None

    def series(self, column: int) -> tuple[Array, Array, NDArray[np.int64]]:
        """The settings, values and indices of the readings that have this signal."""
        known = ~np.isnan(self.values[:, column])
        return self.x[known], self.values[known, column], self.indices[known]

    def declares(self, guard: Guard, box: Box) -> bool:
        """Whether the user has declared this safe box along with this guard, or a stricter one."""
        return box in self.declared.safe_boxes and any(
            (old.signal.name, old.sign) == (guard.signal.name, guard.sign) and old.sign * (old.level - guard.level) >= 0
            for old in self.declared.guards
        )

    def is_declared_safe(self, guard: Guard, point: Point) -> bool:
        return any(between(box, point) and self.declares(guard, box) for box in self.problem.safe_boxes)

    def samples_at(self, column: int, row: int) -> list[list[Reading]]:
        """The readings of each sample in this row: its own if it has the signal, and its series if it is a repeat."""
        if math.isnan(self.values[row, column]):
            return []
        reading = self.reading(row)
        members = self._repeats[column].members(reading.index) if column in self._repeats else []
        return [[reading], [self.readings[index] for index in members]] if len(members) > 1 else [[reading]]

    def samples(self, column: int) -> Samples:
        """All samples of one signal."""
        signal, values = self.problem.signals[column], self.values[:, column]
        rows = np.flatnonzero(~np.isnan(values))
        known = slice(None) if len(rows) == len(values) else rows  # a slice saves a copy
        tolerances, x = self.problem.tolerances, self.x[known]
        if column not in self._repeats:
            return Samples(signal, tolerances, rows, x, values[known], self.taken[known], np.ones(len(rows)))
        table, (low, high) = self._repeats[column].table, self._repeats[column].boxes()
        is_repeat = table[:, repeats.COUNT] > 1
        order = np.argsort(np.concatenate([rows, rows[is_repeat]]), kind="stable")

        def both(of_readings: NDArray[Any], of_means: NDArray[Any]) -> NDArray[Any]:
            return np.concatenate([of_readings, of_means[is_repeat]])[order]

        return Samples(
            signal,
            tolerances,
            rows=both(rows, rows),
            x=both(x, x),
            values=both(values[known], table[:, repeats.MEAN]),
            taken=both(self.taken[known], table[:, [repeats.BEGAN, repeats.ENDED]]),
            counts=both(np.ones(len(rows)), table[:, repeats.COUNT]),
            standard_errors=both(table[:, repeats.ALONE], table[:, repeats.TOGETHER]),
            spread=both(np.zeros_like(x), np.maximum(high - x, x - low)),
        )

    def by_row(self, samples: Samples, values: Array) -> Array:
        """For each row, the largest of its samples' values. NaN if it has none."""
        best = np.full(len(self.x), np.nan)
        if samples.spread is None:
            best[samples.rows] = values
        else:
            np.fmax.at(best, samples.rows, values)
        return best

    @cached_property
    def repeats(self) -> Array:
        """Rows by signals: how many readings each row's mean is of."""
        counts = np.ones_like(self.values)
        for column, series in self._repeats.items():
            counts[~np.isnan(self.values[:, column]), column] = series.table[:, repeats.COUNT]
        return counts

    @property
    def ages(self) -> Array:
        """The most seconds between each reading and any moment of the span."""
        return np.maximum(self.span[1] - self.taken[:, 0], self.taken[:, 1] - self.span[0])

    def reading_error(self, signal: Signal) -> float:
        """How far one reading can be from the true value at the setting that it is filed under."""
        return signal.assumptions.noise_bound + signal.assumptions.miss(self.problem.tolerances)

    def error_bounds(self, column: int) -> Array:
        """For each row, how far another reading at its setting could differ. NaN if it lacks the signal."""
        samples = self.samples(column)
        return self.by_row(samples, np.where(samples.counts == 1, samples.error_bounds(self.span), np.nan))

    @cached_property
    def margins(self) -> Array:
        """Rows by guards: roughly what each row leaves of each guard at its own setting.

        NaN if it lacks the signal, and minus infinity if it proves nothing.
        """
        return np.array([self._margins(guard) for guard in self.problem.guards]).T

    def _margins(self, guard: Guard) -> Array:
        samples = self.samples(guard.column)
        margins = samples.least_reading(guard.sign, self.span, guard.level)
        if guard.signal.assumptions.ranges is not None:
            counts = samples.least_true(guard.sign, self.span) + samples.rounding >= guard.sign * guard.level
            for low, high in (box for box in self.problem.safe_boxes if self.declares(guard, box)):
                counts |= ((low <= samples.x) & (samples.x <= high)).all(axis=1)
            margins = np.where(counts, margins, -np.inf)
        return self.by_row(samples, margins)

    @cached_property
    def rounding(self) -> Array:
        """Rows by guards: the most that a margin can be wrong by, if it is of any use."""
        sizes = []
        for g, guard in enumerate(self.problem.guards):
            size = np.abs(self.values[:, guard.column]) + abs(guard.level)
            if not guard.signal.assumptions.is_plain:  # a mean is not the row's own value, and a margin can be negative
                margins = np.nan_to_num(self.margins[:, g], neginf=0.0)
                size = self.repeats[:, guard.column] * (size + np.abs(margins) + guard.signal.assumptions.noise_bound)
            sizes.append(size)
        return 2 * ROUNDING * np.array(sizes).T

    def least_steps(self, at: Array | Point | None = None) -> Array:
        """ε for each knob, at one setting or at each of many: a smaller move does not count as progress. It is above 0.

        By default it is a hundredth of the longest step that a reading certifies, so it follows the signal's own
        size, and it is kept between a millionth and a thousandth of the knob's range. Those are shares along the
        knob's scale, unless no setting is given.
        """
        problem = self.problem
        widths = problem.widths if at is None else distance.widths_at(problem, at)
        if problem.accuracy is not None:
            return np.full_like(widths, problem.accuracy)
        steps = np.clip(self._longest_steps / 100, widths * 1e-6, widths * 1e-3)
        return np.where((steps > 0) & [knob.width > 0 for knob in problem.knobs], steps, 1.0)

    @cached_property
    def _longest_steps(self) -> Array:
        best_margins = np.fmax.reduce(self.margins, axis=0, initial=0.0).tolist()
        guarded = [guard.signal.assumptions for guard in self.problem.guards]
        steps = []
        for k in range(len(self.problem.knobs)):
            pairs = zip(guarded, best_margins, strict=True)
            longest = [max(margin, each.noise_bound) / each.slopes[k] for each, margin in pairs if each.slopes[k]]
            steps.append(min(longest, default=math.inf))
        return np.array(steps)
