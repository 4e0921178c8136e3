"""A signal's mean and deviation at any setting, from a regression on its readings."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np
from attrs import frozen

from deltasafe.core.checks import OVERLOAD
from deltasafe.core.learning.constants import SHORT_RADIUS
from deltasafe.core.learning.sites import Sites
from deltasafe.core.problem import distance
from deltasafe.core.problem.geometry import Array, Indices, Point
from deltasafe.core.problem.reading import Forecast, Forecasts
from deltasafe.core.proof.evidence import Evidence
from deltasafe.core.strategy import Memory
from deltasafe.strategies import regression, surrogate
from deltasafe.strategies.priors import Compression, coordinates, prior

SUBSET = 120  # a fit costs the cube of its readings, so a long run is summarized by this many
_AFRESH = 10  # readings between two fits that start from nothing
_POOLED = 2000  # the most further sites that are averaged into those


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
        if signal.at_least is None and signal.at_most is None and not signal.assumptions.states_slopes:
            noise = signal.assumptions.spread if signal.assumptions.has_noise_bound else 0.0
            modelled = surrogate.of(problem, column)  # what a model covers must be left as it is in the readings too
            compression = Compression.of(y, max(noise, modelled.scale if modelled else 0.0))
        y, ages = compression.apply(y), evidence.ages[sites.latest[kept]]
        repeats = math.hypot(*sites.scatter.tolist()), len(sites.scatter) - len(sites.x)
        expected = prior(problem, signal.assumptions, x, y, repeats[0] / math.sqrt(max(repeats[1], 1)))
        expected = surrogate.leaning(expected, problem, column, x, y)
        at = coordinates(problem, x)
        start = None if expected.doubt else start  # a model's few readings are fitted afresh, so that nothing lags
        posterior = regression.fit(expected, at, y, ages=ages, counts=counts, repeats=repeats, start=start)
        return cls(evidence, sites, sign, compression, posterior)

    def mean(self, x: Array) -> Array:
        return self.posterior.mean(coordinates(self.evidence.problem, x))

    def predict(self, x: Array) -> tuple[Array, Array]:
        return self.posterior.predict(coordinates(self.evidence.problem, x))

    def gain(self, x: Array, over: Array) -> tuple[Array, Array]:
        return self.posterior.gain(coordinates(self.evidence.problem, x), coordinates(self.evidence.problem, over))

    def misfit(self, point: Array) -> float:
        """How many times too sure of itself the fit is near a setting, as it is at a kink. It is at least 1."""
        apart = np.linalg.norm(self.posterior.x - coordinates(self.evidence.problem, point), axis=1)
        errors = np.divide(*self.posterior.residuals())[np.argsort(apart)[: 2 * len(point) + 1]]
        typical = math.hypot(*errors) / math.sqrt(max(len(errors), 1))
        return max(typical, *np.abs(errors[:1]).tolist(), 1)  # at a sharp peak, it may miss the nearest reading alone

    def forecasts(self, x: Array) -> Array:
        """Settings by the fields of `Forecast`, in the user's units and sign. The signal must have a reading."""
        nearest, undo = self.sites.nearest(self.evidence, x)[0], self.compression.undo
        means, deviations = self.predict(x)
        residuals = self.sites.values[nearest] - self.sign * undo(self.mean(self.sites.x[nearest]))
        deviations = undo(means) - undo(means - deviations)
        noise, by_model = self.posterior.noise, self.posterior.prior.doubt is not None
        return np.column_stack(np.broadcast_arrays(self.sign * undo(means), deviations, noise, residuals, by_model))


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
        # A fit that only ever goes on can get caught where it takes the signal for noise, so each restarts in turn.
        starts = [start if (len(evidence.x) + column) % _AFRESH else None for column, start in enumerate(starts)]
        return cls(evidence, rows, tuple(Fit.of(evidence, rows, column, start) for column, start in enumerate(starts)))

    @property
    def objective(self) -> Fit:
        return self.fits[0]

    @cached_property
    def memory(self) -> Memory:
        plain = ((column, fit.posterior) for column, fit in enumerate(self.fits) if not fit.posterior.prior.doubt)
        return {f"fit {column}": posterior.hyper.tolist() for column, posterior in plain}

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


def subset(evidence: Evidence) -> Indices:
    """All rows if they are few. Otherwise a third are the newest, a third the best, and the rest are spread out."""
    if (count := len(evidence.x)) <= SUBSET:
        return np.arange(count)
    third, proving = SUBSET // 3, (evidence.margins >= 0).all(axis=1)
    merits = np.column_stack([evidence.scores, np.where(proving, evidence.scores, np.nan), evidence.margins])
    best = np.argsort(-merits, axis=0, kind="stable").ravel()[:third]
    return distance.spread_out(evidence.problem, evidence.x, np.union1d(best, np.arange(count - third, count)), SUBSET)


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
