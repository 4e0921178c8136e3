"""Calls that go on after an alarm or a warning. Each can be pasted, once any `...` in it is filled in."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import numpy as np
from attrs import evolve, frozen

from deltasafe.core import checks
from deltasafe.core.machine import steps
from deltasafe.core.machine.history import Stated
from deltasafe.core.machine.state import State
from deltasafe.core.message import Call, Wording, source
from deltasafe.core.problem import forms
from deltasafe.core.problem.assumptions import UNKNOWN, Assumptions
from deltasafe.core.problem.definition import OBJECTIVE, Problem, Signal
from deltasafe.core.proof import consistency
from deltasafe.core.proof.consistency import Conflict
from deltasafe.core.proof.evidence import Evidence
from deltasafe.strategies.paper import Paper
from deltasafe.text import words

MARGIN = 1.5  # the least value that fits is a lower bound, so a remedy proposes this much more
_REFITS = 8  # one or two are usual
_LISTED = 100  # indices that a call spells out
_CHANCE = 2.5  # in learnt δ, which is about 2σ: a jump between neighbouring readings that noise can explain
Fit = Callable[[Evidence, int, Assumptions], Assumptions | None]
"""Loosens the assumptions on the signal in a column until they explain its readings."""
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
    """The stated signal, with its slopes or its noise raised so that its conflicts go away."""
    column, cured = conflict.column, _cured(evidence, stated, conflict)
    # A cure can bring out another conflict: a sign that is wrong as well, or repeats that it has grouped anew.
    for _ in range(_REFITS):
        if stated.assumptions.is_plain or stated.learns or cured == stated:
            break
        stated, evidence = cured, evidence.restated(column, cured.assumptions)
        if further := next((c for c in consistency.conflicts(evidence) if c.column == column), None):
            cured = _cured(evidence, stated, further)
    return cured


def leaves_nothing_safe(signal: Signal) -> bool:
    """Whether its δ is too large for any reading to be sure to lie between its two limits."""
    if signal.at_least is None or signal.at_most is None:
        return False
    return signal.at_most - signal.at_least < 2 * signal.assumptions.next_error


def can_be_learnt(evidence: Evidence, column: int, stated: Assumptions) -> bool:
    """Whether some plain slope explains the readings. Unlike `Slopes`, it must do so past the limits too."""
    any_slope = evolve(stated, slopes=(UNKNOWN,) * len(stated.slopes), ranges=None, learns_slopes=True)
    return stated.learns_noise or consistency.least_noise(evidence.restated(column, any_slope), column) <= stated.noise


def _cured(evidence: Evidence, stated: Signal, conflict: Conflict) -> Signal:
    column, assumptions = conflict.column, stated.assumptions
    if len(conflict.readings) == 1 and conflict.refuted is None:
        assumptions = _after_crossing(evidence, assumptions, conflict)
    elif not assumptions.learns_slopes:
        signs = doubtful_signs(evidence, conflict)
        assumptions = _fitted(evidence, column, assumptions.unsigned(signs))
    elif not assumptions.learns_noise and not any(evidence.problem.tolerances):
        # A learnt slope rises by itself, so only repeats at one setting can disagree. With a tolerance, none are exact.
        noise = noise_between_repeats(evidence, column)
        if noise > assumptions.noise:
            assumptions = assumptions.noisier(words.rounded_up(MARGIN * noise))
    return evolve(stated, assumptions=assumptions)


def settled(fit: Fit, evidence: Evidence, column: int, stated: Assumptions) -> Assumptions | None:
    """What `fit` gives. It is applied until it changes nothing, since rounding or regrouped repeats can undo a fit."""
    fitted = fit(evidence, column, stated)
    for _ in range(_REFITS):
        if fitted is None or fitted.is_plain or fitted == stated:
            break
        stated = fitted
        fitted = fit(evidence.restated(column, stated), column, stated)
    return fitted


def least_slopes(evidence: Evidence, column: int, stated: Assumptions) -> Assumptions | None:
    """With the gentlest slopes that explain the readings, if any do."""
    if (factor := consistency.least_factor(evidence, column, stated)) is None:
        return None
    if factor == 1:
        return stated
    return stated.steeper(factor) if stated.is_plain else rounded(stated.steeper(factor))


def least_noise(evidence: Evidence, column: int, stated: Assumptions) -> Assumptions | None:
    """With the least δ or σ that explains the readings, if any does."""
    least = consistency.least_noise(evidence, column, stated)
    if least > stated.noise:
        stated = stated.noisier(least if stated.sigma is None else words.rounded_up(least))
    return stated if consistency.explains(evidence, column, stated) else None


def doubtful_signs(evidence: Evidence, conflict: Conflict) -> list[int]:
    """The knobs whose stated sign the conflict speaks against, by their place.

    Those are knobs that moved in a way that should not have made the signal worse. If dropping the sign of one of them
    explains all the readings, only such ones are named. Otherwise none is, if steeper slopes are enough.
    """
    column, samples = conflict.column, conflict.samples
    stated = evidence.problem.signals[column].assumptions
    if stated.ranges is None or samples is None:
        return []
    start = samples.x[0] if conflict.refuted is None else np.array(conflict.refuted)
    if conflict.refuted is None:
        sign = 1 if samples.values[-1] < samples.values[0] else -1
    else:
        (sign,) = {
            guard.sign for guard in conflict.readings[0].crossed(evidence.problem) if guard.column == column
        } or {-1}
    steps = samples.x[-1] - start
    falls = stated.fall(sign, np.diag(steps))
    suspects = [k for k, slope in enumerate(stated.slopes) if steps[k] and slope and falls[k] <= 0]
    if enough := [k for k in suspects if consistency.explains(evidence, column, stated.unsigned([k]))]:
        return enough
    return suspects if consistency.least_factor(evidence, column) is None else []


def noise_between_repeats(evidence: Evidence, column: int) -> float:
    """The least δ or σ that explains a signal's readings if its slope may be anything."""
    working = evidence.problem.signals[column].assumptions
    return consistency.least_noise(evidence, column, evolve(working, slopes=(UNKNOWN,) * len(working.slopes)))


