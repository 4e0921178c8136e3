"""One knob: its range, and the grid of settings that it takes."""

from __future__ import annotations

import math
from fractions import Fraction
from functools import cached_property

from attrs import frozen


@frozen(slots=False)
class Knob:
    name: str
    low: float
    high: float
    resolution: float | None = None

    @property
    def width(self) -> float:
        return self.high - self.low

    @cached_property
    def step(self) -> Fraction | None:
        """The resolution as it was meant: 0.1 is a tenth, and 5 / 4095 is that ratio."""
        if self.resolution is None:
            return None
        exact = Fraction(self.resolution)
        for meant in (Fraction(f"{self.resolution:.12g}"), exact.limit_denominator(1 << 24)):
            if abs(meant - exact) <= 2 * math.ulp(self.resolution):
                return meant
        return exact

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
        return self.ceil(self.low), self.floor(self.high)

    def snap(self, x: float) -> float:
        """The closest setting that can be asked for."""
        return min(max(self.nearest(float(x)), self.ends[0]), self.ends[1])

    def takes(self, x: float) -> bool:
        return self.low <= x <= self.high and self.nearest(x) == x
