"""What the regression makes of the readings: a signal's value at a setting, and the setting to use."""

from __future__ import annotations

import math

import numpy as np
from attrs import evolve
from numpy.typing import NDArray

from deltasafe.core import learning
from deltasafe.core.problem.geometry import Array, Point
from deltasafe.core.proof.evidence import Evidence
from deltasafe.strategies import regression
from deltasafe.strategies.model import Model, fit, prior, sign_of, subset
from deltasafe.strategies.safe_set import SafeSet

RISK_AVERSION = 2.0  # deviations beyond the noise that count against an estimate; a smooth fit overshoots a sharp peak
CONFIDENCE = 3.0  # standard deviations, in the confidence bounds that a search keeps to if it learns a guard's bounds
TOLERATED_LOSS = 0.5  # with several knobs, the share of the scores' range that such a search may risk in one step


def estimate(evidence: Evidence, column: int, point: Point) -> float:
    """The estimated true value of a signal at a setting, in the user's sign. NaN if the signal has no reading."""
    return float(at_each(evidence, column, np.array([point]))[0])


def at_each(evidence: Evidence, column: int, points: Array) -> Array:
    """`estimate` for many settings, with one fit."""
    posterior = fit(evidence, subset(evidence), column)
    if not len(posterior.x):
        return np.full(len(points), math.nan)
    return sign_of(evidence.problem, column) * posterior.mean(points)


def seems_to_drift(evidence: Evidence, column: int) -> bool:
    """Whether a signal that is learnt changes with time, though no drift is stated. Time is fitted like a knob."""
    signal, rows = evidence.problem.signals[column], subset(evidence)
    rows = rows[np.isfinite(evidence.values[rows, column] + evidence.taken[rows, 1])]
    moments = evidence.taken[rows, 1]
    if not signal.learns or signal.assumptions.drift or len(rows) < 3 * learning.SURVEY or not np.ptp(moments):
        return False
    x, y = evidence.x[rows], evidence.values[rows, column]
    steady = prior(evidence.problem, signal.assumptions, x, y)
    timed = evolve(steady, lengths=np.append(steady.lengths, 10.0), mean=lambda at: steady.mean(at[:, :-1]))
    posterior = regression.fit(timed, np.column_stack([x, (moments - moments.min()) / np.ptp(moments)]), y)
    (change,), (deviation,) = posterior.gain(np.append(x[-1], 1)[None], np.append(x[-1], 0))
    return bool(abs(change) > 2 * CONFIDENCE * max(deviation, posterior.noise))


def ranked(model: Model, x: Array, over: Array | None = None) -> Array:
    """The best first, by a lower confidence bound on the score, or on its gain over a setting."""
    objective = model.objective
    mean, deviation = objective.predict(x) if over is None else objective.gain(x, over)
    # The more knobs there are, the more directions in which a search can find the fit to flatter.
    allowed = objective.noise if over is None else objective.noise / x.shape[1]
    bound = mean - RISK_AVERSION * np.maximum(deviation - allowed, 0)
    return x[np.lexsort((-bound, model.answers(x) < 0.99))]


def is_prudent(model: Model, x: Array) -> NDArray[np.bool_]:
    """Learnt bounds may be wrong, so the regression has to agree that a reading will stay within those limits.

    A limit that reads flat gives no warning, but a collapse of the objective often goes with it. With several knobs,
    settings where that may happen are left out too. A lone knob has no way around them.
    """
    prudent, guards, objective = np.ones(len(x), bool), model.view.problem.guards, model.objective
    if not any(guard.signal.learns for guard in guards):
        return prudent
    for guard, mean, deviation in zip(guards, *model.margins(x), strict=True):
        if guard.signal.learns:
            posterior = model.fits[guard.column]
            # Noise often grows towards a limit, so the bound widens if the latest readings scatter more than expected.
            latest = np.divide(*posterior.residuals())[-2 * learning.SURVEY :]
            widening = max(math.hypot(*latest) / math.sqrt(len(latest) or 1), 1)
            prudent &= mean >= CONFIDENCE * widening * np.hypot(deviation, posterior.noise)
    if model.stays_near and len(objective.x):
        scores = objective.mean(objective.x)
        gain, deviation = objective.gain(x, objective.x[scores.argmax()])
        prudent &= gain - CONFIDENCE * (deviation - objective.noise) >= -TOLERATED_LOSS * np.ptp(scores)
    return prudent


def uphill(model: Model, safe: SafeSet, centre: Array, sizes: Array, rng: np.random.Generator) -> Array:
    """A setting for each size, in a random direction that leads up the estimated gradient along every knob."""
    means = model.objective.mean(np.vstack([centre, centre + np.diag(1e-3 * safe.widths)]))
    gradient = (means[1:] - means[0]) / model.objective.amplitude
    weights = rng.random((len(sizes), len(centre))) ** rng.choice([0.3, 1, 4], (len(sizes), 1))
    return safe.along(centre, gradient * weights, sizes)


def recommend(model: Model, rng: np.random.Generator) -> tuple[Point, float] | None:
    """A random search around the best measured setting. Beside settings that fail, only that is known to work."""
    safe = SafeSet.of(model.view, model.rows)
    if not len(safe.anchors):
        return None
    options = ranked(model, safe.anchors)
    incumbent, sizes = options[0], np.geomspace(0.001, 0.5, 32)
    for _ in range(0 if model.view.given_up else 8):
        trials = np.vstack([safe.scatter(options[0], sizes, rng), uphill(model, safe, options[0], sizes, rng)])
        trials = safe.reach(safe.nearest(trials), trials)
        options = ranked(model, np.vstack([options[:48], trials[is_prudent(model, trials)]]), over=incumbent)
    if (point := next(safe.allowed(options), None)) is None:
        return None
    # The search has picked the place where the fit is most flattering, so only a gain that is sure is reported.
    (gain,), (deviation,) = model.objective.gain(np.array([point]), incumbent)
    sure = min(gain, max(gain - deviation, 0))
    return point, float(model.objective.mean(incumbent[None])[0] + sure)
