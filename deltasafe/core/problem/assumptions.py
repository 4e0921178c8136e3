"""What is asserted of one signal: its slopes, its noise and its drift, and the arithmetic that follows from them.

Every question here is of one kind: how far can the signal have fallen, from a reading to another setting or another
time? To ask how far it can have risen, pass `sign=-1`, which turns the signal upside down. Each answer comes in exact
arithmetic for the certificate, and in floating point on arrays for everything else.

With a plain L the slopes are ±L everywhere. With `Slopes` they lie in `ranges`, but only while the signal is within
its limits; `proof/samples.py` and the certificate see to that. Noise has a hard bound δ, or is Gaussian.
"""

from __future__ import annotations

import math
from collections.abc import Collection
from fractions import Fraction
from functools import cached_property, lru_cache
from statistics import NormalDist

import numpy as np
from attrs import evolve, frozen

from deltasafe.core import checks
from deltasafe.core.exact import integers
from deltasafe.core.problem.geometry import Array, Point, Span

HOUR = 3600
UNKNOWN = 1e37  # a slope or a noise bound that is not stated, or not learnt yet: so large that it proves nothing
Ranges = tuple[tuple[float, float], ...]
"""The lowest and the highest slope along each knob."""
_CACHED = 1 << 15  # numbers that the processor's cache holds


@frozen(kw_only=True)
class Drift:
    """How far the true signal at any one setting can move between two moments.

    Args:
        per_hour: The most that it moves in an hour.
        at_most: The most that it ever moves, however far apart the moments are.
    """

    per_hour: float
    at_most: float | None = None

    def __attrs_post_init__(self) -> None:
        object.__setattr__(self, "per_hour", checks.non_negative("Drift's per_hour", self.per_hour))
        if self.at_most is not None:
            object.__setattr__(self, "at_most", checks.non_negative("Drift's at_most", self.at_most))


