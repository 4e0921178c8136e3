"""The surrogate model: a regression for each signal, and what it predicts of the margins and of failures."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np
from attrs import frozen
from numpy.typing import NDArray

from deltasafe.core import learning
from deltasafe.core.exact import ROUNDING
from deltasafe.core.problem.assumptions import Assumptions
from deltasafe.core.problem.definition import Problem
from deltasafe.core.problem.geometry import Array, Point
from deltasafe.core.proof.envelope import distances
from deltasafe.core.proof.evidence import Evidence
from deltasafe.core.strategy import Memory, View
from deltasafe.strategies import regression
from deltasafe.strategies.improvement import expected_improvement, normal_cdf

Rows = NDArray[np.intp]

SUBSET = 120  # a fit costs the cube of its readings, so a long run is summarized by this many

# The prior. Lengths are shares of a knob's range.
LENGTH_SCALE = 0.3  # times √n for n knobs, as distances grow so
LONE_LENGTH_SCALE = 0.12  # for one knob, where a search can afford to look for finer features
CORRELATION_LENGTH = 5.0  # with a stated L, the length scale is at most this many times amplitude / L
AMPLITUDE = 1.5  # over the scatter of the readings, since the signal varies more than the part that they show
CENTRE_PRIOR = 0.7  # in amplitudes: how far the objective's mean lies below that in the middle of the bounds, at first
LEAST_AMPLITUDE = 5.0  # over the noise
SPREADS = (0.7, 0.25, 0.4, 0.4)  # of the hyperparameters' logarithms: see `regression.Prior`

REPEATS, CREEPS = 15, 5  # the most readings of one setting: the paper's ν, and fewer if it is the best, on a limit
OPTIMISM = 1.4  # standard deviations added to a margin on the way to a target, as a walk can turn back
FAILURE_AVERSION = 5.0  # doublings of the cost of a failure, as those that the budget allows are used up


@frozen(eq=False, slots=False)
class Model:
    view: View
    rows: Rows
    """The rows of the evidence that stand for all."""
    fits: tuple[regression.Posterior, ...]
    """One for each signal. The objective's is of the score, so more is better."""

    @classmethod
    def of(cls, view: View, memory: Memory) -> Model:
        """The fits go on from the hyperparameters in the memory, if there are any."""
        problem, rows = view.problem, subset(view.evidence)
        starts = [recall(memory, f"fit {column}", len(problem.knobs) + 3) for column in range(len(problem.signals))]
        return cls(view, rows, tuple(fit(view.evidence, rows, column, start) for column, start in enumerate(starts)))

    @property
    def objective(self) -> regression.Posterior:
        return self.fits[0]

    @property
    def memory(self) -> Memory:
        return {f"fit {column}": posterior.hyper.tolist() for column, posterior in enumerate(self.fits)}

    @property
    def stays_near(self) -> bool:
        """Whether to keep to good settings. A limit whose slopes are learnt may read flat, and give no warning.

        Most crossings then come from curiosity about poor settings. But a lone knob has no way around those.
        """
        problem = self.view.problem
        return len(problem.knobs) > 1 and any(signal.assumptions.learns_slopes for signal in problem.limits)

    def margins(self, x: Array) -> tuple[Array, Array]:
        """Guards by settings: the mean and the standard deviation of the true signal's distance from the limit."""
        problem = self.view.problem
        predictions = {column: self.fits[column].predict(x) for column in {guard.column for guard in problem.guards}}
        means = [g.sign * (sign_of(problem, g.column) * predictions[g.column][0] - g.level) for g in problem.guards]
        return np.array(means), np.array([predictions[guard.column][1] for guard in problem.guards])

    def error_bounds(self, g: int, counts: Array) -> Array:
        """What the certificate takes off the g-th guard's margin, for the mean of so many fresh readings."""
        evidence, guard = self.view.evidence, self.view.problem.guards[g]
        stated, problem = guard.signal.assumptions, evidence.problem
        distinct, places = np.unique(counts, return_inverse=True)
        noise = np.array([stated.error(int(count), 64) for count in distinct])[places].reshape(counts.shape)
        other = 2 * stated.miss(problem.tolerances) + stated.drifted(np.array(problem.valid_for))
        return np.asarray(noise + stated.next_error + other + learning.reserve(evidence, guard))

    @cached_property
    def repeats(self) -> list[tuple[Array, Array]]:
        """For each guard, two columns: the numbers of readings that a setting could get, and their error bounds."""
        found = []
        for g, guard in enumerate(self.view.problem.guards):
            most = (self.view.remaining or 100) if guard.signal.assumptions.sigma else 1  # a hard bound never shrinks
            counts = np.unique(np.geomspace(1, most, 10).round())[:, None] if most > 1 else np.ones((1, 1))
            found.append((counts, self.error_bounds(g, counts)))
        return found

    def outlook(self, x: Array, *, optimistic: bool = True) -> tuple[Array, Array]:
        """The pace at each setting, guards by settings, and the probability that the setting can be certified.

        The pace is the margin that is proven per measurement, if the setting is repeated as often as is best for that.
        """
        paces, feasible = [], np.ones(len(x))
        guards = self.view.problem.guards
        for guard, (counts, errors), mean, deviation in zip(guards, self.repeats, *self.margins(x), strict=True):
            posterior = self.fits[guard.column]
            noise, hoped = posterior.noise / np.sqrt(counts), mean + OPTIMISM * deviation if optimistic else mean
            proven = expected_improvement(hoped - errors, noise)
            paces.append((proven / counts).max(axis=0) + 1e-6 * posterior.amplitude)
            # It takes only one lucky reading to certify a setting.
            feasible *= normal_cdf((mean + OPTIMISM * noise[-1] - errors[-1]) / np.hypot(deviation, noise[-1]))
        return np.array(paces), feasible

    def is_exhausted(self, point: Point) -> bool:
        """Whether one more reading here would tell nothing new, as on a limit that has no noise to be lucky with."""
        evidence, problem = self.view.evidence, self.view.problem
        guarded = [guard.signal.assumptions for guard in problem.guards]
        if problem.drifts or any(each.sigma for each in guarded):
            return False
        here = (np.abs(evidence.x - point) < np.divide(evidence.least_steps, 2)).all(axis=1)
        count = (~np.isnan(evidence.values[here])).sum(axis=0).min()
        if not count or count >= REPEATS or not any(signal.assumptions.noise_bound for signal in problem.signals):
            return bool(count)
        steps = np.maximum(evidence.least_steps, [knob.resolution or 0.0 for knob in problem.knobs])
        needed, margins = np.array([min(each.slopes * steps) for each in guarded]), evidence.margins[here]
        luck = np.array([2 * each.noise_bound for each in guarded])
        if not (blocking := (margins < needed).all(axis=0)).any():
            return False
        if (blocking & (luck == 0)).any():
            return True
        scores, noise = self.objective.mean(np.vstack([point, self.objective.x])), self.objective.noise
        if scores[0] < scores.max() - noise:  # a lucky reading may open a neck, unless no luck is enough for a step
            return bool((margins + luck < needed).any()) and point not in problem.safe_points
        # At the best setting, which lies on a limit, it gains only a sliver.
        return bool(count >= CREEPS and problem.limits and np.ptp(scores) > 2 * noise)

    def answers(self, x: Array) -> Array:
        """The chance of a reading at each setting, made smaller as the failures that the budget allows run out."""
        view, evidence = self.view, self.view.evidence
        if not view.given_up or not len(live := self.rows[~np.isnan(evidence.values[self.rows]).any(axis=1)]):
            return np.ones(len(x))
        widths = learning.widths(view.problem)
        x, good, bad = (np.divide(at, widths) for at in (x, evidence.x[live], view.given_up[-16:]))
        # Behind each failure may be a flat wall, most likely across one knob, anywhere between it and the readings.
        axes, tilted = np.eye(x.shape[1]), np.random.default_rng(0).normal(size=(x.shape[1], 32))
        normals = np.hstack([3 * axes, tilted / np.linalg.norm(tilted, axis=0)])
        normals = np.hstack([normals, -normals])
        past, gaps = (np.maximum(at @ normals - (good @ normals).max(axis=0), 0) for at in (x, bad))
        walled = np.minimum(past[:, None], gaps).sum(axis=2) / (gaps.sum(axis=1) + 1e-9)
        # Or it lies in a hole, which is likelier to hold x the closer that is to it than to any reading.
        to_good, to_bad = (distances(x, at, axes.diagonal()) for at in (good, bad))
        holed = ((to_good.min(axis=1, keepdims=True) + 1e-9) / (to_bad + 1e-10)) ** 4 / 10
        spent = len(view.given_up) / 16
        if view.problem.budget is not None:
            spent = 1 - (view.spare_attempts or 0) / max(view.problem.budget, 10)
        return np.asarray(((1 - walled) / (1 + holed)).prod(axis=1) ** 2 ** (FAILURE_AVERSION * spent))


