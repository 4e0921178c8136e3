"""Numbers, settings and arguments as they are typed at the command line, and printed there.

Each reader takes the name to refuse the text by, and the text. It returns plain data, as a TOML file would hold them.
"""

from __future__ import annotations

import json
import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from datetime import datetime
from typing import Any, cast

import attrs

from deltasafe.core import checks
from deltasafe.core.errors import InputError
from deltasafe.core.problem import forms
from deltasafe.core.problem.assumptions import Drift
from deltasafe.core.problem.definition import Problem, Setting

NUMBER = re.compile(r"[-+]?(?:(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?|inf(?:inity)?|nan)", re.IGNORECASE | re.ASCII)
_PAIR = re.compile(r"(.+?)=([^=,]*)(?:,|$)")
# How a letter is printed where the console's encoding lacks it.
_ESCAPE = re.compile(r"\\(x[0-9a-f]{2}|u[0-9a-f]{4}|U000[0-9a-f]{5})")


def number(name: str, text: str) -> float:
    if not NUMBER.fullmatch(text := text.strip()):
        raise checks.refuse(name, text, "a number such as 1.5 or -2e-3")
    nearest = checks.number(name, float(text))
    # A large whole number keeps its digits, since which way it may be rounded depends on what it is for.
    is_rounded = abs(nearest) >= checks.WHOLE and text.lstrip("+-").isdigit() and int(text) != nearest
    return int(text) if is_rounded else nearest


def value(name: str, text: str, read: Callable[[str, str], Any] = number) -> Any:
    """A number, or one for each knob: as kp=1,ki=0.1 or as a JSON object."""
    if not (text := text.strip()).startswith("{"):
        return _pairs(name, text, read) if "=" in text else read(name, text)
    try:
        return json.loads(text, object_pairs_hook=lambda items: _unique(name, items))
    except InputError:
        raise
    except (ValueError, RecursionError):
        raise checks.refuse(name, text, "valid JSON, or pairs such as kp=1.5,ki=0.2, which need no quotes") from None


def _pairs(name: str, text: str, read: Callable[[str, str], Any]) -> dict[str, Any]:
    found = list(_PAIR.finditer(text))
    if "".join(match[0] for match in found) != text:
        raise checks.refuse(name, text, "pairs such as kp=1.5,ki=0.2, with a point as the decimal mark")
    named = [(_ESCAPE.sub(lambda code: chr(int(code[1][1:], 16)), match[1].strip()), match[2]) for match in found]
    return _unique(name, ((key, read(f"{key} in {name}", part)) for key, part in named))


def setting(name: str, text: str | None, problem: Problem) -> Any:
    given = None if text is None else value(name, text)
    return for_one_knob(given) if problem.one_knob else given


def for_one_knob(given: Any) -> Any:
    """A single knob is called x, so x=5 is a setting too."""
    return given["x"] if isinstance(given, dict) and list(given) == ["x"] else given


def fixed(texts: list[str]) -> dict[str, Any] | None:
    found = [value("--fixed", text) for text in texts]
    if not all(isinstance(part, dict) for part in found):
        raise checks.refuse("--fixed", texts[0], "NAME=VALUE")
    # `--fixed {}` frees the knobs, which leaving it out does not.
    return _unique("--fixed", (item for part in found for item in part.items())) if found else None


def optional(name: str, text: str) -> Any:
    """A value in which a number may be none."""
    return value(name, text, lambda where, part: None if part.strip() == "none" else number(where, part))


def word(name: str, text: str) -> Any:
    """A word, or one for each knob."""
    return value(name, text, lambda _, part: None if part.strip() == "none" else part.strip())


def extent(name: str, text: str) -> Any:
    """A number, or a range LOW:HIGH."""
    return [number(name, end) for end in text.split(":")] if ":" in text else number(name, text)


