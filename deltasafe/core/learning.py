"""Working values for an L or a δ that is not known. They are proposals: the same certificate disposes.

δ comes from the scatter of repeats. L is a multiple of the steepest slope seen, and however flat the readings are, it
is large enough to keep each step within a step limit, which grows with the range that a knob has covered. On top of
that, the strategy keeps to a trust region around each reading.

All this depends on the readings alone, so a corrected typo leaves no trace. Lengths are shares of a knob's range.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from attrs import evolve, frozen
from numpy.typing import NDArray

from deltasafe.core import glitches
from deltasafe.core.problem.assumptions import UNKNOWN, Assumptions
from deltasafe.core.problem.definition import Guard, Problem
from deltasafe.core.problem.geometry import Array, Point
from deltasafe.core.proof import consistency
from deltasafe.core.proof.evidence import Evidence
from deltasafe.core.strategy import View

Values = tuple[tuple[Point, float], ...]
"""The slopes and the noise bound of each signal."""
_TINY, _HUGE = 1e-30, 1e36  # a slope is never 0, and never taken for unknown
COMPARED = 80  # readings that are compared pair by pair; the values still explain all the others

SURVEY = 5  # readings of one setting, before any step
COVERAGE_FACTOR = 1.8  # δ in standard deviations of the repeats, and more while they are few
SAFETY_FACTOR = 2.5  # L over the steepest slope seen
LOCAL_SAFETY_FACTOR = 4.0  # the same for the trust region, which goes by the slopes around one reading
TRUST_RADIUS, JOINT_TRUST_RADIUS = 0.035, 0.05  # the longest step of one knob, and of several together
FIRST_STEP, SHORT_STEP = 0.003, 0.012  # a knob's step limit at first, and after it has doubled a few times
TRUST_GROWTH = 0.1  # then it gains this share of the range that the knob has covered; twice that among several
LEAST_RISE = 0.4  # however flat the readings, L lets a full step use up this share of the widest margin
HIDDEN_RISE = 10  # the rise over a full step, in δ, that noise is taken to hide
THRESHOLD_RISE = 1.5  # the same for a threshold, in widest margins
RESERVE = 0.02  # the share of the widest margin that is never used


def values_of(problem: Problem) -> Values:
    return tuple((signal.assumptions.slopes, signal.assumptions.noise_bound) for signal in problem.signals)


def with_values(stated: Problem, values: Sequence[tuple[Point, float]]) -> Problem:
    """The problem under working values."""
    pairs = zip(stated.signals, values, strict=True)
    return evolve(stated, signals=tuple(evolve(s, assumptions=_raised(s.assumptions, *pair)) for s, pair in pairs))


def _raised(stated: Assumptions, slopes: Point, noise: float) -> Assumptions:
    """Only what is learnt changes, and it never falls below what was stated."""
    return evolve(
        stated,
        slopes=tuple(map(max, stated.slopes, slopes)) if stated.learns_slopes else stated.slopes,
        noise_bound=max(stated.noise_bound, noise) if stated.learns_noise else stated.noise_bound,
    )


def unknown(stated: Problem) -> Problem:
    nothing = ((UNKNOWN,) * len(stated.knobs), UNKNOWN)
    return with_values(stated, [nothing] * len(stated.signals)) if stated.learns else stated


def is_known(problem: Problem) -> bool:
    """Whether everything that is learnt has a working value."""
    working = [signal.assumptions for signal in problem.signals]
    lacks_slopes = any(each.learns_slopes and not each.has_slopes for each in working)
    return not lacks_slopes and not any(each.learns_noise and not each.has_noise_bound for each in working)


def survey(view: View) -> Point | None:
    """Where to measure while a working value is still unknown."""
    return min(view.starts, key=lambda start: start != view.position, default=None)


def propose(stated: Problem, evidence: Evidence, revised_at: int) -> Values:
    """The working values, which explain every reading but the glitches. The evidence holds the last ones."""
    surveyed = is_known(evidence.problem) or (
        sum(r.source in ("told", "corrected") and not r.discarded for r in evidence.readings[revised_at:]) >= SURVEY
    )
    trusted, values = glitches.removed(evidence), list(values_of(evidence.problem))
    for column, signal in enumerate(stated.signals):
        enough = len(evidence.series(column)[1]) >= (SURVEY if signal.assumptions.learns_noise else 1)
        if signal.learns and enough and (working := _learnt(signal.assumptions, trusted, column, surveyed)):
            values[column] = working.slopes, working.noise_bound
    return tuple(values)


def caution(evidence: Evidence) -> Array:
    """Rows by guards: margin to leave unused, so that a search which is guessing keeps its distance."""
    unused = np.zeros((len(evidence.x), len(evidence.problem.guards)))
    for g, guard in enumerate(evidence.problem.guards):
        unused[:, g] = reserve(evidence, guard)
        if guard.signal.assumptions.learns_slopes:  # no reading certifies much beyond a step
            full_step = guard.signal.assumptions.slopes * widths(evidence.problem) * step_limits(evidence).max()
            unused[:, g] = np.fmax(unused[:, g], evidence.margins[:, g] - full_step.max() * math.sqrt(len(full_step)))
        for row in np.flatnonzero(guard.sign * (evidence.values[:, guard.column] - guard.level) < 0).tolist():
            # A crossing shows that the earlier readings around it misled, so they prove nothing.
            if guard.signal.learns and evidence.reading(row).source != "added":
                steps = (evidence.x[:row] - evidence.x[row]) / widths(evidence.problem)
                near = np.flatnonzero((np.abs(steps) <= 1.5 * step_limits(evidence).max()).all(axis=1))
                unused[near, g] = 2 * _widest_margin(evidence, guard.column)
    return unused


def reserve(evidence: Evidence, guard: Guard) -> float:
    return RESERVE * _widest_margin(evidence, guard.column) if guard.signal.learns else 0.0


def step_limits(evidence: Evidence) -> Array:
    """For each knob, the longest step that it has earned."""
    return _step_limits(evidence.problem, _covered(evidence))


def trust_radii(evidence: Evidence, rows: NDArray[np.intp], at: Array) -> Array | None:
    """Settings by knobs: the half-axes of the trust region around each. None unless a guard's slopes are learnt.

    The region is a ball in shares of the ranges. It shrinks where the nearest reading is close to a limit, going by the
    steepest slope between that reading and any other, in whichever direction.
    """
    problem = evidence.problem
    guards = [guard for guard in problem.guards if guard.signal.assumptions.learns_slopes]
    if not guards:
        return None
    radii = np.full(len(at), _trust_radius(problem))
    for guard in guards:
        known = rows[~np.isnan(evidence.values[rows, guard.column])]
        if not len(known):
            continue
        x, values = evidence.x[known], evidence.values[known, guard.column]
        noise = _noise(guard.signal.assumptions)
        rises = np.abs(values[:, None] - values) - 1.5 * noise
        seen = LOCAL_SAFETY_FACTOR * (rises / np.maximum(apart(problem, x, x), FIRST_STEP)).max(axis=1)
        unseen = HIDDEN_RISE * noise
        if guard.column == 0:  # the optimum lies away from the objective's own threshold, so care costs little there
            unseen = max(unseen, THRESHOLD_RISE * _widest_margin(evidence, 0))
        hidden = unseen / (_trust_radius(problem) * _free_knobs(problem))
        to_limit = np.maximum(guard.sign * (values - guard.level) - noise, 0) / np.maximum(seen, hidden + _TINY)
        radii = np.minimum(radii, to_limit[apart(problem, at, x).argmin(axis=1)])
    return np.asarray(np.maximum(radii[:, None], _least_steps(problem) + _TINY) * widths(problem))


def has_barely_moved(evidence: Evidence) -> bool:
    """Whether a guard's slopes are learnt, and no knob has covered enough of its range to show them."""
    learns = any(guard.signal.assumptions.learns_slopes for guard in evidence.problem.guards)
    return learns and bool((_covered(evidence) < TRUST_RADIUS / 2).all())


