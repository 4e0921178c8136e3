"""Surprises, and readings that their own repeats contradict. Where no noise bound is stated, nothing rests on those.

The strategy measures a surprising reading again at once, so a glitch lies in a series of repeats. It is found by
Grubbs's test: its distance from the rest of the series, over the scatter of all the other repeats so far.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from deltasafe.core.learning.constants import SURPRISE, SURVEY
from deltasafe.core.problem.geometry import Array, Indices
from deltasafe.core.proof.evidence import Evidence

_EXACT = 1e-3  # of a meter's last digit: values that miss its multiples by more were not rounded to it


def is_surprise(error: float, deviation: float) -> bool:
    """The one test of whether a value is further from what was expected than chance explains."""
    return abs(error) > SURPRISE * deviation


def find(evidence: Evidence) -> NDArray[np.bool_]:
    """Rows by signals: whether each value is a glitch. One that is past a limit never is."""
    found = np.zeros(evidence.values.shape, bool)
    for column, signal in enumerate(evidence.problem.signals):
        if signal.assumptions.learns_noise or not signal.assumptions.has_noise_bound:
            found[_outliers(evidence, column), column] = True
            found[:, column] &= signal.margins(evidence.values[:, column]) >= 0
    return found


def removed(evidence: Evidence) -> Evidence:
    found = find(evidence)
    return evidence.without(found) if found.any() else evidence


def last_digit(evidence: Evidence, column: int) -> float:
    """The step of a meter that rounds, or 0. Its repeats may all be equal, and so show no noise.

    Earlier data do not count, since a few far-flung values are all multiples of some large step.
    """
    values = evidence.values[evidence.were_asked_for, column]
    gaps = np.diff(np.unique(values[~np.isnan(values)]))
    if not len(gaps):
        return 0.0
    step = float(gaps.min())
    misses = np.abs((gaps + step / 2) % step - step / 2)
    return step if (misses < _EXACT * step).all() else 0.0


def _outliers(evidence: Evidence, column: int) -> list[int]:
    rows = np.flatnonzero(~np.isnan(evidence.values[:, column]))
    repeated = np.diff(evidence.first_visits[rows]) == 0
    edges = np.flatnonzero(np.diff(repeated, prepend=False, append=False)).tolist()
    outliers: list[int] = []
    scatter, freedom = 0.0, 0
    for first, last in zip(edges[::2], edges[1::2], strict=True):
        series = rows[first : last + 1]
        values = evidence.values[series, column] - evidence.values[series[0], column]
        suspect = int(np.abs(values - values.mean()).argmax())
        rest = np.delete(values, suspect)
        if (degrees := freedom + len(rest) - 1) >= 2:
            # As in Student's t, the deviation is widened while it rests on few repeats.
            deviation = math.hypot(scatter, _scatter(rest)) / math.sqrt(degrees) * (1 + (SURVEY / degrees) ** 2)
            error = abs(values[suspect] - rest.mean())
            if is_surprise(error, deviation) and error > _explained(evidence, column, series):
                # Of just two readings either may be wrong, so neither counts until a third has decided.
                outliers += series.tolist() if len(series) == 2 else [int(series[suspect])]
                values = rest
        scatter, freedom = math.hypot(scatter, _scatter(values)), freedom + len(values) - 1
    return outliers


def _explained(evidence: Evidence, column: int, series: Indices) -> float:
    """How far repeats can differ through the meter's last digit and the stated drift."""
    seconds = evidence.taken[series, 1].max() - evidence.taken[series, 0].min()
    drift = evidence.problem.signals[column].assumptions.drifted(np.array(seconds))
    return float((1 + _EXACT) * last_digit(evidence, column) + drift)


def _scatter(values: Array) -> float:
    """The root of the sum of squares about the mean."""
    return math.hypot(*(values - values.mean()).tolist())
