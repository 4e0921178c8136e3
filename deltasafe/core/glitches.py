"""Readings that their own repeats contradict. Where no bound on the noise is stated, nothing rests on those.

The strategy measures a surprising reading again at once, so a glitch lies in a series of repeats. It is found by
Grubbs's test: its distance from the rest of the series, over the scatter of all the other repeats so far.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from deltasafe.core.problem.geometry import Array
from deltasafe.core.proof.evidence import Evidence

OUTLIER = 4.5  # standard deviations that make a surprise. A glitch takes more, while the repeats are few
_SAME = 1e-4  # of a knob's range: settings that differ by less are one, for a read-back is never exact


def find(evidence: Evidence) -> NDArray[np.bool_]:
    """Rows by signals: whether each value is a glitch. One that is past a limit never is."""
    found = np.zeros(evidence.values.shape, bool)
    for column, signal in enumerate(evidence.problem.signals):
        if signal.assumptions.learns_noise or not signal.assumptions.has_noise_bound:
            found[_outliers(evidence, column), column] = True
    for guard in evidence.problem.guards:
        found[:, guard.column] &= guard.sign * (evidence.values[:, guard.column] - guard.level) >= 0
    return found


def removed(evidence: Evidence) -> Evidence:
    found = find(evidence)
    return evidence.without(found) if found.any() else evidence


def is_repeat(evidence: Evidence, steps: Array) -> NDArray[np.bool_]:
    """For each step, whether it is too short to count as another setting."""
    reach = [2 * knob.tolerance + _SAME * knob.width for knob in evidence.problem.knobs]
    return np.asarray((np.abs(steps) <= reach).all(axis=-1))


def last_digit(evidence: Evidence, column: int) -> float:
    """The step of a meter that rounds, or 0. Its repeats may all be equal, and so show no noise.

    Earlier data do not count, since a few far-flung values are all multiples of some large step.
    """
    values = evidence.values[:, column]
    if not _common_step(values):  # the usual case, which saves a look at each reading
        return 0.0
    return _common_step(values[[evidence.reading(row).source != "added" for row in range(len(values))]])


def _common_step(values: Array) -> float:
    gaps = np.diff(np.unique(values[~np.isnan(values)]))
    step = float(gaps.min()) if len(gaps) else 0.0
    return step if step and (np.abs((gaps + step / 2) % step - step / 2) < step / 1000).all() else 0.0


def _outliers(evidence: Evidence, column: int) -> list[int]:
    rows = np.flatnonzero(~np.isnan(evidence.values[:, column]))
    repeated = is_repeat(evidence, np.diff(evidence.x[rows], axis=0))
    edges = np.flatnonzero(np.diff(repeated, prepend=False, append=False)).tolist()
    outliers: list[int] = []
    scatter, freedom = 0.0, 0
    for first, last in zip(edges[::2], edges[1::2], strict=True):
        series = rows[first : last + 1]
        values = (evidence.values[series, column] - evidence.values[series[0], column]).tolist()
        mean = sum(values) / len(values)
        suspect = max(range(len(values)), key=lambda i: abs(values[i] - mean))
        rest = values[:suspect] + values[suspect + 1 :]
        if (degrees := freedom + len(rest) - 1) >= 3:
            deviation = math.hypot(scatter, _scatter(rest)) / math.sqrt(degrees)
            distance = abs(values[suspect] - sum(rest) / len(rest))
            # The factor follows Student's t, since a scatter from few repeats may be too small by chance.
            is_far = distance > OUTLIER * (1 + 12 / degrees**2) * deviation
            if is_far and _is_unexplained(evidence, column, series, distance):
                # Of just two readings either may be wrong, so neither counts until a third has decided.
                outliers += series.tolist() if len(series) == 2 else [int(series[suspect])]
                values = rest
        scatter = math.hypot(scatter, _scatter(values))
        freedom += len(values) - 1
    return outliers


def _is_unexplained(evidence: Evidence, column: int, series: NDArray[np.intp], distance: float) -> bool:
    """Whether a difference between repeats is more than the meter's last digit and the stated drift allow."""
    seconds = evidence.taken[series, 1].max() - evidence.taken[series, 0].min()
    drift = evidence.problem.signals[column].assumptions.drifted(np.array(seconds))
    return bool(distance > 1.5 * last_digit(evidence, column) + drift)


def _scatter(values: list[float]) -> float:
    """The root of the sum of squares about the mean."""
    mean = sum(values) / len(values)
    return math.hypot(*(value - mean for value in values))
