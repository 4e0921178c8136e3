"""The recommendation that needs no model."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from deltasafe.core import certificate, intervals
from deltasafe.core.evidence import Evidence
from deltasafe.core.history import Reading
from deltasafe.core.problem import Point
from deltasafe.core.strategy import View


def certified_readings(evidence: Evidence) -> Iterator[tuple[Reading, float]]:
    """The readings of the objective at certified settings, with their scores, best first."""
    for row in np.argsort(-evidence.scores, kind="stable")[: np.count_nonzero(~np.isnan(evidence.scores))]:
        reading = evidence.readings[evidence.indices[row]]
        if len(reading.point) == 1:
            certified = intervals.around(evidence.safe_intervals, reading.point[0]) is not None
        else:
            certified = certificate.prove(evidence, reading.point) is not None
        if certified:
            yield reading, float(evidence.scores[row])


def best_measured(view: View) -> tuple[Point, float] | None:
    """x* and g*. A setting that was read back off the grid is moved onto it, and a given-up one is a last resort."""
    last_resort = None
    for reading, score in certified_readings(view.evidence):
        point = view.problem.snap(reading.point)
        if view.allows(point):
            return point, score
        if point in view.given_up:
            last_resort = last_resort or (point, score)
    return last_resort
