"""Find the two readings that a slope, a noise bound and a drift explain worst."""

from __future__ import annotations

import math

import numpy as np
from attrs import evolve, frozen
from numpy.typing import NDArray

from deltasafe.core.problem.definition import HOUR, Array, Drift, drifted
from deltasafe.core.proof.envelope import distances

_BLOCK = 128


@frozen
class Pairs:
    """Readings whose true values lie within ±(noise + slack), where slack allows for rounding alone."""

    x: Array
    values: Array
    slopes: Array
    noise: float
    slack: Array
    taken: Array | None = None
    """Rows by two: the earliest and latest moment of each reading."""
    drift: Drift | None = None
    run: float = 0.0
    """Added to every distance, for settings that are not known exactly."""

    def worst(self, since: int = 0) -> tuple[int, int] | None:
        """The rows of the pair that differs most beyond distance + 2δ, with one at `since` or later."""
        if since >= len(self.x):
            return None
        low, high = self.values - self.noise - self.slack, self.values + self.noise + self.slack
        rows = np.arange(len(self.x))
        record, pair = 0.0, None

        def compare(first: NDArray[np.intp], second: NDArray[np.intp]) -> None:
            nonlocal record, pair
            apart = np.maximum(low[first, None] - high[second], low[second] - high[first, None])
            excess = apart - distances(self.x[first], self.x[second], self.slopes) - self.run
            if self.drift:
                excess -= drifted(self.drift, self._seconds(first, second))
            i, j = divmod(int(excess.argmax()), len(second))
            if excess[i, j] > record:
                record, pair = excess[i, j], (int(min(first[i], second[j])), int(max(first[i], second[j])))

        if (len(rows) - since) * len(rows) <= _BLOCK**2 or len(rows) - since == 1:
            compare(rows[since:], rows)
            return pair
        # Blocks of neighbours are compared only if their bounding boxes leave room for a record.
        blocks = self._blocks(rows)
        first, last = (np.array([extreme(self.x[block], axis=0) for block in blocks]) for extreme in (np.min, np.max))
        top, bottom = np.array([low[block].max() for block in blocks]), np.array([high[b].min() for b in blocks])
        for i, block in enumerate(blocks):
            gaps = np.maximum(np.maximum(first - last[i], first[i] - last), 0)
            room = np.maximum(top[i] - bottom, top - bottom[i]) - distances(gaps, 0 * gaps[:1], self.slopes)[:, 0]
            fresh = block[block >= since]
            for j in np.flatnonzero(room > record) if len(fresh) else ():
                if room[j] > record and (since or j >= i):
                    compare(fresh, blocks[j])
        return pair

    def _blocks(self, rows: NDArray[np.intp]) -> list[NDArray[np.intp]]:
        if len(rows) <= _BLOCK:
            return [rows]
        widest = (np.ptp(self.x[rows], axis=0) * self.slopes).argmax()
        rows = rows[np.argsort(self.x[rows, widest], kind="stable")]
        return self._blocks(rows[: len(rows) // 2]) + self._blocks(rows[len(rows) // 2 :])

    def _seconds(self, first: NDArray[np.intp], second: NDArray[np.intp]) -> Array:
        """The longest that can have passed between each two readings."""
        assert self.taken is not None
        one, other = self.taken[first], self.taken[second]
        longest: Array = np.maximum(one[:, 1, None] - other[:, 0], other[:, 1] - one[:, 0, None])
        return longest

    def _spans(self, pair: tuple[int, int]) -> tuple[float, float]:
        """The difference that drift does not explain, and the distance."""
        i, j = pair
        rise = abs(self.values[i] - self.values[j])
        if self.drift:
            rise -= drifted(self.drift, self._seconds(np.array([i]), np.array([j])))[0, 0]
        return float(rise), float(np.abs(self.x[i] - self.x[j]) @ self.slopes) + self.run

    def least_noise(self) -> float:
        """The least δ, from this one up, that explains every pair."""
        if (pair := self.worst()) is None:
            return self.noise
        rise, run = self._spans(pair)
        return (rise - run) / 2

    def least_factor(self, start: float = 1.0) -> float:
        """The least factor on the slopes, from `start` up, that explains every pair. Infinite if none does."""
        factor = start
        while pair := evolve(self, slopes=self.slopes * factor, run=self.run * factor).worst():
            rise, run = self._spans(pair)
            if run == 0 or math.isinf(needed := (rise - 2 * self.noise) / run):
                return math.inf
            factor = max(needed, factor * (1 + 1e-15))
        return factor

    def least_drift(self) -> float:
        """The least drift per hour, with no cap, that explains every pair. Infinite if none does."""
        rate = 1e-300  # above 0, so that a reading of unknown age contradicts nothing
        while pair := evolve(self, drift=Drift(per_hour=rate)).worst():
            rise, run = evolve(self, drift=None)._spans(pair)
            hours = float(self._seconds(np.array(pair[:1]), np.array(pair[1:]))[0, 0]) / HOUR
            if rise - run - 2 * self.noise >= 1e37 * hours:
                return math.inf
            rate = max((rise - run - 2 * self.noise) / hours, rate * (1 + 1e-15))
        return rate
