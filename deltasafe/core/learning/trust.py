"""How far the forecasts of a signal can be trusted: each site's radius, and the error rate nearby.

Every site was once a step from the nearest earlier one, its parent, and was forecast before it was measured. Both
numbers follow from how those forecasts fared. They are worked out afresh from the readings and the stored forecasts,
so they survive a revision, and a corrected reading is judged again. A site's radius is:

    at a safe point                       FIRST_RADIUS
    if it had no forecast                 SHORT_RADIUS
    if its forecast came true             GROWTH times the step that led there, or the parent's radius if that is more
    if it did not                         half the parent's radius

It is at most SHORT_RADIUS where the signal has not responded, and otherwise at most the longest radius. It never
reaches half way to a reading that was past the limit, and right beside one it is 0.

With a model, a safe point has SHORT_RADIUS. While the model comes true, a radius grows by MODEL_GROWTH, up to the room
that `by_model` sees, and at most to twice the longest radius.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import lru_cache

import numpy as np
from attrs import evolve, frozen
from numpy.typing import NDArray

from deltasafe.core.learning import by_model, glitches, working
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
    RESPONSE,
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
    caps: Array
    """The most that each radius can be without a model."""
    errors: Array
    """How far the forecast was off, beyond the noise."""

    @classmethod
    def of(cls, evidence: Evidence, column: int) -> Trust:
        """The signal must have a reading."""
        problem, signal, sites = evidence.problem, evidence.problem.signals[column], Sites.of(evidence, column)
        latest, margins = evidence.forecast(sites.first[-1], column), signal.margins(sites.values)
        noise = max(latest.noise if latest else signal.assumptions.spread, QUIETEST * margins.max())
        longest = LONG_RADIUS * problem.free_knobs**KNOB_POWER
        has_responded = _has_responded(sites, margins, RESPONSE * noise, longest)
        caps = np.where(has_responded, longest, SHORT_RADIUS)
        model_caps = np.clip(by_model.room(sites), caps, 2 * longest)
        is_modelled = problem.model is not None and signal.name in problem.model.series
        drifts = signal.assumptions.drifted(sites.seconds_between(np.arange(len(sites.x)), sites.parents))
        # A grid cuts a step short. If that counted, a radius of one and a half places could never grow.
        steps = sites.steps + distance.one_place(problem, sites.x[sites.parents], sites.x)

        radii, errors = np.full(len(sites.x), SHORT_RADIUS), np.zeros(len(sites.x))
        for site in sites.recent:
            parent, forecast = sites.parents[site], evidence.forecast(sites.first[site], column)
            # With no forecast, all that could be expected was the parent's value.
            error = abs(sites.values[site] - (forecast.mean if forecast else sites.values[parent])) - drifts[site]
            errors[site] = max(error - COVERAGE * noise, 0)
            aim = tuple(evidence.aims[sites.first[site]].tolist())
            if problem.declares_safe(aim, aim):
                radii[site] = SHORT_RADIUS if is_modelled else FIRST_RADIUS
            elif forecast and error > DEVIATIONS * np.hypot(forecast.deviation, noise):
                radii[site] = np.clip(radii[parent] / 2, FIRST_RADIUS, caps[site])
            elif forecast:
                has_earned = is_modelled and by_model.came_true(sites, site, on_a_floor=not has_responded[site])
                growth, cap = (MODEL_GROWTH, model_caps[site]) if has_earned else (GROWTH, caps[site])
                radii[site] = min(max(growth * min(steps[site], radii[parent]), radii[parent]), cap)

        # Under Gaussian noise the limit is on the true signal, so a reading just past it is no crossing.
        crossed = signal.margins(evidence.values[:, column]) < -DEVIATIONS * (signal.assumptions.sigma or 0.0)
        to_a_crossing = distance.to_nearest(problem, sites.x, evidence.x[crossed])
        return cls(sites, noise, np.clip((to_a_crossing - FIRST_RADIUS) / 2, 0, radii), caps, errors)

    def radii_towards(self, x: Array, nearest: Indices) -> Array:
        """The radius for each step from a site. What a model has added holds only where it has samples."""
        radii, caps = self.radii[nearest], self.caps[nearest]
        if (radii <= caps).all():
            return radii
        return np.where(by_model.covers(self.sites, x), radii, np.minimum(radii, caps))

    def error_rates(self, apart: Array) -> Array:
        """For settings at these distances from the sites: the worst error nearby, per unit of its step's length."""
        errors, steps = self.errors[self.sites.recent], self.sites.steps[self.sites.recent]
        beyond_the_nearest = apart[:, self.sites.recent] - apart.min(axis=1, keepdims=True)
        is_nearby = beyond_the_nearest <= np.maximum(NEARBY, 2 * steps)
        return np.asarray((is_nearby * errors / np.maximum(steps, FIRST_RADIUS)).max(axis=1))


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


def _has_responded(sites: Sites, margins: Array, change: float, longest: float) -> NDArray[np.bool_]:
    """For each site, whether the signal is off its floor there. On a floor, a forecast that comes true shows nothing.

    It is, if it has changed by this much on the last stretch of the way there, or is that much safer somewhere near.
    """
    level, flat_for = sites.values.copy(), np.full(len(sites.x), np.inf)
    for site in sites.recent:
        parent = sites.parents[site]
        if abs(sites.values[site] - level[parent]) > change:
            flat_for[site] = 0
        else:
            level[site], flat_for[site] = level[parent], flat_for[parent] + sites.steps[site]
    safest = margins.copy()
    safest[sites.recent] = np.where(sites.apart <= 2 * longest, margins, -np.inf).max(axis=1)
    return np.asarray((flat_for < NEARBY) | (safest - margins > change))