def is_down_to_noise(evidence: Evidence, conflict: Conflict) -> bool:
    """Whether a reading past a learnt limit is so like its nearest neighbour that it shows no slope."""
    working, (reading,) = evidence.problem.signals[conflict.column].assumptions, conflict.readings
    x, values, indices = evidence.series(conflict.column)
    others = indices != reading.index
    if not working.learns_noise or not working.has_noise_bound or not others.any():
        return False
    rises = np.abs(x[others] - reading.point) @ working.slopes
    jump = abs(values[others][rises.argmin()] - dict(reading.values)[evidence.problem.signals[conflict.column].name])
    is_repeat = rises.min() <= working.noise_bound / 10
    return bool(is_repeat or jump <= _CHANCE * working.noise_bound)


def _after_crossing(evidence: Evidence, stated: Assumptions, conflict: Conflict) -> Assumptions:
    """A limit was crossed under learnt values. Whichever of them was too small gets a floor that explains it."""
    column, working = conflict.column, evidence.problem.signals[conflict.column].assumptions
    if stated.learns_slopes and working.has_slopes and not is_down_to_noise(evidence, conflict):
        factor = consistency.least_factor(evidence, column, working) or 1.0
        return evolve(stated, slopes=rounded(working.steeper(max(MARGIN * factor, 2))).slopes)
    if stated.learns_noise and working.has_noise_bound:
        noise = max(consistency.least_noise(evidence, column, working), MARGIN * working.noise_bound)
        return evolve(stated, noise_bound=words.rounded_up(noise))
    return stated


def ending(state: State, signals: Signals) -> str | None:
    """Why the search would end at once if it were revised with these signals. None if it would go on."""
    revised = [signals.get(column, signal) for column, signal in enumerate(state.problem.signals)]
    statement = Stated(evolve(state.problem, signals=tuple(revised)), state.strategy, declares_safe=False)
    return steps.resume(state, state.after([statement])).stop_reason


