"""Notice a reading that may have been mistyped, before it certifies a step."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from deltasafe.core.learning import glitches, working
from deltasafe.core.machine.state import State
from deltasafe.core.problem import distance
from deltasafe.core.problem.geometry import Point
from deltasafe.core.problem.reading import Reading
from deltasafe.core.proof.envelope import ceiling
from deltasafe.core.proof.evidence import Evidence
from deltasafe.strategies.regression import Prior, fit
from deltasafe.text import words

_SHARE = 0.05  # a surprise that lengthens the next step by less than this share is not worth a warning
_NEAREST = 40  # readings in the fit


def suspects(before: State, reading: Reading) -> Iterator[tuple[str, str]]:
    """The name of each signal whose new value looks mistyped, with a sentence that says why."""
    evidence = before.evidence_for(*reading.taken)
    problem, values = evidence.problem, dict(reading.values)
    if not working.is_known(problem) or not problem.covers(reading.point):
        return
    for column, signal in enumerate(problem.signals):
        if signal.name not in values:
            continue
        if remark := _surprise(evidence, column, reading, values[signal.name]):
            yield signal.name, f"{signal.name} = {values[signal.name]:.10g}{words.unit(problem, signal.name)} {remark}."


def allowed_range(evidence: Evidence, point: Point, column: int) -> tuple[float, float]:
    """Φ and Γ at one setting: the lowest and the highest reading that the evidence allows there."""
    at = np.array([point])
    return -float(ceiling(evidence, at, -1, column)[0]), float(ceiling(evidence, at, 1, column)[0])


def _surprise(evidence: Evidence, column: int, reading: Reading, value: float) -> str:
    """How this value of one signal is unlike the earlier readings, or nothing if it is plausible or harmless."""
    signal = evidence.problem.signals[column]
    if signal.learns:  # with stated bounds, such a reading has raised the alarm already
        low, high = allowed_range(evidence, reading.point, column)
        beyond = max(low - value, value - high) - _SHARE * abs(value)
        if beyond > 0 and glitches.is_surprise(beyond, (high - low) / 2):
            return "is far beyond what the values learnt so far allow"
    guards = [guard for guard in evidence.problem.guards if guard.column == column]
    if not guards or not (prediction := _predicted(evidence, column, reading)):
        return ""
    mean, deviation, repeat_error = prediction

    def margin_of(y: float) -> float:
        errors = evidence.reading_error(signal) + signal.assumptions.miss(evidence.problem.tolerances)
        return min(guard.sign * (y - guard.level) for guard in guards) - errors - signal.assumptions.next_error

    margin, usual = margin_of(value), margin_of(mean)
    matters = margin > 0 and margin - usual > max(repeat_error, _SHARE * margin)
    if matters and glitches.is_surprise(margin - usual, deviation):
        gain = f"steps {margin / usual - 1:.0%} longer" if usual > margin / 10 else "far longer steps"
        about = f"{mean:.4g}{words.unit(evidence.problem, signal.name)}"
        return f"is far better than the readings so far suggest (about {about}), and would allow {gain}"
    return ""


def _predicted(evidence: Evidence, column: int, reading: Reading) -> tuple[float, float, float] | None:
    """The predicted reading, its standard deviation, and how far an honest repeat of the nearest one can differ."""
    problem, at = evidence.problem, np.array([reading.point])
    signal, slopes = problem.signals[column], np.array(problem.signals[column].assumptions.slopes)
    # Under Slopes, a reading past a limit says nothing of its neighbours.
    (lowest, highest), values = signal.where_slopes_hold(1), evidence.values[:, column]
    rows = np.flatnonzero((lowest <= values) & (values <= highest) & (evidence.indices != reading.replaces))
    # Among repeats, the newest come first.
    rows = rows[np.lexsort((-rows, np.abs(evidence.x[rows] - at) @ slopes))][:_NEAREST]
    if not len(rows):
        return None
    x, y, error = evidence.x[rows], evidence.values[rows, column], evidence.reading_error(signal)
    if (x == x[0]).all() and (x[0] != at).any():
        return None  # one setting says nothing of the slope
    margins = (float(np.max(g.sign * (y - g.level))) for g in problem.guards if g.column == column)
    if not (size := max(float(np.ptp(y)), min(margins), error)):
        return None
    # The fit is along each knob's scale, with the slopes as they are at the reading.
    widths = problem.spans
    slopes = slopes * (distance.widths_at(problem, reading.point) / widths)
    x, at = distance.on_scale(problem, x), distance.on_scale(problem, at)
    prior = Prior(
        lengths=2 * widths / np.maximum(slopes * widths / (2 * size), 1),
        amplitude=size / 2,
        noise=max(error / 2, 1e-6 * size),
        spreads=(1, 0.5, 1, 0.5),
        mean=lambda _: float(y[0]),
        trend=lambda settings: 0.8 * (settings - x[0]) * slopes / size,
    )
    try:
        posterior = fit(prior, x, y)
    except np.linalg.LinAlgError:  # the reading is stored already, and a missed warning must not look like a failure
        return None
    mean, deviation = posterior.predict(at)
    return float(mean[0]), math.hypot(deviation[0], posterior.noise), float(evidence.error_bounds(column)[rows[0]])
