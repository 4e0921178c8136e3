"""The certificate: the only code that decides whether a setting may be asked for, or passed through.

A reading g at p proves a floor h for every setting in the box from a to b, at every moment of a span, if

    g − 2δ − Σ Lₖ·(max(|aₖ − pₖ|, |bₖ − pₖ|) + 2·toleranceₖ) − drift(the reading's age) ≥ h

and a ceiling is the mirror image. An ask is the box with a = b, and a leg is the box that its ends span. The
tolerance counts twice, because the knob may have missed p as well.

The verdict is reached in exact rational arithmetic, for the very floats that are returned. Floating point
only picks the readings worth trying, so an error in it can refuse a safe setting but never pass an unsafe one.
"""

from __future__ import annotations

import math
from fractions import Fraction
from functools import lru_cache

import numpy as np

from deltasafe.core.exact import integers, typed
from deltasafe.core.problem.definition import HOUR, Drift, Guard, Point, Problem, Signal, Span
from deltasafe.core.problem.reading import Reading
from deltasafe.core.proof.evidence import Evidence


def prove(evidence: Evidence, a: Point, b: Point | None = None) -> tuple[int, ...] | None:
    """The reading that proves each guard in the box: none within a safe box, and None if there is no proof."""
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
    slopes = evidence.problem.guards[g].signal.slopes
    away = np.maximum(evidence.x - np.minimum(a, b), np.maximum(a, b) - evidence.x)
    rough = evidence.headroom[:, g] - away @ slopes
    hopeful = np.flatnonzero(rough >= -2 * evidence.rounding[:, g])
    for row in hopeful[np.argsort(-rough[hopeful], kind="stable")].tolist():
        reading = evidence.reading(row)
        if (room := headroom(evidence, g, row)) is not None and room >= distance(slopes, reading.point, a, b):
            return reading.index
    return None


def headroom(evidence: Evidence, g: int, row: int) -> Fraction | None:
    """The distance that a row's reading certifies for the g-th guard. Caution can only lessen it."""
    problem, reading = evidence.problem, evidence.reading(row)
    room = margin(problem, problem.guards[g], reading, evidence.span)
    return room if room is None or evidence.caution is None else room - Fraction(max(evidence.caution[row, g], 0.0))


def margin(problem: Problem, guard: Guard, reading: Reading, span: Span) -> Fraction | None:
    """How far the worst reading at this one's own setting stays within the guard. None if it proves nothing."""
    value, spread = dict(reading.values).get(guard.signal.name), leeway(problem, guard.signal, reading, span)
    if value is None or spread is None or reading.discarded or not problem.covers(reading.point):
        return None
    return Fraction(guard.sign * value) - Fraction(guard.sign * guard.level) - spread


def leeway(problem: Problem, signal: Signal, reading: Reading, span: Span) -> Fraction | None:
    """How far another reading at the same setting, within the span, can differ. None if there is no limit."""
    if (drift := _drift(signal.drift, reading.taken, span)) is None:
        return None
    scatter = _scatter(signal.noise_bound, signal.slopes, problem.tolerances)
    return scatter + drift if drift else scatter


@lru_cache(maxsize=1024)  # a leg is proven when it is found, and again when it is handed out
def distance(slopes: Point, p: Point, a: Point, b: Point) -> Fraction:
    """From p to the furthest corner of the box."""
    rows, unit = integers(slopes, p, a, b)
    total = sum(slope * max(abs(x - centre), abs(y - centre)) for slope, centre, x, y in zip(*rows, strict=True))
    return Fraction(total, unit * unit)


@lru_cache(maxsize=256)
def _scatter(noise_bound: float, slopes: Point, tolerances: Point) -> Fraction:
    misses = (Fraction(slope) * Fraction(miss) for slope, miss in zip(slopes, tolerances, strict=True))
    return 2 * sum(misses, Fraction(noise_bound))


def _drift(drift: Drift | None, taken: Span, span: Span) -> Fraction | int | None:
    if drift is None or not drift.per_hour:
        return 0
    bounds = [] if drift.at_most is None else [Fraction(drift.at_most)]
    if all(map(math.isfinite, (*taken, *span))):
        age = max(Fraction(span[1]) - Fraction(taken[0]), Fraction(taken[1]) - Fraction(span[0]))
        bounds.append(Fraction(drift.per_hour) * age / HOUR)
    return min(bounds, default=None)
