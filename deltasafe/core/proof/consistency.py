"""Check the readings against the assumptions. A signal's readings can contradict them in three ways:

- Two of them differ by more than the slopes, the noise and the drift allow. `pairs` finds those.
- One is so far past a limit that a safe point nearby cannot be safe.
- A measurement is past a limit at a setting that was proven safe, or that learnt values had taken to be.

A signal that follows its assumptions to the last digit never raises an alarm. The last functions find how far an
assumption would have to give for the readings to agree.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np
from attrs import evolve, field, frozen

from deltasafe.core.problem.assumptions import UNKNOWN, Assumptions, Drift
from deltasafe.core.problem.definition import Guard
from deltasafe.core.problem.geometry import Array, Box, Point, clipped
from deltasafe.core.problem.reading import Reading
from deltasafe.core.proof.evidence import Evidence
from deltasafe.core.proof.pairs import Pairs, bisect, slack
from deltasafe.core.proof.samples import Samples

# Of added readings past a limit, so many are held against the very border of the proofs. For the rest of a large scan
# that would be slow, and `pairs` still finds any that lie inside the border.
_ADDED_CROSSINGS = 32


@frozen
class Conflict:
    """Two readings that disagree, or one that is past a limit."""

    column: int
    readings: tuple[Reading, ...]
    refuted: Point | None = None
    """The safe point that the one reading refutes. Without one, it crossed a limit that was only estimated."""
    samples: Samples | None = field(default=None, eq=False)
    """What disagrees, in the order of `readings`. Under Gaussian noise that may be means which end with them."""


def conflicts(evidence: Evidence, since: int = 0, revised_at: int = 0) -> Iterator[Conflict]:
    """One for each signal whose assumptions a reading with this index or a later one contradicts."""
    for column, signal in enumerate(evidence.problem.signals):
        if signal.is_unbounded:
            continue
        conflict = _conflict(evidence, column, since) if _needs_a_look(evidence, column, since) else None
        if conflict is None and signal.learns:
            conflict = _crossing_by_estimate(evidence, column, max(since, revised_at), revised_at)
        if conflict:
            yield conflict


def _needs_a_look(evidence: Evidence, column: int, since: int) -> bool:
    """A shortcut for the usual step: False if one new reading is within every limit, and plainly fits all others."""
    problem, indices = evidence.problem, evidence.indices
    if not len(indices) or indices[-1] < since:
        return False
    signal, several = problem.signals[column], len(indices) > 1 and indices[-2] >= since
    if several or signal.learns or not signal.assumptions.is_plain or evidence.readings[indices[-1]].crossed(problem):
        return True
    values, apart = evidence.values[:, column], signal.assumptions.falls(1, evidence.x[-1:], evidence.x)[0]
    return bool(np.fmax.reduce(np.abs(values - values[-1]) - apart) > 2 * signal.assumptions.noise_bound)


def _conflict(evidence: Evidence, column: int, since: int) -> Conflict | None:
    samples = _as_stated(evidence, column)
    assumptions, start = samples.signal.assumptions, int(np.searchsorted(evidence.indices[samples.rows], since))

    def between(*places: int, refuted: Point | None = None) -> Conflict:
        chosen = samples.only(sorted(places))
        return Conflict(column, tuple(map(evidence.reading, chosen.rows)), refuted, chosen)

    # What is learnt rises to explain a pair. A learnt slope can explain even repeats, if the knobs may have missed.
    explains_any = assumptions.learns_noise or (assumptions.learns_slopes and any(evidence.problem.tolerances))
    if not explains_any and (pair := Pairs.of(evidence.problem, samples).worst(start)):
        return between(*pair)
    for guard in _guards(evidence, column):
        if ((short := _shortfalls(evidence, guard, samples)[start:]) > 0).any():
            place, box = divmod(int(short.argmax()), short.shape[1])
            point = tuple(samples.x[start + place].tolist())
            return between(start + place, refuted=clipped(point, evidence.problem.safe_boxes[box]))
        if pair := _crossing_where_proven(evidence, guard, samples, start):
            return between(*pair)
    return None


def _as_stated(evidence: Evidence, column: int) -> Samples:
    """A signal's samples, with a learnt slope taken to be as steep as it likes."""
    samples = evidence.samples(column)
    assumptions = samples.signal.assumptions
    if not assumptions.learns_slopes:
        return samples
    return samples.under(evolve(assumptions, slopes=(UNKNOWN,) * len(assumptions.slopes)))


def _guards(evidence: Evidence, column: int) -> list[Guard]:
    return [guard for guard in evidence.problem.guards if guard.column == column]


