"""Working values for an L or a δ that is not known. They are proposals: the same certificate disposes.

They depend on the readings alone, so a corrected typo leaves no trace. Lengths here are shares of a knob's range.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from attrs import evolve, frozen
from numpy.typing import NDArray

from deltasafe.core.problem.assumptions import UNKNOWN, Assumptions
from deltasafe.core.problem.definition import Problem
from deltasafe.core.problem.geometry import Array, Point
from deltasafe.core.proof import consistency
from deltasafe.core.proof.evidence import Evidence
from deltasafe.core.strategy import View

Values = tuple[tuple[Point, float], ...]
"""The slopes and the noise bound of each signal."""
_TINY, _HUGE = 1e-30, 1e36  # a slope is never 0, and never taken for unknown

# Tuned on random families of curves and surfaces, for few crossings first and for little regret second.
SURVEY = 5  # readings of one setting, before any step
DEVIATIONS = 1.8  # δ in standard deviations of the repeats, and more while they are few
CLOSE = 0.5  # two readings are repeats if the signal can differ between them by this many δ at most
STEEPER = 3.0  # L over the steepest slope seen
GENTLE = 0.4  # however flat the readings, L takes a stride to use up this share of the best headroom
FIRST, GROWTH = 0.003, 2.0  # the first stride, and the next ones over the ground covered
USUAL, TRUST, LONGEST = 0.018, 0.04, 0.035  # then it is USUAL + TRUST × the ground covered, up to LONGEST
CROWD = 4  # n knobs share a step, so their strides are n times as long, up to this
HIDDEN = 4.0  # noise bounds that are added to the best headroom, as noise hides a slope from short steps
RESERVE = 0.04  # the share of the best headroom that is never used
MOST = 120  # readings that are compared pair by pair; the values still explain all the others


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
    """The working values, which explain every reading if any can. The evidence holds the last ones."""
    surveyed = is_known(evidence.problem) or (
        sum(r.source in ("told", "corrected") and not r.discarded for r in evidence.readings[revised_at:]) >= SURVEY
    )
    working = (
        (signal.learns and _learnt(signal.assumptions, evidence, column, surveyed))
        or evidence.problem.signals[column].assumptions
        for column, signal in enumerate(stated.signals)
    )
    return tuple((assumptions.slopes, assumptions.noise_bound) for assumptions in working)


def caution(evidence: Evidence) -> Array:
    """Rows by guards: headroom to leave unused, so that a search which is guessing keeps its distance."""
    problem, unused = evidence.problem, np.zeros_like(evidence.margins)
    for g, guard in enumerate(problem.guards):
        if not guard.signal.learns:
            continue
        signal, rooms = guard.signal, np.fmax(evidence.margins[:, g], 0)
        best, hidden = (
            _room(evidence, guard.column, signal.assumptions.noise_bound),
            HIDDEN * signal.assumptions.noise_bound,
        )
        strides = _widths(problem) * _strides(problem, evidence.series(guard.column)[0])[0]
        unused[:, g] = RESERVE * best
        if signal.assumptions.learns_slopes:
            # The best reading licenses one stride, and the others less, in proportion.
            licensed = (
                (signal.assumptions.slopes * strides).min() * (rooms + signal.assumptions.noise_bound) / (best + hidden)
            )
            unused[:, g] = np.maximum(unused[:, g], rooms - licensed)
        for row in np.flatnonzero(guard.sign * (evidence.values[:, guard.column] - guard.level) < 0).tolist():
            if evidence.reading(row).source != "added":  # it shows that the earlier readings around it misled
                near = np.flatnonzero((np.abs(evidence.x[:row] - evidence.x[row]) / strides).sum(axis=1) <= 1)
                unused[near, g] = 2 * rooms[near] + best
    return unused


def has_barely_moved(evidence: Evidence) -> bool:
    """Whether a guard's slopes are learnt, and no knob has covered enough ground to show them."""
    learns = any(guard.signal.assumptions.learns_slopes for guard in evidence.problem.guards)
    return learns and bool((_strides(evidence.problem, evidence.x)[1] < USUAL).all())


