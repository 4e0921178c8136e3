"""A Gaussian-process estimate of one signal over several knobs. It guides the search and proves nothing."""

from __future__ import annotations

import math

import numpy as np
from attrs import evolve, frozen

from deltasafe.core.exact import ROUNDING
from deltasafe.core.problem import Array, Problem, Signal

# The prior, in the unit cube and in units of `scale`. Medians and log-spreads were tuned on random surfaces.
LENGTH = 0.34  # for a lone knob
CROWDING, STEEPNESS = 0.17, 0.7  # the powers by which more knobs lengthen it, and a steeper knob shortens it
AMPLITUDE = 0.17  # stated slopes are worst cases, so a signal varies by far less than they allow
SHARED_SPREAD, KNOB_SPREAD, AMPLITUDE_SPREAD, NOISE_SPREAD = 0.33, 0.3, 0.4, 0.3
DOME, DOME_SPREAD = 1.0, 0.7  # people put bounds around the good settings, so expect a fall towards the edges
LEVEL_SPREAD = 2.0  # in amplitudes: the signal's overall level is all but unknown

JITTER = 1e-7  # of the variance, so that exact readings at one setting still factorize
LEAST_NOISE = 1e-6
LEAST_SLOPE = 1e-3  # a knob this much flatter than average is as good as ignored
DAMPING = 0.8  # a full step of the fit tends to overshoot
TRUST = 0.5  # the most that a log-parameter moves in one step of the fit
LEEWAY = 6.0  # the furthest that it strays from its prior median
COLD_STEPS = 4  # a fit that starts from the last one takes a single step


def _falloff(squared: Array) -> Array:
    """Its square is the rational quadratic correlation with α = 2, at these squared distances in lengths."""
    return 4 / (4 + squared)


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
        a, b = first / self.lengths, second / self.lengths
        # One product gives every |a|² − 2·a·b + |b|².
        left = np.column_stack([a, (a * a).sum(axis=1), np.ones(len(a))])
        right = np.column_stack([-2 * b, np.ones(len(b)), (b * b).sum(axis=1)])
        return _falloff(left @ right.T) ** 2 + self.trend(first, second)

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
        median = np.log([*(LENGTH * len(slopes) ** CROWDING / slopes**STEEPNESS), AMPLITUDE, noise])
        centre = float(values.mean()) if len(values) else 0.0
        shape = median if start is None else start
        for _ in range(COLD_STEPS if start is None else 1):
            used = np.clip(shape, median - LEEWAY, median + LEEWAY)
            kernel, (amplitude, noise) = Kernel(np.exp(used[:-2]), slopes), np.exp(used[-2:]).tolist()
            dome = DOME * kernel.dome(u)
            lift = float(dome.mean()) if len(u) else 0.0
            residuals = (values - centre) / (scale * amplitude) - (dome - lift)
            whitener, weights, gradient, curvature = _likelihood(kernel, u, residuals, (noise / amplitude) ** 2)
            shape = used + _ascent(gradient, curvature, used - median)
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
    """The whitener and weights of a fit, and the gradient and curvature of its log-likelihood in the shape."""
    axes = np.ascontiguousarray((u / kernel.lengths).T)
    squares = axes[:, :, None] - axes[:, None, :]
    squares *= squares
    falloff = _falloff(squares.sum(axis=0))
    covariance = falloff**2 + kernel.trend(u, u)
    whitener = np.linalg.inv(np.linalg.cholesky(covariance + (noise + JITTER) * np.eye(len(u)))).T
    inverse, weights = whitener @ whitener.T, whitener @ (residuals @ whitener)

    # The derivatives of the covariance in each log-length, in the log-amplitude and in the log-noise.
    squares *= falloff * falloff * falloff
    changes = [*squares, 2 * covariance, 2 * noise * np.eye(len(u))]
    pulls = np.array([change @ weights for change in changes])
    gradient = (pulls @ weights - [np.vdot(change, inverse) for change in changes]) / 2
    return whitener, weights, gradient, pulls @ inverse @ pulls.T / 2  # the average information


def _ascent(gradient: Array, curvature: Array, from_median: Array) -> Array:
    """One damped Newton step towards the most probable shape."""
    knobs = len(gradient) - 2
    prior = np.diag([KNOB_SPREAD**2] * knobs + [AMPLITUDE_SPREAD**2, NOISE_SPREAD**2])
    prior[:knobs, :knobs] += SHARED_SPREAD**2
    precision = np.linalg.inv(prior)
    step = np.linalg.solve(curvature + precision, gradient - precision @ from_median)
    return np.asarray(np.clip(DAMPING * step, -TRUST, TRUST), float)
