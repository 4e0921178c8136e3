"""What a regression expects of a signal before it is fitted, and the units that it is fitted in."""

from __future__ import annotations

import math

import numpy as np
from attrs import frozen

from deltasafe.core.exact import ROUNDING
from deltasafe.core.problem import distance
from deltasafe.core.problem.assumptions import Assumptions
from deltasafe.core.problem.definition import Problem
from deltasafe.core.problem.geometry import Array
from deltasafe.strategies import regression
from deltasafe.strategies.constants import (
    AMPLITUDE,
    CENTRE_PRIOR,
    CORRELATION_LENGTH,
    FENCE,
    LEAST_AMPLITUDE,
    LEAST_SHOWN,
    LENGTH_SCALE,
    LONE_LENGTH_SCALE,
    PRIOR_SPREAD,
)


@frozen
class Compression:
    """Makes scores logarithmic below a fence, so that a penalty value or a far worse decade does not swamp the fit."""

    fence: float = -math.inf
    scale: float = 1.0

    @classmethod
    def of(cls, scores: Array, noise: float) -> Compression:
        """The fence lies far below the better half of the scores."""
        scale = FENCE * max(float(scores.max() - np.median(scores)), noise) if len(scores) else 0.0
        return cls(float(scores.max()) - scale, scale) if scale else cls()

    def apply(self, scores: Array) -> Array:
        below = np.maximum(self.fence - scores, 0)
        return np.asarray(np.maximum(scores, self.fence) - self.scale * np.log1p(below / self.scale))

    def undo(self, fitted: Array) -> Array:
        below = np.clip((self.fence - fitted) / self.scale, 0, -math.log(ROUNDING))
        return np.asarray(np.maximum(fitted, self.fence) - self.scale * np.expm1(below))


def coordinates(problem: Problem, x: Array) -> Array:
    """Settings as the regression takes them: in shares of the ranges, from the first safe point."""
    return distance.shares(problem, problem.safe_points[0], x)


def prior(problem: Problem, stated: Assumptions, x: Array, y: Array, seen_noise: float = 0.0) -> regression.Prior:
    """Scaled to the readings, and to as much as is stated. At a lone site, only the noise of its repeats is a scale."""
    knobs, count, at = problem.free_knobs, max(len(y), 1), coordinates(problem, x)
    length = LONE_LENGTH_SCALE if knobs == 1 else LENGTH_SCALE
    lengths = np.full(len(problem.knobs), length * math.sqrt(knobs))  # distances grow as the root of the knobs
    level = float(y.sum()) / count
    scatter = math.hypot(*(y - level).tolist()) / math.sqrt(count)

    # Readings that lie close together show only a part of the signal's variation.
    shown = float(np.linalg.norm((at / lengths).std(axis=0))) if len(y) else 0.0
    amplitude = AMPLITUDE * scatter / min(max(shown, LEAST_SHOWN), 1)
    noise, noise_spread = max(scatter / (2 * LEAST_AMPLITUDE), seen_noise), LEAST_AMPLITUDE * PRIOR_SPREAD
    if stated.has_noise_bound:
        noise, noise_spread = stated.spread, PRIOR_SPREAD
    amplitude = max(amplitude, LEAST_AMPLITUDE * noise, ROUNDING * abs(level), regression.TINY)

    if stated.states_slopes and any(rises := stated.slopes * distance.widths_across(problem, x)):
        rise = math.hypot(*rises) / math.sqrt(knobs)
        amplitude = max(amplitude, rise / (3 + count) ** 2)  # the first few readings show next to nothing
        # A steep signal has fine features, but L may be far too large. A knob that does little has long ones.
        lengths *= np.clip(CORRELATION_LENGTH * amplitude / rise / length, 0.3, 1)
        lengths /= np.sqrt(np.maximum(rises / rise, 1e-3))

    # People put their bounds around the good settings. So at first the objective is expected to be a dome, which
    # falls by CENTRE_PRIOR amplitudes on average. A uniform share of a range has a variance of 1/12.
    is_objective = stated is problem.objective.assumptions
    fall = CENTRE_PRIOR * amplitude / (1 + (count / 8) ** 2) if is_objective else 0.0
    middle = coordinates(problem, np.transpose([(knob.low, knob.high) for knob in problem.knobs])).mean(axis=0)

    def dome(at: Array) -> Array:
        return np.asarray(-12 * fall / knobs * np.square(at - middle).sum(axis=1))

    level -= float(dome(at).sum()) / count
    return regression.Prior(
        lengths=lengths,
        amplitude=amplitude,
        noise=max(noise, regression.LEAST_NOISE * amplitude),
        spreads=(2 * PRIOR_SPREAD, PRIOR_SPREAD, PRIOR_SPREAD, noise_spread),
        mean=lambda at: level + dome(at),
        trend=lambda at: np.ones((len(at), 1)),  # the level is uncertain too
        drift=regression.drift_bounds(stated.drift),
    )