@frozen(eq=False)
class _Changes:
    """What happened between two readings of a signal, for each pair."""

    later: NDArray[np.intp]
    """The row of the second reading."""
    values: Array
    moves: Array
    """Knobs by pairs."""
    drift: Array

    @classmethod
    def of(cls, evidence: Evidence, column: int) -> _Changes:
        rows = np.flatnonzero(~np.isnan(evidence.values[:, column]))
        if len(rows) > MOST:
            rows = np.unique([*rows[:SURVEY], *rows[:: math.ceil(2 * len(rows) / MOST)], *rows[-MOST // 2 :]])
        later, earlier = (rows[side] for side in np.tril_indices(len(rows), -1))
        values, (began, ended) = evidence.values[:, column], evidence.taken.T
        moves = np.array([np.abs(u[later] - u[earlier]) for u in (evidence.x / _widths(evidence.problem)).T])
        seconds = np.maximum(ended[later] - began[earlier], ended[earlier] - began[later])
        drift = evidence.problem.signals[column].assumptions.drifted(seconds)
        return cls(later, values[later] - values[earlier], moves, drift)

    def closest(self) -> NDArray[np.bool_]:
        """The pairs of the survey. A noisy read-back never repeats exactly, so they are found as the closest."""
        apart, nearest = self.moves.sum(axis=0), np.full(self.later.max() + 1, np.inf)
        np.minimum.at(nearest, self.later, apart)
        rows = np.argsort(nearest, kind="stable")[: SURVEY - 1]
        pairs: NDArray[np.bool_] = np.isin(self.later, rows) & (apart <= nearest[rows].max())
        return pairs

    def noise(self, repeats: NDArray[np.bool_]) -> float:
        """δ, from how far each reading lies from the mean of its earlier repeats."""
        counts, sums = (np.bincount(self.later[repeats], weights) for weights in (None, self.values[repeats]))
        counts, sums = counts[counts > 0], sums[counts > 0]
        deviation = math.hypot(*(sums / np.sqrt(counts * (counts + 1.0))).tolist()) / math.sqrt(len(counts))
        return DEVIATIONS * (1 + 1 / len(counts)) * deviation

    def steepest(self, noise: float, misses: Array) -> Array:
        """Each knob's steepest slope. A change is shared among the knobs by how far each moved, and how steep it is."""
        rises = np.abs(self.values) - 2 * noise - self.drift
        moves, rises = self.moves[:, rises > 0] + misses[:, None], rises[rises > 0]
        # Over a very short way, noise that has not shown itself yet would pass for any slope at all.
        moves *= np.maximum(FIRST / 2 / np.maximum(moves.sum(axis=0), 1e-100), 1)
        slopes = np.ones(len(moves))
        for _ in range(min(len(moves), 2)):
            blame = moves * (1e-3 + slopes[:, None] / (slopes.max() or 1.0)) ** 2
            slopes = (blame / np.maximum((blame * moves).sum(axis=0), 1e-200) * rises).max(axis=1, initial=0.0)
        return slopes


def _learnt(stated: Assumptions, evidence: Evidence, column: int, surveyed: bool) -> Assumptions | None:
    """None while there are too few readings."""
    problem, (x, values, _) = evidence.problem, evidence.series(column)
    if len(values) < (SURVEY if stated.learns_noise else 1):
        return None
    changes, widths, (strides, covered) = _Changes.of(evidence, column), _widths(problem), _strides(problem, x)

    def under(noise: float) -> Assumptions:
        noise = _raised(stated, stated.slopes, noise).noise_bound
        seen = changes.steepest(noise, 2 * np.array(problem.tolerances) / widths)
        if any(guard.column == column for guard in problem.guards):
            room = _room(evidence, column, noise) + HIDDEN * noise
            least = np.clip((STEEPER * seen * strides).max(), GENTLE * room, room) / strides
        else:  # it licenses no step, and only has to be plausible
            least = max(float(np.ptp(values)), noise, _TINY) / (covered + strides)
        return _raised(stated, tuple(np.minimum(np.maximum(STEEPER * seen, least) / widths, _HUGE).tolist()), noise)

    if not stated.learns_noise:
        signal = under(0.0)
        factor = consistency.least_factor(evidence, column, signal) or 1.0
        return evolve(signal, slopes=tuple(factor * slope for slope in signal.slopes))
    repeats, rounding = changes.closest(), _last_digit(values) / 2
    if changes.moves[:, repeats].any() and not surveyed:
        return None
    signal = under(max(changes.noise(repeats), rounding))
    repeats |= (signal.slopes * widths) @ changes.moves + changes.drift <= CLOSE * signal.noise_bound
    signal = under(max(changes.noise(repeats), rounding))
    return evolve(signal, noise_bound=consistency.least_noise(evidence, column, signal))


def _last_digit(values: Array) -> float:
    """The step of a meter that rounds, or 0. Its repeats may all be equal, and so show no noise."""
    gaps = np.diff(np.unique(values))
    digit = float(gaps.min()) if len(gaps) else 0.0
    return digit if digit and (np.abs((gaps + digit / 2) % digit - digit / 2) < digit / 1000).all() else 0.0


def _strides(problem: Problem, x: Array) -> tuple[Array, Array]:
    """For each knob, the longest step that it has earned, and the ground that it has covered in such steps."""
    widths, count = _widths(problem), sum(knob.width > 0 for knob in problem.knobs) or 1
    grid = np.array([knob.resolution or 0.0 for knob in problem.knobs]) / widths
    misses = 2 * count * np.array(problem.tolerances) / widths  # what the certificate takes off each step
    crowd = min(count, CROWD)
    gaps = np.diff(np.sort(x, axis=0), axis=0) / widths

    def earned(covered: Array) -> Array:
        share = np.minimum(GROWTH * covered, crowd * np.minimum(USUAL + TRUST * covered, LONGEST))
        strides: Array = np.maximum(share, np.maximum(FIRST * crowd, 2 * grid)) + misses
        return strides

    # The gap between two safe points, or in a coarse scan, shows nothing of what lies in it.
    covered = (gaps * (gaps <= earned(np.ones(1)))).sum(axis=0)
    return earned(covered), covered


def _widths(problem: Problem) -> Array:
    return np.array([knob.width or 1.0 for knob in problem.knobs])


def _room(evidence: Evidence, column: int, noise: float) -> float:
    """The most headroom that a reading of a guarded signal has had. It is above 0."""
    values, guards = evidence.values[:, column], evidence.problem.guards
    margins = np.min([guard.sign * (values - guard.level) for guard in guards if guard.column == column], axis=0)
    return max(float(np.fmax.reduce(margins, initial=0.0)) - 2 * noise, _TINY)
