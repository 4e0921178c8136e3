"""The search's own clock. It follows the times that it is given, and never runs backwards."""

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
    doubled: float = -math.inf
    """The caller's clock may have shown any time up to this twice."""

    def moment(self, time: float | None) -> float:
        """The present, when the caller's clock shows `time`. Without one, the latest moment."""
        latest = self.now if time is None else max(self.now, time + self.lag)
        return latest if math.isfinite(latest) else 0.0

    def lag_at(self, time: float, at_least: float) -> float:
        """The lag after a step back to `time`, such that the present is `at_least` or later."""
        return float(math.ceil(max(self.now, at_least) - time)) if time + self.lag < self.now else self.lag

    def dated(self, time: float) -> Span:
        """The moments at which the caller's clock may have shown `time`."""
        return time if time <= self.doubled else time + self.lag, time + self.lag

    def passing(self, moment: float) -> Clock:
        return evolve(self, now=moment) if self.now < moment < math.inf else self

    def stepped_back(self, lag: float) -> Clock:
        return Clock(self.now, lag, self.now)
