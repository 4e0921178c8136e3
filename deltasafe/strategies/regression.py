"""Gaussian-process regression of one signal over any number of knobs, and over time. It guides, and proves nothing.

    reading = mean(x) + trend(x) + f(x) + drift(x, t) + noise

f is a Matérn-5/2 process with a length scale for each knob. The drift is one in time, part common to all settings and
part shaped like f, so old readings lose their level sooner than their shape. Predictions are for the present.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol

import numpy as np
from attrs import evolve, frozen

from deltasafe.core.problem.assumptions import HOUR, Drift
from deltasafe.core.problem.geometry import Array

OTHER_HYPERPARAMETERS = 3  # beside the lengths: the amplitude, the noise and the drift
JITTER = 1e-8  # of the variance, so that exact readings at one setting still factorize
TINY, LEAST_NOISE = 1e-250, 1e-5  # the least amplitude, and the least noise as a share of the amplitude
LOCAL_DRIFT = 0.8  # the share of the drift's variance that differs between settings
DAMPING, LONGEST = 0.8, 0.7  # a step of the fit tends to overshoot; the most that it moves a logarithm
FURTHEST = 8.0  # the furthest that a logarithm strays from its prior median


class Doubt(Protocol):
    """The error of a mean that was itself fitted."""

    def variance(self, at: Array) -> Array: ...
    def covariance(self, first: Array, second: Array) -> Array: ...


@frozen(eq=False)
class Prior:
    """All in the user's units. The hyperparameters are log-normal, and these are their medians."""

    lengths: Array
    amplitude: float
    noise: float
    """The standard deviation of a reading."""
    spreads: tuple[float, float, float, float]
    """Of the logarithms, all above 0: the lengths together, each length apart, the amplitude and the noise."""
    mean: Callable[[Array], Array | float]
    trend: Callable[[Array], Array] = lambda x: x[:, :0]
    """Settings by basis functions, in amplitudes. Each has a standard normal weight."""
    drift: tuple[float, float] | None = None
    """The stated bounds: the most change per unit of age, and the most in all, which may be infinite."""
    doubt: Doubt | None = None


@frozen(eq=False)
class Posterior:
    """Settings are rows, and values are in the user's units. With no readings it is the prior."""

    prior: Prior
    x: Array
    hyper: Array
    """Where the next fit should start: the logarithms of the lengths, amplitude, noise and drift over their medians."""
    lengths: Array
    amplitude: float
    noise: float
    drifts: tuple[float, Array]
    """The variance of the drift, and its covariance between each reading's time and the present."""
    trend: Array
    whitener: Array
    """Its product with its own transpose is the inverse covariance of the readings."""
    weights: Array

    def mean(self, at: Array) -> Array:
        return self._condition(at)[0]

    def predict(self, at: Array) -> tuple[Array, Array]:
        """The mean and the standard deviation of the true signal."""
        mean, trend, white = self._condition(at)
        doubt = self.prior.doubt.variance(at) / self.amplitude**2 if self.prior.doubt else 0.0
        return mean, self._deviation(1 + self.drifts[0] + doubt, trend, white)

    def gain(self, at: Array, over: Array) -> tuple[Array, Array]:
        """The same for f(at) − f(over). Near `over` it is far better known than either term."""
        both = np.vstack([over, at])
        mean, trend, white = (part[1:] - part[0] for part in self._condition(both))
        apart = 2 * (1 + self.drifts[0] - self._kernel(over[None], at, self.drifts[0])[0])
        if doubt := self.prior.doubt:
            variances, shared = doubt.variance(both), doubt.covariance(both, both[:1])[1:, 0]
            apart = apart + (variances[1:] + variances[0] - 2 * shared) / self.amplitude**2
        return mean, self._deviation(apart, trend, white)

    def residuals(self) -> tuple[Array, Array]:
        """How far each reading lies from what all the others predict, and the standard deviation of that."""
        precision = _squares(self.whitener)
        return self.amplitude * self.weights / precision, self.amplitude / np.sqrt(precision)

    def _condition(self, at: Array) -> tuple[Array, Array, Array]:
        """The means, the trend's basis, and the whitened covariances with the readings."""
        trend = self.prior.trend(at)
        cross = self._kernel(at, self.x, self.drifts[1]) + trend @ self.trend.T
        if self.prior.doubt:
            cross += self.prior.doubt.covariance(at, self.x) / self.amplitude**2
        return self.prior.mean(at) + self.amplitude * (cross @ self.weights), trend, cross @ self.whitener

    def _kernel(self, first: Array, second: Array, drift: Array | float) -> Array:
        near = correlation(first, second, self.lengths)[0]
        return near + drift * (1 + LOCAL_DRIFT * (near - 1)) if self.prior.drift else near

    def _deviation(self, variance: Array | float, trend: Array, white: Array) -> Array:
        left: Array = np.maximum(variance + _squares(trend) - _squares(white), JITTER**2)
        return self.amplitude * np.sqrt(left)


def drift_bounds(drift: Drift | None) -> tuple[float, float] | None:
    return (drift.per_hour / HOUR, drift.at_most or np.inf) if drift and drift.per_hour and drift.at_most != 0 else None


