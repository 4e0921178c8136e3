"""Numbers and settings as they are typed and printed."""

from __future__ import annotations

import json
import re
from collections.abc import Callable, Iterable
from typing import Any

from deltasafe.core import checks
from deltasafe.core.errors import InputError
from deltasafe.core.problem import Problem, Setting

NUMBER = re.compile(r"[-+]?(?:(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?|inf(?:inity)?|nan)", re.IGNORECASE | re.ASCII)
_PAIR = re.compile(r"(.+?)=([^=,]*)(?:,|$)")
# How a letter is printed where the console's encoding lacks it.
_ESCAPE = re.compile(r"\\(x[0-9a-f]{2}|u[0-9a-f]{4}|U000[0-9a-f]{5})")


def number(name: str, text: str) -> float:
    if not NUMBER.fullmatch(text := text.strip()):
        raise checks.refuse(name, text, "a number such as 1.5 or -2e-3")
    return checks.number(name, float(text))


def value(name: str, text: str) -> Any:
    """A number, or one for each knob: as kp=1,ki=0.1 or as a JSON object."""
    if not (text := text.strip()).startswith("{"):
        return pairs(name, text, number) if "=" in text else number(name, text)
    try:
        return json.loads(text, object_pairs_hook=lambda items: _unique(name, items))
    except InputError:
        raise
    except (ValueError, RecursionError):
        raise checks.refuse(name, text, "valid JSON, or pairs such as kp=1.5,ki=0.2, which need no quotes") from None


def pairs(name: str, text: str, read: Callable[[str, str], Any]) -> dict[str, Any]:
    found = list(_PAIR.finditer(text))
    if "".join(match[0] for match in found) != text:
        raise checks.refuse(name, text, "pairs such as kp=1.5,ki=0.2, with a point as the decimal mark")
    named = [(_ESCAPE.sub(lambda code: chr(int(code[1][1:], 16)), match[1].strip()), match[2]) for match in found]
    return _unique(name, ((key, read(f"{key} in {name}", part)) for key, part in named))


def for_knobs(problem: Problem, given: Any) -> Any:
    """A single knob is called x, so x=5 is a setting too."""
    return given["x"] if problem.one_knob and isinstance(given, dict) and list(given) == ["x"] else given


def setting(name: str, text: str | None, problem: Problem) -> Any:
    return None if text is None else for_knobs(problem, value(name, text))


def _unique(name: str, items: Iterable[tuple[str, Any]]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for key, item in items:
        if key in found:
            raise InputError(f"{name} gives {key!r} twice.")
        found[key] = item
    return found


def named(items: list[str]) -> dict[str, str]:
    found = []
    for item in items:
        name, equals, text = item.rpartition("=")
        if not equals:
            raise checks.refuse("--signal", item, "NAME=VALUE")
        found.append((name.strip(), text))
    return _unique("--signal", found)


def show(x: Setting, as_pairs: bool = False) -> str:
    """Every digit, and no ".0", which a program that takes whole steps may refuse."""
    if not isinstance(x, dict):
        return repr(x).removesuffix(".0")
    if not as_pairs:
        return json.dumps(x)
    # Signs that would read as part of the notation are escaped.
    names = [re.sub(r"[=\\{]", lambda sign: f"\\x{ord(sign[0]):02x}", name) for name in x]
    return ",".join(f"{name}={show(part)}" for name, part in zip(names, x.values(), strict=True))
