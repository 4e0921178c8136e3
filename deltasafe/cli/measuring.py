"""`deltasafe run`: the loop around the user's measuring program."""

from __future__ import annotations

from argparse import Namespace
from typing import Any

from attrs import evolve

from deltasafe.cli import answers, console, processes, programs
from deltasafe.cli.answers import Answer
from deltasafe.cli.asking import require_running
from deltasafe.cli.console import ASSUMPTION, say
from deltasafe.cli.hints import for_shell
from deltasafe.cli.moving import Mover
from deltasafe.cli.programs import Template
from deltasafe.core import checks
from deltasafe.core.errors import AssumptionError, InputError, UnprovenError
from deltasafe.core.machine.state import State
from deltasafe.core.problem.definition import OBJECTIVE, Problem, Setting
from deltasafe.core.problem.reading import Reading
from deltasafe.search.base import add_readings, state_of
from deltasafe.search.result import summary_of
from deltasafe.storage.run import Run, open_run
from deltasafe.text import notation, words


def run(args: Namespace) -> int:
    """Loop over your measuring program until the search is done.

    {x} in its arguments stands for the setting, and {NAME} for one of several knobs. No shell is used.
    In PowerShell, write __x__ and __NAME__ instead.
    Its last line of output must be the reading: a number, or a JSON object such as
    {"y": 0.8, "temperature": 61, "x": 5.2}, with each limit's signal and, if you have it, the setting read back.
    If a knob or a limit is named y, print the objective as "objective".
    Its output may be UTF-8, UTF-16 with a byte-order mark, or in the system's code page.
    On Windows, "python" means the activated environment's, or else the one that runs deltasafe.
    A timeout, a non-zero exit or unreadable output counts as a failed measurement. Any JSON values are kept, and one
    past a limit raises the alarm. They prove nothing if the rig may have been elsewhere: if the read-back is
    unreadable, or if the program failed without --move and without reading back every knob.
    On a timeout, Ctrl-C or kill, the program and all that it started, except a daemon, get SIGINT and five seconds.
    After Ctrl-C, deltasafe itself dies of SIGINT, so that a calling script ends too; Python's subprocess sees -2.
    Every knob that is not --fixed must reach the program, unless --move sets it.
    With --move, that command takes the rig to each stop of the way, and in the end to the recommendation.
    It moves nothing if the search was done already. A search that sweeps does not run without it.
    """
    timeout = min(checks.positive("--timeout", notation.number("--timeout", args.timeout)), 1e9)
    if not args.program:
        raise InputError("run needs a program after --, as in: deltasafe run run.db -- ./measure {x}")
    fixed = notation.fixed(args.fixed)
    with open_run(args.run) as search, processes.supervising():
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
                _measure(search, x, measure, timeout, moved=mover is not None)
            if state_of(search).stop_reason == "violation":  # by another process's reading
                require_running(state_of(search))
        except AssumptionError as error:
            say(f"deltasafe: error: {for_shell(error, args)}")
            if mover:
                _retreat(search, mover, args)
            return ASSUMPTION
        result = search.result()
        try:
            print(for_shell(summary_of(result).text(), args), flush=True)
        except OSError as error:  # no reason to leave the rig at the last ask
            say(f"deltasafe: warning: Cannot print the result: {error.strerror}.")
        if mover and result.x is not None:
            mover.go(result.x)
            say("The rig is at the setting to use.")
    return 0


def _retreat(search: Run[Any, Any], mover: Mover, args: Namespace) -> None:
    try:
        reached = mover.go()
    except UnprovenError as error:
        say(f"deltasafe: error: {for_shell(error, args)}")
    else:
        say(f"The rig is at {words.point(state_of(search).problem, reached)}.")


def _measure(search: Run[Any, Any], x: Setting, program: Template, timeout: float, *, moved: bool) -> None:
    """`moved` says that another program has taken the rig to `x`."""
    state = state_of(search)  # now, since the file may be unreadable by the time there is a reading to show
    names = [part.name for part in state.problem.signals] + [knob.name for knob in state.problem.knobs]
    with console.doing(f"measuring at {words.setting(x)}", patience=10):
        line, fault = programs.execute(program.filled(x), timeout, names)
    answer = answers.read(line, fault, x, state.problem, moved=moved)
    _show(state, answer)  # first, so that it is not lost if it cannot be stored
    _tell(search, state.problem, answer)


def _show(state: State, answer: Answer) -> None:
    problem = state.problem
    shown = [f"{name} = {value:.10g}{words.unit(problem, name)}" for name, value in answer.values.items()]
    if answer.fault:
        shown.append(f"FAILED ({answer.fault})")
    of_budget = f"/{problem.budget}" if problem.budget else ""
    index = f" (reading {len(state.evidence.readings)})" if answer.values else ""
    where = words.point(problem, problem.naming.point("x", answer.setting))
    say(f"[{state.measurements + 1}{of_budget}] {where}: {', '.join(shown)}{index}")


def _tell(search: Run[Any, Any], problem: Problem, answer: Answer) -> None:
    x, signals = answer.setting, dict(answer.values)
    y = signals.pop(OBJECTIVE, None)
    if y is not None and not answer.fault:
        return search.tell(x, y, signals)
    if answer.is_guessed and answer.values:
        # Values from a guessed setting are kept as discarded, and so prove nothing. A crossing must raise the alarm.
        reading = Reading.checked(problem, len(search.readings), "failed", x, y, signals)
        if not reading.crossed(problem):
            search.tell_failed(answer.fault)
            add_readings(search, lambda now: [evolve(reading, index=len(now.evidence.readings), discarded=True)])
            return
    search.tell_failed(answer.fault, x=x, y=y, signals=signals)
