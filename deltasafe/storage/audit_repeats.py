"""The audit's own grouping of repeats under Gaussian noise.

A file never says which readings make up a mean, so it cannot pick lucky ones. The series follow from the settings and
the times of all readings that count. That choice needs no exactness, since `Rules.proves` charges for whatever the
members differ by. It is made in floating point, as the search makes it, so that both arrive at the same series.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

from deltasafe.storage.audit_rules import Rules, Sample, is_learnt, slope_ranges

_WINDOW = 1000  # a series ends once this many readings of the signal have passed it by
_ANY_SLOPE = 1e37


@dataclass
class _Series:
    members: list[Sample]
    latest: int
    """How many readings of the signal came before its last member."""
    began: float
    ended: float


class Repeats:
    """The series of one signal, under one statement of the problem."""

    def __init__(self, rules: Rules, name: str) -> None:
        self._rules, self._name, signal = rules, name, rules.signals[name]
        self._sigma, self._drift = signal["noise_bound"]["sigma"], signal.get("drift")
        if is_learnt(signal["lipschitz"]):
            self._slopes = dict.fromkeys(rules.bounds, _ANY_SLOPE)
        else:
            self._slopes = {knob: max(map(abs, ends)) for knob, ends in slope_ranges(signal["lipschitz"]).items()}
        self._open: list[_Series] = []  # the one that grew last comes first
        self._places: dict[int, tuple[_Series, int]] = {}  # by a reading's index: its series, and its count in that
        self.seen = 0
        """How many samples have been given to `add`."""

    def add(self, sample: Sample) -> None:
        self.seen += 1
        if sample.values.get(self._name) is None or not self._rules.covers(sample.x):
            return
        row = len(self._places)
        while self._open and self._open[-1].latest < row - _WINDOW:
            self._open.pop()
        joined = next((i for i, series in enumerate(self._open) if self._takes(series, sample)), None)
        series = _Series([], row, *sample.taken) if joined is None else self._open.pop(joined)
        series.members.append(sample)
        series.latest = row
        series.began, series.ended = min(series.began, sample.taken[0]), max(series.ended, sample.taken[1])
        self._open.insert(0, series)
        self._places[sample.number] = series, len(series.members)

    def up_to(self, index: int) -> list[Sample]:
        """This reading and all the earlier ones of its series. None are left out."""
        if index not in self._places:
            return []
        series, count = self._places[index]
        return series.members[:count]

    def _takes(self, series: _Series, sample: Sample) -> bool:
        """Beyond the tolerance, the signal may differ from the series' first setting by σ/2, and drift by σ."""
        origin, changes = series.members[0].x, []
        for knob, slope in self._slopes.items():
            changes.append(max(abs(origin[knob] - sample.x[knob]) - 2 * self._rules.tolerance[knob], 0) * slope)
            if changes[-1] > self._sigma:
                return False
        drifted = 0.0
        if self._drift and self._drift["per_hour"]:
            seconds = max(sample.taken[1] - series.began, series.ended - sample.taken[0])
            cap = math.inf if self._drift["at_most"] is None else self._drift["at_most"]
            drifted = min(self._drift["per_hour"] * (seconds / 3600), cap)
        return bool(math.fsum(changes) <= self._sigma / 2 and drifted <= self._sigma)
