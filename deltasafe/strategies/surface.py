"""A Gaussian-process estimate of one signal over several knobs. It guides the search and proves nothing."""

from __future__ import annotations

import math

import numpy as np
from attrs import evolve, frozen

from deltasafe.core.exact import ROUNDING
from deltasafe.core.problem import Array, Problem, Signal

# The prior, in the unit cube and in units of `scale`. Medians and log-spreads were tuned on random surfaces.
LENGTH = 0.5  # for a knob of average slope; a steeper knob gets a shorter one
AMPLITUDE = 0.15  # stated slopes are worst cases, so a signal varies by far less than they allow
SHARED_SPREAD, KNOB_SPREAD, AMPLITUDE_SPREAD, NOISE_SPREAD = 0.45, 0.35, 0.5, 0.3
DOME, DOME_SPREAD = 1.0, 0.7  # people put bounds around the good settings, so expect a fall towards the edges
LEVEL_SPREAD = 2.0  # in amplitudes: the signal's overall level is all but unknown

JITTER = 1e-7  # of the variance, so that exact readings at one setting still factorize
LEAST_NOISE = 1e-6
LEAST_SLOPE = 1e-3  # a knob this much flatter than average is as good as ignored
DAMPING = 0.8  # a full step of the fit tends to overshoot
TRUST = 0.5  # the most that a log-parameter moves in one step of the fit
LEEWAY = 6.0  # the furthest that it strays from its prior median
COLD_STEPS = 4  # a fit that starts from the last one takes a single step


def matern(r: Array) -> Array:
    """The Matérn-5/2 correlation, with r = √5 · distance / length."""
    return (1 + r * (1 + r / 3)) * np.exp(-r)


@frozen(eq=False)
class Kernel:
    """The covariance between points of the unit cube, in units of the amplitude squared."""

    lengths: Array
    slopes: Array
    """Each knob's slope, relative to the others."""

    def dome(self, u: Array) -> Array:
        """1 in the middle and 0 on average, falling fastest along the steepest knobs."""
        return 1 - 12 * (u - 0.5) ** 2 @ self.slopes**2 / len(self.slopes)

    def trend(self, first: Array, second: Array) -> Array:
        return LEVEL_SPREAD**2 + np.outer(DOME_SPREAD**2 * self.dome(first), self.dome(second))

    def between(self, first: Array, second: Array) -> Array:
        a, b = first * (math.sqrt(5) / self.lengths), second * (math.sqrt(5) / self.lengths)
        squared = a @ (-2 * b.T)
        squared += (a * a).sum(axis=1)[:, None]
        squared += (b * b).sum(axis=1)
        return matern(np.sqrt(np.abs(squared))) + self.trend(first, second)

    def variance(self, u: Array) -> Array:
        return 1 + LEVEL_SPREAD**2 + (DOME_SPREAD * self.dome(u)) ** 2