def fit(
    prior: Prior,
    x: Array,
    y: Array,
    *,
    ages: Array | None = None,
    counts: Array | float = 1,
    repeats: tuple[float, int] = (0.0, 0),
    start: Array | None = None,
) -> Posterior:
    """Find the most probable hyperparameters by Fisher scoring: one step on from `start`, or else until they settle.

    Each y is the mean of `counts` readings. `repeats` is the root of their sum of squares about those means, with its
    degrees of freedom. `ages` are needed if the prior has a drift, and may be infinite.
    """
    knobs = x.shape[1]
    covariance = np.diag(np.square([*[prior.spreads[1]] * knobs, *prior.spreads[2:], 1.0]))
    covariance[:knobs, :knobs] += prior.spreads[0] ** 2
    precision = np.linalg.inv(covariance)
    hyper = np.zeros(knobs + 3) if start is None else np.clip(start, -FURTHEST, FURTHEST)
    trust, last = np.full(knobs + 3, LONGEST), np.zeros(knobs + 3)
    for _ in range(40 if start is None else 1):
        posterior, derivatives = _likelihood(prior, x, y, ages, counts, hyper)
        gradient, information = derivatives()
        squares, freedom = (repeats[0] / posterior.noise) ** 2, repeats[1]
        gradient[-2] += squares - freedom
        information[-2, -2] += squares + freedom
        step = DAMPING * np.linalg.solve(information + precision, gradient - precision @ hyper)
        trust[step * last < 0] /= 2  # as in Rprop, so that it cannot swing for ever
        last = np.clip(hyper + np.clip(step, -trust, trust), -FURTHEST, FURTHEST) - hyper
        hyper = hyper + last
        if np.abs(last).max() < 0.03:
            break
    return evolve(posterior, hyper=hyper)


def _likelihood(
    prior: Prior, x: Array, y: Array, ages: Array | None, counts: Array | float, hyper: Array
) -> tuple[Posterior, Callable[[], tuple[Array, Array]]]:
    """The posterior, and a function for the gradient and average information of the log marginal likelihood."""
    factors = np.exp(hyper)
    lengths, amplitude, noise = prior.lengths * factors[:-3], prior.amplitude * factors[-3], prior.noise * factors[-2]
    axes = np.ascontiguousarray(((x - x[:1]) / lengths).T)
    squares = np.square(axes[:, :, None] - axes[:, None, :])
    near, slope = _matern(squares.sum(axis=0))
    drift, drifts = np.zeros_like(near), (0.0, np.zeros(len(x)))
    if prior.drift and ages is not None:
        # Stated bounds are worst cases, so the median is a third of each. A drift with no end soon dwarfs f.
        most = min(prior.drift[1], 6 * prior.amplitude)
        times = np.append(np.minimum(ages * (prior.drift[0] / most), 1e6), 0)
        both = (most * factors[-1] / 3 / amplitude) ** 2 * _matern(np.square(times[:, None] - times))[0]
        drift, drifts = both[:-1, :-1] * (1 + LOCAL_DRIFT * (near - 1)), (both[-1, -1], both[-1, :-1])
        slope *= 1 + LOCAL_DRIFT * both[:-1, :-1]
    trend, errors = prior.trend(x), np.eye(len(x)) * ((noise / amplitude) ** 2 / counts)
    steady = near + trend @ trend.T + JITTER * (1 + drifts[0] + errors.max(initial=0)) * np.eye(len(x))
    doubt = prior.doubt.covariance(x, x) / amplitude**2 if prior.doubt else 0.0
    whitener = np.asarray(np.linalg.inv(np.linalg.cholesky(steady + drift + errors + doubt)).T, float)
    weights = whitener @ ((y - prior.mean(x)) / amplitude @ whitener)

    def derivatives() -> tuple[Array, Array]:
        # From those of the covariance in each logarithm (Rasmussen and Williams, eq. 5.9).
        changes = np.concatenate([squares * slope, 2 * np.array([steady, errors, drift])])
        pulls, inverse = changes @ weights, whitener @ whitener.T
        gradient = (pulls @ weights - changes.reshape(len(changes), -1) @ inverse.ravel()) / 2
        return gradient, pulls @ inverse @ pulls.T / 2

    return Posterior(prior, x, hyper, lengths, amplitude, noise, drifts, trend, whitener, weights), derivatives


def correlation(first: Array, second: Array, lengths: Array) -> tuple[Array, Array]:
    """`_matern` between each of the first settings and each of the second."""
    origin = first[0] if len(first) else 0
    a, b = (first - origin) / lengths, (second - origin) / lengths
    return _matern(_squares(a)[:, None] + _squares(b) - 2 * a @ b.T)


def _squares(rows: Array) -> Array:
    return np.asarray(np.einsum("ij,ij->i", rows, rows))


def _matern(squares: Array) -> tuple[Array, Array]:
    """The correlation at squared distances in length scales, and −2 times its derivative in them."""
    r = np.sqrt(5 * np.minimum(np.abs(squares), 1e3))  # capped, because an exponential that underflows is slow
    decay = np.exp(-r)
    first = (1 + r) * decay
    return first + r * r * decay / 3, 5 / 3 * first
