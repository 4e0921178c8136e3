"""The search's own clock, by which readings age. It follows the times that it is given, and never runs backwards.

A computer's clock can step back. If a reading then seemed younger than it is, it would prove too much under drift. So
the search adds every such step to all later times, as its `lag`. The time that really passed across the step is
unknown. It is taken as none, or as `valid_for` during a measurement.
"""

from __future__ import annotations

import math

from attrs import evolve, frozen

from deltasafe.core.problem.geometry import Span


@frozen
class Clock:
    now: float = -math.inf
    """The latest moment of the history."""
    lag: float = 0.0
    """How far the caller's clock has stepped back in all, in whole seconds."""
    stepped_at: float = -math.inf
    """The moment at which the caller's clock last stepped back. An earlier timestamp is ambiguous."""

    def moment(self, time: float | None) -> float:
        """The present, when the caller's clock shows `time`. Without one, the latest moment."""
        latest = self.now if time is None else max(self.now, time + self.lag)
        return latest if math.isfinite(latest) else 0.0

    def lag_at(self, time: float, at_least: float) -> float:
        """The lag after a step back to `time`, such that the present is `at_least` or later."""
        if time + self.lag >= self.now:
            return self.lag
        return float(math.ceil(max(self.now, at_least) - time))

    def dated(self, time: float) -> Span:
        """The moments at which the caller's clock may have shown `time`."""
        return time if time <= self.stepped_at else time + self.lag, time + self.lag

    def passing(self, moment: float) -> Clock:
        """The clock once the history has reached this moment."""
        return evolve(self, now=moment) if self.now < moment < math.inf else self

    def stepped_back(self, lag: float) -> Clock:
        return Clock(self.now, lag, self.now)
