"""Messages that mention a call or an argument, which Python, the command and the report each write in their own way.

    advice = "No ask is open. Call " + Call("ask") + ", or give " + Argument("end") + "."

A message is an ordinary string in Python's spelling: "No ask is open. Call ask(), or give end." It also keeps its
parts, so that the command can write `deltasafe ask run.db` and --end instead. Build one with + or with `joined`. An
f-string or `str.join` gives plain text, which every front end shows in Python's spelling.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import Any, Self

import attrs


class Message(str):
    """Text in Python's spelling. Its `parts` are plain strings, and `Call`, `Argument` and `Wording` objects."""

    parts: tuple[str, ...]

    def __new__(cls, *pieces: str) -> Self:
        message = super().__new__(cls, "".join(pieces))
        message.parts = tuple(part for piece in pieces for part in parts_of(piece))
        return message

    def __add__(self, other: str) -> Message:
        return Message(self, other)

    def __radd__(self, other: str) -> Message:
        return Message(other, self)

    def __reduce__(self) -> tuple[Any, ...]:
        """It is pickled as plain text, so that a pickled error names no private class."""
        return str, (str(self),)


class Part(Message):
    """A piece of a message that front ends write differently."""

    def __new__(cls, python: str) -> Self:
        part = super().__new__(cls, python)
        part.parts = (part,)
        return part


class Call(Part):
    """A call on a search, such as `Call("ask", start=...)`. The value `...` is one that the user must fill in."""

    name: str
    values: tuple[Any, ...]
    arguments: Mapping[str, Any]

    def __new__(cls, name: str, /, *values: Any, **arguments: Any) -> Self:
        given = [*map(source, values), *(f"{key}={source(value)}" for key, value in arguments.items())]
        call = super().__new__(cls, f"{name}({', '.join(given)})")
        call.name, call.values, call.arguments = name, values, arguments
        return call


class Argument(Part):
    """A keyword argument, by name alone or with a value: `time_zone='UTC'` in Python is `--time-zone UTC`."""

    name: str
    value: Any

    def __new__(cls, name: str, value: Any = None) -> Self:
        argument = super().__new__(cls, name if value is None else f"{name}={source(value)}")
        argument.name, argument.value = name, value
        return argument


class Wording(Part):
    """For advice that differs by more than a call or an argument: one wording for Python, one for the command."""

    command: str

    def __new__(cls, *, python: str, command: str) -> Self:
        wording = super().__new__(cls, python)
        wording.command = command
        return wording


def joined(separator: str, pieces: Iterable[str]) -> Message:
    """Like `separator.join(pieces)`, but it keeps the parts."""
    separated = [text for piece in pieces for text in (separator, piece)]
    return Message(*separated[1:])


def parts_of(text: str) -> tuple[str, ...]:
    return text.parts if isinstance(text, Message) else (text,)


def message_of(error: BaseException) -> str:
    """Like `str(error)`, but it keeps the parts. Use it to quote one error in another."""
    if len(error.args) == 1 and isinstance(error.args[0], Message):
        return error.args[0]
    return str(error)


def for_command(text: str, write: Callable[[Call | Argument], str]) -> list[str]:
    """The pieces of a message for someone at a terminal. `write` gives the piece for each call and argument."""
    pieces = []
    for part in parts_of(text):
        if isinstance(part, Wording):
            pieces += for_command(part.command, write)
        elif isinstance(part, Call | Argument):
            pieces.append(write(part))
        else:
            pieces.append(part)
    return pieces


def source(value: Any) -> str:
    """Python source for plain data, or for an attrs object that holds such data."""
    if value is ...:
        return "..."
    if isinstance(value, Call):
        return str(value)
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{key!r}: {source(item)}" for key, item in value.items()) + "}"
    if attrs.has(type(value)):
        fields = attrs.asdict(value, recurse=False).items()
        given = ", ".join(f"{name}={source(field)}" for name, field in fields if field is not None)
        return f"{type(value).__name__}({given})"
    if isinstance(value, float):
        return repr(float(value)).removesuffix(".0")
    return repr(value)
