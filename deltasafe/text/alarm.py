"""What the user is told when the readings contradict the assumptions: the harm, the way out, the cause, the cure."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from attrs import evolve

from deltasafe.core import consistency, moves, steps
from deltasafe.core.consistency import Conflict
from deltasafe.core.envelope import ceiling
from deltasafe.core.errors import AssumptionError
from deltasafe.core.evidence import Evidence
from deltasafe.core.problem import HOUR, Drift
from deltasafe.core.reading import Reading
from deltasafe.core.state import State
from deltasafe.strategies.paper import Paper
from deltasafe.text import advice, remedies, words
from deltasafe.text.remedies import MARGIN, Remedy

HALTED = "Every reading is kept, and the search has stopped."
_SLIPS = (0.1, 10, 0.01, 100, 0.001, 1000, -1)  # a misplaced point, another unit, a lost sign


def error(
    state: State, lead: str, verb: str = "revised", earlier: tuple[Mapping[str, Any], Sequence[int]] = ({}, ())
) -> AssumptionError:
    """For a state with conflicts. `lead` says what became of the call, and `verb` is the call that revises."""
    problem, evidence, conflicts = state.problem, state.evidence, list(steps.conflicts(state))
    column, signal = conflicts[0].column, problem.signals[conflicts[0].column]
    fallback, offered = moves.fallback(state), list[Remedy]()

    def call(signals: remedies.Signals, discard: Sequence[int] = ()) -> str:
        offered.append(remedies.revision(state, verb, signals, discard, earlier=earlier))
        return offered[-1].text

    lines = _crossings(state, conflicts)
    if fallback is None:
        lines.append(advice.NO_FALLBACK)
    else:
        way = " Nothing is certified now: retreat() gives the way that it came." * problem.sweeps
        lines.append(f"Return the rig to {words.point(problem, fallback)}.{way}")
    lines += [_cause(state, conflict) for conflict in conflicts]
    lines[-1] += f" {lead}"
    for conflict in conflicts:
        if typo := _typo(state, conflict):
            offered.append(remedies.correction(typo[0].index, problem.signals[conflict.column].name))
            lines.append(
                f"Reading {typo[0].index} looks like a typo: {typo[1]:.7g} would fit. If so, "
                f"mend it with {offered[-1].text}."
            )
    slopes, noise = _needed(state, conflicts[0])
    least = [f"lipschitz={words.literal(slopes, up=True)}"] if slopes is not None else []
    least += [f"noise_bound={words.literal(noise, up=True)}"] if noise is not None else []
    if least:
        lines.append(
            f"The least that would explain all readings of {signal.name!r} is {' or '.join(least)}; "
            "the truth may be larger."
        )
    cures = {c.column: remedies.raised(evidence, problem.signals[c.column], c) for c in conflicts}
    cure = call(cures)
    paired = [_paired(evidence, conflict) for conflict in conflicts]
    if drifts := {c.column: drift for c in paired if (drift := _least_drift(state, c))}:
        column, drift = next(iter(drifts.items()))
        first, second = next(c.readings for c in paired if c.column == column)
        more = {
            c: evolve(problem.signals[c], drift=Drift(per_hour=words.rounded_up(MARGIN * d.per_hour)))
            for c, d in drifts.items()
        }
        lines.append(
            f"Readings {first.index} and {second.index} were taken "
            f"{words.duration(abs(second.taken[1] - first.taken[1]))} apart, so drift is a likely cause. "
            f"The least that explains the data is Drift(per_hour={words.literal(drift.per_hour, up=True)})."
            + (f" If the rig drifts: {call(cures | more)}." if not isinstance(state.strategy, Paper) else "")
        )
    lines.append(f"To go on: {cure}" + (", with settings that are safe." if "[...]" in cure else "."))
    steeper = {
        c: evolve(s, learns_slopes=True)
        for c, s in cures.items()
        if s.slopes != problem.signals[c].slopes and not s.learns_slopes
    }
    if steeper and not isinstance(state.strategy, Paper):
        lines.append(
            f"If you do not know the steepest slope, let it be learnt, as an estimate: {call(cures | steeper)}."
        )
    if not any(remedy.correct for remedy in offered):
        newest = conflicts[0].readings[-1].index
        offered.append(remedies.correction(newest, signal.name))
        lines.append(f"If reading {newest} was mistyped: {offered[-1].text}.")
    if glitches := _glitches(state, conflicts):
        lines.append(f"If you know that a reading was a glitch: {' or '.join(call({}, [i]) for i in glitches)}.")
    retreat = None if fallback is None else problem.naming.setting(fallback)
    alarm = AssumptionError("\n".join(lines), signal.name, conflicts[0].readings, slopes, noise, retreat)
    alarm.remedies = tuple(offered)
    return alarm


def _crossings(state: State, conflicts: list[Conflict]) -> list[str]:
    """The newest measurement comes first, since that is where the rig is."""
    problem, readings = state.problem, {r.index: r for conflict in conflicts for r in conflict.readings}
    readings |= {r.index: r for r in state.evidence.readings[-1:] if r.source != "added" and not r.discarded}
    return [
        f"A LIMIT WAS CROSSED: {words.reading(problem, reading, guard.signal.name)} breaks "
        f"{words.guard(problem, guard)}."
        for _, reading in sorted(readings.items(), reverse=True)
        for guard in reading.crossed(problem)
    ]


def _cause(state: State, conflict: Conflict) -> str:
    problem, signal = state.problem, state.problem.signals[conflict.column]
    quoted = [words.reading(problem, reading, signal.name) for reading in conflict.readings]
    slopes = (
        "any slope" if signal.learns_slopes else f"lipschitz={words.literal(problem.naming.setting(signal.slopes))}"
    )
    if len(quoted) == 2:
        allowed = [slopes, f"noise_bound={signal.noise_bound:g}", *["the drift"] * bool(signal.drift)]
        cause = f"{quoted[0]} and {quoted[1]} differ by more than {', '.join(allowed[:-1])} and {allowed[-1]} allow"
    elif conflict.refuted is not None:
        cause = (
            f"{quoted[0]} is past the limit, so with {slopes} the safe point "
            f"{words.point(problem, conflict.refuted)} is not safe"
        )
    else:
        cause = "the learnt values were only estimates, and the rig is steeper or noisier than its readings had shown"
    return f"The data contradict the assumptions on {signal.name!r}: {cause}."


def _needed(state: State, conflict: Conflict) -> tuple[Any, float | None]:
    """The least L, and the least δ, each of which explains all of this signal's data alone."""
    evidence, column = state.evidence, conflict.column
    signal = state.problem.signals[column]
    if signal.learns and (len(conflict.readings) == 1 or signal.learns_noise):
        return None, None
    factor = None if signal.learns_slopes else consistency.least_factor(evidence, column)
    slopes = None if factor is None else state.problem.naming.setting(factor * slope for slope in signal.slopes)
    if signal.learns_slopes:
        return None, consistency.least_noise(evidence, column, evolve(signal, slopes=(1e37,) * len(signal.slopes)))
    return slopes, None if consistency.refutes_a_safe_point(evidence, column) else consistency.least_noise(
        evidence, column
    )


