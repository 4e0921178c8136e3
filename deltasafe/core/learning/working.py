"""Working values for slopes and noise that are not stated.

They take the place of stated bounds in the consistency check, in routes and in the result. They depend on the readings
alone, so a corrected typo leaves no trace. How long a step may be is not decided here, but in `rule`.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from attrs import evolve
from numpy.typing import NDArray

from deltasafe.core.learning import glitches
from deltasafe.core.learning.constants import COVERAGE, FIRST_RADIUS, LONG_RADIUS, SAFETY_FACTOR, SHORT_RADIUS, SURVEY
from deltasafe.core.learning.sites import Sites
from deltasafe.core.problem import distance
from deltasafe.core.problem.assumptions import UNKNOWN, Assumptions
from deltasafe.core.problem.definition import Problem
from deltasafe.core.problem.geometry import Array, Point
from deltasafe.core.proof import consistency
from deltasafe.core.proof.evidence import Evidence

Values = tuple[tuple[Point, float], ...]
"""The slopes and the noise bound of each signal."""
_SLOPES = 1e-30, UNKNOWN / 10  # a working slope is never 0, and is never taken for unknown
_COMPARED = 80  # sites whose slopes are worked out pair by pair; the values are then raised to explain all the others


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


def propose(stated: Problem, evidence: Evidence) -> Values:
    """The working values, which explain every reading but the glitches. The evidence holds the last ones."""
    evidence, values = glitches.removed(evidence), list(values_of(evidence.problem))
    for column, signal in enumerate(stated.signals):
        if not signal.learns or not len((sites := Sites.of(evidence, column)).x):
            continue
        working = signal.assumptions
        if working.learns_noise:
            if (noise := _noise(evidence, column)) is None:
                continue
            working = _raised(working, working.slopes, noise)
        if working.learns_slopes:
            working = _raised(working, _slopes(evidence, sites, working), working.noise_bound)
        if working.learns_noise:
            working = evolve(working, noise_bound=consistency.least_noise(evidence, column, working))
        else:
            working = working.steeper(consistency.least_factor(evidence, column, working) or 1.0)
        values[column] = working.slopes, working.noise_bound
    return tuple(values)


def unmoved(evidence: Evidence) -> NDArray[np.bool_]:
    """For each knob, whether it has covered too little of its range to show a slope."""
    return np.asarray(_covered(evidence) < FIRST_RADIUS / 2)


def never_stepped(evidence: Evidence) -> list[int]:
    """The places of the coarse knobs that have not moved. No slope is known for them."""
    return [k for k in np.flatnonzero(unmoved(evidence)).tolist() if k in _coarse(evidence)]


def has_fine_knob(evidence: Evidence) -> bool:
    return sum(knob.ends[0] < knob.ends[1] for knob in evidence.problem.knobs) > len(_coarse(evidence))


def _coarse(evidence: Evidence) -> list[int]:
    """The places of the knobs that can move, but where they stand by no less than the first radius."""
    knobs, least = evidence.problem.knobs, FIRST_RADIUS * distance.widths_across(evidence.problem, evidence.x)
    return [k for k, knob in enumerate(knobs) if knob.ends[0] < knob.ends[1] and (knob.resolution or 0) >= least[k]]


def has_barely_moved(evidence: Evidence) -> bool:
    """Whether a guard's slopes are learnt, and no knob has covered enough of its range to show them."""
    learns = any(guard.signal.assumptions.learns_slopes for guard in evidence.problem.guards)
    return learns and bool((_covered(evidence) < SHORT_RADIUS).all())


def _covered(evidence: Evidence) -> Array:
    """The share of its range that each knob has covered."""
    problem = evidence.problem
    x = evidence.x if len(evidence.x) else np.array(problem.safe_points[:1])
    low, high = x.min(axis=0), x.max(axis=0)
    return np.where(high - low > 2 * np.array(problem.tolerances), distance.shares(problem, low, high), 0)


def _noise(evidence: Evidence, column: int) -> float | None:
    """δ, from the scatter of repeats within the signal's limits. None while the survey goes on."""
    signal, values = evidence.problem.signals[column], evidence.values[:, column]
    rows = np.flatnonzero(signal.margins(values) >= 0)
    visits = evidence.first_visits[rows]
    order = np.argsort(visits, kind="stable")
    changes = np.diff(values[rows][order])[np.diff(visits[order]) == 0]  # from each repeat to the next
    if len(changes) < SURVEY - 1:
        # A rig that never lands near its ask has no repeats. Its survey is then taken as it came.
        measured = rows[evidence.were_asked_for[rows]]
        if len(measured) < 2 * SURVEY:
            return None
        changes = np.diff(values[measured[:SURVEY]])
    sigma = math.hypot(*changes.tolist()) / math.sqrt(2 * len(changes))
    few_repeats = 1 + 1 / len(changes)
    return max(COVERAGE * few_repeats * sigma, glitches.last_digit(evidence, column) / 2)


def _slopes(evidence: Evidence, sites: Sites, working: Assumptions) -> Point:
    """Along each knob, a multiple of the steepest slope seen, and no less than the noise could have hidden.

    The gentlest gradient that explains a pair of readings points from one to the other. Its part along a knob is the
    slope that this pair shows there. Knobs are compared per share of their ranges, and the result is per unit.
    """
    problem, noise = evidence.problem, COVERAGE * working.spread
    kept = np.unique(np.linspace(0, len(sites.x) - 1, _COMPARED).round().astype(int))
    later, earlier = (kept[side] for side in np.tril_indices(len(kept), -1))
    drift = working.drifted(sites.seconds_between(later, earlier))
    rises = np.maximum(np.abs(sites.values[later] - sites.values[earlier]) - 2 * noise - drift, 0)
    ways = np.abs(distance.shares(problem, sites.x[earlier], sites.x[later]))
    # Over a very short way, noise that has not shown itself yet would pass for any slope at all.
    squares = np.maximum(np.square(ways).sum(axis=1), FIRST_RADIUS**2)
    seen = SAFETY_FACTOR * (ways * (rises / squares)[:, None])
    hidden = 2 * noise / np.maximum(_covered(evidence), FIRST_RADIUS)
    # A knob that has not moved may be as steep as the steepest that has.
    still = unmoved(evidence)
    steepest = np.vstack([seen, hidden]).max(axis=0)
    hidden[still] = 2 * noise / LONG_RADIUS if still.all() else steepest[~still].max()
    seen[:, still] = 0
    seen /= distance.widths_between(problem, sites.x[earlier], sites.x[later])
    hidden /= distance.widths_across(problem, evidence.x)
    return tuple(np.vstack([seen, hidden]).max(axis=0).clip(*_SLOPES).tolist())
