"""Calls that go on after an alarm. Each is complete, so that it can be pasted."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

from attrs import evolve, frozen

from deltasafe.core import checks, learning
from deltasafe.core.machine.state import State
from deltasafe.core.message import Call, Wording, source
from deltasafe.core.problem import forms
from deltasafe.core.problem.definition import OBJECTIVE, Problem, Signal
from deltasafe.core.proof import consistency
from deltasafe.core.proof.consistency import Conflict
from deltasafe.core.proof.evidence import Evidence
from deltasafe.text import words

MARGIN = 1.5  # the least value that fits is a lower bound, so a remedy proposes this much more
Signals = dict[int, Signal]
"""The signals as they are to be stated, by their place in the problem."""
Refused = tuple[Mapping[str, Any], Sequence[int]]
"""The changes and the discards of a revision that was refused."""


@frozen
class Remedy:
    """One call that an alarm offers. Released pickles of `AssumptionError` name this class and its fields."""

    text: str
    """The call, as it stands in the message."""
    changes: Mapping[str, Any] | None = None
    """For a revision: only what changes. Other limits, and a limit's other keys, stay."""
    discard: tuple[int, ...] = ()
    correct: tuple[int, str] | None = None
    """For a correction: the reading, and the signal whose value is to be given."""


def raised(evidence: Evidence, stated: Signal, conflict: Conflict) -> Signal:
    """The stated signal, with L or δ raised so that the conflict goes away."""
    if len(conflict.readings) == 1 and conflict.refuted is None:
        return _doubled(stated, evidence.problem.signals[conflict.column])
    if not stated.learns_slopes:
        return _fitted(evidence, stated, conflict.column)
    # A learnt slope rises by itself, so only repeats at one setting can disagree. With a tolerance, none are exact.
    if stated.learns_noise or any(evidence.problem.tolerances):
        return stated
    noise = noise_between_repeats(evidence, conflict.column)
    return evolve(stated, noise_bound=words.rounded_up(MARGIN * noise)) if noise > stated.noise_bound else stated


def noise_between_repeats(evidence: Evidence, column: int) -> float:
    """The least δ that explains a signal's readings if its slope may be anything."""
    signal = evidence.problem.signals[column]
    return consistency.least_noise(evidence, column, evolve(signal, slopes=(learning.UNKNOWN,) * len(signal.slopes)))


def _doubled(stated: Signal, working: Signal) -> Signal:
    """A limit was crossed under learnt values. Twice the working value becomes the least that may be learnt."""
    if stated.learns_slopes and max(working.slopes) < learning.UNKNOWN:
        return evolve(stated, slopes=_times(working.slopes, 2))
    if working.noise_bound < learning.UNKNOWN:
        return evolve(stated, noise_bound=words.rounded_up(2 * working.noise_bound))
    return stated


def _fitted(evidence: Evidence, stated: Signal, column: int) -> Signal:
    """Raise whichever of L and δ needs the smaller factor, or both if neither will do alone."""
    signal = evidence.problem.signals[column]
    factor, noise = consistency.least_factor(evidence, column), consistency.least_noise(evidence, column)
    # Between two limits, no setting is safe unless δ is less than half their distance.
    most_noise = math.inf
    if signal.at_least is not None and signal.at_most is not None:
        most_noise = (signal.at_most - signal.at_least) / 2.01
    noise_will_do = MARGIN * noise < most_noise and not consistency.refutes_a_safe_point(evidence, column)
    prefer_noise = factor is None or (noise_will_do and noise < factor * signal.noise_bound)
    if prefer_noise and noise > signal.noise_bound and not stated.learns_noise:
        stated = evolve(stated, noise_bound=min(words.rounded_up(MARGIN * noise), max(most_noise, noise)))
        factor = consistency.least_factor(evidence, column, stated)
    if factor is not None and factor > 1:
        return evolve(stated, slopes=_times(stated.slopes, MARGIN * factor))
    return stated


def _times(slopes: Sequence[float], factor: float) -> tuple[float, ...]:
    largest = math.nextafter(checks.OVERLOAD, 0)  # a larger argument would be refused
    return tuple(min(words.rounded_up(factor * slope), largest) for slope in slopes)


def revision(
    state: State,
    verb: str,
    signals: Signals,
    discard: Sequence[int] = (),
    *,
    earlier: Refused = ({}, ()),
) -> Remedy:
    """The call that changes these signals, and drops the safe points that no slope can save.

    `earlier` holds the changes and discards of a revision that was refused, which the call must make as well.
    """
    problem, discard = state.problem, tuple(sorted({*discard, *earlier[1]}))
    changes: dict[str, Any] = {}
    for column, signal in signals.items():
        old = forms.from_signal(problem.naming, problem.signals[column])
        changed = {key: value for key, value in forms.from_signal(problem.naming, signal).items() if value != old[key]}
        if column == 0:
            changes |= changed
        elif changed:
            changes.setdefault("limits", {})[signal.name] = changed
    if signals and (kept := _safe_points_left(state)) is not None:
        changes["safe_points"] = kept

    # The command takes only what changes. Python's call must repeat every limit, and the revision that was refused.
    python = {name: repr(value) for name, value in earlier[0].items()}
    python |= {name: source(value) for name, value in changes.items()}
    if "limits" in changes:
        limits = (signals.get(column, limit) for column, limit in enumerate(problem.limits, 1))
        python["limits"] = "{" + ", ".join(f"{limit.name!r}: {_limit(problem, limit)}" for limit in limits) + "}"
    if changes.get("safe_points") == []:
        python["safe_points"] = "[...]"
    command = dict(changes)
    if discard:
        python["discard"], command["discard"] = repr(list(discard)), discard
    call = f"{verb}({', '.join(f'{name}={value}' for name, value in python.items())})"
    return Remedy(Wording(python=call, command=Call(verb, **command)), changes, discard)


def _safe_points_left(state: State) -> list[Any] | None:
    """The safe points to state again, if the readings refute some of them whatever the slope. Otherwise None."""
    problem, refuted = state.problem, consistency.refuted(state.evidence, at_any_slope=True)
    if not any(refuted):
        return None
    kept = []
    for box, is_refuted in zip(problem.safe_boxes, refuted, strict=True):
        if not is_refuted and all(state.evidence.is_vouched(guard, box) for guard in problem.guards):
            ranges = zip(problem.knobs, *box, strict=True)
            point = {knob.name: low if low == high else [low, high] for knob, low, high in ranges}
            kept.append(point["x"] if problem.one_knob else point)
    return kept


def correction(index: int, signal: str) -> Remedy:
    value = {"y": ...} if signal == OBJECTIVE else {"signals": {signal: ...}}
    return Remedy(Call("correct", index, **value), correct=(index, signal))


def _limit(problem: Problem, signal: Signal) -> str:
    fields = forms.from_signal(problem.naming, signal) | {"at_least": signal.at_least, "at_most": signal.at_most}
    return str(Call("Limit", **{name: value for name, value in fields.items() if value is not None}))
