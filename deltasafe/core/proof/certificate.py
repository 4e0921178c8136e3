"""The certificate: the only code that decides whether a setting may be asked for, or passed through.

A guard is one side of a signal's range, and is written here as a floor h; a ceiling is the mirror image. A reading g at
p proves the floor for every setting in the box from a to b, at every moment of a span of time, if

    g − error − drift − miss − fall(p → the box) − next error  ≥  h

`error` is δ, `fall` is Σ Lₖ·|Δxₖ| to the box's furthest corner, and `miss` is Σ Lₖ·2·toleranceₖ, since the knobs may
have missed then and may miss now. The next error is δ again, so that no reading can cross. An ask is the box with
a = b, and a leg is the box that its ends span.

Under `Gaussian`, g may be the mean of repeats, `error` is z·σ/√n, and the next error is 0; the miss then
also covers how far apart the repeats were. Under `Slopes`, `fall` takes
the signs into account, and `_margin` adds the rules for a signal that may do anything past its limits:

- A reading proves nothing unless its own setting is known to be within the limit, nor does a bound that stays on the
  limit all the way.
- The slopes hold only between both sides of a range. If the range is 0 to 10, a reading of 15 proves of the floor only
  what a reading of 10 would, since the signal may fall from 15 to 10 at once.

The verdict is reached in exact rational arithmetic, for the very floats that are returned. Floating point only picks
the readings worth trying, so an error in it can refuse a safe setting but never pass an unsafe one.
"""

from __future__ import annotations

from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from deltasafe.core.exact import ROUNDING, typed, up
from deltasafe.core.problem import distance
from deltasafe.core.problem.definition import Guard, Problem, Signal
from deltasafe.core.problem.geometry import Point
from deltasafe.core.problem.reading import Reading
from deltasafe.core.proof.evidence import Evidence

_LEAST = Fraction(1, 2**2200)  # less than any product of two floats: it turns ≥ into >


def prove(evidence: Evidence, a: Point, b: Point | None = None) -> tuple[int, ...] | None:
    """The index of the reading that proves each guard in the box, or None. A safe box needs an empty tuple."""
    problem, b = evidence.problem, a if b is None else b
    if not permitted(problem, a, b):
        return None
    if problem.declares_safe(a, b):
        return ()
    proof = []
    for g in range(len(problem.guards)):
        if (index := witness(evidence, g, a, b)) is None:
            return None
        proof.append(index)
    return tuple(proof)


def permitted(problem: Problem, a: Point, b: Point) -> bool:
    """Whether the box is within the bounds, and meets the constraints as typed wherever the knobs land."""
    if not (problem.contains(a) and problem.contains(b)):
        return False
    for constraint in problem.constraints:
        for sign, level in constraint.sides:
            terms = zip((sign * typed(weight) for weight in constraint.weights), a, b, problem.tolerances, strict=True)
            worst = sum(min(w * typed(x), w * typed(y)) - abs(w) * typed(miss) for w, x, y, miss in terms if w)
            if worst < sign * typed(level):
                return False
    return True


def witness(evidence: Evidence, g: int, a: Point, b: Point) -> int | None:
    """The index of a reading that proves the g-th guard in the box."""
    guard = evidence.problem.guards[g]
    assumptions = guard.signal.assumptions
    rough = evidence.margins[:, g] - assumptions.fall_to_box(guard.sign, evidence.x, a, b)
    rounding = 2 * evidence.rounding[:, g]
    if not assumptions.is_symmetric:  # large terms of either sign may have cancelled
        rounding = rounding + 2 * ROUNDING * (np.abs(evidence.x - a) + np.abs(np.subtract(a, b))) @ assumptions.slopes
    hopeful = np.flatnonzero(rough >= -rounding)
    if evidence.radii is not None:
        strides = distance.stride_to_box(evidence.problem, evidence.x[hopeful], a, b)
        hopeful = hopeful[strides < evidence.radii[hopeful, g]]
    for row in hopeful[np.argsort(-rough[hopeful], kind="stable")].tolist():
        if (left := margin_in_box(evidence, g, row, a, b)) is not None and left >= 0:
            return evidence.reading(row).index
    return None


def margin_in_box(evidence: Evidence, g: int, row: int, a: Point, b: Point) -> Fraction | None:
    """What a row's reading leaves of the g-th guard at the worst place in the box. It is a proof if it is 0 or more."""
    guard, own = evidence.problem.guards[g], margin(evidence, g, row)
    if own is None:
        return None
    return own - guard.signal.assumptions.exact_fall(guard.sign, evidence.reading(row).point, a, b)


def margin(evidence: Evidence, g: int, row: int) -> Fraction | None:
    """What a row's reading leaves of the g-th guard at its own setting."""
    return None if (best := best_sample(evidence, g, row)) is None else best[0]


def best_sample(evidence: Evidence, g: int, row: int) -> tuple[Fraction, Sequence[Reading]] | None:
    """The margin of a row's reading alone or with its earlier repeats, whichever is larger, and those readings."""
    guard = evidence.problem.guards[g]
    options = [(_margin(evidence, guard, readings), readings) for readings in evidence.samples_at(guard.column, row)]
    usable = [(margin, readings) for margin, readings in options if margin is not None]
    return max(usable, key=lambda option: option[0], default=None)


def _margin(evidence: Evidence, guard: Guard, readings: Sequence[Reading]) -> Fraction | None:
    """None if the sample proves nothing."""
    assumptions, level = guard.signal.assumptions, Fraction(guard.sign * guard.level)
    if (bound := least_true(evidence, guard.signal, guard.sign, readings)) is None:
        return None
    least, miss = bound
    left = least - miss - Fraction(assumptions.next_error) - level
    if assumptions.ranges is None or least > level:
        return left
    # Past the limit the slopes do not hold, so the sample's own setting must be known to be within it. And a bound
    # that stays on the limit proves nothing, so from there the signal must rise.
    if least == level or all(evidence.is_declared_safe(guard, reading.point) for reading in readings):
        return left - _LEAST
    return None


def least_true(
    evidence: Evidence, signal: Signal, sign: int, readings: Sequence[Reading]
) -> tuple[Fraction, Fraction] | None:
    """The least that sign · signal can be now, where one of these readings was taken. None if there is no limit.

    The second number is the miss: how much lower it can be where the knobs land, if sent to the last one's setting.
    """
    assumptions = signal.assumptions
    taken = min(reading.taken[0] for reading in readings), max(reading.taken[1] for reading in readings)
    if (drift := assumptions.exact_drift(taken, evidence.span)) is None:
        return None
    mean = sum(Fraction(dict(reading.values)[signal.name]) for reading in readings) / Fraction(len(readings))
    least = sign * mean - Fraction(assumptions.error(len(readings), readings[0].index)) - drift
    # Beyond the opposite limit the signal may do anything, so all that is known is that it comes back through it.
    if least > (opposite := signal.where_slopes_hold(sign)[1]):
        least = Fraction(opposite)
    miss = 2 * assumptions.exact_miss(evidence.problem.tolerances)
    if len(readings) > 1:
        by_knob = zip(*(reading.point for reading in readings), strict=True)
        spread = (max(Fraction(max(xs)) - Fraction(xs[-1]), Fraction(xs[-1]) - Fraction(min(xs))) for xs in by_knob)
        miss += assumptions.exact_miss(tuple(map(up, spread)))
    return least, miss
