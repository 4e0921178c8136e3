"""A signal's mean and deviation at any setting, from a regression on its readings."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np
from attrs import frozen

from deltasafe.core.checks import OVERLOAD
from deltasafe.core.exact import ROUNDING
from deltasafe.core.learning.constants import SHORT_RADIUS
from deltasafe.core.learning.sites import Sites
from deltasafe.core.problem import distance
from deltasafe.core.problem.assumptions import Assumptions
from deltasafe.core.problem.definition import Problem
from deltasafe.core.problem.geometry import Array, Indices, Point
from deltasafe.core.problem.reading import Forecast, Forecasts
from deltasafe.core.proof.evidence import Evidence
from deltasafe.core.strategy import Memory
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

SUBSET = 120  # a fit costs the cube of its readings, so a long run is summarized by this many
_POOLED = 2000  # the most further sites that are averaged into those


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


@frozen(eq=False, slots=False)
class Fit:
    """The regression of one signal. That of the objective is of its score, so that more is better."""

    evidence: Evidence
    sites: Sites
    sign: int
    compression: Compression
    posterior: regression.Posterior

    @classmethod
    def of(cls, evidence: Evidence, rows: Indices, column: int, start: Array | None = None) -> Fit:
        """It is fitted to the sites of these rows, and goes on from the hyperparameters `start`."""
        problem, sites = evidence.problem, Sites.of(evidence, column)
        signal, sign = problem.signals[column], problem.sign if column == 0 else 1
        kept = np.setdiff1d(sites.of_row[rows], -1)
        x, y, counts = _pooled(sites, kept)
        y, compression = sign * y, Compression()
        repeats = math.hypot(*sites.scatter.tolist()), len(sites.scatter) - len(sites.x)
        seen_noise = repeats[0] / math.sqrt(max(repeats[1], 1))
        if signal.at_least is None and signal.at_most is None and not signal.assumptions.states_slopes:
            compression = Compression.of(y, signal.assumptions.spread if signal.assumptions.has_noise_bound else 0.0)
        y, ages = compression.apply(y), evidence.ages[sites.latest[kept]]
        expected = prior(problem, signal.assumptions, x, y, seen_noise)
        at = coordinates(problem, x)
        posterior = regression.fit(expected, at, y, ages=ages, counts=counts, repeats=repeats, start=start)
        return cls(evidence, sites, sign, compression, posterior)

    def mean(self, x: Array) -> Array:
        return self.posterior.mean(coordinates(self.evidence.problem, x))

    def predict(self, x: Array) -> tuple[Array, Array]:
        return self.posterior.predict(coordinates(self.evidence.problem, x))

    def gain(self, x: Array, over: Array) -> tuple[Array, Array]:
        return self.posterior.gain(coordinates(self.evidence.problem, x), coordinates(self.evidence.problem, over))

    def forecasts(self, x: Array) -> Array:
        """Settings by the fields of `Forecast`, in the user's units and sign. The signal must have a reading."""
        nearest, undo = self.sites.nearest(self.evidence, x)[0], self.compression.undo
        means, deviations = self.predict(x)
        residuals = self.sites.values[nearest] - self.sign * undo(self.mean(self.sites.x[nearest]))
        deviations = undo(means) - undo(means - deviations)
        return np.column_stack([self.sign * undo(means), deviations, np.full(len(x), self.posterior.noise), residuals])


