"""How far the forecasts of a signal can be trusted: each site's radius, and the error rate nearby.

Every site was once a step from the nearest earlier one, its parent, and was forecast before it was measured. Both
numbers follow from how those forecasts fared. They are worked out afresh from the readings and the stored forecasts,
so they survive a revision, and a corrected reading is judged again. A site's radius is:

    at a safe point                       FIRST_RADIUS
    if it had no forecast                 SHORT_RADIUS
    if its forecast came true             GROWTH times the step that led there, or the parent's radius if that is more
    if only just, and for the worse       the parent's radius
    if it did not                         half the parent's radius

It is at most SHORT_RADIUS on a floor (see `floors`), and otherwise at most the longest radius. It never reaches half
way to a reading that was past the limit, and right beside one it is 0.

With a model, a safe point has SHORT_RADIUS. While the model comes true, a radius grows by MODEL_GROWTH, up to the room
that `by_model` sees, and at most to twice the longest radius.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import lru_cache

import numpy as np
from attrs import evolve, frozen
from numpy.typing import NDArray

from deltasafe.core.learning import by_model, floors, glitches, working
from deltasafe.core.learning.constants import (
    COVERAGE,
    DEVIATIONS,
    FIRST_RADIUS,
    GROWTH,
    KNOB_POWER,
    LONG_RADIUS,
    MODEL_GROWTH,
    NEARBY,
    QUIETEST,
    SHORT_RADIUS,
)
from deltasafe.core.learning.sites import Sites
from deltasafe.core.problem import distance
from deltasafe.core.problem.geometry import Array, Indices
from deltasafe.core.proof.evidence import Evidence


@frozen(eq=False)
class Trust:
    """The arrays have an entry for each site."""

    sites: Sites
    noise: float
    """The standard deviation of one reading. However quiet the meter, it is some share of the widest margin."""
    radii: Array
    unaided: Array
    """The radii as they would be with no model."""
    rates: Array
    """How far the forecast was off, beyond the noise, per unit of the step's length."""

    @classmethod
    def of(cls, evidence: Evidence, column: int) -> Trust:
        """The signal must have a reading."""
        problem, signal, sites = evidence.problem, evidence.problem.signals[column], Sites.of(evidence, column)
        latest, margins = evidence.forecast(sites.first[-1], column), signal.margins(sites.values)
        noise = max(latest.noise if latest else signal.assumptions.spread, QUIETEST * margins.max())

        # With no forecast, all that could be expected was the parent's value.
        expected, deviations = sites.values[sites.parents], np.full(len(sites.x), np.nan)
        for site in sites.recent:
            if forecast := evidence.forecast(sites.first[site], column):
                expected[site], deviations[site] = forecast.mean, forecast.deviation
        drifts = signal.assumptions.drifted(sites.seconds_between(np.arange(len(sites.x)), sites.parents))
        errors = np.abs(sites.values - expected) - drifts
        was_forecast, came_true = ~np.isnan(deviations), errors <= DEVIATIONS * np.hypot(deviations, noise)
        is_worrying = (margins < signal.margins(expected)) & (errors > COVERAGE * np.hypot(deviations, noise))
        rates = np.maximum(errors - COVERAGE * noise, 0) / np.maximum(sites.steps, FIRST_RADIUS)

        longest = LONG_RADIUS * problem.free_knobs**KNOB_POWER
        has_responded = floors.has_responded(sites, noise, reach=2 * longest)
        caps = np.where(has_responded, longest, SHORT_RADIUS)
        growths = np.select([~came_true, is_worrying], [0, 1], default=GROWTH)
        radii = unaided = _radii(sites, was_forecast, growths, caps, FIRST_RADIUS)
        if problem.model and signal.name in problem.model.series:
            has_earned = came_true & ~is_worrying & by_model.came_true(sites, on_a_floor=~has_responded)
            caps = np.where(has_earned, np.clip(by_model.room(sites), caps, 2 * longest), caps)
            radii = _radii(sites, was_forecast, np.where(has_earned, MODEL_GROWTH, growths), caps, SHORT_RADIUS)
            # Few readings stand behind a model's long steps, so for those even an error within the noise counts.
            rates = np.maximum(rates, errors / np.maximum(sites.steps, 2 * longest))

        # Under Gaussian noise the limit is on the true signal, so a reading just past it is no crossing.
        crossed = signal.margins(evidence.values[:, column]) < -DEVIATIONS * (signal.assumptions.sigma or 0.0)
        most = np.maximum(distance.to_nearest(problem, sites.x, evidence.x[crossed]) - FIRST_RADIUS, 0) / 2
        return cls(sites, noise, np.minimum(radii, most), np.minimum(unaided, most), rates)

    def radii_towards(self, x: Array, nearest: Indices, is_by_model: Array) -> Array:
        """The radius for each step from a site. A model adds to it only where it has samples and gives the forecast."""
        radii, unaided = self.radii[nearest], self.unaided[nearest]
        if not is_by_model.any() or (radii <= unaided).all():
            return unaided
        return np.where(by_model.covers(self.sites, x), radii, unaided)

    def error_rates(self, apart: Array) -> Array:
        """For settings at these distances from the sites: the worst error nearby, per unit of its step's length."""
        rates, steps = self.rates[self.sites.recent], self.sites.steps[self.sites.recent]
        beyond_the_nearest = apart[:, self.sites.recent] - apart.min(axis=1, keepdims=True)
        is_nearby = beyond_the_nearest <= np.maximum(NEARBY, 2 * steps)
        return np.asarray((is_nearby * rates).max(axis=1))


Trusts = Mapping[int, Trust]
"""For each guarded signal whose slopes are learnt and which has a reading, by its column."""


@lru_cache(maxsize=2)  # each call looks at the same evidence several times
def assess(evidence: Evidence) -> tuple[Evidence, Trusts]:
    """The evidence without its glitches and with each reading's radius, and the trust in each signal."""
    evidence, guards = glitches.removed(evidence), evidence.problem.guards
    learnt = {guard.column for guard in guards if guard.signal.assumptions.learns_slopes}
    if not learnt or not working.is_known(evidence.problem):
        return evidence, {}
    trusts = {column: Trust.of(evidence, column) for column in learnt if not np.isnan(evidence.values[:, column]).all()}
    by_row = {column: trust.radii[trust.sites.of_row] for column, trust in trusts.items()}
    radii = [by_row.get(guard.column, np.full(len(evidence.x), np.inf)) for guard in guards]
    return evolve(evidence, radii=np.column_stack(radii)), trusts


def _radii(sites: Sites, was_forecast: NDArray[np.bool_], growths: Array, caps: Array, first: float) -> Array:
    """Each site's radius, from its parent's. A growth of 0 stands for a forecast that did not come true."""
    problem, radii = sites.evidence.problem, np.full(len(sites.x), SHORT_RADIUS)
    # A grid cuts a step short. If that counted, a radius of one and a half places could never grow.
    steps = sites.steps + distance.one_place(problem, sites.x[sites.parents], sites.x)
    for site in sites.recent:
        before, aim = radii[sites.parents[site]], tuple(sites.evidence.aims[sites.first[site]].tolist())
        if problem.declares_safe(aim, aim):
            radii[site] = first
        elif was_forecast[site]:
            after = max(growths[site] * min(steps[site], before), before) if growths[site] else before / 2
            radii[site] = min(max(after, FIRST_RADIUS), caps[site])
    return radii
