"""When a measurement does not pay: at one setting, or anywhere."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from deltasafe.core.problem.geometry import Point
from deltasafe.core.strategy import View
from deltasafe.strategies.constants import HORIZON, NOISE_TOLERANCE, TOLERANCE
from deltasafe.strategies.safe_set import SafeSet

REPEATS = 15  # the paper's ν: the most readings of one setting in the hope of a lucky one


def price(safe: SafeSet) -> float:
    """The gain that a measurement must promise. It is 0 if the next ask can change what is worth measuring."""
    problem, objective = safe.view.problem, safe.forecaster.objective
    has_fixed_knobs = any(knob.narrowed and knob.ends[0] == knob.ends[1] for knob in problem.knobs)
    if has_fixed_knobs or (problem.drifts and problem.budget):
        return 0.0
    height = max(float(np.ptp(objective.mean(safe.anchors))), objective.posterior.prior.amplitude / 2)
    least = TOLERANCE * height + NOISE_TOLERANCE * objective.posterior.noise
    # With no budget the price rises, so that every search ends.
    return least if problem.budget else least * (1 + 2 * len(safe.view.evidence.x) / HORIZON)


def first_worth_reading(safe: SafeSet, points: Iterable[Point]) -> Point | None:
    return next((point for point in points if not _is_exhausted(safe, point)), None)


def _is_exhausted(safe: SafeSet, point: Point) -> bool:
    """Whether one more reading here would tell nothing new, as on a limit that has no noise to be lucky with."""
    evidence, problem = safe.view.evidence, safe.view.problem
    guarded = [guard.signal.assumptions for guard in problem.guards]
    if problem.drifts or any(each.sigma for each in guarded):
        return False
    here = (np.abs(evidence.x - point) < evidence.least_steps(point) / 2).all(axis=1)
    count = (~np.isnan(evidence.values[here])).sum(axis=0).min()
    if not count or count >= REPEATS or not any(signal.assumptions.noise_bound for signal in problem.signals):
        return bool(count)
    if not problem.all_certified:
        return False

    # What is left is a setting whose readings certify no step. A lucky one still might.
    steps = np.maximum(evidence.least_steps(point), [knob.resolution or 0.0 for knob in problem.knobs])
    needed, margins = np.array([min(each.slopes * steps) for each in guarded]), evidence.margins[here]
    luck = np.array([2 * each.noise_bound for each in guarded])
    blocking = (margins < needed).all(axis=0)
    if not blocking.any() or (luck[blocking] == 0).any():
        return bool(blocking.any())
    objective = safe.forecaster.objective
    scores, noise = objective.mean(np.vstack([point, safe.anchors])), objective.posterior.noise
    if scores[0] < scores.max() - noise:  # it may open a neck, unless no luck is enough for a step
        return bool((margins + luck < needed).any()) and point not in problem.safe_points
    # At the best setting, which lies on a limit, luck gains only a sliver.
    return bool(count >= REPEATS / 3 and problem.limits and np.ptp(scores) > 2 * noise)


def is_going_nowhere(view: View) -> bool:
    """Whether no new setting has been read back for long, as happens if the rig does not go where it is asked."""
    x, gaussian = view.evidence.x[:, 0], any(signal.assumptions.sigma for signal in view.problem.signals)
    span = REPEATS**2 if gaussian else 3 * REPEATS
    return len(x) > span and bool(np.isin(x[-span:], x[:-span]).all())


def follows_the_asks(view: View) -> bool:
    """Whether the latest readings all came from near the settings that were asked for."""
    latest = (reading for reading in view.evidence.readings[-REPEATS:] if reading.expectation)
    return all(view.problem.is_near(r.expectation.point, r.point) for r in latest if r.expectation)
