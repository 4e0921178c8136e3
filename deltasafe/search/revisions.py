"""Going on under other arguments, or with a reading mended."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from typing import Any

from attrs import evolve

from deltasafe.core import checks
from deltasafe.core.errors import InputError
from deltasafe.core.machine import steps
from deltasafe.core.machine.history import Stated
from deltasafe.core.machine.state import State
from deltasafe.core.message import Argument, Call, message_of
from deltasafe.core.problem.definition import OBJECTIVE
from deltasafe.core.problem.reading import Reading
from deltasafe.core.proof import certificate
from deltasafe.search import arguments, carry_over
from deltasafe.text import alarm, cautions, words


def revised(state: State, discard: Iterable[int], changes: Mapping[str, Any], verb: str = "revised") -> State:
    """The state under other arguments. `verb` is the call that an alarm should suggest."""
    statement = _restated(state, changes)
    listed = checks.sequence("discard", discard, "a list of reading indices")
    indices = sorted({_index(state, "An index in discard", index) for index in listed})
    # A line that raised the budget stays in a script, and must not clear an alarm when the script is run again.
    is_repeated = changes.keys() - {"limits"} == {"budget"} and statement.problem == state.problem and not indices
    if is_repeated and state.stop_reason == "violation":
        raise alarm.error(state, "The revision was not made, since it changes nothing.", verb)
    before, state = (
        state,
        state.after([evolve(statement, discard=tuple(indices), declares_safe="safe_points" in changes)]),
    )
    if any(steps.conflicts(state)):
        raise alarm.error(state, "The revision was not made.", verb, earlier=(changes, indices))
    require_declared(state)
    return steps.resume(before, state)


def _restated(state: State, changes: Mapping[str, Any]) -> Stated:
    old = state.problem.naming.names
    if old is not None and "bounds" in changes:
        checks.keyed("bounds", changes["bounds"], "knob", old, complete=True)
    given = {**arguments.from_statement(state), **changes}
    if "units" not in changes and isinstance(limits := given["limits"] or {}, Mapping):
        kept = (*(old or "x"), OBJECTIVE, *limits)
        given["units"] = {name: unit for name, unit in state.problem.units if name in kept}
    return arguments.to_statement(given, several=old is not None)


def with_samples(state: State, changes: Mapping[str, Any]) -> Mapping[str, Any]:
    """The changes with a new model sampled already. That may take long, and so is done before any lock is taken."""
    if changes.get("model") is None:
        return changes
    return {**changes, "model": _restated(state, changes).problem.model}


def corrected(state: State, index: object, x: object, y: object, signals: object) -> State:
    """The state with a reading replaced. It is halted if the readings contradict the assumptions even so."""
    old = state.evidence.readings[_index(state, "index", index)]
    if old.discarded:
        later = [reading.index for reading in state.evidence.readings if reading.replaces == old.index]
        fate = f"was corrected already, by reading {later[0]}: correct that one" if later else "is discarded"
        raise InputError(f"Reading {old.index} {fate}.")
    names = sorted({*old.signals, *(limit.name for limit in state.problem.limits)})
    given = checks.keyed("signals", {} if signals is None else signals, "signal", names, complete=False)
    if x is None and y is None and not given:
        values = Argument("x") + ", " + Argument("y") + " or " + Argument("signals")
        raise InputError(Call("correct") + " needs the right " + values + "; got none of them.")
    x, y, count = old.x if x is None else x, old.y if y is None else y, len(state.evidence.readings)
    reading = Reading.checked(state.problem, count, "corrected", x, y, {**old.signals, **given}, names)
    state = steps.correct(state, evolve(reading, time=old.time, taken=old.taken, replaces=old.index))
    try:
        require_declared(state)
    except InputError as error:
        advice = "The correction was NOT made, so do not measure on. First " + Call("revised", safe_points=...)
        raise InputError(advice + ", and then correct it. After it, " + message_of(error)) from None
    return state


def _index(state: State, name: str, given: object) -> int:
    if (index := checks.whole(name, given, 0)) >= len(state.evidence.readings):
        raise checks.refuse(name, index, f"below {len(state.evidence.readings)}, the number of readings")
    return index


def require_declared(state: State) -> None:
    """A safe point is the user's word for the guards that it came with. Any stricter one needs a lasting proof."""
    problem, evidence = state.problem, state.evidence
    for g, guard in enumerate(problem.guards):
        lasting = not (guard.signal.assumptions.drift or guard.signal.learns)
        for point, box in zip(problem.safe_points, problem.safe_boxes, strict=True):
            if evidence.declares(guard, box) or state.stop_reason == "violation":
                continue
            if not lasting or certificate.witness(evidence, g, *box) is None:
                raise InputError(
                    f"safe_points must be stated again: the guard {guard} is new or stricter, and the readings "
                    f"do not certify the safe point {words.point(problem, point)} for it{' for good' * (not lasting)}."
                )


def warnings_of(
    old: State,
    new: State,
    changes: Mapping[str, Any],
    verb: str,
    restated: Collection[str] | None = None,
    dropping: Collection[str] = (),
) -> list[str]:
    """What to warn of after a revision.

    `restated` names the signals whose slopes the user gave. It is for a caller that fills the rest of a `Limit` in from
    the old one. By default every `Limit` in `changes` is the user's own statement. `dropping` names the limits that
    the user has asked to drop.
    """
    if restated is None:
        restated = [OBJECTIVE] * ("lipschitz" in changes) + list(changes.get("limits") or ())
    before = evolve(old.problem, signals=tuple(s for s in old.problem.signals if s.name not in dropping))
    statements = [event.problem for event in old.history if isinstance(event, Stated)]
    doubts = carry_over.doubts(carry_over.Revision(before, new.problem, statements, new.evidence, restated, verb))
    doubts += cautions.of_a_cleared_alarm(old, new)
    is_alike = old.problem.signals == new.problem.signals and old.problem.risks == new.problem.risks
    return doubts if is_alike else doubts + cautions.of_statement(new, verb)
