"""The library's messages for someone at a terminal: each call becomes a command, and each argument a flag."""

from __future__ import annotations

import re
import shlex
from argparse import Namespace
from typing import Any

from deltasafe.cli import problems, programs
from deltasafe.core.errors import AssumptionError
from deltasafe.core.message import Argument, Call, for_command, message_of
from deltasafe.text import notation

# The calls whose command has another name.
_COMMANDS = {
    "result": ["status"],
    "revised": ["revise"],
    "retreat": ["route", "--retreat"],
    "tell_failed": ["tell", "--failed"],
    "add_reading": ["import"],
    "explain": ["ask", "--explain"],
}
# What stands for a value that the user must fill in, where "VALUE" would say too little.
_BLANKS = {"budget": "N", "scan": "N", "drift": "PER_HOUR", "valid_for": "SECONDS", "start": "X", "end": "X"}


def for_shell(message: str | BaseException, args: Namespace) -> str:
    """The message, with each command between backticks."""
    refused = isinstance(message, AssumptionError) and args.command == "revise"

    def write(part: Call | Argument) -> str:
        return f"`{typed(part, args, refused=refused)}`" if isinstance(part, Call) else typed(part, args)

    text = message_of(message) if isinstance(message, BaseException) else message
    return "".join(for_command(text, write))


def command(verb: str, args: Namespace, *words: str) -> str:
    """A command on this run file, between backticks, for the command's own messages."""
    return f"`{_line(verb, args, list(words))}`"


def typed(part: Call | Argument, args: Namespace, *, refused: bool = False) -> str:
    """What to type in place of this call or argument. `refused` says that `args` are a revision that was refused."""
    if isinstance(part, Argument):
        return " ".join(map(quoted, _flags(part.name, part.value)))
    verb, *words = _COMMANDS.get(part.name, [part.name])
    words += ["..." if value is ... else str(value) for value in part.values]
    if verb == "revise" and refused:
        # A revision that was refused has changed nothing, so its own flags are still needed. Later flags win.
        words += problems.repeated(args, without="safe_points" if "safe_points" in part.arguments else "")
    for name, value in part.arguments.items():
        words += _flags(name, value)
    return _line(verb, args, words)


def _line(verb: str, args: Namespace, words: list[str]) -> str:
    path = getattr(args, "run", "RUN")
    if path.startswith("-"):
        path = f"./{path}"
    return " ".join(map(quoted, ["deltasafe", verb, path, *words]))


def _flags(name: str, value: Any) -> list[str]:
    """The words that give an argument this value. None stands for the flag alone, and ... for a blank."""
    flag = "--signal" if name == "signals" else problems.flag(name)
    if value is None or value is True:
        return [flag]
    if value is ...:
        return [flag, _BLANKS.get(name, "VALUE")]
    if name in ("discard", "safe_points"):
        return [flag, *map(notation.written, value)] if value else [flag, "X"]
    words = []
    if name == "signals":
        for signal, reading in value.items():
            words += [flag, f"{signal}={'VALUE' if reading is ... else reading}"]
    elif name == "limits":
        for limit, fields in value.items():
            for key, field in fields.items():
                words += [flag, limit, key, _BLANKS.get(key, "VALUE") if field is ... else notation.written(field)]
    else:
        for each in value if isinstance(value, list) else [value]:
            words += [flag, each if isinstance(each, str) else notation.written(each)]
    return words


def quoted(word: str) -> str:
    """One argument, for the platform's shell. On Windows, double quotes are what cmd and PowerShell agree on."""
    if not programs.WINDOWS:
        return shlex.quote(word)
    if re.fullmatch(r"[\w./\\:+-]+", word) and not re.match(r"-.*[.:]", word):
        return word
    # Backslashes are doubled where they come before a quote, be it one in the word or the closing one.
    return '"' + re.sub(r'(\\*)("|$)', lambda match: match[1] * 2 + '\\"' * len(match[2]), word) + '"'
