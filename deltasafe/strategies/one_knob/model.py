"""The surrogate model for one knob: a Gaussian process for the objective and for each guard's margin."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np
from attrs import frozen

from deltasafe.core.problem.geometry import Array
from deltasafe.core.strategy import View
from deltasafe.strategies import regression

POOLS = 48  # more readings than this are averaged with their neighbours, which bounds the cost of a fit
ERAS = np.array([0.03, 0.12, 0.5])  # drifts, as shares of the readings' range, across which no pool reaches
LENGTH = 5.0  # the prior's length scale, in units of amplitude / L, the shortest that the slope allows
SPREADS = (1.0, 0.01, 0.2, 0.5)  # of the prior: the length scale is in doubt, the amplitude and the noise less so

# A standard normal variable as eight cases, which reach far into its tails.
NORMAL_NODES = np.array([-2.878, -1.881, -1.036, -0.319, 0.319, 1.036, 1.881, 2.878])
NORMAL_WEIGHTS = np.array([0.008, 0.062, 0.18, 0.25, 0.25, 0.18, 0.062, 0.008])


@frozen(eq=False)
class Fit:
    """Of one signal, signed so that more is better, less the level of its guard if it has one."""

    posterior: regression.Posterior
    top: float
    """The highest reading, after pooling."""
    height: float
    """How much the signal seems to vary over the safe ground."""
    slope: float
    """L, but never quite 0."""

    def predict(self, at: Array) -> Array:
        """The means and the standard deviations, each in the shape of `at`."""
        return np.array(self.posterior.predict(at.reshape(-1, 1))).reshape(2, *at.shape)


@frozen
class Model:
    objective: Fit
    margins: list[Fit]
    """One for each guard. The threshold's is the objective's own fit."""
    hyper: dict[str, list[float]]
    """The hyperparameters, from which the next fits start."""

    @classmethod
    def of(cls, view: View, hyper: Mapping[str, list[float]]) -> Model | None:
        """None while a signal has no reading."""
        problem = view.problem
        if np.isnan(view.evidence.values).all(axis=0).any():
            return None
        levels: dict[tuple[int, int], float | None] = {(0, problem.sign): None}
        levels |= {(guard.column, guard.sign): guard.level for guard in problem.guards}
        fits = {key: _fit(view, *key, level, hyper.get(str(key))) for key, level in levels.items()}
        margins = [fits[guard.column, guard.sign] for guard in problem.guards]
        return cls(fits[0, problem.sign], margins, {str(k): fit.posterior.hyper.tolist() for k, fit in fits.items()})


def _fit(view: View, column: int, sign: int, level: float | None, start: list[float] | None) -> Fit:
    evidence, signal, width = view.evidence, view.problem.signals[column], view.problem.knobs[0].width
    known = ~np.isnan(evidence.values[:, column])
    x, y = evidence.x[known, 0], sign * (evidence.values[known, column] - (level or 0.0))
    drift = regression.drift_bounds(signal.assumptions.drift)
    rows = np.array([x, y, np.ones(len(x)), evidence.ages[known].clip(max=1e12) if drift else 0 * x])
    if len(x) > POOLS:
        era = np.searchsorted(ERAS * np.ptp(y), signal.assumptions.drifted(rows[3]))
        eras = np.flatnonzero(np.bincount(era))
        rows = np.hstack([_pooled(rows[:, era == each], POOLS // len(eras)) for each in eras])
    x, y, counts, ages = rows
    top, mean, bound = float(y.max()), float(y.sum()) / len(y), evidence.reading_error(signal)
    slope = signal.assumptions.slopes[0] or 1e-6 * (bound or 1) / width
    # The first few readings understate the variation: the slope allows more, down to the guard's level.
    height = 2 * (top - float(y.min())) + slope * width / (2 + counts.sum()) ** 2
    height = max(height if level is None else min(height, top), bound, slope * width * 1e-12)
    # Generous, because the curve beyond the readings varies more than the part that they show.
    amplitude = max(1.5 * math.hypot(*(y - mean).tolist()) / math.sqrt(len(y)), 0.4 * height, 2.4 * bound)
    lengths = np.array([LENGTH * amplitude / slope])
    prior = regression.Prior(lengths, amplitude, 0.45 * bound, SPREADS, lambda at: mean, drift=drift)
    # The hyperparameters change slowly once there are data.
    hyper, learn = None if start is None else np.array(start), len(known) < 10 or len(known) % 3 == 0
    posterior = regression.fit(prior, x[:, None], y, ages=ages, counts=counts, start=hyper, learn=learn)
    return Fit(posterior, top, height, slope)


def _pooled(rows: Array, most: int) -> Array:
    """At most so many means of neighbouring readings. The rows are their settings, values, counts and ages."""
    rows = rows[:, rows[0].argsort(kind="stable")]
    x, y = rows[:2]
    # Pools are narrow where readings are dense, as the search cared about those places, and where they are high.
    depth = (y.max() - np.maximum(y[1:], y[:-1])) / (np.ptp(y) or 1.0)
    way = np.append(0, np.cumsum(np.sqrt(x[1:] - x[:-1]) / (1 + 2 * depth)))
    (starts,) = np.diff(np.rint(way / (way[-1] or 1.0) * (most - 1)), prepend=-1).nonzero()
    counts = np.diff(starts, append=len(x))
    origin = np.array([[x[0]], [y[0]], [0], [0]])  # so that an offset costs no digits
    pools: Array = origin + np.add.reduceat(rows - origin, starts, axis=1) / counts
    pools[2] = counts
    return pools
