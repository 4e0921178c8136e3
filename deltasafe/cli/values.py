"""Numbers, settings and problems as they are typed."""

from __future__ import annotations

import argparse
import json
import re
import tomllib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from deltasafe.core import checks
from deltasafe.core.errors import InputError
from deltasafe.core.problem import Setting

NUMBER = re.compile(r"[-+]?(?:(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?|inf(?:inity)?|nan)", re.IGNORECASE | re.ASCII)


def number(name: str, text: str) -> float:
    if not NUMBER.fullmatch(text := text.strip()):
        raise checks.refuse(name, text, "a number such as 1.5 or -2e-3")
    return checks.number(name, float(text))


def value(name: str, text: str) -> Any:
    """A number, or a JSON object with one for each knob."""
    if not text.lstrip().startswith("{"):
        return number(name, text)
    try:
        return json.loads(text, object_pairs_hook=lambda pairs: _unique(name, pairs))
    except InputError:
        raise
    except (ValueError, RecursionError):
        raise checks.refuse(name, text, """valid JSON, such as '{"kp": 1.5, "ki": 0.2}'""") from None


def _unique(name: str, pairs: Iterable[tuple[str, Any]]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for key, item in pairs:
        if key in found:
            raise InputError(f"{name} gives {key!r} twice.")
        found[key] = item
    return found


def named(items: list[str]) -> dict[str, str]:
    pairs = []
    for item in items:
        name, equals, text = item.rpartition("=")
        if not equals:
            raise checks.refuse("--signal", item, "NAME=VALUE")
        pairs.append((name.strip(), text))
    return _unique("--signal", pairs)


def show(x: Setting) -> str:
    """Every digit, and no ".0", which a program that takes whole steps may refuse."""
    return json.dumps(x) if isinstance(x, dict) else repr(x).removesuffix(".0")


def problem_arguments(args: argparse.Namespace) -> dict[str, Any]:
    """The constructor's arguments from --config, with the flags on top."""
    given = _toml(Path(args.config)) if args.config else {}
    if args.bounds:
        given["bounds"] = [number("--bounds", text) for text in args.bounds]
    if args.safe_point:
        given["safe_points"] = [value("--safe-point", text) for text in args.safe_point]
    for name in ("lipschitz", "noise_bound", "threshold", "budget", "resolution", "accuracy"):
        if (text := getattr(args, name)) is not None:
            given[name] = None if text == "none" else value(f"--{name.replace('_', '-')}", text)
    return given | {name: getattr(args, name) for name in ("direction", "strategy") if getattr(args, name)}


def _toml(path: Path) -> dict[str, Any]:
    try:
        data = path.read_bytes()
        # Windows editors and PowerShell add a byte-order mark, or write UTF-16.
        text = data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
        return tomllib.loads(text)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    except UnicodeDecodeError:
        raise InputError(f"{path} is not UTF-8 text, as TOML must be. Save it again as UTF-8.") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}.") from None