def _past_the_limit(evidence: Evidence, guard: Guard, samples: Samples) -> Array:
    """By how much each sample is past the limit. Under Gaussian noise, only what the noise cannot explain counts."""
    excused = 0.0 if samples.signal.assumptions.sigma is None else samples.errors
    rounding = slack(evidence.problem, samples.under(guard.signal.assumptions))
    return guard.sign * (guard.level - samples.values) - excused - 2 * rounding


def _shortfalls(evidence: Evidence, guard: Guard, samples: Samples) -> Array:
    """Samples by safe boxes: by how much each is further past the limit than it could be if that box were safe."""
    problem, assumptions = evidence.problem, samples.signal.assumptions
    past, columns = _past_the_limit(evidence, guard, samples), []
    for box in problem.safe_boxes:
        steps = samples.x - samples.x.clip(*box)
        fall = assumptions.fall(guard.sign, steps) + samples.scatter
        if assumptions.ranges is not None:
            # The slopes say nothing once the signal may have reached the limit, so the box must have room for the fall.
            room = 0.0 if assumptions.learns_noise else assumptions.next_error
            landed = np.abs(steps) + (0.0 if samples.spread is None else samples.spread) <= _misses(evidence, samples)
            width = samples.signal.where_slopes_hold(guard.sign)[1] - guard.sign * guard.level
            fall = np.where((fall < room) | landed.all(axis=1), np.maximum(fall, room - width), np.inf)
        columns.append(past - fall)
    return np.array(columns).T


def _crossing_where_proven(evidence: Evidence, guard: Guard, samples: Samples, start: int) -> tuple[int, int] | None:
    """Under `Slopes`, the places of an earlier sample and of one past the limit where the first had ruled that out.

    Asks often lie on the very border of a proof, and their read-backs a little beyond. No pair of readings disagrees
    there, however far past the limit the second one is, because the slopes say nothing past it.
    """
    assumptions, past = samples.signal.assumptions, _past_the_limit(evidence, guard, samples)
    if assumptions.ranges is None or assumptions.learns_noise or not (past[start:] > 0).any():
        return None
    misses, crossed = _misses(evidence, samples), np.flatnonzero(past > 0)
    measured = misses[crossed].any(axis=1)
    crossed = crossed[measured | (np.cumsum(~measured) <= _ADDED_CROSSINGS)]
    order = np.array([evidence.origin(evidence.reading(row)).index for row in samples.rows.tolist()])
    for place in crossed[crossed >= start].tolist():
        span = float(samples.taken[place, 0]), float(samples.taken[place, 1])
        margins = samples.least_reading(guard.sign, span, guard.level)
        margins -= samples.only([place]).scatter
        steps = samples.x[place] - samples.x
        rounding = 4 * samples.rounding
        counts = order < order[place]
        counts &= samples.least_true(guard.sign, span) > guard.sign * guard.level
        counts &= margins + rounding >= assumptions.least_fall(guard.sign, steps - misses[place], steps + misses[place])
        # Beyond the border, the slopes themselves explain a small crossing.
        counts &= past[place] + margins - rounding > assumptions.fall(guard.sign, steps)
        if counts.any():
            return int(np.where(counts, margins - assumptions.fall(guard.sign, steps), -np.inf).argmax()), place
    return None


def _misses(evidence: Evidence, samples: Samples) -> Array:
    """Samples by knobs: how far a read-back may be from the ask that it answers. Other data answer no ask."""
    measured = [not evidence.is_earlier_data(evidence.reading(row)) for row in samples.rows.tolist()]
    return np.outer(measured, [knob.plausible_miss for knob in evidence.problem.knobs])


def _crossing_by_estimate(evidence: Evidence, column: int, since: int, revised_at: int) -> Conflict | None:
    """Under learnt values, a measurement past a limit is the sign that they were wrong."""
    for reading in evidence.readings[since:]:
        origin = evidence.origin(reading)
        measured = origin.source != "added" and origin.index >= revised_at and not reading.discarded
        if measured and any(guard.column == column for guard in reading.crossed(evidence.problem)):
            return Conflict(column, (reading,))
    return None


def worst_pair(evidence: Evidence, column: int) -> tuple[Reading, ...]:
    """The two readings that the working values explain worst, or none if they explain all."""
    samples = evidence.samples(column)
    pair = Pairs.of(evidence.problem, samples).worst() or ()
    return tuple(evidence.reading(samples.rows[place]) for place in sorted(pair))


# Safe points


