"""A model as the starting point of a forecast. A regression on its samples, the surrogate, stands in for it.

    rig(x) = offset + gain · surrogate(x + shift + stretch · x) + a small smooth rest

The offset, gain, shift and stretch are learnt from the readings, to first order. Where the samples are sparse, the
surrogate's own doubt adds to the forecast's.
"""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np
from attrs import Factory, evolve, frozen

from deltasafe.core.learning.constants import COVERAGE, SHIFT
from deltasafe.core.problem import distance
from deltasafe.core.problem.assumptions import UNKNOWN, Assumptions
from deltasafe.core.problem.definition import Problem, Signal
from deltasafe.core.problem.geometry import Array
from deltasafe.strategies import priors, regression
from deltasafe.strategies.constants import FENCE, MODEL_ERROR, PRIOR_SPREAD
from deltasafe.strategies.priors import Compression, coordinates

_FITTED, _ROUGHLY_FITTED = 300, 100  # samples in the regression, and in the quick one that finds where it starts
_ROUGHNESS = 0.01  # of the amplitude: the first guess at the samples' noise, or at detail too fine for them
_GAIN = 3  # the most that a model's changes are taken to be too large or too small by
_REMEMBERED = 4  # arrays of settings whose values are kept, since a forecast asks for the same ones several times


@frozen(eq=False)
class Surrogate:
    """It takes settings as `coordinates`. That of the objective is of its score, so that more is better."""

    posterior: regression.Posterior
    scale: float
    """The standard deviation of the samples."""
    _seen: dict[bytes, tuple[Array, Array, Array]] = Factory(dict)

    @classmethod
    def of(cls, problem: Problem, column: int, x: Array, values: Array, start: Array | None = None) -> Surrogate:
        """With the hyperparameters of an earlier fit to `start` from, it takes only one step from there."""
        y, at = _tamed(problem, column, x, values), coordinates(problem, x)
        expected = priors.prior(problem, Assumptions((UNKNOWN,) * x.shape[1], UNKNOWN), x, y)
        expected = evolve(expected, noise=expected.amplitude * _ROUGHNESS, spreads=(*expected.spreads[:3], 1.0))
        best = np.argsort(-y, kind="stable")[:1]
        for count in [_FITTED] if start is not None else [_ROUGHLY_FITTED, _FITTED, _FITTED, _FITTED]:
            rows = distance.spread_out(problem, x, best, count) if len(x) > count else np.arange(len(x))
            posterior = regression.fit(expected, at[rows], y[rows], start=start)
            start = posterior.hyper
        return cls(posterior, math.hypot(*(y - y.mean()).tolist()) / math.sqrt(len(y)))

    def mean(self, at: Array) -> Array:
        return self._look(at)[0]

    def gradient(self, at: Array) -> Array:
        """Settings by knobs."""
        return self._look(at)[1]

    def variance(self, at: Array) -> Array:
        return np.asarray(self.posterior.amplitude**2 * np.maximum(2 - np.square(self._look(at)[2]).sum(axis=1), 0))

    def covariance(self, first: Array, second: Array) -> Array:
        before = 1 + regression.correlation(first, second, self.posterior.lengths)[0]  # the 1 is for the level
        if first is second:
            before += regression.JITTER * np.eye(len(first))
        return np.asarray(self.posterior.amplitude**2 * (before - self._look(first)[2] @ self._look(second)[2].T))

    def _look(self, at: Array) -> tuple[Array, Array, Array]:
        """The means, the gradients, and the whitened covariances with the samples."""
        fit, key = self.posterior, at.tobytes()
        if (found := self._seen.pop(key, None)) is None:
            near, slope = regression.correlation(at, fit.x, fit.lengths)
            pulls = fit.amplitude * slope * fit.weights
            gradients = (pulls @ fit.x - pulls.sum(axis=1, keepdims=True) * at) / fit.lengths**2
            found = fit.prior.mean(at) + fit.amplitude * (near + 1) @ fit.weights, gradients, (near + 1) @ fit.whitener
        self._seen[key] = found
        for old in list(self._seen)[:-_REMEMBERED]:
            self._seen.pop(old, None)
        return found


