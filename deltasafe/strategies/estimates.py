"""What the regression makes of the readings: a signal's value at a setting, and the setting to use."""

from __future__ import annotations

import math

import numpy as np
from attrs import evolve

from deltasafe.core.learning import glitches
from deltasafe.core.learning.constants import SURVEY
from deltasafe.core.problem.geometry import Array, Point
from deltasafe.core.proof.evidence import Evidence
from deltasafe.strategies import failures, regression
from deltasafe.strategies.candidates import FINEST, ROUNDS, Candidates
from deltasafe.strategies.constants import RISK_AVERSION
from deltasafe.strategies.forecast import Fit, subset
from deltasafe.strategies.priors import coordinates, prior
from deltasafe.strategies.safe_set import SafeSet


def estimate(evidence: Evidence, column: int, point: Point) -> float:
    """The estimated true value of a signal at a setting, in the user's sign. NaN if the signal has no reading."""
    return float(at_each(evidence, column, np.array([point]))[0])


def at_each(evidence: Evidence, column: int, points: Array) -> Array:
    """`estimate` for many settings, with one fit."""
    fit = Fit.of(evidence, subset(evidence), column)
    return fit.forecasts(points)[:, 0] if len(fit.sites.x) else np.full(len(points), math.nan)


def seems_to_drift(evidence: Evidence, column: int) -> bool:
    """Whether a signal that is learnt changes with time, though no drift is stated. Time is fitted like a knob."""
    problem, signal, rows = evidence.problem, evidence.problem.signals[column], subset(evidence)
    rows = rows[np.isfinite(evidence.values[rows, column] + evidence.taken[rows, 1])]
    moments = evidence.taken[rows, 1]
    if not signal.learns or signal.assumptions.drift or len(rows) < SURVEY**2 or not np.ptp(moments):
        return False
    x, y = coordinates(problem, evidence.x[rows]), evidence.values[rows, column]
    steady = prior(problem, signal.assumptions, evidence.x[rows], y)
    timed = evolve(steady, lengths=np.append(steady.lengths, 10.0), mean=lambda at: steady.mean(at[:, :-1]))
    posterior = regression.fit(timed, np.column_stack([x, (moments - moments.min()) / np.ptp(moments)]), y)
    (change,), (deviation,) = posterior.gain(np.append(x[-1], 1)[None], np.append(x[-1], 0))
    return glitches.is_surprise(change, math.hypot(deviation, posterior.noise))


def ranked(safe: SafeSet, x: Array, over: Array | None = None) -> Array:
    """The best first, by a lower confidence bound on the score, or on its gain over a setting."""
    objective = safe.forecaster.objective
    mean, deviation = objective.predict(x) if over is None else objective.gain(x, over)
    if over is not None:
        deviation = deviation * objective.misfit(over)
    # The more knobs there are, the more directions in which a search can find the fit to flatter.
    allowed = objective.posterior.noise / (1 if over is None else x.shape[1])
    bound = mean - RISK_AVERSION * np.maximum(deviation - allowed, 0)
    return x[np.lexsort((-bound, failures.chance(safe.view, x) < 1 - FINEST**2))]


def recommend(candidates: Candidates) -> tuple[Point, float] | None:
    """A random search around the best measured setting. Beside settings that fail, only that is known to work."""
    safe, objective = candidates.safe, candidates.safe.forecaster.objective
    options = ranked(safe, safe.anchors)
    incumbent = options[0]
    for largest in [] if safe.view.given_up else np.geomspace(0.5, 2 * FINEST, 4 * ROUNDS):
        trials = candidates.around(options[0], largest)
        trials = safe.reach(safe.nearest(trials), trials)
        options = ranked(safe, np.vstack([options[: len(trials)], incumbent, trials]), over=incumbent)
    if (point := next(safe.allowed(options), None)) is None:
        return None
    # The search has picked the place where the fit is most flattering, so only a gain that is sure is reported.
    (gain,), (deviation,) = objective.gain(np.array([point]), incumbent)
    sure = min(gain, max(gain - deviation, 0))
    return point, float(objective.compression.undo(objective.mean(incumbent[None]) + sure)[0])
