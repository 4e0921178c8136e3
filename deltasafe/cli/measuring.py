"""`deltasafe run`: the loop around the user's measuring program."""

from __future__ import annotations

import os
import re
import signal
import subprocess
import sys
import tempfile
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import IO, Any

from deltasafe.cli import values
from deltasafe.cli.commands import require_running
from deltasafe.cli.messages import for_shell, say
from deltasafe.core import checks
from deltasafe.core.errors import InputError
from deltasafe.core.problem import OBJECTIVE, Problem, Setting
from deltasafe.storage.run import Run, open_run
from deltasafe.text import words

_GRACE = 5  # seconds that a stopped program gets to make the rig safe
_TAIL = 65_536  # bytes of output that are looked at


def run(args: Namespace) -> None:
    """Loop over your measuring program until the search is done.

    {x} in its arguments stands for the setting, and {NAME} for one of several knobs. No shell is used.
    Its last line of output must be the reading: a number, or a JSON object such as
    {"y": 0.8, "temperature": 61, "x": 5.2}, with each limit's signal and, if you have it, the setting read back.
    A timeout, a non-zero exit or unreadable output counts as a failed measurement.
    """
    timeout = min(checks.positive("--timeout", values.number("--timeout", args.timeout)), 1e9)
    with open_run(args.run) as search, _stopping_like_ctrl_c():
        problem = search._state.problem
        _require_placeholders(args.program, problem)
        require_running(search._state)
        while not search.done:
            x = search.ask()
            output, fault = _execute(_filled(args.program, x), timeout)
            _report(search, x, output, fault)
        if search._state.stop_reason == "violation":
            require_running(search._state)
        print(for_shell(search.result(), args.run))


def _require_placeholders(program: list[str], problem: Problem) -> None:
    """A program that never hears of a knob would file its readings under the wrong setting."""
    if not program:
        raise InputError("run needs a program after --, as in: deltasafe run run.db -- ./measure {x}")
    knobs, text = [knob.name for knob in problem.knobs], "\0".join(program)
    missing = [f"{{{name}}}" for name in knobs if f"{{{name}}}" not in text]
    if missing and ("x" in knobs or "{x}" not in text):
        raise InputError(f"The program's arguments lack {', '.join(missing)}, so it would not get the setting.")


def _filled(program: list[str], x: Setting) -> list[str]:
    parts = {"x": x, **(x if isinstance(x, dict) else {})}
    texts = {f"{{{name}}}": values.show(part) for name, part in parts.items()}
    return [re.sub("|".join(map(re.escape, texts)), lambda match: texts[match[0]], word) for word in program]


@contextmanager
def _stopping_like_ctrl_c() -> Iterator[None]:
    """The program has its own process group, so a kill or a closed terminal must be passed on to it."""
    numbers = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
    taken = [number for number in numbers if signal.getsignal(number) == signal.SIG_DFL]
    for number in taken:
        signal.signal(number, signal.default_int_handler)
    try:
        yield
    finally:
        for number in taken:
            signal.signal(number, signal.SIG_DFL)


def _execute(command: list[str], timeout: float) -> tuple[str, str]:
    """The program's last line of output, and why it failed, if it did."""
    # Files and not pipes, which a helper process that the program leaves behind could hold open.
    with tempfile.TemporaryFile() as out, tempfile.TemporaryFile() as err:
        try:
            child = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=out, stderr=err, start_new_session=True)
        except OSError as error:
            raise InputError(f"Cannot start {command[0]!r}: {error.strerror}.") from None
        try:
            fault = f"exit code {code}" if (code := child.wait(timeout)) else ""
        except subprocess.TimeoutExpired:
            fault = f"timed out after {timeout:g} s"
        finally:
            if child.poll() is None:
                _stop(child)
        complaints, output = _tail(err), _tail(out)
    if complaints:
        say("\n".join(complaints))
    return (output or [""])[-1], f"{fault}: {complaints[-1][:200]}" if fault and complaints else fault


def _stop(child: subprocess.Popen[bytes]) -> None:
    """Ctrl-C first, which lets a script clean up; then end it and all that it started."""
    if sys.platform == "win32":
        child.kill()
    else:
        try:
            with suppress(OSError, subprocess.TimeoutExpired):
                os.killpg(child.pid, signal.SIGINT)
                child.wait(_GRACE)
        finally:
            with suppress(OSError):
                os.killpg(child.pid, signal.SIGKILL)
    child.wait()


def _tail(file: IO[bytes]) -> list[str]:
    file.seek(max(file.seek(0, os.SEEK_END) - _TAIL, 0))
    return [line for line in file.read().decode("utf-8-sig", "replace").splitlines() if line.strip()]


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
