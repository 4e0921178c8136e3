"""Matérn regression of one signal along one knob. It guesses where to measure, and never decides what is safe."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from attrs import frozen

from deltasafe.core.problem import Array, Signal

POOLS = 64  # more readings than this are averaged with their neighbours, which bounds the cost of a fit
LENGTHS = tuple(1.6**power for power in range(16))  # in units of amplitude / L, the shortest that the slope allows
USUAL_LENGTH = 5.0  # the centre of a prior that is one e-fold wide
VARIANCES = (1 / 3, 1 / 9, 1 / 40)  # of the noise, in units of δ²: uniform, bell-shaped, and a generous bound
VARIANCE_PRIOR = (0.0, 0.0, -2.0)  # a log-probability for each
RIPPLE_SHARE, RIPPLE_RATIO = 0.0015, 8.0  # a faint, shorter component, for sharp peaks and rough curves
OPTIMISM = 0.45  # far from the data, the guess lies this share of the way from the mean reading to the best
JITTER = 1e-8  # keeps the factorization sound without noise

# A standard normal variable as eight cases, which reach far into its tails.
NORMAL_NODES = np.array([-2.878, -1.881, -1.036, -0.319, 0.319, 1.036, 1.881, 2.878])
NORMAL_WEIGHTS = np.array([0.008, 0.062, 0.18, 0.25, 0.25, 0.18, 0.062, 0.008])


def matern(r: Array) -> Array:
    """The Matérn-5/2 correlation at distances r, in length scales."""
    r = math.sqrt(5) * r
    correlation: Array = (1 + r * (1 + r / 3)) * np.exp(-r)
    return correlation


def _kernel(first: Array, second: Array, length: float) -> Array:
    r = np.abs(first[:, None] - second) / length
    short = RIPPLE_RATIO * r
    # Capped, because an exponential that underflows is slow.
    ripple = (1 + short) * np.exp(-np.minimum(short, 100))
    kernel: Array = (1 - RIPPLE_SHARE) * matern(np.minimum(r, 50)) + RIPPLE_SHARE * ripple
    return kernel


class Shape(NamedTuple):
    """What is learnt from the data: places in LENGTHS and VARIANCES."""

    length: int = 3
    noise: int = 0


@frozen
class Pools:
    """Readings, with close neighbours averaged."""

    x: Array
    y: Array
    count: Array
    scatter: Array
    """The standard deviation within each pool."""

    @classmethod
    def of(cls, x: Array, y: Array) -> Pools:
        order = x.argsort(kind="stable")
        x, y = x[order], y[order]
        if len(x) <= POOLS:
            return cls(x, y, np.ones(len(x)), np.zeros(len(x)))
        # Pools are narrow where readings are dense, as the search cared about those places, and where they are high.
        top, spread = y.max(), float(y.max() - y.min()) or 1.0
        depth = (top - np.maximum(y[1:], y[:-1])) / spread
        way = np.concatenate([[0.0], np.cumsum(np.sqrt(x[1:] - x[:-1]) / (1 + 2 * depth))])
        bins = np.rint(way / (way[-1] or 1.0) * (POOLS - 1))
        pool = np.concatenate([[0], np.cumsum(bins[1:] > bins[:-1])])
        count = np.bincount(pool).astype(float)
        means = top + np.bincount(pool, y - top) / count
        scatter = spread * np.sqrt(np.bincount(pool, ((y - means[pool]) / spread) ** 2) / count)
        return cls(x[0] + np.bincount(pool, x - x[0]) / count, means, count, scatter)


@frozen(eq=False)
class Curve:
    """A posterior over a signal's true values, signed so that more is better."""

    pools: Pools
    shape: Shape
    height: float
    """How much the signal seems to vary over the safe ground."""
    best: float
    """The highest fitted value where there are readings."""
    noise: float
    """The noise's standard deviation."""
    base: float
    amplitude: float
    length: float
    whitener: Array
    """The inverse Cholesky factor of the pools' covariance."""
    residuals: Array
    """The pools' values, whitened."""

    def predict(self, at: Array) -> tuple[Array, Array]:
        """The mean and the standard deviation."""
        links = self._links(at)
        variance = np.maximum(1 - (links * links).sum(axis=0), JITTER**2)
        return self.base + self.amplitude * (self.residuals @ links), self.amplitude * np.sqrt(variance)

    def shifts(self, at: Array, repeats: int) -> tuple[Array, Array]:
        """The means, and the standard deviation of the change in each (rows) from measuring at each (columns)."""
        links = self._links(at)
        covariance = _kernel(at, at, self.length) - links.T @ links
        reading = np.maximum(covariance.diagonal(), 0) + (self.noise / self.amplitude) ** 2 / repeats + JITTER
        return self.base + self.amplitude * (self.residuals @ links), self.amplitude * covariance / np.sqrt(reading)

    def _links(self, at: Array) -> Array:
        return self.whitener @ _kernel(self.pools.x, at, self.length)


