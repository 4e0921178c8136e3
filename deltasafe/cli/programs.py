"""The user's programs: putting a setting into their arguments, and running them."""

from __future__ import annotations

import os
import re
import shlex
import shutil
import subprocess
import sys
from collections.abc import Collection

from attrs import frozen

from deltasafe.cli import output, processes
from deltasafe.cli.console import say
from deltasafe.core import checks
from deltasafe.core.errors import InputError
from deltasafe.core.problem.definition import Problem, Setting
from deltasafe.text import notation

WINDOWS = sys.platform == "win32"
# PowerShell takes a bare {x} for a script block. No shell touches __x__.
_STYLES = ("{{{}}}", "__{}__")


@frozen
class Template:
    """A command line with placeholders, such as {x}, for the setting."""

    words: list[str]
    style: str
    """Which of the two ways to write a placeholder it uses."""
    pairs: bool
    """Whether several knobs are written as kp=1,ki=0.1, and not as JSON."""

    @classmethod
    def checked(cls, title: str, words: list[str], problem: Problem, pairs: bool, exempt: Collection[str]) -> Template:
        """Refuse a command line that lacks a knob, since its readings would be filed under the wrong setting.

        `title` names it in the error, and `exempt` are the knobs that it need not set.
        """
        knobs, text = [knob.name for knob in problem.knobs], "\0".join(words)

        def mentioned(style: str) -> list[str]:
            whole = "x" not in knobs and style.format("x") in text
            return [name for name in knobs if whole or style.format(name) in text]

        style = max(_STYLES, key=lambda style: len(mentioned(style)))
        missing = [name for name in knobs if name not in (*mentioned(style), *exempt)]
        if "-encodedCommand" in words and "-inputFormat" in words and not mentioned(style):
            raise InputError(f"PowerShell has rewritten the braces: write {_STYLES[1].format(knobs[0])} instead.")
        if missing:
            raise InputError(f"{title} lack {', '.join(map(style.format, missing))}, so it would not get the setting.")
        return cls(words, style, pairs)

    def filled(self, x: Setting) -> list[str]:
        parts = {"x": x, **(x if isinstance(x, dict) else {})}
        texts = {self.style.format(name): notation.show(part, self.pairs) for name, part in parts.items()}
        pattern = "|".join(map(re.escape, sorted(texts, key=len, reverse=True)))
        return [re.sub(pattern, lambda match: texts[match[0]], word) for word in self.words]


def execute(command: list[str], timeout: float, names: Collection[str] = ()) -> tuple[str, str]:
    """The program's last line of output, and why it failed, if it did. `names` are those that it may print."""
    stream = output.into_file if WINDOWS else output.into_pipe
    tree = processes.windows_tree if WINDOWS else processes.posix_tree
    with stream() as (out, printed), stream() as (err, complained), processes.signals_held() as release:
        child = _start(command, out, err)
        with tree(child) as stop:
            try:
                release()
                ended = processes.wait(child, timeout)
            except BaseException:
                stop(True)
                raise
            if not ended:
                stop(False)
    complaints, lines = output.last_lines(complained, names), output.last_lines(printed, names)
    fault = ""
    if not ended:
        fault = f"timed out after {timeout:g} s"
    elif child.returncode:
        fault = f"exit code {child.returncode}"
    if complaints:
        say("\n".join(complaints))
    if fault and complaints:
        fault += f": {checks.shortened(complaints[-1])}"
    return lines[-1] if lines else "", fault


def split(name: str, line: str) -> list[str]:
    """A command that was given as one argument. On Windows a backslash is part of a path."""
    try:
        lexer = shlex.shlex(line, posix=True)
        lexer.whitespace_split, lexer.commenters, lexer.escape = True, "", "" if WINDOWS else "\\"
        words = list(lexer)
    except ValueError as error:
        raise InputError(f"{name} cannot be split into words: {str(error).lower()}.") from None
    if not words:
        raise InputError(f'{name} needs a command, as in: {name} "./move {{x}}"')
    return words


def located(program: str) -> str:
    """The file to start. Left to itself, Windows looks beside the base interpreter first, and only for an .exe."""
    found = shutil.which(program)
    if program.lower() in ("python", "python.exe"):
        activated = os.environ.get("VIRTUAL_ENV") or os.environ.get("CONDA_PREFIX")
        if not found or (WINDOWS and not activated):
            return sys.executable
    return found if WINDOWS and found else program


def _start(command: list[str], out: int, err: int) -> processes.Child:
    # On Windows, Python writes to a file in a code page that may lack the letters of a signal's name.
    environment = {"PYTHONIOENCODING": "utf-8", **os.environ} if WINDOWS else None
    try:
        return subprocess.Popen(
            [located(command[0]), *command[1:]],
            stdin=subprocess.DEVNULL,
            stdout=out,
            stderr=err,
            env=environment,
            start_new_session=not WINDOWS,
        )
    except OSError as error:
        raise InputError(f"Cannot start {command[0]!r}: {error.strerror}.") from None
