"""What the last line of a measuring program says: the values, and the setting at which they were taken.

Each key has one meaning. "y" is short for "objective", unless a knob or a limit has that name. "x" is the whole
setting, unless it holds a number and a knob or a limit has that name. "signals" may hold the limits' values.
"""

from __future__ import annotations

from typing import Any

from attrs import frozen

from deltasafe.core import checks
from deltasafe.core.errors import InputError
from deltasafe.core.problem.definition import OBJECTIVE, Problem, Setting
from deltasafe.text import notation


@frozen
class Answer:
    setting: Setting
    """As read back, or else as asked for."""
    values: dict[str, float]
    """The usable ones, by signal."""
    fault: str
    """Why the measurement has failed, if it has."""
    is_guessed: bool = False
    """The rig may not have been at that setting."""


def read(line: str, fault: str, asked: Setting, problem: Problem, *, moved: bool) -> Answer:
    """`fault` says why the program failed, if it did, and `moved` that another has taken the rig to the ask."""
    last_line = f" [last line: {checks.shortened(line)}]" if line else ""
    # A bare number from a program that failed may be anything, but a JSON object says what it holds.
    if fault and not line.lstrip().startswith("{"):
        return Answer(asked, {}, fault + last_line)
    try:
        given = notation.value("the last line", line)
        given = given if isinstance(given, dict) else {OBJECTIVE: given}
        values, flaw = _values(given, problem)
    except InputError as error:
        return Answer(asked, {}, (fault or f"unreadable output: {error}") + last_line)
    try:
        setting, is_whole = _read_back(given, asked, problem)
        # A program that failed may have done so before it had made the setting.
        is_guessed = bool(fault) and not (moved or is_whole)
    except InputError as error:
        setting, is_guessed, flaw = asked, True, f"unreadable output: {error}"
    if (fault := fault or flaw) and (is_guessed or not values):
        fault += last_line
    return Answer(setting, values, fault, is_guessed)


def _own_names(problem: Problem) -> list[str]:
    return [*(problem.naming.names or ()), *(limit.name for limit in problem.limits)]


def _values(given: dict[str, Any], problem: Problem) -> tuple[dict[str, float], str]:
    """The usable signals, and what is wrong with the others."""
    names = [signal.name for signal in problem.signals]
    nested = given["signals"] if isinstance(given.get("signals"), dict) else {}
    found = {name: given[name] for name in names if name in given}
    if OBJECTIVE not in given and "y" in given:
        found.pop("y", None)
        if "y" not in _own_names(problem):
            found[OBJECTIVE] = given["y"]
    found |= {name: nested[name] for name in names if name in nested}
    values, flaw = checks.sort_out(found)
    if lacking := [name for name in names if name not in found]:
        flaw = f"the output lacks {lacking}; print a JSON object with {names}. {flaw}".strip()
    return values, flaw


def _read_back(given: dict[str, Any], asked: Setting, problem: Problem) -> tuple[Setting, bool]:
    """The setting, and whether every knob was read back."""
    own = _own_names(problem)
    if "y" in given and "y" in own and OBJECTIVE not in given:
        kind = "knob" if "y" in (problem.naming.names or ()) else "limit"
        raise InputError(f'"y" could be the objective or the {kind} y. Print the objective as "{OBJECTIVE}".')
    if "x" in given and (isinstance(given["x"], dict) or "x" not in own):
        back, is_whole = given["x"], True
    elif isinstance(asked, dict):
        back, is_whole = {name: given.get(name, value) for name, value in asked.items()}, asked.keys() <= given.keys()
    else:
        back, is_whole = asked, False
    return problem.naming.setting(problem.naming.point("x", back)), is_whole
