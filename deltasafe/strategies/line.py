"""What only a lone knob allows. Its safe set has just a few borders, so it can be mapped out, and searched through."""

from __future__ import annotations

import math

import numpy as np

from deltasafe.core.machine.phases import ExpandingLeft, ExpandingRight, Maximizing, Phase
from deltasafe.core.problem.geometry import Point
from deltasafe.core.proof.envelope import ceiling
from deltasafe.core.strategy import View
from deltasafe.strategies import estimates
from deltasafe.strategies.acquisition import HORIZON
from deltasafe.strategies.model import REPEATS, Model
from deltasafe.strategies.safe_set import SafeSet

DETOURS = 6  # settings given up before the borders beside them are left alone
EXPANSION_TOLERANCE = 4e-4  # the share of the safe set that the 80th measurement must be expected to add; it rises
NECK_PROBABILITY = 0.3  # per full step, that a narrow margin turns out to have more safe settings behind it
HIDDEN_PEAK = 0.1  # the least peak to rule out before the end, as a share of the scores' range


def expander(model: Model) -> Point | None:
    """The border where a measurement is expected to add most to the safe set, if that pays."""
    view, evidence, knob = model.view, model.view.evidence, model.view.problem.knobs[0]
    low, high = np.array(view.intervals).T
    borders, outward = np.append(low, high)[:, None], np.repeat([-1.0, 1.0], len(low))[:, None]
    gaps = np.append(low, knob.ends[1]) - np.append(knob.ends[0], high)
    gaps, least = np.append(gaps[:-1], gaps[1:]), evidence.least_steps[0]
    rates = np.array([guard.approach(outward) for guard in view.problem.guards])
    paces = model.outlook(borders, optimistic=False)[0]
    steps = np.divide(paces, rates, out=np.full_like(paces, np.inf), where=rates > 0).min(axis=0)
    widest = np.fmax.reduce(evidence.margins, initial=0)[:, None]
    full_steps = np.divide(widest, rates, out=np.full_like(paces, np.inf), where=rates > 0).min(axis=0)
    size = (high - low).sum() + least
    behind = NECK_PROBABILITY * gaps / (gaps + size) / np.maximum(full_steps, least)
    shares = np.minimum(steps, gaps) * (1 / size + behind)
    shares[steps < max(view.problem.accuracy or 0, (knob.resolution or 0) / 2)] = 0
    price = EXPANSION_TOLERANCE * math.sqrt((len(evidence.x) + 20) / 100)
    pays = (shares > price) & estimates.is_prudent(model, borders)
    # The nearest border that pays is finished first, so that a rig with a `max_step` does not shuttle.
    travel = np.ceil(np.abs(borders[:, 0] - view.position[0]) / (knob.max_step or np.inf)).clip(min=1)
    order = np.lexsort((-shares, travel))
    sites = (_site(view, float(borders[i, 0]), float(outward[i, 0])) for i in order[pays[order]])
    return next((site for site in sites if site and view.allows(site) and not model.is_exhausted(site)), None)


def _site(view: View, border: float, outward: float) -> Point | None:
    """Where to measure to push a border: on it, or if that failed, further in, in the hope of proving past it."""
    if not view.given_up:
        return (border,)
    # Distances inward from the border.
    dead = outward * (border - np.ravel(view.given_up))
    live = outward * (border - np.setdiff1d(view.evidence.x, view.given_up))
    foothold = live[live >= 0].min(initial=view.problem.knobs[0].width)
    dead = dead[(dead >= 0) & (dead <= foothold)]
    if len(dead) and len(view.given_up) >= DETOURS:
        return None
    return view.problem.snap([border - outward * (foothold + dead.max()) / 2 if 0 in dead else border])


def is_going_nowhere(view: View) -> bool:
    """Whether no new setting has been read back for long, as happens if the rig does not go where it is asked."""
    x, gaussian = view.evidence.x[:, 0], any(signal.assumptions.sigma for signal in view.problem.signals)
    span = REPEATS**2 if gaussian else 3 * REPEATS
    return len(x) > span and bool(np.isin(x[-span:], x[:-span]).all())


def last_resort(model: Model) -> Point | None:
    """Piyavskii's rule, for the kinks and spikes that a smooth fit misses: the top of Γ, if it is high enough.

    A goal that is not met yet is sought wherever a reading could still prove it, and behind every border that moves.
    """
    view, evidence, problem = model.view, model.view.evidence, model.view.problem
    if problem.goal is not None and (point := expander(model)) is not None:
        return point
    if problem.objective.learns or problem.objective.is_unbounded or problem.drifts or view.given_up:
        return None
    best = int(np.nanargmax(np.nan_to_num(evidence.scores, nan=-np.inf)))
    x, measured = evidence.x[best, 0], evidence.x[:, 0]
    left, right = measured[measured < x].max(initial=-np.inf), measured[measured > x].min(initial=np.inf)
    low, high = view.intervals[0][0], view.intervals[-1][1]
    at = np.append(np.linspace(low, high, 200), np.linspace(max(left, low), min(right, high), 30))
    tops, error = ceiling(evidence, at[:, None], problem.sign), evidence.reading_error(problem.objective)
    # Beside the best reading, even a small kink is worth finding.
    least = np.where((left <= at) & (at <= right), HIDDEN_PEAK / 30, HIDDEN_PEAK)
    slope = problem.objective.assumptions.slopes[0]
    least *= np.nanmax(evidence.scores) - np.nanmin(evidence.scores)
    least = np.maximum(least, slope * max(problem.accuracy or 0, (high - low) * (len(measured) / 100) ** 4))
    merits = np.where(np.isfinite(tops) & (tops > evidence.scores[best] + 3 * error + least), tops, np.nan)
    if problem.goal is not None and np.isnan(merits).all():
        merits = np.where(tops > problem.sign * problem.goal + error, sum(model.objective.predict(at[:, None])), np.nan)
    order = np.argsort(-merits, kind="stable")[: np.count_nonzero(~np.isnan(merits))]
    options = (problem.snap([value]) for value in at[order].tolist())
    return next((point for point in options if view.allows(point) and point[0] not in measured), None)


def only_keeps_up(model: Model, safe: SafeSet) -> bool:
    """Under drift: whether the search has long found nothing new, and the best setting known is certified."""
    x, objective = model.view.evidence.x[:, 0], model.objective
    if len(x) <= HORIZON or np.abs(x[-HORIZON:, None] - x[:-HORIZON]).min(axis=1).max() > safe.widths[0] / 30:
        return False
    known, certified = objective.mean(objective.x), objective.mean(safe.anchors)
    return bool(known.max() - certified.max() <= objective.noise)


def phase(view: View, point: Point | None, *, arrived: bool) -> Phase:
    """Expanding until the first measurement inside, or the budget's last."""
    last = view.remaining == 1 and len(view.evidence.x) > 0
    if point is None or arrived or last or isinstance(view.phase, Maximizing):
        return Maximizing()
    low, high = min(view.intervals, key=lambda piece: min(abs(end - point[0]) for end in piece))
    return ExpandingRight() if point[0] > (low + high) / 2 else ExpandingLeft()