def _fitted(evidence: Evidence, column: int, stated: Assumptions) -> Assumptions:
    """Raise whichever of the slopes and the noise needs the smaller factor, or both if neither will do alone."""
    signal = evidence.problem.signals[column]
    working = evolve(stated, noise_bound=signal.assumptions.noise_bound)
    factor, noise = (
        consistency.least_factor(evidence, column, working),
        consistency.least_noise(evidence, column, working),
    )
    # Between two limits, no setting is safe unless δ is less than half their distance.
    most_noise = math.inf
    if signal.at_least is not None and signal.at_most is not None and stated.sigma is None:
        most_noise = (signal.at_most - signal.at_least) / 2.01
    noise_will_do = MARGIN * noise < most_noise and not consistency.refutes_a_safe_point(evidence, column)
    # Under `Slopes`, a larger δ also asserts more of a safe point: that it is that much further from the limit.
    noise_will_do = noise_will_do and consistency.explains(evidence, column, working.noisier(MARGIN * noise))
    prefer_noise = factor is None or (noise_will_do and noise < factor * working.noise)
    if prefer_noise and noise > working.noise and not stated.learns_noise:
        stated = stated.noisier(min(words.rounded_up(MARGIN * noise), max(most_noise, noise)))
        factor = consistency.least_factor(evidence, column, stated)
    if factor is not None and factor > 1:
        return rounded(stated.steeper(MARGIN * factor))
    return stated


def rounded(assumptions: Assumptions) -> Assumptions:
    """With each slope rounded outward to four digits."""

    def up(slope: float) -> float:
        largest = math.nextafter(checks.OVERLOAD, 0)  # a larger argument would be refused
        return min(words.rounded_up(slope), largest)

    if assumptions.ranges is None:
        return evolve(assumptions, slopes=tuple(map(up, assumptions.slopes)))
    return assumptions.with_ranges(tuple((0.0 - up(-low), up(high)) for low, high in assumptions.ranges))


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
    if earlier[0].get("model") is not None:
        python["model"] = "..."  # only the user can write it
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
        if not is_refuted and all(state.evidence.declares(guard, box) for guard in problem.guards):
            ranges = zip(problem.knobs, *box, strict=True)
            point = {knob.name: low if low == high else [low, high] for knob, low, high in ranges}
            kept.append(point["x"] if problem.one_knob else point)
    return kept


def correction(index: int, signal: str) -> Remedy:
    value = {"y": ...} if signal == OBJECTIVE else {"signals": {signal: ...}}
    return Remedy(Call("correct", index, **value), correct=(index, signal))


def with_blanks(problem: Problem, verb: str, signals: Collection[str], argument: str, blank: Any, **others: Any) -> str:
    """The call that states one argument anew for each of these signals. `blank` is how Python shows its value."""
    python = [f"{name}={source(value)}" for name, value in others.items()]
    command, changed = dict(others), {argument: blank}
    if OBJECTIVE in signals:
        python.append(f"{argument}={source(blank)}")
        command[argument] = ...
    if limits := {limit.name: {argument: ...} for limit in problem.limits if limit.name in signals}:
        every = (f"{s.name!r}: {_limit(problem, s, changed if s.name in limits else {})}" for s in problem.limits)
        python.append("limits={" + ", ".join(every) + "}")
        command["limits"] = limits
    return Wording(python=f"{verb}({', '.join(python)})", command=Call(verb, **command))


def stating_drift(state: State, verb: str, signals: Collection[str]) -> str:
    others = {"strategy": "guided"} if isinstance(state.strategy, Paper) else {}  # the paper's method knows no drift
    return with_blanks(state.problem, verb, signals, "drift", Call("Drift", per_hour=...), **others)


def discarding(verb: str, readings: Sequence[int]) -> str:
    """The call that discards these readings, whose indices are sorted."""
    if len(readings) <= _LISTED:
        return Call(verb, discard=list(readings))
    return Call(verb, discard=...) + f" with the indices of those {len(readings)}, from {readings[0]} to {readings[-1]}"


def _limit(problem: Problem, signal: Signal, changed: Mapping[str, Any] | None = None) -> str:
    fields = forms.from_signal(problem.naming, signal) | {"at_least": signal.at_least, "at_most": signal.at_most}
    fields |= changed or {}
    return str(Call("Limit", **{name: value for name, value in fields.items() if value is not None}))
