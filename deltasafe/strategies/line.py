"""What only a lone knob allows. Its safe set has just a few borders, so it can be mapped out, and searched through."""

from __future__ import annotations

import math

import numpy as np

from deltasafe.core.machine.phases import ExpandingLeft, ExpandingRight, Maximizing, Phase
from deltasafe.core.problem import distance
from deltasafe.core.problem.geometry import Array, Point
from deltasafe.core.proof.envelope import ceiling
from deltasafe.core.strategy import View
from deltasafe.strategies import failures, stopping
from deltasafe.strategies.constants import (
    CANDIDATES,
    HIDDEN_PEAK,
    HORIZON,
    NECK_PROBABILITY,
    TOLERANCE,
)
from deltasafe.strategies.pace import Pace
from deltasafe.strategies.safe_set import SafeSet

_GRID = 200  # settings at which Γ is looked at


def expander(safe: SafeSet) -> Point | None:
    """The border where a measurement is expected to add most to the safe set, if that pays."""
    view, evidence, knob = safe.view, safe.view.evidence, safe.view.problem.knobs[0]
    low, high = np.reshape(view.intervals, (-1, 2)).T
    borders, outward = np.append(low, high)[:, None], np.repeat([-1.0, 1.0], len(low))[:, None]
    gaps = _along_the_scale(view, np.append(knob.ends[0], high), np.append(low, knob.ends[1]))
    gaps, units = np.append(gaps[:-1], gaps[1:]), _units(view, borders[:, 0])
    least = evidence.least_steps(borders)[:, 0] / units
    rates = np.array([guard.approach(outward) for guard in view.problem.guards])

    def step_with(margins: Array) -> Array:
        return np.asarray(np.divide(margins, rates, out=np.full_like(rates, np.inf), where=rates > 0).min(axis=0))

    steps = step_with(Pace(safe, safe.anchors[0]).at(borders, optimism=0)[0])
    full_steps = step_with(np.fmax.reduce(evidence.margins, initial=0)[:, None])
    size = _along_the_scale(view, low, high).sum() + least
    # A step adds its own length, and brings the search nearer to whatever lies behind a neck.
    behind = NECK_PROBABILITY * gaps / (gaps + size) / np.maximum(full_steps / units, least)
    shares = np.minimum(steps / units, gaps) * (1 / size + behind) * (failures.chance(view, borders) > 1 / 2)
    shares[steps < max(view.problem.accuracy or 0, (knob.resolution or 0) / 2)] = 0
    pays = (
        shares > TOLERANCE * math.sqrt(1 + len(evidence.x) / HORIZON) / 2
    )  # the price rises, so that the mapping ends
    # The nearest border that pays is finished first, so that a rig with a `max_step` does not shuttle.
    travel = np.ceil(np.abs(borders[:, 0] - view.position[0]) / (knob.max_step or np.inf)).clip(min=1)
    order = np.lexsort((-shares, travel))
    return stopping.first_worth_reading(safe, safe.allowed(borders[order[pays[order]]]))


def _along_the_scale(view: View, low: Array, high: Array) -> Array:
    """The length of each stretch: in the knob's units, or in those of its logarithm."""
    first, last = (distance.on_scale(view.problem, ends[:, None])[:, 0] for ends in (low, high))
    return np.asarray(last - first)


def _units(view: View, x: Array) -> Array:
    """At each setting, the knob's units for one along its scale."""
    return np.asarray(distance.widths_at(view.problem, x[:, None])[:, 0] / view.problem.spans[0])


def last_resort(safe: SafeSet) -> Point | None:
    """Piyavskii's rule, for the kinks and spikes that a smooth fit misses: the top of Γ, if it is high enough.

    A goal that is not met yet is sought wherever a reading could still prove it, and behind every border that moves.
    """
    view, evidence, problem = safe.view, safe.view.evidence, safe.view.problem
    if problem.goal is not None and (point := expander(safe)) is not None:
        return point
    if problem.objective.learns or problem.objective.is_unbounded or problem.drifts or view.given_up:
        return None
    best = int(np.nanargmax(np.nan_to_num(evidence.scores, nan=-np.inf)))
    x, measured = evidence.x[best, 0], evidence.x[:, 0]
    left, right = measured[measured < x].max(initial=-np.inf), measured[measured > x].min(initial=np.inf)
    low, high = view.intervals[0][0], view.intervals[-1][1]
    beside = distance.spaced(problem.knobs[0], max(left, low), min(right, high), CANDIDATES)
    at = np.append(distance.spaced(problem.knobs[0], low, high, _GRID), beside)
    tops, error = ceiling(evidence, at[:, None], problem.sign), evidence.reading_error(problem.objective)
    # Beside the best reading, even a small kink is worth finding.
    least = np.where((left <= at) & (at <= right), HIDDEN_PEAK / 30, HIDDEN_PEAK)
    least *= np.nanmax(evidence.scores) - np.nanmin(evidence.scores)
    # The narrowest peak that is looked for gets wider with each measurement, so that the search ends.
    whole = _along_the_scale(view, np.array([low]), np.array([high])) * _units(view, at)
    narrowest = np.maximum(problem.accuracy or 0, whole * (len(measured) / (4 * HORIZON)) ** 4)
    least = np.maximum(least, problem.objective.assumptions.slopes[0] * narrowest)
    merits = np.where(np.isfinite(tops) & (tops > evidence.scores[best] + 3 * error + least), tops, np.nan)
    if problem.goal is not None and np.isnan(merits).all():
        hopes = sum(safe.forecaster.objective.predict(at[:, None]))
        merits = np.where(tops > problem.sign * problem.goal + error, hopes, np.nan)
    order = np.argsort(-merits, kind="stable")[: np.count_nonzero(~np.isnan(merits))]
    return next((point for point in safe.allowed(at[order, None]) if point[0] not in measured), None)


def phase(view: View, point: Point | None, *, arrived: bool) -> Phase:
    """Expanding until the first measurement inside, or the budget's last."""
    last = view.remaining == 1 and len(view.evidence.x) > 0
    if point is None or arrived or last or isinstance(view.phase, Maximizing):
        return Maximizing()
    low, high = min(view.intervals, key=lambda piece: min(abs(end - point[0]) for end in piece))
    return ExpandingRight() if point[0] > (low + high) / 2 else ExpandingLeft()
