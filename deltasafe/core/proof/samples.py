"""What the readings of one signal say about its true value, at their own settings, in floating point.

A sample is a reading or, under Gaussian noise, also the mean of a series of repeats. It says that at some setting
within `spread` of its own, at some moment of `taken`, the true signal was no further than its error below its value.
The same holds above. For a mean that is so because some member of a series is at least as high as the series' mean.

The certificate works out the same for one sample at a time, exactly. These arrays only tell it which to try.
"""

from __future__ import annotations

import numpy as np
from attrs import evolve, frozen

from deltasafe.core.exact import ROUNDING
from deltasafe.core.problem.assumptions import Assumptions
from deltasafe.core.problem.definition import Signal
from deltasafe.core.problem.geometry import Array, Indices, Point, Span


@frozen(eq=False)
class Samples:
    """The arrays have a row for each sample, in the order of the readings."""

    signal: Signal
    tolerances: Point
    rows: Indices
    """Each sample's row in the evidence. That of a mean is its latest reading's."""
    x: Array
    values: Array
    taken: Array
    counts: Array
    """How many readings each is the mean of."""
    standard_errors: Array | None = None
    """For Gaussian noise, each sample's error bound in units of σ."""
    spread: Array | None = None

    def under(self, assumptions: Assumptions) -> Samples:
        return evolve(self, signal=evolve(self.signal, assumptions=assumptions))

    def only(self, kept: Indices | list[int]) -> Samples:
        arrays = {name: getattr(self, name) for name in ("rows", "x", "values", "taken", "counts")}
        if self.standard_errors is not None and self.spread is not None:
            arrays |= {"standard_errors": self.standard_errors, "spread": self.spread}
        return evolve(self, **{name: array[kept] for name, array in arrays.items()})

    @property
    def errors(self) -> Array:
        """How far each value can be from the truth, through noise alone."""
        assumptions = self.signal.assumptions
        if self.standard_errors is None or assumptions.sigma is None:
            return np.full(len(self.x), assumptions.noise_bound)
        return assumptions.sigma * self.standard_errors

    @property
    def scatter(self) -> Array | float:
        """What a mean owes to its members' settings differing from its own."""
        return 0.0 if self.spread is None else self.spread @ self.signal.assumptions.slopes

    @property
    def rounding(self) -> Array:
        """More than the floating-point error of a value less its error. That of a running mean grows with its count."""
        return ROUNDING * self.counts * (np.abs(self.values) + self.errors)

    def drift(self, span: Span) -> Array | float:
        """How far the signal can have moved between each sample and any moment of the span."""
        if not self.signal.assumptions.drift:
            return 0.0
        return self.signal.assumptions.drifted(np.maximum(span[1] - self.taken[:, 0], self.taken[:, 1] - span[0]))

    def error_bounds(self, span: Span) -> Array:
        """How far another reading at each sample's setting could differ: 2δ, the tolerance twice, and the drift."""
        assumptions = self.signal.assumptions
        at_once = self.errors + assumptions.next_error + 2 * assumptions.miss(self.tolerances)
        return at_once + self.scatter + self.drift(span)

    def least_true(self, sign: int, span: Span) -> Array:
        """The least that sign · signal can be during the span, at the place where each sample was really taken."""
        return sign * self.values - self.errors - self.drift(span)

    def least_reading(self, sign: int, span: Span, level: float = 0.0) -> Array:
        """The least that sign · (reading − level) can be at each sample's setting, to rounding.

        Under `Slopes`, a sample beyond the opposite limit counts as if it were at that limit. Whether a sample is
        known to be within the near limit, and so counts at all, is for the caller to ask of `least_true`.
        """
        least = sign * (self.values - level) - self.error_bounds(span)
        if self.signal.assumptions.ranges is None:
            return least
        return least - np.maximum(self.least_true(sign, span) - self.signal.where_slopes_hold(sign)[1], 0)