@frozen(eq=False, slots=False)
class Forecaster:
    """The regressions of all signals."""

    evidence: Evidence
    rows: Indices
    """The rows of the evidence that stand for all."""
    fits: tuple[Fit, ...]

    @classmethod
    def of(cls, evidence: Evidence, memory: Memory) -> Forecaster:
        """The fits go on from the hyperparameters in the memory, if there are any."""
        problem, rows = evidence.problem, subset(evidence)
        size = len(problem.knobs) + regression.OTHER_HYPERPARAMETERS
        starts = [recall(memory, f"fit {column}", size) for column in range(len(problem.signals))]
        return cls(evidence, rows, tuple(Fit.of(evidence, rows, column, start) for column, start in enumerate(starts)))

    @property
    def objective(self) -> Fit:
        return self.fits[0]

    @cached_property
    def memory(self) -> Memory:
        return {f"fit {column}": fit.posterior.hyper.tolist() for column, fit in enumerate(self.fits)}

    def at(self, point: Point) -> Forecasts:
        named = zip(self.evidence.problem.signals, self.fits, strict=True)
        found = {signal.name: fit.forecasts(np.array([point]))[0] for signal, fit in named if len(fit.sites.x)}
        return {name: Forecast(*terms.tolist()) for name, terms in found.items() if np.isfinite(terms).all()}

    def margins(self, x: Array) -> tuple[Array, Array]:
        """Guards by settings: the mean and the standard deviation of the true signal's distance from the limit."""
        guards = self.evidence.problem.guards
        predictions = {column: self.fits[column].predict(x) for column in {guard.column for guard in guards}}
        means = [g.sign * (self.fits[g.column].sign * predictions[g.column][0] - g.level) for g in guards]
        return np.array(means), np.array([predictions[guard.column][1] for guard in guards])


def recall(memory: Memory, key: str, size: int) -> Array | None:
    """A remembered row of numbers. A memory from another release or an edited file may hold anything."""
    row = memory.get(key)
    if (
        isinstance(row, list)
        and len(row) == size
        and all(isinstance(v, int | float) and abs(v) < OVERLOAD for v in row)
    ):
        return np.array(row, float)
    return None


def coordinates(problem: Problem, x: Array) -> Array:
    """Settings as the regression takes them: in shares of the ranges, from the first safe point."""
    return distance.shares(problem, problem.safe_points[0], x)


def subset(evidence: Evidence) -> Indices:
    """All rows if they are few. Otherwise a third are the newest, a third the best, and the rest are spread out."""
    if (count := len(evidence.x)) <= SUBSET:
        return np.arange(count)
    third, proving = SUBSET // 3, (evidence.margins >= 0).all(axis=1)
    merits = np.column_stack([evidence.scores, np.where(proving, evidence.scores, np.nan), evidence.margins])
    best = np.argsort(-merits, axis=0, kind="stable").ravel()[:third]
    rows = np.union1d(best, np.arange(count - third, count)).tolist()
    # Farthest-point sampling, among evenly spaced rows if there are very many.
    stride = 1 + count // (SUBSET * third // 4)
    at = coordinates(evidence.problem, evidence.x[::stride])
    gaps = distance.table(evidence.problem, evidence.x[::stride], evidence.x[rows]).min(axis=1) ** 2
    while len(rows) < SUBSET:
        rows.append(int(gaps.argmax()) * stride)
        gaps = np.minimum(gaps, np.square(at - at[gaps.argmax()]).sum(axis=1))
    return np.unique(np.array(rows, np.intp))


def _pooled(sites: Sites, kept: Indices) -> tuple[Array, Array, Array]:
    """The settings, values and counts of the kept sites, each averaged with those left out that lie very close."""
    problem, table = sites.evidence.problem, np.column_stack([sites.x, sites.values])
    shifts, counts = np.zeros_like(table[kept]), sites.counts[kept].astype(float)
    others = np.setdiff1d(np.arange(len(table)), kept)[-_POOLED:]
    if len(others) and len(kept) and not problem.signals[sites.column].assumptions.drift:
        apart = distance.table(problem, sites.x[others], sites.x[kept])
        pools, weights = apart.argmin(axis=1), sites.counts[others] * (apart.min(axis=1) < SHORT_RADIUS / 2)
        np.add.at(shifts, pools, weights[:, None] * (table[others] - table[kept][pools]))
        np.add.at(counts, pools, weights)
    pooled = table[kept] + shifts / counts[:, None]
    return pooled[:, :-1], pooled[:, -1], counts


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
