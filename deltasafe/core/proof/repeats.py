"""Which readings of a signal with Gaussian noise are repeats of each other, so that their mean can be used.

A reading joins the series of the latest earlier reading whose series began close by and not long ago. Otherwise it
begins a series of its own. The rule looks at settings and times, and never at values, so it cannot pick lucky
readings. It need not be strict: whatever the members of a series differ by is charged for in the certificate.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from attrs import frozen

from deltasafe.core.log import Rows
from deltasafe.core.problem.assumptions import UNKNOWN, Assumptions, standard_errors
from deltasafe.core.problem.geometry import Array, Point
from deltasafe.core.problem.reading import Reading

_WINDOW = 1000  # earlier readings that are looked at
# The columns of the table. Three points follow: the series' first setting, and the corners of its box so far.
INDEX, PREVIOUS, FIRST, COUNT, MEAN, ALONE, TOGETHER, BEGAN, ENDED, _POINTS = range(10)


@frozen(eq=False)
class Repeats:
    """A row for each reading of the signal, which describes its series up to and including that reading.

    PREVIOUS is the row of the member before it, or −1. FIRST is the index of the reading that began the series. ALONE
    and TOGETHER are the error bounds of the reading and of the mean, in units of σ. BEGAN and ENDED span their times.
    """

    _rows: Rows

    @classmethod
    def empty(cls, knobs: int) -> Repeats:
        return cls(Rows(np.empty((0, _POINTS + 3 * knobs))))

    @property
    def table(self) -> Array:
        return self._rows.array

    def extended(self, readings: Sequence[Reading], name: str, stated: Assumptions, tolerances: Point) -> Repeats:
        rows = self._rows
        for reading in readings:
            if (value := dict(reading.values).get(name)) is not None:
                previous = _series_of(rows.array, reading, stated, tolerances)
                rows = rows.extended([_row(rows.array, previous, reading, value, stated.risk)])
        return Repeats(rows)

    def members(self, index: int) -> list[int]:
        """The indices of the readings in this reading's series, from the first up to itself."""
        table, members = self.table, []
        row = int(np.searchsorted(table[:, INDEX], index))
        while row >= 0:
            members.append(int(table[row, INDEX]))
            row = int(table[row, PREVIOUS])
        return members[::-1]

    def boxes(self) -> tuple[Array, Array]:
        """For each row, the lowest and the highest corner of the box around its series' settings."""
        _, low, high = np.hsplit(self.table[:, _POINTS:], 3)
        return low, high


def _series_of(table: Array, reading: Reading, stated: Assumptions, tolerances: Point) -> int:
    """The latest row of the series that the reading joins, or −1.

    Beyond what the tolerance explains, the signal may differ from the series' first setting by σ/2, and drift by σ.
    """
    assert stated.sigma is not None
    recent = table[-_WINDOW:]
    slopes = np.full(len(tolerances), UNKNOWN) if stated.learns_slopes else np.array(stated.slopes)
    origins = recent[:, _POINTS : _POINTS + len(tolerances)]
    changes = np.maximum(np.abs(origins - reading.point) - 2 * np.array(tolerances), 0) * slopes
    ages = np.maximum(reading.taken[1] - recent[:, BEGAN], recent[:, ENDED] - reading.taken[0])
    near = (changes.sum(axis=1) <= 0.51 * stated.sigma) & (stated.drifted(ages) <= stated.sigma)
    for place in np.flatnonzero(near)[::-1]:
        row = len(table) - len(recent) + int(place)
        # A series goes on only from its latest row. An earlier one would count a reading in two means of one length.
        is_latest = row not in recent[place:, PREVIOUS]
        if is_latest and math.fsum(changes[place].tolist()) <= stated.sigma / 2:  # the same sum on every machine
            return row
    return -1


def _row(table: Array, previous: int, reading: Reading, value: float, risk: float) -> list[float]:
    alone, point = standard_errors(risk, reading.index, 1), reading.point
    if previous < 0:
        return [reading.index, -1, reading.index, 1, value, alone, alone, *reading.taken, *point, *point, *point]
    last = table[previous]
    origin, low, high = last[_POINTS:].reshape(3, -1)
    first, count = int(last[FIRST]), int(last[COUNT]) + 1
    mean = last[MEAN] + (value - last[MEAN]) / count
    errors = alone, standard_errors(risk, first, count)
    times = min(last[BEGAN], reading.taken[0]), max(last[ENDED], reading.taken[1])
    box = *np.minimum(low, point), *np.maximum(high, point)
    return [reading.index, previous, first, count, mean, *errors, *times, *origin, *box]
