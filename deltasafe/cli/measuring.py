"""`deltasafe run`: the loop around the user's measuring program."""

from __future__ import annotations

from argparse import Namespace
from typing import Any

from deltasafe.cli import console, programs
from deltasafe.cli.asking import require_running
from deltasafe.cli.console import ASSUMPTION, say
from deltasafe.cli.hints import for_shell
from deltasafe.cli.moving import Mover
from deltasafe.cli.programs import Template
from deltasafe.core import checks
from deltasafe.core.errors import AssumptionError, InputError, UnprovenError
from deltasafe.core.machine.state import State
from deltasafe.core.problem.definition import OBJECTIVE, Problem, Setting
from deltasafe.search.base import state_of
from deltasafe.search.result import summary_of
from deltasafe.storage.run import Run, open_run
from deltasafe.text import notation, words


def run(args: Namespace) -> int:
    """Loop over your measuring program until the search is done.

    {x} in its arguments stands for the setting, and {NAME} for one of several knobs. No shell is used.
    In PowerShell, write __x__ and __NAME__ instead.
    Its last line of output must be the reading: a number, or a JSON object such as
    {"y": 0.8, "temperature": 61, "x": 5.2}, with each limit's signal and, if you have it, the setting read back.
    Its output may be UTF-8, UTF-16 with a byte-order mark, or in the system's code page.
    On Windows, "python" means the activated environment's, or else the one that runs deltasafe.
    A timeout, a non-zero exit or unreadable output counts as a failed measurement.
    With --move, that command takes the rig to each stop of the way, and in the end to the recommendation.
    """
    timeout = min(checks.positive("--timeout", notation.number("--timeout", args.timeout)), 1e9)
    if not args.program:
        raise InputError("run needs a program after --, as in: deltasafe run run.db -- ./measure {x}")
    fixed = notation.fixed(args.fixed)
    with open_run(args.run) as search, programs.stopping_like_ctrl_c():
        problem, mover = state_of(search).problem, None
        exempt = list(fixed or ())  # the knobs that the next command line need not mention
        if args.move is not None:
            move = programs.split("--move", args.move)
            mover = Mover(
                search, Template.checked("--move's arguments", move, problem, args.pairs, exempt), timeout, args
            )
            exempt = [knob.name for knob in problem.knobs]
        measure = Template.checked("The program's arguments", args.program, problem, args.pairs, exempt)
        start = notation.setting("--start", args.start, problem)
        require_running(state_of(search))
        if problem.sweeps and not mover:
            raise InputError(
                "The knobs sweep, so the rig must follow a route and not jump to each ask. Give the command that "
                'takes it to one stop, as in --move "./move {x}". The measuring program itself will do.'
            )
        if mover and start is None:
            mover.return_to_start()
        try:
            while not search.done:
                x = search.ask(fixed=fixed, start=start)
                start = None  # it says where the rig is only before the first move
                if mover:
                    mover.go()
                _measure(search, x, measure, timeout)
            if state_of(search).stop_reason == "violation":  # by another process's reading
                require_running(state_of(search))
        except AssumptionError as error:
            say(f"deltasafe: error: {for_shell(error, args)}")
            if mover:
                _retreat(search, mover, args)
            return ASSUMPTION
        result = search.result()
        print(for_shell(summary_of(result).text(), args), flush=True)
        if mover and result.x is not None:
            mover.go(result.x)
            say("The rig is at the setting to use.")
    return 0


def _retreat(search: Run[Any, Any], mover: Mover, args: Namespace) -> None:
    try:
        mover.go()
    except UnprovenError as error:
        say(f"deltasafe: error: {for_shell(error, args)}")
    else:
        state = state_of(search)
        say(f"The rig is at {words.point(state.problem, state.position)}.")


def _measure(search: Run[Any, Any], x: Setting, program: Template, timeout: float) -> None:
    state = state_of(search)  # now, since the file may be unreadable by the time there is a reading to show
    names = [part.name for part in state.problem.signals] + [knob.name for knob in state.problem.knobs]
    with console.doing(f"measuring at {words.setting(x)}", patience=10):
        output, fault = programs.execute(program.filled(x), timeout, names)
    _report(search, state, x, output, fault)


def _report(search: Run[Any, Any], state: State, x: Setting, output: str, fault: str) -> None:
    """Show the program's output and tell it. It is shown first, so that it is not lost if it cannot be stored."""
    got: dict[str, float] = {}
    # A bare number from a program that failed may be anything, but a JSON object says what it holds.
    if not fault or output.lstrip().startswith("{"):
        try:
            x, got, flaw = _parse(output, x, state.problem)
        except InputError as error:
            flaw = f"unreadable output: {error}"
        fault = fault or flaw
    if fault and output and not got:
        fault += f" [last line: {checks.shortened(output)}]"
    shown = [f"{name} = {value:.10g}{words.unit(state.problem, name)}" for name, value in got.items()]
    if fault:
        shown.append(f"FAILED ({fault})")
    of_budget = f"/{state.problem.budget}" if state.problem.budget else ""
    index = f" (reading {len(state.evidence.readings)})" if got else ""
    where = words.point(state.problem, state.problem.naming.point("x", x))
    say(f"[{state.measurements + 1}{of_budget}] {where}: {', '.join(shown)}{index}")
    y = got.pop(OBJECTIVE, None)
    if fault or y is None:
        search.tell_failed(fault, x=x, y=y, signals=got)
    else:
        search.tell(x, y, got)


def _parse(output: str, asked: Setting, problem: Problem) -> tuple[Setting, dict[str, float], str]:
    """From the program's last line: the setting as read back, the usable signals, and what is wrong with the others."""
    given = notation.value("the last line", output)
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