def widths(problem: Problem) -> Array:
    """Each knob's range, or 1 if it has none."""
    return np.array([knob.width or 1.0 for knob in problem.knobs])


@frozen(eq=False)
class _Pairs:
    """What happened between two readings of a signal, for each pair."""

    later: NDArray[np.intp]
    """The row of the second reading."""
    changes: Array
    moves: Array
    """Knobs by pairs."""
    drift: Array

    @classmethod
    def of(cls, evidence: Evidence, column: int) -> _Pairs:
        rows = np.flatnonzero(~np.isnan(evidence.values[:, column]))
        if len(rows) > COMPARED:
            spaced = rows[:: math.ceil(2 * len(rows) / COMPARED)]
            rows = np.unique([*rows[:SURVEY], *spaced, *rows[-COMPARED // 2 :]])
        later, earlier = (rows[side] for side in np.tril_indices(len(rows), -1))
        values, (began, ended) = evidence.values[:, column], evidence.taken.T
        moves = np.array([np.abs(u[later] - u[earlier]) for u in (evidence.x / widths(evidence.problem)).T])
        seconds = np.maximum(ended[later] - began[earlier], ended[earlier] - began[later])
        drift = evidence.problem.signals[column].assumptions.drifted(seconds)
        return cls(later, values[later] - values[earlier], moves, drift)

    def closest(self) -> NDArray[np.bool_]:
        """The pairs of the survey. A noisy read-back never repeats exactly, so they are found as the closest."""
        lengths, nearest = self.moves.sum(axis=0), np.full(self.later.max() + 1, np.inf)
        np.minimum.at(nearest, self.later, lengths)
        rows = np.argsort(nearest, kind="stable")[: SURVEY - 1]
        rows = rows[np.isfinite(nearest[rows])]
        return np.asarray(np.isin(self.later, rows) & (lengths <= nearest[rows].max()))

    def noise(self, repeats: NDArray[np.bool_]) -> float:
        """δ, from how far each reading lies from the mean of its earlier repeats."""
        counts, sums = (np.bincount(self.later[repeats], weights) for weights in (None, self.changes[repeats]))
        counts, sums = counts[counts > 0], sums[counts > 0]
        deviation = math.hypot(*(sums / np.sqrt(counts * (counts + 1.0))).tolist()) / math.sqrt(len(counts))
        return COVERAGE_FACTOR * (1 + 1 / len(counts)) * deviation

    def steepest(self, noise: float, misses: Array) -> Array:
        """Each knob's steepest slope. A change is shared among the knobs by how far each moved, and how steep it is."""
        rises = np.abs(self.changes) - 2.5 * noise - self.drift
        moves, rises = self.moves[:, rises > 0] + misses[:, None], rises[rises > 0]
        # Over a very short way, noise that has not shown itself yet would pass for any slope at all.
        moves *= np.maximum(FIRST_STEP / np.maximum(moves.sum(axis=0), 1e-100), 1)
        slopes = np.ones(len(moves))
        for _ in range(min(len(moves), 2)):
            blame = moves * (1e-3 + slopes[:, None] / (slopes.max() or 1.0)) ** 2
            slopes = (blame / np.maximum((blame * moves).sum(axis=0), 1e-200) * rises).max(axis=1, initial=0.0)
        return slopes


def _learnt(stated: Assumptions, evidence: Evidence, column: int, surveyed: bool) -> Assumptions | None:
    """None while the survey goes on."""
    problem, pairs = evidence.problem, _Pairs.of(evidence, column)
    width, covered = widths(problem), _covered(evidence)
    limits = _step_limits(problem, covered)
    if any(guard.column == column for guard in problem.guards):
        least = LEAST_RISE * _widest_margin(evidence, column) / (limits.max() * _free_knobs(problem))
    else:  # it allows no step, and only has to be plausible
        least = max(float(np.ptp(evidence.series(column)[1])), _TINY) / (covered + limits).min()

    def under(noise: float) -> Assumptions:
        assumptions = _raised(stated, stated.slopes, noise)
        seen = pairs.steepest(_noise(assumptions), 2 * np.array(problem.tolerances) / width)
        slopes = np.minimum(np.maximum(SAFETY_FACTOR * seen, least) / width, _HUGE)
        return _raised(assumptions, tuple(slopes.tolist()), noise)

    if not stated.learns_noise:
        working = under(0.0)
        return working.steeper(consistency.least_factor(evidence, column, working) or 1.0)
    repeats, rounding = pairs.closest(), glitches.last_digit(evidence, column) / 2
    if pairs.moves[:, repeats].any() and not surveyed:
        return None
    working = under(max(pairs.noise(repeats), rounding))
    # Readings so close that the slopes allow little between them are as good as repeats.
    repeats |= (working.slopes * width) @ pairs.moves + pairs.drift <= working.noise_bound / 2
    working = under(max(pairs.noise(repeats), rounding))
    return evolve(working, noise_bound=consistency.least_noise(evidence, column, working))


def _noise(assumptions: Assumptions) -> float:
    """δ as it would be learnt. That of Gaussian noise is far wider, and would hide slopes."""
    return COVERAGE_FACTOR * assumptions.sigma if assumptions.sigma else assumptions.noise_bound


def _step_limits(problem: Problem, covered: Array) -> Array:
    grown = np.minimum(SHORT_STEP + TRUST_GROWTH * min(_free_knobs(problem), 2) * covered, _trust_radius(problem))
    misses = 2 * _free_knobs(problem) * np.array(problem.tolerances) / widths(problem)  # the certificate takes that off
    return np.asarray(np.maximum(np.clip(2 * covered, FIRST_STEP, grown), _least_steps(problem)) + misses)


def _covered(evidence: Evidence) -> Array:
    """The range that each knob has covered. The gap between two safe points, or in a coarse scan, shows nothing."""
    problem = evidence.problem
    gaps = np.diff(np.sort(evidence.x, axis=0), axis=0) / widths(problem)
    return np.asarray((gaps * (gaps <= 1.01 * _step_limits(problem, np.ones(1)))).sum(axis=0))


def _least_steps(problem: Problem) -> Array:
    """A knob with a resolution must be able to move."""
    return np.asarray(2 * np.array([knob.resolution or 0.0 for knob in problem.knobs]) / widths(problem))


def _free_knobs(problem: Problem) -> int:
    return sum(knob.width > 0 for knob in problem.knobs) or 1


def _trust_radius(problem: Problem) -> float:
    return min(TRUST_RADIUS * math.sqrt(_free_knobs(problem)), JOINT_TRUST_RADIUS)


def apart(problem: Problem, first: Array, second: Array) -> Array:
    """The Euclidean distance between each row of `first` and each row of `second`."""
    a, b = ((x - second[0]) / widths(problem) for x in (first, second))
    return np.asarray(np.sqrt(np.maximum((a * a).sum(axis=1)[:, None] + (b * b).sum(axis=1) - 2 * a @ b.T, 0)))


def _widest_margin(evidence: Evidence, column: int) -> float:
    """The furthest that a reading of a guarded signal has been within its limits. It is above 0."""
    values, guards = evidence.values[:, column], evidence.problem.guards
    margins = np.min([guard.sign * (values - guard.level) for guard in guards if guard.column == column], axis=0)
    return float(np.fmax.reduce(margins, initial=_TINY))
