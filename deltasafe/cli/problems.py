"""A problem, or a change to one, from flags and a TOML file: declared, read into plain data, and merged.

The flags and keys come from the table in search/arguments.py. Only those that take several words have code here.
"""

from __future__ import annotations

import re
import tomllib
import unicodedata
from argparse import ArgumentParser, BooleanOptionalAction, Namespace
from collections.abc import Mapping
from pathlib import Path
from typing import Any, cast

import attrs

from deltasafe.core import checks
from deltasafe.core.errors import InputError
from deltasafe.core.problem import forms
from deltasafe.search import arguments
from deltasafe.text import notation

Data = dict[str, Any]
_SIDES = ("at_least", "at_most")
# The arguments that take a form, and how TOML writes them.
_BOUNDS = {
    "lipschitz": "plain numbers, or a table such as { slopes = [0, 2] } or { slopes = { kp = 1, ki = [0, 2] } }",
    "noise_bound": "a number, or a table such as { gaussian = 0.1 } or { gaussian = 0.1, risk = 0.001 }",
}
# The arguments whose flag takes several words or is repeated: the flag, and how argparse is to collect the words.
_COMPOUND: dict[str, tuple[str, Data]] = {
    "bounds": ("--bounds", {"metavar": ("A", "B"), "nargs": 2}),
    "safe_points": ("--safe-point", {"metavar": "X", "nargs": "+", "action": "extend"}),
    "units": ("--units", {"metavar": "NAME=LABEL", "action": "append"}),
    "limits": ("--limit", {"metavar": ("NAME", "KEY", "VALUE"), "nargs": 3, "action": "append"}),
    "constraints": ("--constraint", {"metavar": ("WEIGHTS", "SIDE", "LEVEL"), "nargs": 3, "action": "append"}),
}


_FLAGS = {name: parameter for name, parameter in arguments.ALL.items() if parameter.has_flag}


def flag(name: str) -> str:
    """The flag for a keyword argument."""
    return _COMPOUND[name][0] if name in _COMPOUND else f"--{name.replace('_', '-')}"


def add_flags(parser: ArgumentParser) -> None:
    parser.add_argument("--config", metavar="FILE.toml", help="the constructor's arguments; needed for several knobs")
    for name, parameter in _FLAGS.items():
        options: Data = {"action": BooleanOptionalAction}
        if name in _COMPOUND:
            options = _COMPOUND[name][1]
        elif parameter.choices:
            options = {"choices": parameter.choices, "type": str.lower}
        elif parameter.metavar:
            options = {"metavar": parameter.metavar}
        parser.add_argument(flag(name), dest=name, help=parameter.help, **options)


def repeated(args: Namespace, *, without: str = "") -> list[str]:
    """The flags of a `revise` as they were typed, so that a suggested command can repeat them."""
    words = []
    for name in ("config", *_FLAGS, "drop_limit"):
        given = getattr(args, name)
        if given is None or name == without:
            continue
        if isinstance(given, bool):
            words.append(flag(name if given else f"no_{name}"))
            continue
        is_repeated = isinstance(given, list) and name not in ("bounds", "safe_points")
        for each in given if is_repeated else [given]:
            words += [flag(name), *(each if isinstance(each, list) else [each])]
    return [word.strip() for word in words]


def stated(args: Namespace, held: Mapping[str, Any]) -> Data:
    """The arguments that --config and the flags name, as plain data, each laid over what is `held` for it."""
    found: Data = {}
    config = _from_toml(Path(args.config)) if args.config else {}
    for layer in (_with_forms(config, config.get("bounds", held.get("bounds"))), _from_flags(args)):
        for name, new in layer.items():
            old = found.get(name, held.get(name))
            found[name] = _merged_constraints(old or [], new) if name == "constraints" else _merged(old, new)
    if isinstance(units := found.get("units"), dict):
        found["units"] = {name: label for name, label in units.items() if label is not None}
    if not isinstance(found.get("bounds", held.get("bounds")), dict):
        found |= {name: _bare(given) for name, given in found.items() if name not in ("units", "limits")}
    return found


def _with_forms(table: Data, bounds: object) -> Data:
    """TOML's arguments, or one limit's keys, with each form as it is saved."""
    table = {key: _form(key, item, bounds) if key in _BOUNDS else item for key, item in table.items()}
    if isinstance(limits := table.get("limits"), dict):
        for name, keys in limits.items():
            limits[name] = _with_forms(keys, bounds) if isinstance(keys, dict) else keys
    return table


def _form(name: str, given: Any, bounds: object) -> Any:
    """In TOML a form's tag may hold its first field, as in { gaussian = 0.1 }, unless a knob has that name."""
    if not isinstance(given, dict | list) or forms.form_of(given):
        return given
    knobs = bounds if isinstance(bounds, dict) else ["x"]
    parts = given if isinstance(given, dict) else {"x": given}
    for tag, form in forms.FORMS.items():
        if tag in parts and tag not in knobs and not (tag == "gaussian" and isinstance(parts[tag], dict)):
            return parts | {tag: True, attrs.fields(cast("Any", form))[0].name: parts[tag]}
    if any(isinstance(part, list) for part in parts.values()) or (name == "noise_bound" and list(parts) != ["x"]):
        raise checks.refuse(name, given, _BOUNDS[name])
    return given


def _bare(given: Any) -> Any:
    """With a single knob, x=5 is just 5."""
    if isinstance(given := notation.for_one_knob(given), dict):
        return {key: _bare(part) for key, part in given.items()}
    return list(map(_bare, given)) if isinstance(given, list) else given