def refuted(evidence: Evidence, *, at_any_slope: bool = False) -> list[bool]:
    """For each safe box, whether a reading refutes it."""
    is_refuted = np.zeros(len(evidence.problem.safe_boxes), bool)
    for guard in evidence.problem.guards:
        samples = _as_stated(evidence, guard.column)
        if at_any_slope:
            slopes = tuple(UNKNOWN if slope else 0.0 for slope in samples.signal.assumptions.slopes)
            samples = samples.under(evolve(samples.signal.assumptions, slopes=slopes, ranges=None, learns_slopes=True))
        is_refuted |= (_shortfalls(evidence, guard, samples) > 0).any(axis=0)
    return [bool(flag) for flag in is_refuted]


def refutes_a_safe_point(evidence: Evidence, column: int) -> bool:
    """Neither δ nor the drift has a part in that."""
    samples = evidence.samples(column)
    return any((_shortfalls(evidence, guard, samples) > 0).any() for guard in _guards(evidence, column))


def standing(evidence: Evidence) -> list[Box]:
    """The safe boxes to fall back to. One that rests on the readings falls with them.

    If all are refuted, those that have only ever read well are left: it is then L that the readings contradict.
    """
    problem = evidence.problem
    is_refuted = dict(zip(problem.safe_boxes, refuted(evidence), strict=True))
    declared = [box for box in problem.safe_boxes if all(evidence.declares(guard, box) for guard in problem.guards)]
    return [box for box in declared if not is_refuted[box]] or [box for box in declared if _reads_well(evidence, box)]


def _reads_well(evidence: Evidence, box: Box) -> bool:
    problem = evidence.problem
    widths = np.array([min(knob.width_at(x), knob.width) for knob, x in zip(problem.knobs, box[0], strict=True)])
    there = (np.abs(evidence.x - evidence.x.clip(*box)) <= widths / 1000 + problem.tolerances).all(axis=1)
    measured = all(np.isfinite(evidence.values[there, guard.column]).any() for guard in problem.guards)
    return measured and not any(evidence.reading(row).crossed(problem) for row in np.flatnonzero(there).tolist())


# What would explain the readings


def explains(evidence: Evidence, column: int, assumptions: Assumptions) -> bool:
    """Whether a signal's readings agree with these assumptions."""
    samples = evidence.samples(column).under(assumptions)
    return _fits_the_limits(evidence, column, samples) and Pairs.of(evidence.problem, samples).worst() is None


def least_factor(evidence: Evidence, column: int, assumptions: Assumptions | None = None) -> float | None:
    """The least factor on the slopes, from 1 up, that explains all of a signal's readings, if any does."""
    assumptions = assumptions or evidence.problem.signals[column].assumptions
    return _least(evidence, column, assumptions.steeper, 1.0, UNKNOWN / max(*assumptions.slopes, 1.0), limits_too=True)


def least_noise(evidence: Evidence, column: int, assumptions: Assumptions | None = None) -> float:
    """The least δ, or σ, from the signal's own up, that explains every pair of its readings."""
    stated = assumptions or evidence.problem.signals[column].assumptions
    start, most = stated.noise, 10 * UNKNOWN
    # A larger δ excuses no reading past a limit, but a larger σ does.
    return _least(evidence, column, stated.noisier, start, most, limits_too=stated.sigma is not None) or start


def least_drift(evidence: Evidence, column: int) -> float | None:
    """The least drift per hour, with no cap, that explains every pair of a signal's readings, if any does."""
    stated = evidence.problem.signals[column].assumptions

    def drifting(rate: float) -> Assumptions:
        return evolve(stated, drift=Drift(per_hour=rate))

    # It starts above 0, so that a reading of unknown age contradicts nothing.
    return _least(evidence, column, drifting, 1e-300, 1e30, limits_too=stated.ranges is not None)


def _fits_the_limits(evidence: Evidence, column: int, samples: Samples) -> bool:
    return not any(
        (_shortfalls(evidence, guard, samples) > 0).any() or _crossing_where_proven(evidence, guard, samples, 0)
        for guard in _guards(evidence, column)
    )


def _least(
    evidence: Evidence,
    column: int,
    loosened: Callable[[float], Assumptions],
    start: float,
    most: float,
    limits_too: bool,
) -> float | None:
    """`Pairs.least`. With `limits_too`, readings that are past a limit must be explained as well."""
    samples = evidence.samples(column).under(loosened(start))
    least: float | None = start
    if limits_too:
        least = bisect(lambda amount: _fits_the_limits(evidence, column, samples.under(loosened(amount))), start, most)
    return None if least is None else Pairs.of(evidence.problem, samples).least(loosened, least, most)
