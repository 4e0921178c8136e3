"""Working values for an L or a δ that is not known. They are proposals: the same certificate disposes."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from attrs import evolve

from deltasafe.core import consistency
from deltasafe.core.evidence import Evidence
from deltasafe.core.problem import Array, Point, Problem, Signal
from deltasafe.core.strategy import View

Values = tuple[tuple[Point, float], ...]
"""The slopes and the noise bound of each signal."""
UNKNOWN = 1e37  # a working value before there are data, under which nothing is certified

REPEATS = 6
STEP = 0.025


def values_of(problem: Problem) -> Values:
    return tuple((signal.slopes, signal.noise_bound) for signal in problem.signals)


def with_values(stated: Problem, values: Sequence[tuple[Point, float]]) -> Problem:
    """The problem under working values. Whatever they are, nothing falls below what was stated."""
    signals = (
        evolve(
            signal,
            slopes=tuple(map(max, signal.slopes, slopes)) if signal.learns_slopes else signal.slopes,
            noise_bound=max(signal.noise_bound, noise) if signal.learns_noise else signal.noise_bound,
        )
        for signal, (slopes, noise) in zip(stated.signals, values, strict=True)
    )
    return evolve(stated, signals=tuple(signals))


def unknown(stated: Problem) -> Problem:
    nothing = ((UNKNOWN,) * len(stated.knobs), UNKNOWN)
    return with_values(stated, [nothing] * len(stated.signals)) if stated.learns else stated


def is_known(problem: Problem) -> bool:
    return all(UNKNOWN not in (*signal.slopes, signal.noise_bound) for signal in problem.signals)


def survey(view: View) -> Point | None:
    """Where to measure while a working value is still unknown."""
    return min(view.starts, key=lambda start: start != view.position, default=None)


def propose(stated: Problem, evidence: Evidence) -> Values:
    """The next working values, which explain every reading. The evidence holds the last ones."""
    return values_of(evolve(stated, signals=tuple(_signal(stated, evidence, c) for c in range(len(stated.signals)))))


def caution(evidence: Evidence) -> Array | None:
    """Rows by guards: headroom to leave unused."""
    return None


def _signal(stated: Problem, evidence: Evidence, column: int) -> Signal:
    signal, (x, values, _) = stated.signals[column], evidence.series(column)
    if not signal.learns or len(values) < (REPEATS if signal.learns_noise else 1):
        return evidence.problem.signals[column]
    if signal.learns_noise:
        repeats = values[(x == x[0]).all(axis=1)]
        signal = evolve(signal, noise_bound=max(signal.noise_bound, 0.8 * float(np.ptp(repeats))))
    if signal.learns_slopes:
        levels = [guard.level for guard in stated.guards if guard.column == column]
        height = max([float(np.ptp(values)), *(float(np.abs(values - level).max()) for level in levels), 1e-30])
        floors = [height / (STEP * knob.width or 1.0) for knob in stated.knobs]
        signal = evolve(signal, slopes=tuple(map(max, signal.slopes, floors)))
    if signal.learns_noise:
        signal = evolve(signal, noise_bound=consistency.least_noise(evidence, column, signal))
    if signal.learns_slopes:
        factor = consistency.least_factor(evidence, column, signal) or 1.0
        signal = evolve(signal, slopes=tuple(factor * slope for slope in signal.slopes))
    return signal