@frozen(eq=False)
class Surface:
    """Takes settings and returns values in the user's units. With no readings it is the prior."""

    low: Array
    width: Array
    kernel: Kernel
    level: float
    amplitude: float
    noise: float
    """The standard deviation of a reading."""
    u: Array
    whitener: Array
    """Its product with its own transpose is the inverse covariance of the readings."""
    weights: Array
    shape: Array
    """Where the next fit should start: the logarithms of the lengths, the amplitude and the noise."""

    @classmethod
    def fit(cls, problem: Problem, signal: Signal, x: Array, values: Array, start: Array | None = None) -> Surface:
        """Regress `values`, which are the signal's up to a sign and a shift. NaN marks a missing one."""
        low, width = np.array([(knob.low, knob.width) for knob in problem.knobs]).T
        known = ~np.isnan(values)
        u, values = (x[known] - low) / width, values[known]
        rises = np.multiply(signal.slopes, width)
        typical = math.hypot(*rises) / math.sqrt(len(rises))
        scale = max(typical, signal.noise_bound, ROUNDING * np.abs(values).max(initial=1e-100))
        slopes = np.maximum(rises / scale, LEAST_SLOPE)

        # Uniform noise within ±δ has a deviation of δ/√3.
        noise = max(signal.noise_bound / scale / math.sqrt(3), LEAST_NOISE)
        median = np.log([*(LENGTH / np.sqrt(slopes)), AMPLITUDE, noise])
        centre = float(values.mean()) if len(values) else 0.0
        shape = median if start is None else start
        for _ in range(COLD_STEPS if start is None else 1):
            used = np.clip(shape, median - LEEWAY, median + LEEWAY)
            kernel, (amplitude, noise) = Kernel(np.exp(used[:-2]), slopes), np.exp(used[-2:]).tolist()
            dome = DOME * kernel.dome(u)
            lift = float(dome.mean()) if len(u) else 0.0
            residuals = (values - centre) / (scale * amplitude) - (dome - lift)
            whitener, weights, gradient, information = _likelihood(kernel, u, residuals, (noise / amplitude) ** 2)
            shape = used + _ascent(gradient, information, used - median)
        amplitude *= scale
        return cls(low, width, kernel, centre - amplitude * lift, amplitude, scale * noise, u, whitener, weights, shape)

    def shifted(self, offset: float) -> Surface:
        return evolve(self, level=self.level + offset)

    def mean(self, x: Array) -> Array:
        u = (x - self.low) / self.width
        return self.level + self._height(u, self.kernel.between(u, self.u))

    def predict(self, x: Array) -> tuple[Array, Array]:
        """The mean and standard deviation of the true signal."""
        u = (x - self.low) / self.width
        cross = self.kernel.between(u, self.u)
        return self.level + self._height(u, cross), self._deviation(self.kernel.variance(u), cross)

    def gain(self, x: Array, over: Array) -> tuple[Array, Array]:
        """The same for f(x) − f(over), in amplitudes. Near `over` it is far better known than either term."""
        u = (np.vstack([over, x]) - self.low) / self.width
        cross, variance = self.kernel.between(u, self.u), self.kernel.variance(u)
        height = self._height(u, cross) / self.amplitude
        apart = variance[1:] + variance[0] - 2 * self.kernel.between(u[:1], u[1:])[0]
        return height[1:] - height[0], self._deviation(apart, cross[1:] - cross[0]) / self.amplitude

    def _height(self, u: Array, cross: Array) -> Array:
        return self.amplitude * (DOME * self.kernel.dome(u) + cross @ self.weights)

    def _deviation(self, prior: Array, cross: Array) -> Array:
        white = cross @ self.whitener
        variance: Array = np.maximum(prior - np.einsum("ij,ij->i", white, white), JITTER**2)
        return self.amplitude * np.sqrt(variance)


def _likelihood(kernel: Kernel, u: Array, residuals: Array, noise: float) -> tuple[Array, Array, Array, Array]:
    """The whitener and weights of a fit, and its log-likelihood's gradient and Fisher information in the shape."""
    count, knobs = u.shape
    axes = np.ascontiguousarray((u * (math.sqrt(5) / kernel.lengths)).T)
    changes = np.empty((knobs + 2, count, count))  # the covariance's derivative in each log-parameter
    changes[:knobs] = (axes[:, :, None] - axes[:, None, :]) ** 2
    r = np.sqrt(changes[:knobs].sum(axis=0))
    covariance, identity = matern(r) + kernel.trend(u, u), np.eye(count)
    changes[:knobs] *= (1 + r) * np.exp(-r) / 3
    changes[knobs], changes[knobs + 1] = 2 * covariance, 2 * noise * identity

    whitener = np.linalg.inv(np.linalg.cholesky(covariance + (noise + JITTER) * identity)).T
    inverse = whitener @ whitener.T
    weights = whitener @ (residuals @ whitener)
    products = inverse @ changes
    gradient = (changes @ weights @ weights - np.einsum("kii->k", products)) / 2
    flat = (knobs + 2, count * count)
    information = products.reshape(flat) @ products.transpose(0, 2, 1).reshape(flat).T / 2
    return whitener, weights, gradient, information


def _ascent(gradient: Array, information: Array, from_median: Array) -> Array:
    """One damped Fisher-scoring step towards the most probable shape."""
    knobs = len(gradient) - 2
    prior = np.diag([KNOB_SPREAD**2] * knobs + [AMPLITUDE_SPREAD**2, NOISE_SPREAD**2])
    prior[:knobs, :knobs] += SHARED_SPREAD**2
    precision = np.linalg.inv(prior)
    step = np.linalg.solve(information + precision, gradient - precision @ from_median)
    return np.asarray(np.clip(DAMPING * step, -TRUST, TRUST), float)
