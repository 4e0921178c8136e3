"""`deltasafe run`: the loop around the user's measuring program."""

from __future__ import annotations

from argparse import Namespace
from typing import Any

from deltasafe.cli import programs, progress, values
from deltasafe.cli.commands import require_running
from deltasafe.cli.messages import for_shell, say
from deltasafe.cli.placeholders import Template
from deltasafe.core import checks
from deltasafe.core.errors import InputError
from deltasafe.core.problem import OBJECTIVE, Problem, Setting
from deltasafe.storage.run import Run, open_run
from deltasafe.text import words


def run(args: Namespace) -> None:
    """Loop over your measuring program until the search is done.

    {x} in its arguments stands for the setting, and {NAME} for one of several knobs. No shell is used.
    In PowerShell, write __x__ and __NAME__ instead.
    Its last line of output must be the reading: a number, or a JSON object such as
    {"y": 0.8, "temperature": 61, "x": 5.2}, with each limit's signal and, if you have it, the setting read back.
    A timeout, a non-zero exit or unreadable output counts as a failed measurement.
    """
    timeout = min(checks.positive("--timeout", values.number("--timeout", args.timeout)), 1e9)
    if not args.program:
        raise InputError("run needs a program after --, as in: deltasafe run run.db -- ./measure {x}")
    with open_run(args.run) as search, programs.stopping_like_ctrl_c():
        problem = search._state.problem
        measure = Template.checked("The program's arguments", args.program, problem, args.pairs)
        names = [part.name for part in problem.signals] + [knob.name for knob in problem.knobs]
        require_running(search._state)
        while not search.done:
            x = search.ask()
            with progress.doing(f"measuring at {words.setting(x)}", patience=10):
                output, fault = programs.execute(measure.filled(x), timeout, names)
            _report(search, x, output, fault)
        if search._state.stop_reason == "violation":
            require_running(search._state)
        print(for_shell(search.result(), args.run))


def _report(search: Run[Any, Any], x: Setting, output: str, fault: str) -> None:
    """Show the step before storing it, so that a reading that cannot be stored is still on the screen."""
    state = search._state
    got: dict[str, float] = {}
    # A bare number from a program that failed may be anything, but a JSON object says what it holds.
    if not fault or output.lstrip().startswith("{"):
        try:
            x, got, flaw = _parse(output, x, state.problem)
        except InputError as error:
            flaw = f"unreadable output: {error}"
        fault = fault or flaw
    if fault and output and not got:
        fault += f" [last line: {output[:200]}]"
    shown = [f"{name} = {value:.10g}" for name, value in got.items()] + [f"FAILED ({fault})"] * bool(fault)
    of_budget = f"/{state.problem.budget}" if state.problem.budget else ""
    index = f" (reading {len(state.evidence.readings)})" * bool(got)
    say(f"[{state.measurements + 1}{of_budget}] {words.setting(x)}: {', '.join(shown)}{index}")
    y = got.pop(OBJECTIVE, None)
    if fault or y is None:
        search.tell_failed(fault, x=x, y=y, signals=got)
    else:
        search.tell(x, y, got)


def _parse(output: str, asked: Setting, problem: Problem) -> tuple[Setting, dict[str, float], str]:
    """The setting, the signals that came back, and what is wrong with the others."""
    given = values.value("the last line", output)
    given = given if isinstance(given, dict) else {OBJECTIVE: given}
    names = [part.name for part in problem.signals]
    if isinstance(given.get("signals"), dict):
        given |= given["signals"]
    if "y" in given and "y" not in (*names, *(problem.naming.names or ())):
        given.setdefault(OBJECTIVE, given["y"])
    if isinstance(asked, dict) and not isinstance(given.get("x"), dict):
        back: object = {name: given.get(name, value) for name, value in asked.items()}
    else:
        back = given.get("x", asked)
    got, fault = checks.sort_out({name: given[name] for name in names if name in given})
    if lacking := [name for name in names if name not in given]:
        fault = f"the output lacks {lacking}; print a JSON object with {names}. {fault}".strip()
    return problem.naming.setting(problem.naming.point("x", back)), got, fault
