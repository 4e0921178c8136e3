"""Whether the search can leave its safe points, and what that would take."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from deltasafe.core import certificate
from deltasafe.core.envelope import ceiling
from deltasafe.core.evidence import Evidence
from deltasafe.core.problem import Point
from deltasafe.text import words


def _first_steps(evidence: Evidence) -> Iterator[tuple[Point, Point, int]]:
    """Each safe point, a neighbour one least step away, and the knob that moves."""
    problem = evidence.problem
    for start in problem.safe_points:
        for k, (knob, least) in enumerate(zip(problem.knobs, evidence.least_steps, strict=True)):
            least = max(least, math.ulp(start[k]))
            for value in (knob.floor(start[k] - least), knob.ceil(start[k] + least)):
                if (value := knob.snap(value)) != start[k]:
                    yield start, (*start[:k], value, *start[k + 1 :]), k


def is_away(evidence: Evidence, point: Point) -> bool:
    """Whether the point is at least a least step from every safe point."""
    return bool((np.abs(np.subtract(evidence.problem.safe_points, point)) >= evidence.least_steps).any(axis=1).all())


def is_stuck(evidence: Evidence) -> bool:
    safe_points = evidence.problem.safe_points
    steps = [step for _, step, _ in _first_steps(evidence) if step not in safe_points]
    return bool(steps) and all(certificate.prove(evidence, step) is None for step in steps)


def advice(evidence: Evidence) -> str:
    """The reading that the easiest first step needed, and what to change."""
    problem, options = evidence.problem, []
    for start, step, k in _first_steps(evidence):
        blocks = []
        for guard in problem.guards:
            if step not in problem.safe_points and certificate.witness(evidence, guard, step) is None:
                floor = guard.sign * guard.level + 2 * guard.signal.noise_bound
                needed = floor + guard.signal.slopes[k] * abs(step[k] - start[k])
                possible = float(ceiling(evidence, np.array([start]), guard.sign, guard.column)[0])
                blocks.append((needed - possible, needed, possible > floor, guard))
        if blocks:
            options.append((max(blocks, key=lambda block: block[0]), start, abs(step[k] - start[k]), k))
    if not options:
        return "Readings added since then certify a first step: revised() goes on from them."
    (_, needed, roomy, guard), start, size, k = min(options, key=lambda option: option[0][0])
    x, values, _ = evidence.series(guard.column)
    there = guard.sign * values[(np.abs(x - start) <= np.multiply(evidence.least_steps, 100)).all(axis=1)]
    seen = f"the best there was {guard.sign * there.max():.6g}" if len(there) else "there is none"
    text = (
        f"A first step of {size:.3g} from {words.setting(problem.naming.setting(start))} needs a reading of "
        f"{guard.signal.name} of at {'least' if guard.sign > 0 else 'most'} {guard.sign * needed:.6g} there; {seen}. "
    )
    knob = problem.knobs[k]
    floor = guard.sign * guard.level + 2 * guard.signal.noise_bound
    stride = (there.max(initial=-np.inf) - floor) / guard.signal.slopes[k]
    if roomy and knob.resolution is not None:
        text += f"One step of the resolution ({knob.resolution:g}) is wider than any reading certified: "
        text += "use a finer resolution, or start"
    elif roomy and (problem.accuracy is not None or stride > 0):
        finer = "Use a finer accuracy" if problem.one_knob else "Use narrower bounds"
        text += f"A smaller step does not count as progress. {finer}, or start"
    else:
        text += "Start"
    limit = "threshold" if guard.column == 0 else "limit"
    return (
        f"{text} from a safe point with more headroom, relax the {limit} ({guard}) if the rig allows, "
        "or average several measurements so that a smaller noise_bound holds."
    )
