"""Sets of floats on a line, as sorted and disjoint closed intervals.

The certified set of one knob has this form. The ends belong to the set, so a complement begins at the next float.
"""

from __future__ import annotations

import math
from bisect import bisect_right
from collections.abc import Iterable, Sequence

Interval = tuple[float, float]
Intervals = tuple[Interval, ...]


def union(intervals: Iterable[Interval]) -> Intervals:
    merged: list[Interval] = []
    for low, high in sorted(intervals):
        if not merged or low > merged[-1][1]:
            merged.append((low, high))
        elif high > merged[-1][1]:
            merged[-1] = (merged[-1][0], high)
    return tuple(merged)


def intersection(first: Intervals, second: Intervals) -> Intervals:
    shared, i, j = [], 0, 0
    while i < len(first) and j < len(second):
        low, high = max(first[i][0], second[j][0]), min(first[i][1], second[j][1])
        if low <= high:
            shared.append((low, high))
        if first[i][1] < second[j][1]:
            i += 1
        else:
            j += 1
    return tuple(shared)


def complement(intervals: Intervals) -> Intervals:
    lows = [-math.inf, *(math.nextafter(high, math.inf) for _, high in intervals)]
    highs = [*(math.nextafter(low, -math.inf) for low, _ in intervals), math.inf]
    return tuple((low, high) for low, high in zip(lows, highs, strict=True) if low <= high)


def around(intervals: Sequence[Interval], x: float) -> Interval | None:
    """The interval that holds x, if any."""
    place = bisect_right(intervals, (x, math.inf))
    return intervals[place - 1] if place and x <= intervals[place - 1][1] else None