@frozen(slots=False, cache_hash=True)
class Assumptions:
    """A value that is learnt is its floor in the problem as stated, and its working value in the evidence."""

    slopes: Point
    """L: the steepest slope along each knob, in either direction."""
    noise_bound: float
    """δ: the largest error of one reading. For Gaussian noise it is that of an early reading, as a rough guide."""
    drift: Drift | None = None
    ranges: Ranges | None = None
    """Given by `Slopes`, and None for a plain L."""
    sigma: float | None = None
    """Given by `Gaussian`, and None for a hard bound."""
    risk: float = 0.0
    learns_slopes: bool = False
    learns_noise: bool = False
    has_least_slopes: bool = False
    """Whether the learnt slopes were given an `at_least`."""

    @property
    def is_plain(self) -> bool:
        """Whether there is just an L and a δ, and no `Slopes` or `Gaussian`."""
        return self.ranges is None and self.sigma is None

    @property
    def has_slopes(self) -> bool:
        """False if they were left out, or are not learnt yet."""
        return UNKNOWN not in self.slopes

    @property
    def states_slopes(self) -> bool:
        return self.has_slopes and not self.learns_slopes

    @property
    def has_noise_bound(self) -> bool:
        return self.noise_bound != UNKNOWN

    def with_ranges(self, ranges: Ranges) -> Assumptions:
        return evolve(self, ranges=ranges, slopes=tuple(max(abs(low), abs(high)) for low, high in ranges))

    def with_sigma(self, sigma: float, risk: float) -> Assumptions:
        return evolve(self, sigma=sigma, risk=risk, noise_bound=sigma * standard_errors(risk, 0, 1))

    def steeper(self, factor: float) -> Assumptions:
        """With every range of slopes wider by this factor, and no sign changed."""
        if self.ranges is None:
            return evolve(self, slopes=tuple(factor * slope for slope in self.slopes))
        return self.with_ranges(
            tuple((min(low * factor, low / factor), max(high * factor, high / factor)) for low, high in self.ranges)
        )

    def unsigned(self, knobs: Collection[int]) -> Assumptions:
        """With the slopes along these knobs as steep as before, but in either direction."""
        if self.ranges is None:
            return self
        pairs = enumerate(zip(self.slopes, self.ranges, strict=True))
        return self.with_ranges(tuple((-slope, slope) if k in knobs else signed for k, (slope, signed) in pairs))

    def noisier(self, noise: float) -> Assumptions:
        """With this δ, or for Gaussian noise this σ."""
        return evolve(self, noise_bound=noise) if self.sigma is None else self.with_sigma(noise, self.risk)

    # Noise

    @property
    def noise(self) -> float:
        """The number that was stated: δ, or for Gaussian noise σ."""
        return self.noise_bound if self.sigma is None else self.sigma

    @property
    def spread(self) -> float:
        """The standard deviation of a reading: σ, or as a guess half of δ."""
        return self.noise_bound / 2 if self.sigma is None else self.sigma

    def error(self, count: int = 1, first: int = 0) -> float:
        """How far the mean of `count` repeats, from the reading with the index `first` on, can be from the truth."""
        return self.noise_bound if self.sigma is None else self.sigma * standard_errors(self.risk, first, count)

    @property
    def next_error(self) -> float:
        """What a proof leaves for the next reading's error. Under Gaussian noise, a limit is on the true signal."""
        return self.noise_bound if self.sigma is None else 0.0

    # Slopes

    @cached_property
    def is_symmetric(self) -> bool:
        return self.ranges is None or all(low == -high for low, high in self.ranges)

    def rates(self, sign: int) -> tuple[Point, Point]:
        """The lowest and the highest rate at which sign · signal falls as each knob goes up."""
        low, high = zip(*(self.ranges or [(-slope, slope) for slope in self.slopes]), strict=True)
        return (tuple(-x for x in high), tuple(-x for x in low)) if sign > 0 else (low, high)

    def fall(self, sign: int, steps: Array) -> Array:
        """The most that sign · signal falls over each step. With signed slopes it can be negative: it must rise."""
        if self.is_symmetric:
            return np.asarray(np.abs(steps) @ self.slopes)
        low, high = self.rates(sign)
        return np.asarray(np.maximum(steps * low, steps * high).sum(axis=-1))

    def least_fall(self, sign: int, shortest: Array, longest: Array) -> Array:
        """The least `fall` over each range of steps. Along each knob it is convex: least at an end, or at no step."""
        low, high = self.rates(sign)
        steps = np.array([shortest, longest, np.clip(0, shortest, longest)])
        return np.asarray(np.maximum(steps * low, steps * high).min(axis=0).sum(axis=-1))

    def falls(self, sign: int, origins: Array, targets: Array) -> Array:
        """Origins by targets: `fall` from each origin to each target."""
        total, columns = np.zeros((len(origins), len(targets))), np.ascontiguousarray(targets.T)
        size = 1 + _CACHED // (1 + len(targets))
        for i in range(0, len(origins), size):
            for k, (low, high) in enumerate(zip(*self.rates(sign), strict=True)):
                steps = columns[k] - origins[i : i + size, k, None]
                total[i : i + size] += np.abs(steps) * high if low == -high else np.maximum(steps * low, steps * high)
        return total

    def fall_to_box(self, sign: int, origins: Array, a: Point, b: Point) -> Array:
        """`fall` from each origin to the worst corner of the box from a to b."""
        low, high = self.rates(sign)
        first, last = np.minimum(a, b) - origins, np.maximum(a, b) - origins
        if self.is_symmetric:
            return np.asarray(np.maximum(-first, last) @ self.slopes)
        return np.asarray(np.maximum.reduce([first * low, first * high, last * low, last * high]).sum(axis=1))

    def exact_fall(self, sign: int, origin: Point, a: Point, b: Point) -> Fraction:
        """`fall_to_box` for one origin, exactly."""
        return _exact_fall(*self.rates(sign), origin, a, b)

    def miss(self, offsets: Point) -> float:
        """The most that the signal changes when each knob is off by this much, in either direction."""
        return sum(offset * slope for offset, slope in zip(offsets, self.slopes, strict=True))

    def exact_miss(self, offsets: Point) -> Fraction:
        return _exact_miss(self.slopes, offsets)

    # Drift

    @property
    def drift_bounds(self) -> tuple[float, float]:
        """The most that the signal moves in an hour, and the most that it ever moves."""
        if self.drift is None or not self.drift.per_hour:
            return 0.0, 0.0
        return self.drift.per_hour, math.inf if self.drift.at_most is None else self.drift.at_most

    def drifted(self, seconds: Array) -> Array:
        """The most that the signal moves in these times."""
        if self.drift is None or not self.drift.per_hour:
            return np.zeros_like(seconds)
        cap = np.inf if self.drift.at_most is None else self.drift.at_most
        return np.minimum(self.drift.per_hour * (seconds / HOUR), cap)

    def exact_drift(self, taken: Span, span: Span) -> Fraction | None:
        """The most that it moves from any moment of one span to any of the other. None if there is no limit."""
        if self.drift is None or not self.drift.per_hour:
            return Fraction(0)
        bounds = [] if self.drift.at_most is None else [Fraction(self.drift.at_most)]
        if all(map(math.isfinite, (*taken, *span))):
            age = max(Fraction(span[1]) - Fraction(taken[0]), Fraction(taken[1]) - Fraction(span[0]))
            bounds.append(Fraction(self.drift.per_hour) * age / HOUR)
        return min(bounds, default=None)


@lru_cache(maxsize=4096)
def standard_errors(risk: float, first: int, count: int) -> float:
    """z / √n, rounded up: the error bound of a mean of n repeats, in units of σ.

    Any reading may begin a series of repeats, of any length. The risk is shared out among all those means in advance,
    by weights that each sum to 1. So all the bounds hold together, however the search decides what to repeat, and
    however long it runs. z is about 4 for one reading, and grows only slowly.
    """
    by_first, by_count = 50 / ((first + 50) * (first + 51)), 2 / ((count + 1) * (count + 2))
    z = -NormalDist().inv_cdf(max(risk * by_first * by_count / 2, 5e-324))
    return math.ceil(1000 * z + 0.01) / 1000 / math.sqrt(count)


@lru_cache(maxsize=1024)  # a leg is proven when it is found, and again when it is handed out
def _exact_fall(low: Point, high: Point, origin: Point, a: Point, b: Point) -> Fraction:
    rows, unit = integers(low, high, origin, a, b)
    total = 0
    for least, most, centre, x, y in zip(*rows, strict=True):
        total += max(least * (x - centre), most * (x - centre), least * (y - centre), most * (y - centre))
    return Fraction(total, unit * unit)


@lru_cache(maxsize=256)
def _exact_miss(slopes: Point, offsets: Point) -> Fraction:
    return sum((Fraction(slope) * Fraction(offset) for slope, offset in zip(slopes, offsets, strict=True)), Fraction(0))