def recall(memory: Memory, key: str, size: int) -> Array | None:
    """A remembered row of numbers. A memory from another release or an edited file may hold anything."""
    row = memory.get(key)
    if isinstance(row, list) and len(row) == size and all(isinstance(v, int | float) and abs(v) < 1e40 for v in row):
        return np.array(row, float)
    return None


def sign_of(problem: Problem, column: int) -> int:
    """What a signal is multiplied by before it is fitted."""
    return problem.sign if column == 0 else 1


def subset(evidence: Evidence) -> Rows:
    """All rows if they are few. Otherwise the newest, the best, and others by farthest-point sampling."""
    if (count := len(evidence.x)) <= SUBSET:
        return np.arange(count)
    proving = (evidence.margins >= 0).all(axis=1)
    merits = np.column_stack([evidence.scores, np.where(proving, evidence.scores, np.nan), evidence.margins])
    best = np.argsort(-merits, axis=0, kind="stable")[: max(SUBSET // 5 // merits.shape[1], 1)]
    rows, stride = np.union1d(best, np.arange(count - SUBSET // 3, count)).tolist(), 1 + count // 1000
    u = evidence.x[::stride] / learning.widths(evidence.problem)
    gaps = np.full(len(u), np.inf)
    while len(rows) < SUBSET:
        rows.append(int(gaps.argmax()) * stride)
        gaps = np.minimum(gaps, np.abs(u - u[gaps.argmax()]).sum(axis=1))
    return np.unique(np.array(rows, np.intp))


def fit(evidence: Evidence, rows: Rows, column: int, start: Array | None = None) -> regression.Posterior:
    problem, rows = evidence.problem, rows[~np.isnan(evidence.values[rows, column])]
    x, values, counts = _pooled(evidence, rows, column)
    y = sign_of(problem, column) * values
    expected = prior(problem, problem.signals[column].assumptions, x, y)
    return regression.fit(expected, x, y, ages=evidence.ages[rows], counts=counts, start=start)


def _pooled(evidence: Evidence, rows: Rows, column: int) -> tuple[Array, Array, Array]:
    """The settings, values and counts of these rows, each averaged with the left-out readings that lie very close."""
    x, values = evidence.x[rows], evidence.values[rows, column]
    if len(evidence.x) <= SUBSET or len(rows) < 2 or evidence.problem.signals[column].assumptions.drift:
        return x, values, np.ones(len(rows))
    others = np.setdiff1d(np.flatnonzero(~np.isnan(evidence.values[:, column])), rows)[-2000:]
    apart = learning.apart(evidence.problem, evidence.x[others], x[:-1])  # the newest stays alone, to be checked
    close = apart.min(axis=1) < 0.01
    others, pools = others[close], apart.argmin(axis=1)[close]
    counts, shifts = 1 + np.bincount(pools, minlength=len(rows)), np.zeros_like(x)
    np.add.at(shifts, pools, evidence.x[others] - x[pools])
    changes = np.bincount(pools, evidence.values[others, column] - values[pools], len(rows))
    return x + shifts / counts[:, None], values + changes / counts, counts.astype(float)


def prior(problem: Problem, stated: Assumptions, x: Array, y: Array) -> regression.Prior:
    """Scaled to the readings, and to as much as is stated."""
    widths, count = learning.widths(problem), len(y) or 1
    knobs = sum(knob.width > 0 for knob in problem.knobs) or 1
    length = LONE_LENGTH_SCALE if knobs == 1 else LENGTH_SCALE
    lengths, level = length * math.sqrt(knobs) * widths, float(y.sum()) / count
    scatter = math.hypot(*(y - level).tolist()) / math.sqrt(count)
    # Readings that lie close together show only a part of the variation.
    shown = float(np.linalg.norm((x / lengths).std(axis=0))) if len(y) else 0.0
    amplitude = AMPLITUDE * scatter / min(max(shown, 0.15), 1)
    noise, spreads = scatter / 10, (*SPREADS[:3], 2.0)
    if stated.has_noise_bound:
        noise, spreads = stated.sigma or stated.noise_bound / 2, SPREADS
    amplitude = max(amplitude, LEAST_AMPLITUDE * noise, ROUNDING * abs(level), 1e-250)
    if stated.has_slopes and not stated.learns_slopes and any(rises := stated.slopes * widths):
        rise = math.hypot(*rises) / math.sqrt(knobs)
        amplitude = max(amplitude, rise / (3 + count) ** 2)  # the first few readings show next to nothing
        lengths *= np.clip(CORRELATION_LENGTH * amplitude / rise / length, 0.25, 1)  # L may be far too large
        lengths /= np.sqrt(np.maximum(rises / rise, 1e-3))
    # People put bounds around the good settings. That guides the first few steps, and must not hold back the others.
    fall = CENTRE_PRIOR * amplitude / (1 + (count / 8) ** 2) if stated is problem.objective.assumptions else 0.0
    middle = np.array([(knob.low + knob.high) / 2 for knob in problem.knobs])

    def shape(at: Array) -> Array:
        return np.asarray(-12 * fall / knobs * np.square((at - middle) / widths).sum(axis=1))

    level -= float(shape(x).sum()) / count
    return regression.Prior(
        lengths=lengths,
        amplitude=amplitude,
        noise=max(noise, 1e-5 * amplitude),
        spreads=spreads,
        mean=lambda at: level + shape(at),
        trend=lambda at: np.ones((len(at), 1)),  # the level is uncertain too
        drift=regression.drift_bounds(stated.drift),
    )
