"""The certificate: the only code that decides whether a setting may be asked for.

A reading g at p bounds every reading that x could give, so x satisfies a floor h if

    g − 2δ − Σ Lₖ·|xₖ − pₖ| ≥ h        (and the mirror image for a ceiling).

The verdict is reached in exact rational arithmetic, for the very float that is returned. Floating point
only picks the readings worth trying, so an error in it can refuse a safe setting but never pass an unsafe one.
"""

from __future__ import annotations

from fractions import Fraction
from typing import TYPE_CHECKING

import numpy as np

from deltasafe.core.errors import DeltaSafeError
from deltasafe.core.exact import ROUNDING
from deltasafe.core.history import Asked
from deltasafe.core.problem import Guard, Point

if TYPE_CHECKING:
    from deltasafe.core.evidence import Evidence


def certify(evidence: Evidence, point: Point) -> Asked:
    """Every ask passes through here."""
    if not evidence.problem.takes(point) or (proof := prove(evidence, point)) is None:
        raise DeltaSafeError(
            f"The setting {point} was proposed but is not certified, so it was not asked for. "
            "This is a fault in deltasafe's strategy; no reading is lost."
        )
    return Asked(point, proof)


def prove(evidence: Evidence, point: Point) -> tuple[int, ...] | None:
    """The reading that proves each guard at the point: none for a safe point, and None if there is no proof."""
    problem = evidence.problem
    if not problem.contains(point):
        return None
    if point in problem.safe_points:
        return ()
    proof = []
    for guard in problem.guards:
        if (index := witness(evidence, guard, point)) is None:
            return None
        proof.append(index)
    return tuple(proof)


def witness(evidence: Evidence, guard: Guard, point: Point) -> int | None:
    """The index of a reading that proves the guard at the point."""
    values = evidence.values[:, guard.column]
    drop = 2 * guard.signal.noise_bound + np.abs(evidence.x - point) @ guard.signal.slopes
    rough = guard.sign * (values - guard.level) - drop
    hopeful = np.flatnonzero(rough >= -ROUNDING * (np.abs(values) + abs(guard.level) + drop))
    for row in hopeful[np.argsort(-rough[hopeful], kind="stable")]:
        if margin(guard, float(values[row]), tuple(evidence.x[row].tolist()), point) >= 0:
            return int(evidence.indices[row])
    return None


def margin(guard: Guard, value: float, measured: Point, point: Point) -> Fraction:
    """How far the worst reading at `point` stays within the guard, given `value` at `measured`."""
    return headroom(guard, value) - distance(guard.signal.slopes, measured, point)


def headroom(guard: Guard, value: float) -> Fraction:
    return guard.sign * (Fraction(value) - Fraction(guard.level)) - 2 * Fraction(guard.signal.noise_bound)


def distance(slopes: Point, first: Point, second: Point) -> Fraction:
    terms = zip(slopes, first, second, strict=True)
    return sum((Fraction(slope) * abs(Fraction(a) - Fraction(b)) for slope, a, b in terms if a != b), Fraction(0))
