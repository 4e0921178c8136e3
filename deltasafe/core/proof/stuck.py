"""Whether the search can leave its safe points.

It can if, from one of them, the least step of a single knob is certified. If none is, the readings there have too
little margin, and the result says which reading would have been needed.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from deltasafe.core.problem.geometry import Point
from deltasafe.core.proof import certificate
from deltasafe.core.proof.evidence import Evidence


def first_steps(evidence: Evidence) -> Iterator[tuple[Point, Point, int]]:
    """Each safe point, a neighbour one least step away that is no safe point, and the knob that moves."""
    problem = evidence.problem
    for start in problem.safe_points:
        for k, (knob, least) in enumerate(zip(problem.knobs, evidence.least_steps(start).tolist(), strict=True)):
            least = max(least, math.ulp(start[k]))
            for value in (knob.floor(start[k] - least), knob.ceil(start[k] + least)):
                step = (*start[:k], knob.snap(value), *start[k + 1 :])
                if step not in problem.safe_points and certificate.permitted(problem, step, step):
                    yield start, step, k


def is_away(evidence: Evidence, point: Point) -> bool:
    """Whether the point is at least a least step from every safe point."""
    starts = np.array(evidence.problem.safe_points)
    return bool((np.abs(starts - point) >= evidence.least_steps(starts)).any(axis=1).all())


def is_stuck(evidence: Evidence) -> bool:
    knobs, steps = evidence.problem.knobs, [step for _, step, _ in first_steps(evidence)]
    if not steps:
        return cannot_sweep(evidence)
    # With a strict sign, a reading that has no margin at its own setting may still prove a stretch further on.
    steps += [(*start[:k], end, *start[k + 1 :]) for start, _, k in first_steps(evidence) for end in knobs[k].ends]
    return all(step in evidence.problem.safe_points or certificate.prove(evidence, step) is None for step in steps)


def cannot_sweep(evidence: Evidence) -> bool:
    """Whether the constraints forbid every leg from the safe points. A leg's box holds each knob's move alone."""
    problem = evidence.problem
    return problem.sweeps and bool(problem.constraints) and next(first_steps(evidence), None) is None