def bound(name: str, text: str) -> Any:
    """A value of `lipschitz` or `noise_bound`: numbers, none, or a form's tag and its fields, as in learn:0.4."""
    tag, colon, fields = text.strip().partition(":")
    if (tag := tag.lower()) in forms.FORMS and (colon or tag == "learn"):
        return {tag: True} | _fields(forms.FORMS[tag], name, fields if colon else None)
    is_bare_range = not tag.startswith("{") and re.search(r"\d:[-+.\d][^=]*(,|$)", text)
    if is_bare_range or (forms.resembles_a_tag(tag) and "=" not in text.partition("(")[0]):
        examples = "learn:0.4, slopes:0:2, slopes:kp=1.6,ki=0:390 or gaussian:0.1"
        raise checks.refuse(name, text, f"a number, or {usage()}, such as {examples}")
    return None if tag == "none" else value(name, text)


def drift(name: str, text: str) -> Any:
    if text == "none" or "=" in text or "{" in text:
        return optional(name, text)
    return _fields(Drift, name, text)


def _fields(kind: type[Any], name: str, text: str | None) -> dict[str, Any]:
    """The fields of an attrs class, typed in their order between colons.

    An optional one that is left out is None. One that has a default, such as a risk, is absent, so a revision keeps it.
    """
    fields = attrs.fields(kind)
    found = {field.name: None for field in fields if field.default is None}
    parts = [] if text is None else text.split(":", len(fields) - 1)
    return found | {field.name: value(name, part, extent) for field, part in zip(fields, parts, strict=False)}


def usage(argument: str | None = None) -> str:
    """How to type each form that this argument takes, or every form, as in learn[:AT_LEAST]."""
    usages = []
    for tag, form in forms.FORMS.items():
        if argument is None or argument in form.ARGUMENTS:
            usages.append(tag)
            for field in attrs.fields(cast("Any", form)):
                usages[-1] += f":{field.name.upper()}" if field.default is attrs.NOTHING else f"[:{field.name.upper()}]"
    return " or ".join(usages)


def written(given: Any) -> str:
    """An argument's value, as its flag takes it."""
    if not attrs.has(type(given)):
        return show(given, as_pairs=True)
    fields = [written(field) for field in attrs.astuple(given, recurse=False) if field is not None]
    return ":".join([given.TAG, *fields] if isinstance(given, forms.Form) else fields)


def moment(text: str | None) -> float | None:
    """POSIX seconds."""
    if text is None:
        return None
    if NUMBER.fullmatch(text.strip()):
        return checks.moment("--time", float(text))
    with suppress(ValueError):
        if (stated := datetime.fromisoformat(text.strip())).utcoffset() is not None:
            return stated.timestamp()
    raise checks.refuse("--time", text, "POSIX seconds, or a time with its zone such as 2025-03-01T09:30+01:00")


def _unique(name: str, items: Iterable[tuple[str, Any]]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for key, item in items:
        if key in found:
            raise InputError(f"{name} gives {key!r} twice.")
        found[key] = item
    return found


def named(items: list[str], flag: str = "--signal") -> dict[str, str]:
    found = []
    for item in items:
        name, equals, text = item.rpartition("=")
        if not equals:
            raise checks.refuse(flag, item, "NAME=VALUE")
        found.append((name.strip(), text))
    return _unique(flag, found)


def show(x: Setting | str | list[float] | tuple[float, ...], as_pairs: bool = False) -> str:
    """Every digit, and no ".0", which a program that takes whole steps may refuse."""
    if isinstance(x, list | tuple):
        return ":".join(map(show, x))
    if not isinstance(x, dict):
        return x if isinstance(x, str) else repr(x).removesuffix(".0")
    if not as_pairs:
        return json.dumps(x)
    # Signs that would read as part of the notation are escaped.
    names = [re.sub(r"[=\\{]", lambda sign: f"\\x{ord(sign[0]):02x}", name) for name in x]
    return ",".join(f"{name}={show(part)}" for name, part in zip(names, x.values(), strict=True))
