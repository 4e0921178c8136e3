"""What the readings suggest of a signal's value at a setting."""

from __future__ import annotations

import numpy as np

from deltasafe.core.problem.geometry import Point
from deltasafe.core.proof.evidence import Evidence


def estimate(evidence: Evidence, column: int, point: Point) -> float:
    """The mean of the readings at the nearest measured setting, in the user's sign. NaN if the signal has none."""
    x, values, _ = evidence.series(column)
    if not len(x):
        return np.nan
    distances = (np.abs(x - point) / [knob.width or 1.0 for knob in evidence.problem.knobs]).sum(axis=1)
    return float(values[distances == distances.min()].mean())