def _merged(old: Any, new: Any) -> Any:
    """What a table does not name stays, unless it is of another form: a learnt value in place of a stated one."""
    if isinstance(old, dict) and isinstance(new, dict) and forms.form_of(old) is forms.form_of(new):
        return old | {key: _merged(old.get(key), part) for key, part in new.items()}
    return new


def _merged_constraints(old: list[Data], new: Any) -> Any:
    """A constraint is known by its weights, and goes when both its sides are none. An empty list removes all."""
    if not isinstance(new, list) or not new or not all(isinstance(item, dict) for item in [*old, *new]):
        return new
    kept = []
    for held in old:
        changes = [item for item in new if item.get("weights") == held.get("weights")]
        changed = {key: part for item in (held, *changes) for key, part in item.items()}
        if any(changed.get(side) is not None for side in _SIDES):
            kept.append(changed)
    return kept + [item for item in new if all(item.get("weights") != held.get("weights") for held in old)]


def _from_flags(args: Namespace) -> Data:
    found: Data = {}
    for name, parameter in _FLAGS.items():
        if (given := getattr(args, name)) is not None and name not in _COMPOUND:
            found[name] = parameter.read(flag(name), given) if parameter.metavar else given
    if args.bounds:
        found["bounds"] = [notation.number("--bounds", text) for text in args.bounds]
    if args.safe_points:
        found["safe_points"] = [notation.value("--safe-point", text, notation.extent) for text in args.safe_points]
    if args.units:
        labels = notation.named(args.units, "--units")
        found["units"] = {name: None if label == "none" else label for name, label in labels.items()}
    readers = {p.name: p.read for p in arguments.held_by("signal")} | dict.fromkeys(_SIDES, notation.optional)
    for name, key, text in args.limits or ():
        (key,) = checks.keyed("--limit", {key.replace("-", "_"): text}, "key", readers, complete=False)
        limit = found.setdefault("limits", {}).setdefault(name.strip(), {})
        limit[key] = readers[key](f"--limit {name} {key}", text)
    for weights, side, text in args.constraints or ():
        (side,) = checks.keyed("--constraint", {side.replace("-", "_"): text}, "side", _SIDES, complete=False)
        constraint = {"weights": notation.value("--constraint", weights), side: notation.optional("--constraint", text)}
        found.setdefault("constraints", []).append(constraint)
    return found


def _from_toml(path: Path) -> Data:
    """The file's tables. Errors are in the terms of someone who is editing it."""
    try:
        data = path.read_bytes()
        # Windows editors and PowerShell add a byte-order mark, or write UTF-16.
        text = data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    except UnicodeDecodeError:
        raise InputError(f"{path} is not UTF-8 text, as TOML must be. Save it again as UTF-8.") from None
    try:
        return {key: _toml_value(path, key, item) for key, item in tomllib.loads(text).items()}
    except InputError:
        raise
    except (ValueError, RecursionError) as error:
        # tomllib gives the place only in its message, and none for the end of the file.
        place = re.search(r"at line (\d+), column (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1] if place else text.rstrip().rpartition("\n")[2]
        advice = _advice(line[int(place[2]) - 1 :] if place else line)
        raise InputError(f"{path} is not valid TOML: {error}.\n  {checks.shortened(line.strip())}\n{advice}") from None


def _advice(rest: str) -> str:
    """For a line from its fault on. Text from a web page or a document brings signs that only look like ASCII."""
    for sign in rest.partition("#")[0]:
        is_space_or_punctuation = unicodedata.category(sign)[0] in "ZCP" or sign == "\N{MINUS SIGN}"
        if is_space_or_punctuation and not sign.isascii():
            name = unicodedata.name(sign, "unnamed").lower()
            return (
                f"The line holds the character U+{ord(sign):04X} ({name}), as pasted text may. Type it again by hand."
            )
    return "Numbers are written like 0.5 or 5e-3, with no unit, and words go in quotes."


def _toml_value(path: Path, key: str, item: Any) -> Any:
    """The value at a dotted key. TOML has no null, so "none" stands for it. Text for a number is refused by its key."""
    if key == "model" and item != "none":
        if not isinstance(item, str):
            raise checks.refuse(f"In {path}, model", item, 'the path of a table or a run file, such as "model.csv"')
        return str(path.parent / item)
    if isinstance(item, dict):
        return {name: _toml_value(path, f"{key}.{name}", part) for name, part in item.items()}
    if isinstance(item, list):
        return [_toml_value(path, f"{key}[{i}]", part) for i, part in enumerate(item)]
    if not isinstance(item, str):
        return item
    if item == "none":
        return None
    if (
        key.partition(".")[0] in ("units", "scale")
        or key == "strategy.name"
        or (key in arguments.ALL and arguments.ALL[key].choices)
    ):
        return item
    if key.endswith(tuple(_BOUNDS)) and forms.resembles_a_tag(item):
        return notation.bound(f"In {path}, {key}", item)
    if notation.NUMBER.fullmatch(item.strip()):
        advice = f"Remove the quotes, and write {notation.show(float(item))}"  # TOML refuses .5, 5. and 05
    elif item.strip().lower() in ("true", "false"):
        advice = f"Remove the quotes, and write {item.strip().lower()}"
    elif item.lstrip().startswith(("[", "{")):
        advice = "Remove the quotes"
    else:
        advice = "Write a number, with a point as its decimal mark, no unit and no quotes"
    raise InputError(f'In {path}, {key} is the text "{item}". {advice}.')
