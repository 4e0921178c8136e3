"""Notice a reading that may have been mistyped, before it certifies a step."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from deltasafe.core import learning
from deltasafe.core.machine import moves
from deltasafe.core.machine.state import State
from deltasafe.core.problem.reading import Reading
from deltasafe.core.proof.envelope import ceiling
from deltasafe.core.proof.evidence import Evidence
from deltasafe.strategies.regression import Prior, fit
from deltasafe.text import words

_SURPRISE = 3  # standard deviations of the prediction
_SHARE = 0.05  # of the step that the reading certifies: less than this may rest on the surprise unremarked
_NEAREST = 40  # readings in the fit


def suspects(before: State, reading: Reading) -> Iterator[tuple[str, str]]:
    """Each signal that is far from what the earlier readings suggest in a way that matters, and a sentence."""
    evidence = moves.evidence_at(before, *reading.taken)
    problem, values = evidence.problem, dict(reading.values)
    if not learning.is_known(problem) or not problem.covers(reading.point):
        return
    for column, signal in enumerate(problem.signals):
        guards = [guard for guard in problem.guards if guard.column == column]
        if signal.name not in values:
            continue
        value, unit = values[signal.name], words.unit(problem, signal.name)
        if signal.learns and _is_wild(evidence, column, reading):  # stated values would have raised the alarm
            yield signal.name, f"{signal.name} = {value:.10g}{unit} is far beyond what the values learnt so far allow."
            continue
        if not guards or not (guess := _expected(evidence, column, reading)):
            continue
        mean, deviation, leeway = guess
        room, usual = (min(g.sign * (y - g.level) for g in guards) - 2 * evidence.blur(signal) for y in (value, mean))
        if room > 0 and room - usual > max(_SURPRISE * deviation, leeway, _SHARE * room):
            gain = f"steps {room / usual - 1:.0%} longer" if usual > room / 10 else "far longer steps"
            far = f"is far better than the readings so far suggest (about {mean:.4g}{unit})"
            yield signal.name, f"{signal.name} = {value:.10g}{unit} {far}, and would allow {gain}."


def _is_wild(evidence: Evidence, column: int, reading: Reading) -> bool:
    """Whether it lies outside the band between Φ and Γ by several times the band's width."""
    low, high = (side * float(ceiling(evidence, np.array([reading.point]), side, column)[0]) for side in (-1, 1))
    value = dict(reading.values)[evidence.problem.signals[column].name]
    return max(low - value, value - high) > _SURPRISE * (high - low) + _SHARE * abs(value)


def _expected(evidence: Evidence, column: int, reading: Reading) -> tuple[float, float, float] | None:
    """The predicted reading, its standard deviation, and how far an honest repeat of the nearest one can differ."""
    problem, at = evidence.problem, np.array([reading.point])
    signal, slopes = problem.signals[column], np.array(problem.signals[column].slopes)
    rows = np.flatnonzero(~np.isnan(evidence.values[:, column]) & (evidence.indices != reading.replaces))
    # Among repeats, the newest come first.
    rows = rows[np.lexsort((-rows, np.abs(evidence.x[rows] - at) @ slopes))][:_NEAREST]
    if not len(rows):
        return None
    x, y, blur = evidence.x[rows], evidence.values[rows, column], evidence.blur(signal)
    if (x == x[0]).all() and (x[0] != at).any():
        return None  # one setting says nothing of the slope
    rooms = (float(np.max(g.sign * (y - g.level))) for g in problem.guards if g.column == column)
    if not (size := max(float(np.ptp(y)), min(rooms), blur)):
        return None
    widths = np.array([knob.width or 1.0 for knob in problem.knobs])
    prior = Prior(
        lengths=2 * widths / np.maximum(slopes * widths / (2 * size), 1),
        amplitude=size,
        noise=max(blur / 2, 1e-6 * size),
        spreads=(1, 0.5, 1, 0.5),
        mean=lambda _: float(y[0]),
        trend=lambda settings: 0.4 * (settings - x[0]) * slopes / size,
    )
    try:
        posterior = fit(prior, x, y)
    except np.linalg.LinAlgError:  # the reading is stored already, and a missed doubt must not look like a failure
        return None
    mean, deviation = posterior.predict(at)
    return float(mean[0]), math.hypot(deviation[0], posterior.noise), float(evidence.leeway(column)[rows[0]])
