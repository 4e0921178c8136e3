"""A problem's TOML file, with errors in the terms of someone who is editing it."""

from __future__ import annotations

import re
import tomllib
from pathlib import Path
from typing import Any

from deltasafe.cli.values import NUMBER, learnable
from deltasafe.core import checks
from deltasafe.core.errors import InputError

_TEXT = ("direction", "strategy", "strategy.name", "units")  # the keys that hold text


def read(path: Path) -> dict[str, Any]:
    try:
        data = path.read_bytes()
        # Windows editors and PowerShell add a byte-order mark, or write UTF-16.
        text = data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    except UnicodeDecodeError:
        raise InputError(f"{path} is not UTF-8 text, as TOML must be. Save it again as UTF-8.") from None
    try:
        return {key: _plain(path, key, item) for key, item in tomllib.loads(text).items()}
    except InputError:
        raise
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}.{_culprit(text, str(error))}") from None


def _culprit(text: str, error: str) -> str:
    place = re.search(r"at line (\d+)", error)
    line = text.split("\n")[int(place[1]) - 1] if place else text.rstrip().rpartition("\n")[2]
    advice = "Numbers are written like 0.5 or 5e-3, with no unit, and words go in quotes."
    return f"\n  {checks.shortened(line.strip())}\n{advice}"


def _plain(path: Path, key: str, item: Any) -> Any:
    """The value at a dotted key. TOML has no null, so "none" stands for it. Other text is refused by its key."""
    if key == "direction" and isinstance(item, str):
        item = item.lower()  # Xopt's users write "MINIMIZE"
    if isinstance(item, str) and item != "none" and (key in _TEXT or key.startswith("units.")):
        return item
    if isinstance(item, dict):
        return {name: _plain(path, f"{key}.{name}", part) for name, part in item.items()}
    if isinstance(item, list):
        return [_plain(path, f"{key}[{i}]", part) for i, part in enumerate(item)]
    if not isinstance(item, str):
        return item
    if item == "none":
        return None
    if key.endswith(("lipschitz", "noise_bound")) and item.lower().startswith("lea"):
        return learnable(f"In {path}, {key}", item)
    if NUMBER.fullmatch(item.strip()):
        advice = f"Remove the quotes, and write {_as_toml(item)}"
    elif item.strip().lower() in ("true", "false"):
        advice = f"Remove the quotes, and write {item.strip().lower()}"
    elif item.lstrip().startswith(("[", "{")):
        advice = "Remove the quotes"
    else:
        advice = "Write a number, with a point as its decimal mark, no unit and no quotes"
    raise InputError(f'In {path}, {key} is the text "{item}". {advice}.')


def _as_toml(number: str) -> str:
    """TOML refuses .5, 5. and 05."""
    return repr(float(number)).removesuffix(".0")
