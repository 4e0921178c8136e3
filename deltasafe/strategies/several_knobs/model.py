"""The surrogate model for several knobs: a regression for each signal, and the chance that the rig answers."""

from __future__ import annotations

import math

import numpy as np
from attrs import frozen
from numpy.typing import NDArray

from deltasafe.core.exact import ROUNDING
from deltasafe.core.problem.geometry import Array
from deltasafe.core.proof.envelope import distances
from deltasafe.core.proof.evidence import Evidence
from deltasafe.core.strategy import Memory, View
from deltasafe.strategies import regression

Rows = NDArray[np.intp]

SUBSET = 200  # a fit costs the cube of its readings, so a long run is summarized by this many
LENGTH = 0.45  # as a share of a lone knob's range
CROWDING, STEEPNESS = 0.17, 0.7  # the powers by which more knobs lengthen it, and a steeper knob shortens it
AMPLITUDE = 0.17  # as a share of the rise that the slopes allow, which is a worst case
SPREADS = (0.33, 0.3, 0.4, 0.3)
DOME = 1.0  # in amplitudes: people put bounds around the good settings, so expect a fall towards the edges
CAUTION = 2.0  # how much of the doubt beyond the noise counts against an estimate; a smooth fit overshoots a sharp peak
WARINESS = 5.0  # doublings of the fear of a failure, as those that the budget allows are used up


@frozen(eq=False)
class Model:
    view: View
    rows: Rows
    fits: dict[tuple[int, int], regression.Posterior]
    """By a signal's column, and the sign that makes more of it better or safer."""

    @classmethod
    def of(cls, view: View, memory: Memory | None) -> Model:
        """Without a memory, only the objective is fitted, and from scratch."""
        problem, rows = view.problem, _subset(view.evidence)
        sides = [(0, problem.sign), *((guard.column, guard.sign) for guard in problem.guards if memory is not None)]
        starts = {side: recall(memory or {}, str(side), len(problem.knobs) + 3) for side in sides}
        return cls(view, rows, {side: _fit(view.evidence, rows, *side, start) for side, start in starts.items()})

    @property
    def objective(self) -> regression.Posterior:
        return self.fits[0, self.view.problem.sign]

    @property
    def memory(self) -> Memory:
        return {str(side): fit.hyper.tolist() for side, fit in self.fits.items()}

    def ranked(self, x: Array, over: Array | None = None) -> Array:
        """The best first, by a lower confidence bound on the score, or on its lead over a setting."""
        mean, doubt = self.objective.predict(x) if over is None else self.objective.lead(x, over)
        return x[np.lexsort((CAUTION * np.maximum(doubt - self.objective.noise, 0) - mean, self.answers(x) < 0.99))]

    def answers(self, x: Array) -> Array:
        """The chance of a reading at each setting, made smaller as the failures that the budget allows run out."""
        view, evidence = self.view, self.view.evidence
        if not view.given_up or not len(live := self.rows[~np.isnan(evidence.values[self.rows]).any(axis=1)]):
            return np.ones(len(x))
        x, good, bad = (np.divide(at, widths(evidence)) for at in (x, evidence.x[live], view.given_up[-16:]))
        # Behind each failure may be a flat wall, most likely across one knob, anywhere between it and the readings.
        axes, tilted = np.eye(x.shape[1]), np.random.default_rng(0).normal(size=(x.shape[1], 32))
        normals = np.hstack([3 * axes, tilted / np.linalg.norm(tilted, axis=0)])
        normals = np.hstack([normals, -normals])
        past, gaps = (np.maximum(at @ normals - (good @ normals).max(axis=0), 0) for at in (x, bad))
        walled = np.minimum(past[:, None], gaps).sum(axis=2) / (gaps.sum(axis=1) + 1e-9)
        # Or it lies in a hole, which is likelier to hold x the closer that is to it than to any reading.
        to_good, to_bad = (distances(x, at, axes.diagonal()) for at in (good, bad))
        holed = ((to_good.min(axis=1, keepdims=True) + 1e-9) / (to_bad + 1e-10)) ** 4 / 10
        spent = 1 - (view.spare_attempts or 0) / max(view.problem.budget or 0, 10)
        chance: Array = ((1 - walled) / (1 + holed)).prod(axis=1) ** 2 ** (WARINESS * spent)
        return chance


def recall(memory: Memory, key: str, size: int) -> Array:
    """A remembered row of numbers, or no row: a memory from another release or an edited file may hold anything."""
    value = memory.get(key)
    usable = isinstance(value, list) and [isinstance(v, float) and abs(v) < 1e40 for v in value] == [True] * size
    return np.array([value]) if usable else np.empty((0, size))


def widths(evidence: Evidence) -> Array:
    return np.array([knob.width or 1.0 for knob in evidence.problem.knobs])


def _subset(evidence: Evidence) -> Rows:
    """All rows if they are few. Otherwise the newest, the best, and others by farthest-point sampling."""
    if (count := len(evidence.x)) <= SUBSET:
        return np.arange(count)
    roomy = (evidence.margins >= 0).all(axis=1)
    merits = np.column_stack([evidence.scores, np.where(roomy, evidence.scores, np.nan), evidence.margins])
    best = np.argsort(-merits, axis=0, kind="stable")[: max(SUBSET // 5 // merits.shape[1], 1)]
    rows, stride = np.union1d(best, np.arange(count - SUBSET * 2 // 5, count)).tolist(), 1 + count // 1000
    u = evidence.x[::stride] / widths(evidence)
    gaps = np.full(len(u), np.inf)
    while len(rows) < SUBSET:
        rows.append(int(gaps.argmax()) * stride)
        gaps = np.minimum(gaps, np.abs(u - u[gaps.argmax()]).sum(axis=1))
    return np.unique(np.array(rows, np.intp))


def _fit(evidence: Evidence, rows: Rows, column: int, sign: int, start: Array) -> regression.Posterior:
    """Regress sign · signal, with a prior scaled to the stated slopes."""
    signal, rows = evidence.problem.signals[column], rows[~np.isnan(evidence.values[rows, column])]
    x, y, width = evidence.x[rows], sign * evidence.values[rows, column], widths(evidence)
    low, rises = np.array(
        [(k.low, s * k.width) for k, s in zip(evidence.problem.knobs, signal.assumptions.slopes, strict=True)]
    ).T
    knobs = int(np.count_nonzero(rises)) or 1
    scale = max(
        math.hypot(*rises) / math.sqrt(knobs), signal.assumptions.noise_bound, ROUNDING * np.abs(y).max(initial=1e-100)
    )
    slopes, amplitude = np.maximum(rises / scale, 1e-3), AMPLITUDE * scale

    def dome(at: Array) -> Array:
        """1 in the middle and 0 on average, falling fastest along the steepest knobs."""
        return np.asarray(1 - ((at - low) / width - 0.5) ** 2 @ (12 * slopes**2 / knobs))

    level = (y - DOME * amplitude * dome(x)).sum() / max(len(y), 1)
    prior = regression.Prior(
        lengths=width * LENGTH * knobs**CROWDING / slopes**STEEPNESS,
        amplitude=amplitude,
        noise=max(signal.assumptions.noise_bound / math.sqrt(3), 1e-6 * scale),  # that of uniform noise
        spreads=SPREADS,
        mean=lambda at: level + DOME * amplitude * dome(at),
        trend=lambda at: dome(at)[:, None] * [0, 0.7 * DOME] + [2, 0],  # the level is all but unknown
        drift=regression.drift_bounds(signal.assumptions.drift),
    )
    return regression.fit(prior, x, y, ages=evidence.ages[rows], start=next(iter(start), None))
