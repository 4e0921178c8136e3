"""The one rule for a step that is not proven. Nothing else in `core` sets the length of a learnt step.

Take a ceiling whose slopes are learnt; a floor is its mirror image. With d the distance from x to the nearest reading,
x may be asked for if

    forecast + DEVIATIONS · deviation + ERROR_FACTOR · error rate · d  <  ceiling      and      d < radius

The forecast and its deviation come from the strategy's regression. The error rate and the radius say how far such
forecasts have come true, and come from `trust`. A regression is sure of itself at a kink, so it is the error rate that
stops the search at a wall, and the radius that keeps the first step onto that wall short.

A step is seldom the very longest that passes. `SafeSet.reach` tries just under the radius, then ever shorter ones.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from attrs import frozen
from numpy.typing import NDArray

from deltasafe.core.learning import working
from deltasafe.core.learning.constants import DEVIATIONS, ERROR_FACTOR
from deltasafe.core.learning.trust import Trust
from deltasafe.core.problem import distance
from deltasafe.core.problem.definition import Guard
from deltasafe.core.problem.geometry import Array
from deltasafe.core.proof.evidence import Evidence


class Estimate(NamedTuple):
    """The terms of the rule for one guard at one setting. They are stored with the ask."""

    reading: int
    """The index of the nearest reading."""
    forecast: float
    deviation: float
    error_rate: float
    distance: float
    radius: float

    def margin(self, guard: Guard) -> float:
        """What the left side of the rule leaves of the limit."""
        return float(_margin(guard, self.forecast, self.deviation, self.error_rate, self.distance))


@frozen(eq=False)
class Verdicts:
    """The rule's answer for many settings."""

    passed: NDArray[np.bool_]
    terms: Array
    """Settings by the fields of `Estimate`."""

    def estimate(self, place: int) -> Estimate:
        reading, *numbers = self.terms[place].tolist()
        return Estimate(int(reading), *numbers)


def judge(evidence: Evidence, trust: Trust, guard: Guard, x: Array, forecasts: Array) -> Verdicts:
    """`forecasts` has a row for each setting, with the fields of `Forecast`."""
    problem, sites, assumptions = evidence.problem, trust.sites, guard.signal.assumptions
    means, deviations, noises, residuals, is_by_model = forecasts.T
    nearest, apart = sites.nearest(evidence, x)
    origins = sites.x[nearest]
    distances = distance.length(problem, origins, x)
    radii = trust.radii_towards(x, nearest, is_by_model)

    # The forecast is moved towards the limit by what the regression does not cover.
    worse_than_the_fit = np.maximum(-guard.sign * residuals, 0)
    unmoved = working.unmoved(evidence)
    unseen_slopes = np.abs(x - origins) @ (unmoved * assumptions.slopes)
    drift = assumptions.drifted(evidence.ages[sites.latest[nearest]])
    forecast = means - guard.sign * (worse_than_the_fit + unseen_slopes + drift + assumptions.miss(problem.tolerances))

    # The limit is on a reading, or under Gaussian noise on the true signal. Even then a part of the noise counts,
    # since a search that looks often enough finds a place where the fit flatters.
    deviations = np.hypot(deviations, np.maximum(noises, trust.noise) / (2 if assumptions.sigma else 1))
    rates = trust.error_rates(apart)

    # A coarse knob's free place is blind until some slope has been seen, so a fine knob goes first if there is one.
    strides = distance.stride(problem, origins, x, free_place=not (unmoved.all() and working.has_fine_knob(evidence)))

    passed = (_margin(guard, forecast, deviations, rates, distances) > 0) & (strides < radii)
    readings = evidence.indices[sites.latest[nearest]]
    return Verdicts(passed, np.column_stack([readings, forecast, deviations, rates, distances, radii]))


def _margin(guard: Guard, *terms: Array | float) -> Array:
    forecast, deviation, error_rate, d = terms
    return np.asarray(guard.sign * (forecast - guard.level) - DEVIATIONS * deviation - ERROR_FACTOR * error_rate * d)
