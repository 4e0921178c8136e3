"""One knob: its range, the grid of settings that it takes, and how it moves.

A `resolution` puts the settings on a grid, `max_step` limits each move, and the `tolerance` says how far from its
setting the knob may land. Grid values are worked out in fractions, so that three steps of 0.1 give exactly 0.3.
All of those are in the knob's own units. Its `scale` says only how far apart two settings count as being.
"""

from __future__ import annotations

import math
from fractions import Fraction
from functools import cached_property

from attrs import frozen

from deltasafe.core import exact


def _meant(size: float) -> Fraction:
    """A step as it was meant: 0.1 is a tenth, and 5 / 4095 is that ratio."""
    given = Fraction(size)
    for meant in (Fraction(f"{size:.12g}"), given.limit_denominator(1 << 24)):
        if abs(meant - given) <= 2 * math.ulp(size):
            return meant
    return given


@frozen(slots=False)
class Knob:
    name: str
    low: float
    high: float
    resolution: float | None = None
    max_step: float | None = None
    tolerance: float = 0.0
    scale: str = "linear"
    narrowed: tuple[float, float] | None = None
    """A smaller range for one decision: the knob is held, or its read-backs miss a bound."""

    @property
    def width(self) -> float:
        return self.high - self.low

    @cached_property
    def is_log(self) -> bool:
        """Whether distances are ratios. A knob with no range has none."""
        return self.scale == "log" and math.log(self.low) < math.log(self.high)

    @cached_property
    def span(self) -> float:
        """The range along the scale: the width, or that of the logarithm."""
        return math.log(self.high) - math.log(self.low) if self.is_log else self.width

    def width_at(self, x: float) -> float:
        """What a small share of the range is a share of, near x. On a linear scale that is the width, anywhere."""
        return max(x, self.low) * self.span if self.is_log else self.width

    @property
    def plausible_miss(self) -> float:
        """The largest `plausible_miss_at` any setting. It does not depend on the scale."""
        return max(self.width / 100, self.resolution or 0, self.tolerance)

    def plausible_miss_at(self, x: float) -> float:
        """A read-back this close to x is taken for a miss of it, and not for a move elsewhere."""
        return min(max(self.width_at(x) / 100, self.resolution or 0, self.tolerance), self.plausible_miss)

    @cached_property
    def step(self) -> Fraction | None:
        return None if self.resolution is None else _meant(self.resolution)

    def nearest(self, x: float) -> float:
        """The closest value on the grid, which may lie outside the bounds."""
        return x if self.step is None else float(round(Fraction(x) / self.step) * self.step)

    def ceil(self, x: float) -> float:
        """The least value on the grid that is at least x."""
        if self.step is None:
            return x
        count = round(Fraction(x) / self.step)
        value = float(count * self.step)
        return value if value >= x else float((count + 1) * self.step)

    def floor(self, x: float) -> float:
        return 0.0 - self.ceil(-x)

    @cached_property
    def ends(self) -> tuple[float, float]:
        """The lowest and highest settings that can be asked for."""
        low, high = self.narrowed or (self.low, self.high)
        return self.ceil(low), self.floor(high)

    def snap(self, x: float) -> float:
        """The closest setting that can be asked for."""
        return min(max(self.nearest(float(x)), self.ends[0]), self.ends[1])

    def takes(self, x: float) -> bool:
        return self.low <= x <= self.high and self.nearest(x) == x

    def lands(self, given: float, x: float) -> bool:
        """Whether x is within the tolerance of the setting that the knob was given, exactly or as typed."""
        if x == given or not self.tolerance:
            return x == given
        return any(abs(read(x) - read(given)) <= read(self.tolerance) for read in (Fraction, exact.typed))

    def covers(self, x: float) -> bool:
        """Whether the slopes are promised to hold at x."""
        return self.low <= x <= self.high or self.lands(min(max(x, self.low), self.high), x)

    def window(self, x: float) -> tuple[float, float]:
        """The lowest and highest values on the grid within `max_step` of x, whatever the bounds."""
        if self.max_step is None:
            return -math.inf, math.inf
        if self.step is None:
            return exact.cone(x, Fraction(self.max_step), -math.inf, math.inf)
        place, reach = Fraction(x) / self.step, _meant(self.max_step) / self.step
        centre = round(place) if self.nearest(x) == x else place
        return float(math.ceil(centre - reach) * self.step), float(math.floor(centre + reach) * self.step)
