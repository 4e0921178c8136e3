"""Warnings about a statement of the problem that may protect less than it seems to."""

from __future__ import annotations

import math
from collections.abc import Sequence

from attrs import evolve

from deltasafe.core.machine.state import State
from deltasafe.core.message import Argument
from deltasafe.core.problem.definition import Problem
from deltasafe.text import remedies, words

OLD_CONSTRAINTS = "the old constraints"
OLD_LIMITS = "the old threshold or limits"
_USELESS_RISK = 0.25  # a total that nobody would have chosen


def of_statement(state: State, verb: str) -> list[str]:
    """The warnings for a problem, whether it is new or revised."""
    return [text for text in (_limits_without_drift(state, verb), _risks_add_up(state.problem)) if text]


def of_a_cleared_alarm(old: State, new: State) -> list[str]:
    """A warning if a halted search goes on with another budget, and nothing else is changed."""
    budget = new.problem.budget
    if old.stop_reason != "violation" or budget == old.problem.budget:
        return []
    if evolve(old.problem, budget=budget) != new.problem or list(old.evidence.readings) != list(new.evidence.readings):
        return []
    return ["This revision clears the alarm, but changes only the budget. The limit may be crossed again."]


def _limits_without_drift(state: State, verb: str) -> str:
    steady = [limit.name for limit in state.problem.limits if limit.assumptions.drift is None]
    if not steady or not any(state.problem.objective.assumptions.drift_bounds):
        return ""
    return (
        Argument("drift") + f" is the objective's alone. Old readings of {words.names(steady)} still count as if they "
        "were new. Give each limit its own drift, of 0 per hour if it has none: "
        + remedies.stating_drift(state, verb, steady)
        + "."
    )


def _risks_add_up(problem: Problem) -> str:
    risks = problem.risks.values()
    if len(risks) < 2 or problem.risk < _USELESS_RISK:
        return ""
    each = 10.0 ** math.floor(math.log10(0.01 / len(risks)))
    return (
        f"The risks of the {len(risks)} signals with Gaussian noise add up to {math.fsum(risks):.3g}, which leaves "
        f"{words.confidence(problem.risk)} confidence in the proofs. Give each a risk of {each:g} for a total of at "
        "most 0.01. That costs only a little margin."
    )


def old_bounds(knobs: Sequence[str]) -> str:
    return f"the old bounds of {words.names(knobs)}"


def stretched_slopes(problem: Problem, signals: Sequence[str], ground: str, verb: str) -> str:
    call = remedies.with_blanks(problem, verb, signals, "lipschitz", ...)
    return (
        f"The lipschitz of {words.names(signals)} was stated within {ground}, and is now relied on beyond them. "
        "If the rig can be steeper there, an ask may be unsafe. Check that the noise and any drift hold there too, and "
        "state the slopes again before you measure: " + call + "."
    )


def sharpened_readings(argument: str, names: Sequence[str], readings: Sequence[int], verb: str) -> str:
    return (
        f"The {argument} of {words.names(names)} is smaller now, and is also applied to the "
        f"{words.count(len(readings), 'reading')} from before. If it was not true of them, an ask may be unsafe. "
        f"Then state the old {argument} again, or go on without them: " + remedies.discarding(verb, readings) + "."
    )


def dropped_limits(names: list[str]) -> str:
    return f"The limits {names} are no longer guarded: limits replaces all of them."


def other_units(names: Sequence[str]) -> str:
    return (
        f"The units of {words.names(names)} have changed, but they are only labels: no reading, limit or slope is "
        "converted. If the numbers that you tell will be in the new units, start a new search."
    )
