"""HTML that is built from parts. Whatever is not already `Html` is text, and is escaped on its way in."""

from __future__ import annotations

import html
import re
from collections.abc import Callable, Iterable

from deltasafe.core.message import Argument, Call, for_command

Spelling = Callable[[Call | Argument], str]
"""Gives the command or the flag to type in place of a call or an argument."""
_EMPTY = ("img", "input", "meta", "source")
_UNSHOWABLE = re.compile("[\x00-\x08\x0b-\x1f\x7f\ud800-\udfff]")


class Html(str):
    """Markup. Any string operation on it gives plain text again, which would be escaped."""

    __slots__ = ()


def escaped(text: str) -> str:
    return _UNSHOWABLE.sub(lambda match: ascii(match[0])[1:-1], html.escape(text))


def joined(parts: Iterable[str]) -> Html:
    return Html("".join(part if isinstance(part, Html) else escaped(part) for part in parts))


def tag(name: str, /, *parts: str, **attributes: str | None) -> Html:
    """`class_` stands for `class`, and `http_equiv` for `http-equiv`. An attribute that is None is left out."""
    given = ((key.rstrip("_").replace("_", "-"), value) for key, value in attributes.items() if value is not None)
    start = f"<{name}" + "".join(f' {key}="{escaped(value)}"' for key, value in given) + ">"
    return Html(start if name in _EMPTY else f"{start}{joined(parts)}</{name}>")


def spelt(message: str, spell: Spelling) -> Html:
    """A message, with the commands and flags that it suggests marked as code."""
    return joined(for_command(message, lambda part: tag("code", spell(part))))


def section(title: str, *parts: str, class_: str | None = None) -> Html:
    return tag("section", tag("h2", title), *parts, id=title.lower().replace(" ", "-"), class_=class_)


def facts(rows: Iterable[tuple[str, str]]) -> Html:
    return tag("dl", *(part for name, text in rows for part in (tag("dt", name), tag("dd", text))))


def row(cells: Iterable[str], class_: str | None = None) -> Html:
    return tag("tr", *(tag("td", cell) for cell in cells), class_=class_)


def table(name: str, header: Iterable[str], rows: Iterable[Html]) -> Html:
    """It scrolls sideways within its own box, so that the page never has to."""
    head = tag("thead", tag("tr", *(tag("th", title, scope="col") for title in header)))
    return tag("div", tag("table", head, tag("tbody", *rows)), class_="table", id=name, tabindex="0")