def of(problem: Problem, column: int) -> Surrogate | None:
    """None if there is no model, or it lacks the signal."""
    if problem.model is None or problem.signals[column].name not in problem.model.series:
        return None
    # The fit is kept for as long as the samples, bounds and limits stay the same.
    knobs = tuple(evolve(knob, narrowed=None) for knob in problem.knobs)
    signals = tuple(evolve(signal, assumptions=Assumptions((), 0.0)) for signal in problem.signals)
    return _all_of(evolve(problem, knobs=knobs, signals=signals))[column]


@lru_cache(maxsize=4)
def _all_of(problem: Problem) -> dict[int, Surrogate]:
    series = problem.model.series if problem.model else {}
    columns = {column: series[signal.name] for column, signal in enumerate(problem.signals) if signal.name in series}
    return {column: Surrogate.of(problem, column, *samples) for column, samples in columns.items()}


def values_at(problem: Problem, column: int, x: Array) -> Array | None:
    """The model between its samples, in the user's unit and sign. None if there is none, or it lacks the signal."""
    if problem.model is None or (fitted := of(problem, column)) is None:
        return None
    samples, values = problem.model.series[problem.signals[column].name]
    sign, means = problem.sign if column == 0 else 1, fitted.mean(coordinates(problem, x))
    # The fit is of samples whose extremes were drawn in. The samples themselves show by how much.
    tamed = _tamed(problem, column, samples, values)
    order = np.argsort(tamed)
    return np.asarray(sign * (means + np.interp(means, tamed[order], (sign * values - tamed)[order])))


def leaning(plain: regression.Prior, problem: Problem, column: int, x: Array, y: Array) -> regression.Prior:
    """The prior of a signal that has these readings. It stays plain if there is no model, or that is plainly wrong."""
    if (surrogate := of(problem, column)) is None:
        return plain
    stated, modelled = problem.signals[column].assumptions, surrogate.mean(coordinates(problem, x))
    noise = plain.noise if stated.has_noise_bound or not surrogate.scale else MODEL_ERROR**2 * surrogate.scale
    if len(y) and _is_plainly_wrong(modelled - modelled.mean(), y - y.mean(), noise):
        return plain
    level, offset = (float(modelled.mean()), float((y - modelled).mean())) if len(y) else (0.0, 0.0)
    amplitude = max(MODEL_ERROR * surrogate.scale, noise) if surrogate.scale else plain.amplitude

    def trend(at: Array) -> Array:
        gradient = surrogate.gradient(at)
        gain, shifts, stretches = (
            MODEL_ERROR * (surrogate.mean(at) - level),
            SHIFT * gradient,
            MODEL_ERROR * gradient * at,
        )
        return np.asarray(np.column_stack([np.full(len(at), amplitude), gain, shifts, stretches]) / amplitude)

    return evolve(
        plain,
        amplitude=amplitude,
        noise=max(noise, regression.LEAST_NOISE * amplitude),
        spreads=(*plain.spreads[:2], 2 * PRIOR_SPREAD, plain.spreads[3] if stated.has_noise_bound else 1.0),
        mean=lambda at: offset + surrogate.mean(at),
        trend=trend,
        doubt=surrogate,
    )


def _is_plainly_wrong(modelled: Array, read: Array, noise: float) -> bool:
    """Whether the model, at any likely gain, explains hardly more than a constant does. Both are about their means."""
    gain = np.clip(modelled @ read / max(float(modelled @ modelled), regression.TINY), 1 / _GAIN, _GAIN)
    unexplained = np.square(read - gain * modelled).mean()
    return bool(unexplained > np.square(read).mean() * (1 - MODEL_ERROR) + (COVERAGE * noise) ** 2)


def _tamed(problem: Problem, column: int, x: Array, values: Array) -> Array:
    """The samples as they are fitted. Those far past a limit, or far worse than the start, are drawn in."""
    signal: Signal = problem.signals[column]
    y = values * (problem.sign if column == 0 else 1)
    if signal.at_least is None and signal.at_most is None:
        return Compression.of(y, _climb(problem, x, y) / FENCE).apply(y)
    widest = float(signal.margins(values).max())
    for guard in (guard for guard in problem.guards if guard.column == column and widest > 0):
        way = guard.sign * (problem.sign if column == 0 else 1)
        y = way * Compression(guard.sign * guard.level, widest / 2).apply(way * y)
    return y


def _climb(problem: Problem, x: Array, scores: Array) -> float:
    """Twice the rise from the start to the best score. Samples crowd around the best, so their median is no scale."""
    return 2 * float(scores.max() - scores[distance.length(problem, problem.safe_points[0], x).argmin()])