def fit(x: Array, y: Array, signal: Signal, width: float, *, floored: bool, start: Shape, learn: bool) -> Curve:
    """Fit readings y of a signal, whose floor is zero if it is `floored`. To `learn` is to improve on `start`."""
    slope, bound = signal.slopes[0], signal.noise_bound
    pools = Pools.of(x, y)
    top, mean = float(pools.y.max()), float(pools.y.sum()) / len(pools.y)
    # The first few readings understate the variation: the slope allows more, down to the floor.
    height = 2 * (top - float(pools.y.min())) + slope * width / (2 + len(x)) ** 2
    height = max(min(height, top) if floored else height, bound, slope * width * 1e-12)
    # Generous, because the curve beyond the readings varies more than the part that they show.
    amplitude = max(1.5 * math.hypot(*(pools.y - mean).tolist()) / math.sqrt(len(pools.y)), 0.4 * height, 2.4 * bound)
    base = mean + OPTIMISM * (top - mean)
    model = _Likelihood(pools, (pools.y - base) / amplitude, amplitude, slope, bound)
    shape = model.climb(start) if learn else start
    whitener = np.asarray(np.linalg.inv(model.factor(shape)[:-1, :-1]), np.float64)
    residuals = whitener @ model.values
    best = base + amplitude * float((model.values - model.variances(shape) * (residuals @ whitener)).max())
    noise, length = bound * math.sqrt(VARIANCES[shape.noise]), LENGTHS[shape.length] * amplitude / slope
    return Curve(pools, shape, height, best, noise, base, amplitude, length, whitener, residuals)


class _Likelihood:
    """How well each shape explains the pools, in units of the amplitude. Each is worked out once."""

    def __init__(self, pools: Pools, values: Array, amplitude: float, slope: float, bound: float) -> None:
        self.pools, self.values, self.shortest, self.bound = pools, values, amplitude / slope, bound / amplitude
        self.scatter = (pools.scatter / amplitude) ** 2
        # Scatter that noise cannot explain means that the pool spans a bend, so its mean is less sure.
        self.blur = np.maximum(self.scatter - self.bound**2 / 3, 0) / 10 + JITTER
        self.kernels: dict[int, Array] = {}
        self.factors: dict[Shape, Array] = {}

    def variances(self, shape: Shape) -> Array:
        return VARIANCES[shape.noise] * self.bound**2 / self.pools.count + self.blur

    def factor(self, shape: Shape) -> Array:
        """The Cholesky factor of the covariance bordered by the values. Its last row is the values, whitened."""
        if shape not in self.factors:
            x, size = self.pools.x, len(self.values)
            if shape.length not in self.kernels:
                self.kernels[shape.length] = _kernel(x, x, LENGTHS[shape.length] * self.shortest)
            matrix = np.empty((size + 1, size + 1))
            matrix[:-1, :-1] = self.kernels[shape.length] + np.diag(self.variances(shape))
            matrix[-1, :-1] = matrix[:-1, -1] = self.values
            matrix[-1, -1] = 1 + 2 * (self.values @ self.values) / JITTER  # enough to stay positive definite
            self.factors[shape] = np.asarray(np.linalg.cholesky(matrix), np.float64)
        return self.factors[shape]

    def score(self, shape: Shape) -> float:
        factor, variance, count = self.factor(shape), VARIANCES[shape.noise], self.pools.count
        score = -(factor[-1, :-1] @ factor[-1, :-1]) / 2 - np.log(factor.diagonal()[:-1]).sum()
        if self.bound**2 > 0:
            within = np.minimum(self.scatter, self.bound**2 / 2) @ count / self.bound**2
            score -= (within / variance + (count.sum() - len(count)) * math.log(variance)) / 2
        return float(score) - math.log(LENGTHS[shape.length] / USUAL_LENGTH) ** 2 / 2 + VARIANCE_PRIOR[shape.noise]

    def climb(self, shape: Shape) -> Shape:
        """Move to the likeliest neighbouring shape until none is likelier."""
        while True:
            i, j = shape
            near = [(i, j), (i - 1, j), (i + 1, j), (i, j - 1), (i, j + 1)]
            shapes = [Shape(a, b) for a, b in near if 0 <= a < len(LENGTHS) and 0 <= b < len(VARIANCES)]
            if (likeliest := max(shapes, key=self.score)) == shape:
                return shape
            shape = likeliest
