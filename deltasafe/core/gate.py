"""The one gate that every ask and every recommendation passes. What it demands of a guard depends on its slopes:

Stated                                                  the certificate
"learn"                                                 the rule
`Learn(at_least=...)`, or learnt on a rig that sweeps   the rule, and the certificate under the working values
"""

from __future__ import annotations

from collections.abc import Callable, Collection

import numpy as np
from attrs import frozen

from deltasafe.core import intervals
from deltasafe.core.intervals import Intervals
from deltasafe.core.learning import rule
from deltasafe.core.learning.rule import Estimate
from deltasafe.core.learning.sites import Sites
from deltasafe.core.learning.trust import Trusts
from deltasafe.core.problem.geometry import Point
from deltasafe.core.problem.reading import Forecasts
from deltasafe.core.proof import certificate, certified
from deltasafe.core.proof.evidence import Evidence


@frozen
class Clearance:
    """Why a setting passes. Each field has an entry for each guard, or is empty if it has nothing to say."""

    witnesses: tuple[int, ...] = ()
    """The index of the reading that proves it, or if only the rule applies, of the nearest reading."""
    estimates: tuple[Estimate | None, ...] = ()
    """The terms of the rule, where that applies."""


def clear(evidence: Evidence, trusts: Trusts, point: Point, forecasts: Callable[[], Forecasts]) -> Clearance | None:
    """None if the setting may not be asked for. `forecasts` is called only if the rule needs it."""
    problem = evidence.problem
    if not certificate.permitted(problem, point, point):
        return None
    if problem.declares_safe(point, point):
        return Clearance()
    witnesses, estimates = [], []
    for g, guard in enumerate(problem.guards):
        witness, estimate = None, None
        if guard.signal.assumptions.learns_slopes:
            if guard.column not in trusts or (forecast := forecasts().get(guard.signal.name)) is None:
                return None
            verdicts = rule.judge(evidence, trusts[guard.column], guard, np.array([point]), np.array([forecast]))
            if not verdicts.passed[0]:
                return None
            estimate = verdicts.estimate(0)
            witness = estimate.reading
        if problem.needs_certificate(guard):
            witness = certificate.witness(evidence, g, point, point)
        if witness is None:
            return None
        witnesses.append(witness)
        estimates.append(estimate)
    return Clearance(tuple(witnesses), tuple(estimates) if any(estimates) else ())


def safe_intervals(evidence: Evidence, passed: Collection[Point]) -> Intervals:
    """One knob's certified set. Where the rule alone applies, it is stretched to hold settings that have `passed`."""
    problem, by_guard = evidence.problem, []
    for g, guard in enumerate(problem.guards):
        pieces = list(certified.covered(evidence, g))
        for point in () if problem.needs_certificate(guard) else passed:
            if not problem.declares_safe(point, point):
                sites = Sites.of(evidence, guard.column)
                ends = point[0], problem.snap(sites.x[sites.nearest(evidence, np.array([point]))[0][0]])[0]
                pieces.append((min(ends), max(ends)))
        by_guard.append(intervals.union(pieces))
    return certified.joined(problem, by_guard)
