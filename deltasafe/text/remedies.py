"""Calls that go on after an alarm. Each is complete, so that it can be pasted."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

from attrs import evolve, frozen

from deltasafe.core import consistency
from deltasafe.core.consistency import Conflict
from deltasafe.core.evidence import Evidence
from deltasafe.core.message import Call, Wording
from deltasafe.core.problem import OBJECTIVE, Drift, Problem, Signal
from deltasafe.core.state import State
from deltasafe.text import words

MARGIN = 1.5  # the least value that fits is a lower bound, so a remedy proposes this much more
Signals = dict[int, Signal]
"""Those to change, by column."""
Refused = tuple[Mapping[str, Any], Sequence[int]]
"""The changes and the discards of a revision that was refused."""


@frozen
class Remedy:
    text: str
    """The call, as it stands in the message."""
    changes: Mapping[str, Any] | None = None
    """For a revision: only what changes, as plain data. Other limits, and a limit's other keys, stay."""
    discard: tuple[int, ...] = ()
    correct: tuple[int, str] | None = None
    """For a correction: the reading, and the signal whose value is to be given."""


def raised(evidence: Evidence, stated: Signal, conflict: Conflict) -> Signal:
    """The signal with whichever of L and δ needs the smaller factor raised, or both if neither will do alone."""
    column, signal = conflict.column, evidence.problem.signals[conflict.column]
    if len(conflict.readings) == 1 and conflict.refuted is None:  # a learnt value was too small
        if stated.learns_slopes and max(signal.slopes) < 1e36:
            return evolve(stated, slopes=_times(signal.slopes, 2))
        return (
            evolve(stated, noise_bound=words.rounded_up(2 * signal.noise_bound))
            if signal.noise_bound < 1e36
            else stated
        )
    if stated.learns_slopes:  # only readings of one setting can disagree
        noise = (
            consistency.least_noise(evidence, column, evolve(signal, slopes=(1e37,) * len(signal.slopes)))
            if not any(evidence.problem.tolerances)
            else 0.0
        )
        return (
            stated
            if stated.learns_noise or noise <= stated.noise_bound
            else evolve(stated, noise_bound=words.rounded_up(MARGIN * noise))
        )
    factor, noise = consistency.least_factor(evidence, column), consistency.least_noise(evidence, column)
    band = math.inf if signal.at_least is None or signal.at_most is None else signal.at_most - signal.at_least
    noise_helps = not consistency.refutes_a_safe_point(evidence, column) and 2.01 * MARGIN * noise < band
    if (
        not stated.learns_noise
        and noise > signal.noise_bound
        and (factor is None or (noise_helps and noise < factor * signal.noise_bound))
    ):
        stated = evolve(stated, noise_bound=min(words.rounded_up(MARGIN * noise), max(band / 2.01, noise)))
        factor = consistency.least_factor(evidence, column, stated)
    return evolve(stated, slopes=_times(stated.slopes, MARGIN * factor)) if factor and factor > 1 else stated


def _times(slopes: Sequence[float], factor: float) -> tuple[float, ...]:
    return tuple(words.rounded_up(factor * slope) for slope in slopes)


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
    source = {name: repr(value) for name, value in earlier[0].items()}
    for column, signal in signals.items():
        old, new = _assumptions(problem, problem.signals[column]), _assumptions(problem, signal)
        changed = {key: value for key, value in new.items() if value != old.get(key)}
        if column == 0:
            changes |= changed
            source |= {key: _source(key, value) for key, value in changed.items()}
        elif changed:
            changes.setdefault("limits", {})[signal.name] = changed
    if "limits" in changes:
        limits = (signals.get(column, limit) for column, limit in enumerate(problem.limits, 1))
        source["limits"] = "{" + ", ".join(f"{limit.name!r}: {_limit(problem, limit)}" for limit in limits) + "}"
    if signals and any(fallen := consistency.refuted(state.evidence, at_any_slope=True)):
        boxes = [box for box, gone in zip(problem.safe_boxes, fallen, strict=True) if not gone]
        boxes = [box for box in boxes if all(state.evidence.is_vouched(guard, box) for guard in problem.guards)]
        names = [knob.name for knob in problem.knobs]
        kept = [{n: a if a == b else [a, b] for n, a, b in zip(names, *box, strict=True)} for box in boxes]
        changes["safe_points"] = [point["x"] if problem.one_knob else point for point in kept]
        source["safe_points"] = repr(changes["safe_points"]) if kept else "[...]"
    source |= {"discard": repr(list(discard))} if discard else {}
    # Python's call must repeat every limit, and the command takes only what changes.
    python = f"{verb}({', '.join(f'{key}={value}' for key, value in source.items())})"
    command = Call(verb, **changes, discard=discard) if discard else Call(verb, **changes)
    return Remedy(Wording(python=python, command=command), changes, discard)


def correction(index: int, signal: str) -> Remedy:
    value = {"y": ...} if signal == OBJECTIVE else {"signals": {signal: ...}}
    return Remedy(Call("correct", index, **value), correct=(index, signal))


def _assumptions(problem: Problem, signal: Signal) -> dict[str, Any]:
    slopes, noise = problem.naming.setting(signal.slopes), signal.noise_bound
    plain: dict[str, Any] = {
        "lipschitz": {"learn": True, "at_least": slopes if any(signal.slopes) else None}
        if signal.learns_slopes
        else slopes,
        "noise_bound": {"learn": True, "at_least": noise or None} if signal.learns_noise else noise,
    }
    drift: Drift | None = signal.drift
    return plain | ({"drift": {"per_hour": drift.per_hour, "at_most": drift.at_most}} if drift else {})


def _source(key: str, value: Any) -> str:
    if not isinstance(value, dict) or not (key == "drift" or value.get("learn") is True):
        return words.literal(value)
    given = (f"{name}={words.literal(part)}" for name, part in value.items() if name != "learn" and part is not None)
    return f"{'Drift' if key == 'drift' else 'Learn'}({', '.join(given)})"


def _limit(problem: Problem, signal: Signal) -> str:
    fields = _assumptions(problem, signal) | {"at_least": signal.at_least, "at_most": signal.at_most}
    return f"Limit({', '.join(f'{key}={_source(key, value)}' for key, value in fields.items() if value is not None)})"