def _paired(evidence: Evidence, conflict: Conflict) -> Conflict:
    """For a limit that was crossed under learnt values, the two readings that those values explain worst."""
    if len(conflict.readings) == 2 or conflict.refuted is not None:
        return conflict
    indices, pair = evidence.series(conflict.column)[2], consistency.pairs_of(evidence, conflict.column).worst(0)
    return evolve(conflict, readings=tuple(evidence.readings[indices[row]] for row in pair)) if pair else conflict


def _least_drift(state: State, conflict: Conflict) -> Drift | None:
    """If the conflict is between an old and a new reading, and drift alone can explain all the data."""
    if len(conflict.readings) != 2 or consistency.refutes_a_safe_point(state.evidence, conflict.column):
        return None
    first, second = (reading.taken[1] for reading in conflict.readings)
    if not HOUR / 2 <= abs(second - first) < math.inf:
        return None
    rate = consistency.pairs_of(state.evidence, conflict.column).least_drift()
    return Drift(per_hour=rate) if rate < 1e30 else None


def _without(evidence: Evidence, reading: Reading) -> Evidence:
    kept = [evolve(r, discarded=True) if r is reading else r for r in evidence.readings]
    return evolve(Evidence.empty(evidence.problem, evidence.vouched).extended(kept), span=reading.taken)


def _typo(state: State, conflict: Conflict) -> tuple[Reading, float] | None:
    """A reading that is far from all that the others allow, and a slip of the finger away from it."""
    for reading in reversed(conflict.readings):
        others, value = (
            _without(state.evidence, reading),
            dict(reading.values)[state.problem.signals[conflict.column].name],
        )
        low, high = (
            side * float(ceiling(others, np.array([reading.point]), side, conflict.column)[0]) for side in (-1, 1)
        )
        nearest = min(max(value, low), high)
        far = abs(value - nearest) > high - low or not 0.5 < value / (nearest or 1e-300) < 2
        guarded = [g for g in state.problem.guards if g.column == conflict.column]
        fits = [
            slip * value
            for slip in _SLIPS
            if low <= slip * value <= high and all(g.sign * (slip * value - g.level) >= 0 for g in guarded)
        ]
        if fits and far and (abs(value - nearest) > high - low or not reading.crossed(state.problem)):
            return reading, min(fits, key=lambda fit: abs(2 * fit - low - high))
    return None


def _glitches(state: State, conflicts: list[Conflict]) -> list[int]:
    """The readings whose removal alone would end the alarm. None after a crossing: it keeps the rig from there."""
    shared = [
        r for r in conflicts[0].readings if all(r in c.readings for c in conflicts) and not r.crossed(state.problem)
    ]
    crossed = any(r.crossed(state.problem) and r.source != "added" for c in conflicts for r in c.readings)
    return (
        []
        if crossed
        else [
            r.index for r in shared if not any(consistency.conflicts(_without(state.evidence, r), 0, state.revised_at))
        ]
    )
