"""Find the two samples of a signal that its assumptions explain worst.

One sample says that the true signal was at least `low` at its setting, and another that it was at most `high` at its
own. They disagree if `low − high` is more than the signal can fall on the way from the first to the second, plus what
it can drift in between. Under `Slopes`, both numbers are first clipped to the limits, since nothing is assumed beyond.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
from attrs import frozen

from deltasafe.core.exact import ROUNDING
from deltasafe.core.problem.assumptions import Assumptions
from deltasafe.core.problem.definition import Problem, Signal
from deltasafe.core.problem.geometry import Array, Indices
from deltasafe.core.proof.samples import Samples

_BLOCK = 128  # samples that are compared with as many others at once


def slack(problem: Problem, samples: Samples) -> Array:
    """For each sample, the rounding error of a signal of slope exactly L that was itself computed in floating point."""
    assumptions = samples.signal.assumptions
    size, extent = samples.counts * np.abs(samples.values), 0.0
    if not assumptions.learns_noise:
        size = size + samples.errors
    if not assumptions.learns_slopes:
        for k, (slope, knob) in enumerate(zip(assumptions.slopes, problem.knobs, strict=True)):
            safe = max(abs(point[k]) for point in problem.safe_points)
            size = size + slope * (np.abs(samples.x[:, k]) + safe + knob.tolerance)
            extent += slope * max(-knob.low, knob.high)
    # Its formula may hold terms as large as the bounds, but bounds that stand for "anywhere" must not blind the check.
    return ROUNDING / 8 * (size + np.minimum(extent, 1000 * size))


def bisect(holds: Callable[[float], bool], low: float, high: float) -> float | None:
    """The least value in a positive range from which a condition holds, to within rounding."""
    if holds(low):
        return low
    if not holds(high):
        return None
    while high > low * (1 + 1e-15) and low < (middle := low**0.5 * high**0.5) < high:
        low, high = (low, middle) if holds(middle) else (middle, high)
    short = float(f"{high:.8g}")  # 2 reads better than 1.9999999999999
    return short if high <= short <= high * (1 + 1e-11) else high


@frozen(eq=False, slots=False)
class Pairs:
    samples: Samples
    slack: Array
    """For each sample, a further error that is excused as rounding."""

    @classmethod
    def of(cls, problem: Problem, samples: Samples) -> Pairs:
        return cls(samples, slack(problem, samples))

    @classmethod
    def of_scan(cls, x: Array, values: Array, assumptions: Assumptions, slack: Array) -> Pairs:
        """For readings that belong to no search."""
        count, knobs = x.shape
        signal, taken = Signal("", assumptions), np.zeros((count, 2))
        return cls(Samples(signal, (0.0,) * knobs, np.arange(count), x, values, taken, np.ones(count)), slack)

    def under(self, assumptions: Assumptions) -> Pairs:
        return Pairs(self.samples.under(assumptions), self.slack)

    def least(self, loosened: Callable[[float], Assumptions], start: float, most: float) -> float | None:
        """The least amount, from `start` to `most`, by which the assumptions must be `loosened` for all to agree.

        Comparing all pairs is slow. So the amount is raised until the worst pair agrees, and then again for the next.
        """

        def agree(pairs: Pairs, amount: float) -> bool:
            return pairs.under(loosened(amount)).worst() is None

        amount: float | None = start
        while amount is not None and (pair := self.under(loosened(amount)).worst()):
            two = Pairs(self.samples.only(list(pair)), self.slack[list(pair)])
            amount = bisect(partial(agree, two), max(amount * (1 + 1e-15), 1e-300), most)
        return amount

    @cached_property
    def _ends(self) -> tuple[Array, Array]:
        """The least and the most that the true signal was, where each sample was really taken."""
        errors = self.samples.errors + self.slack
        return self.samples.values - errors, self.samples.values + errors

    @cached_property
    def _clipped_ends(self) -> tuple[Array, Array]:
        """The same within the limits, and at the setting that each sample is filed under."""
        signal, (low, high) = self.samples.signal, self._ends
        miss, limits = (
            signal.assumptions.miss(self.samples.tolerances) + self.samples.scatter,
            signal.where_slopes_hold(1),
        )
        return low.clip(*limits) - miss, high.clip(*limits) + miss

    def worst(self, since: int = 0) -> tuple[int, int] | None:
        """The places of the pair that disagrees most, if any does, the higher first. One is at `since` or later."""
        places = np.arange(len(self.samples.x))
        new = places[since:]
        if not len(new):
            return None
        if len(new) * len(places) <= _BLOCK**2 or len(new) <= 2:
            found = max(self._worst_of(new, places), self._worst_of(places, new))
        else:
            found = self._worst_by_blocks(self._blocks(places), since)
        return found[1] if found[0] > 0 else None

    def _worst_of(self, higher: Indices, lower: Indices) -> tuple[float, tuple[int, int]]:
        """The most by which one of `higher` is too far above one of `lower`, and those two."""
        samples, (low, high) = self.samples, self._clipped_ends
        assumptions, drift = samples.signal.assumptions, np.zeros((1, 1))
        if assumptions.drift:
            one, other = samples.taken[higher], samples.taken[lower]
            drift = assumptions.drifted(np.maximum(one[:, 1, None] - other[:, 0], other[:, 1] - one[:, 0, None]))
        excess = low[higher, None] - high[lower] - assumptions.falls(1, samples.x[higher], samples.x[lower]) - drift
        if assumptions.ranges is not None:
            # A sign says where the signal must go only from a setting that is known to be on the right side.
            (least, most), (floor, ceiling) = self._ends, samples.signal.where_slopes_hold(1)
            excess = np.where((least[higher, None] - drift > floor) & (most[lower] + drift < ceiling), excess, -np.inf)
        i, j = divmod(int(excess.argmax()), len(lower))
        return float(excess[i, j]), (int(higher[i]), int(lower[j]))

    def _worst_by_blocks(self, blocks: list[Indices], since: int) -> tuple[float, tuple[int, int]]:
        """Blocks of neighbours are compared only if their bounding boxes leave room for a worse pair."""
        x, (low, high) = self.samples.x, self._clipped_ends
        first, last = np.array([x[b].min(axis=0) for b in blocks]), np.array([x[b].max(axis=0) for b in blocks])
        bottoms, newest = np.array([high[b].min() for b in blocks]), np.array([b.max() for b in blocks])
        found = (0.0, (0, 0))
        for i, block in enumerate(blocks):
            least_fall = self.samples.signal.assumptions.least_fall(1, first - last[i], last - first[i])
            possible = low[block].max() - bottoms - least_fall
            for j in np.flatnonzero((possible > found[0]) & (np.maximum(newest, newest[i]) >= since)):
                if possible[j] <= found[0]:
                    continue
                other = blocks[j]
                for higher, lower in ((block[block >= since], other), (block[block < since], other[other >= since])):
                    if len(higher) and len(lower):
                        found = max(found, self._worst_of(higher, lower))
        return found

    def _blocks(self, places: Indices) -> list[Indices]:
        """Halve the samples along the knob in which they differ most, until the parts are small."""
        if len(places) <= _BLOCK:
            return [places]
        x = self.samples.x[places]
        widest = (np.ptp(x, axis=0) * self.samples.signal.assumptions.slopes).argmax()
        places = places[np.argsort(x[:, widest], kind="stable")]
        return self._blocks(places[: len(places) // 2]) + self._blocks(places[len(places) // 2 :])
