"""Check the data against L, δ, the drift and the safe points."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
from attrs import evolve, frozen

from deltasafe.core import checks
from deltasafe.core.exact import ROUNDING
from deltasafe.core.problem.definition import Array, Box, Guard, Point, Signal
from deltasafe.core.problem.reading import Reading
from deltasafe.core.proof.envelope import distances
from deltasafe.core.proof.evidence import Evidence
from deltasafe.core.proof.pairs import Pairs

_ANY = 1e37  # stands for a learnt value, which can rise to explain whatever a value can


@frozen
class Conflict:
    """Two readings that disagree, or one that is past a limit."""

    column: int
    readings: tuple[Reading, ...]
    refuted: Point | None = None
    """The safe point that the one reading refutes. Without one, it crossed a limit that was only estimated."""


def conflicts(evidence: Evidence, since: int = 0, revised_at: int = 0) -> Iterator[Conflict]:
    """One for each signal whose assumptions a reading with this index or a later one contradicts."""
    for column, signal in enumerate(evidence.problem.signals):
        if _needs_a_look(evidence, column, since) and (conflict := _conflict(evidence, column, since)):
            yield conflict
        elif signal.learns and (crossing := _crossing(evidence, column, max(since, revised_at), revised_at)):
            yield crossing


def _crossing(evidence: Evidence, column: int, since: int, revised_at: int) -> Conflict | None:
    """Under learnt values, a measurement past a limit is the sign that they were wrong."""
    for reading in evidence.readings[since:]:
        origin = reading
        while origin.replaces is not None:
            origin = evidence.readings[origin.replaces]
        measured = origin.source != "added" and origin.index >= revised_at and not reading.discarded
        if measured and any(guard.column == column for guard in reading.crossed(evidence.problem)):
            return Conflict(column, (reading,))
    return None


def _needs_a_look(evidence: Evidence, column: int, since: int) -> bool:
    """False if there is one new row, within every limit, that agrees with all others even without slack or drift."""
    problem, indices = evidence.problem, evidence.indices
    if not len(indices) or indices[-1] < since:
        return False
    if (len(indices) > 1 and indices[-2] >= since) or evidence.readings[indices[-1]].crossed(problem):
        return True
    signal, x, values = problem.signals[column], evidence.x, evidence.values[:, column]
    excess = values - values[-1]
    np.abs(excess, out=excess)
    for k, slope in enumerate(signal.slopes):
        term = x[:, k] - x[-1, k]
        excess -= np.multiply(np.abs(term, out=term), slope, out=term)
    return signal.learns or bool(np.fmax.reduce(excess) > 2 * signal.noise_bound)


def _conflict(evidence: Evidence, column: int, since: int) -> Conflict | None:
    signal, indices = evidence.problem.signals[column], evidence.series(column)[2]
    pairs, start = pairs_of(evidence, column), int(np.searchsorted(indices, since))
    if signal.learns_slopes:
        pairs = evolve(pairs, slopes=np.full(len(signal.slopes), _ANY))
    loose = signal.learns_noise or (signal.learns_slopes and any(evidence.problem.tolerances))
    if not loose and (pair := pairs.worst(start)):
        return Conflict(column, tuple(evidence.readings[indices[row]] for row in pair))
    for guard in evidence.problem.guards:
        if guard.column == column and ((short := _shortfall(evidence, guard, pairs)[0][start:]) > 0).any():
            row, box = divmod(int(short.argmax()), short.shape[1])
            reading, (low, high) = evidence.readings[indices[start + row]], evidence.problem.safe_boxes[box]
            return Conflict(column, (reading,), tuple(np.clip(reading.point, low, high).tolist()))
    return None


def pairs_of(evidence: Evidence, column: int, signal: Signal | None = None) -> Pairs:
    """A signal's readings under its own L and δ, or under those of `signal`.

    The slack covers a signal of slope exactly L that was itself computed in floating point.
    """
    problem, known = evidence.problem, ~np.isnan(evidence.values[:, column])
    signal = signal or problem.signals[column]
    x, values, noise = evidence.x[known], evidence.values[known, column], evidence.blur(signal)
    size, extent = np.abs(values) + (0.0 if signal.learns_noise else signal.noise_bound), 0.0
    for k, (slope, knob) in enumerate(zip(signal.slopes, problem.knobs, strict=True)):
        if not signal.learns_slopes:
            size += slope * (np.abs(x[:, k]) + max(abs(point[k]) for point in problem.safe_points) + knob.tolerance)
            extent += slope * max(-knob.low, knob.high)
    # Its formula may hold terms as large as the bounds, but bounds that stand for "anywhere" must not blind the check.
    slack = ROUNDING / 8 * (size + np.minimum(extent, 1000 * size))
    return Pairs(x, values, np.array(signal.slopes), noise, slack, evidence.taken[known], signal.drift)


def _shortfall(evidence: Evidence, guard: Guard, pairs: Pairs) -> tuple[Array, Array, Array]:
    """Readings by safe boxes: by how much g + distance falls short of h; then h − g, and the distance."""
    rise, boxes = (guard.sign * (guard.level - pairs.values))[:, None], evidence.problem.safe_boxes
    run = distances(pairs.x, np.array(evidence.problem.safe_points), pairs.slopes)
    for i, (low, high) in enumerate(boxes):
        if low != high:
            run[:, i] = np.abs(pairs.x - pairs.x.clip(low, high)) @ pairs.slopes
    return rise - run - 2 * pairs.slack[:, None], rise, run


def refuted(evidence: Evidence, *, at_any_slope: bool = False) -> list[bool]:
    """For each safe box, whether a reading refutes it."""
    problem = evidence.problem
    fallen = np.zeros(len(problem.safe_boxes), bool)
    for guard in problem.guards:
        pairs = pairs_of(evidence, guard.column)
        if at_any_slope or guard.signal.learns_slopes:
            pairs = evolve(pairs, slopes=np.where((pairs.slopes > 0) | guard.signal.learns_slopes, _ANY, 0.0))
        fallen |= (_shortfall(evidence, guard, pairs)[0] > 0).any(axis=0)
    return [bool(flag) for flag in fallen]


def standing(evidence: Evidence) -> list[Box]:
    """The safe boxes to fall back to. One that rests on the readings falls with them.

    If all are refuted, those that have only ever read well are left: it is then L that the readings contradict.
    """
    problem, boxes = evidence.problem, evidence.problem.safe_boxes
    vouched = [i for i, box in enumerate(boxes) if all(evidence.is_vouched(guard, box) for guard in problem.guards)]
    fallen = refuted(evidence)
    return [boxes[i] for i in vouched if not fallen[i]] or [
        boxes[i] for i in vouched if _reads_well(evidence, boxes[i])
    ]


def _reads_well(evidence: Evidence, box: Box) -> bool:
    problem, widths = evidence.problem, np.array([knob.width for knob in evidence.problem.knobs])
    there = (np.abs(evidence.x - evidence.x.clip(*box)) <= widths / 1000 + problem.tolerances).all(axis=1)
    margins = np.array([guard.sign * (evidence.values[there, guard.column] - guard.level) for guard in problem.guards])
    return bool((margins >= 0).any(axis=1).all() and not (margins < 0).any())


def least_factor(evidence: Evidence, column: int, signal: Signal | None = None, start: float = 1.0) -> float | None:
    """The least factor on L, from `start` up, that explains all of a signal's data, if any does."""
    signal = signal or evidence.problem.signals[column]
    pairs = pairs_of(evidence, column, signal)
    missed = pairs.noise - signal.noise_bound  # the tolerance's part grows with L
    factor = evolve(pairs, noise=signal.noise_bound, run=2 * missed).least_factor(start)
    for guard in evidence.problem.guards:
        if guard.column == column:
            _, rise, run = _shortfall(evidence, guard, pairs)
            if (short := rise - start * run - 2 * pairs.slack[:, None] > 0).any():
                with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
                    factor = max(factor, float((rise / run)[short].max()))
    return factor if math.isfinite(factor) and factor * float(pairs.slopes.max()) < checks.OVERLOAD else None


def least_noise(evidence: Evidence, column: int, signal: Signal | None = None) -> float:
    """The least δ, from the signal's own up, that explains every pair of its readings."""
    signal = signal or evidence.problem.signals[column]
    pairs = pairs_of(evidence, column, signal)
    return max(pairs.least_noise() - (pairs.noise - signal.noise_bound), signal.noise_bound)


def refutes_a_safe_point(evidence: Evidence, column: int) -> bool:
    """Neither δ nor the drift has a part in that."""
    pairs, guards = pairs_of(evidence, column), evidence.problem.guards
    return any((_shortfall(evidence, guard, pairs)[0] > 0).any() for guard in guards if guard.column == column)
