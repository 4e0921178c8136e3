"""A problem, or a change to one, as flags: declared, read into plain data, merged, and written back out."""

from __future__ import annotations

from argparse import ArgumentParser, BooleanOptionalAction, Namespace
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from deltasafe.cli import config, values
from deltasafe.core import checks

Data = dict[str, Any]
_Reader = Callable[[str, str], Any]
# The arguments whose flag takes one word: how it is read, what it is called in the help, and the help.
_WORDS: dict[str, tuple[_Reader, str, str]] = {
    "lipschitz": (values.learnable, "L", "the most change per unit of the knob; or learn, or learn:AT_LEAST"),
    "noise_bound": (values.learnable, "D", "the largest error of one reading; or learn, or learn:AT_LEAST"),
    "threshold": (values.optional, "H", "the lowest reading allowed; the highest when minimizing"),
    "budget": (values.optional, "N", "the most measurements, or none"),
    "goal": (values.optional, "Y", "stop once the recommendation is this good"),
    "resolution": (values.optional, "STEP", "ask only for multiples of it"),
    "accuracy": (values.optional, "EPS", "the smallest move that counts"),
    "max_step": (values.optional, "STEP", "the furthest that an ask may be from where the rig is"),
    "tolerance": (values.optional, "MISS", "how far from its setting the knob may land"),
    "drift": (values.drift, "PER_HOUR[:AT_MOST]", "the most that the signal moves at one setting"),
    "valid_for": (values.number, "SECONDS", "with drift, the longest from an ask to its reading (default 600)"),
}
_SIDES = {"at_least": values.optional, "at_most": values.optional}
_LIMIT_KEYS = {name: _WORDS[name][0] for name in ("lipschitz", "noise_bound", "drift")} | _SIDES


def _flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def add_flags(sub: ArgumentParser) -> None:
    add = sub.add_argument
    add("--config", metavar="FILE.toml", help="the constructor's arguments; needed for several knobs")
    add("--bounds", metavar=("A", "B"), nargs=2, help="the lowest and highest setting")
    add("--safe-point", metavar="X", action="extend", nargs="+", help="a setting known to be safe, or a range LOW:HIGH")
    for name, (_, metavar, text) in _WORDS.items():
        add(_flag(name), metavar=metavar, help=text)
    add("--direction", choices=("maximize", "minimize"))
    add("--strategy", choices=("guided", "paper"))
    add("--sweeps", action=BooleanOptionalAction, help="the knobs pass through the settings on their way")
    repeatable: Data = {"action": "append", "default": []}
    add("--units", metavar="NAME=LABEL", help="for x or a knob, objective or a limit; repeatable", **repeatable)
    keys = ", ".join(_LIMIT_KEYS)
    add("--limit", metavar=("NAME", "KEY", "VALUE"), nargs=3, help=f"one of a limit's {keys}; repeatable", **repeatable)
    text = "such as a=1,b=2 at_most 5, for a + 2 b <= 5; repeatable"
    add("--constraint", metavar=("WEIGHTS", "SIDE", "LEVEL"), nargs=3, help=text, **repeatable)


def stated(args: Namespace, held: Mapping[str, Any]) -> Data:
    """The arguments that --config and the flags name, each laid over what is `held` for it."""
    found: Data = {}
    for layer in (config.read(Path(args.config)) if args.config else {}, _from_flags(args)):
        for name, new in layer.items():
            old = found.get(name, held.get(name))
            found[name] = _constraints(old or [], new) if name == "constraints" else _merged(old, new)
    if isinstance(units := found.get("units"), dict):
        found["units"] = {name: label for name, label in units.items() if label is not None}
    one_knob = not isinstance(found.get("bounds", held.get("bounds")), dict)
    return {
        name: _bare(given) if one_knob and name not in ("units", "limits") else given for name, given in found.items()
    }


def _bare(given: Any) -> Any:
    """With a single knob, x=5 is just 5."""
    if isinstance(given := values.for_one_knob(given), dict):
        return {key: _bare(part) for key, part in given.items()}
    return list(map(_bare, given)) if isinstance(given, list) else given


def _from_flags(args: Namespace) -> Data:
    found: Data = {
        name: value for name in ("direction", "strategy", "sweeps") if (value := vars(args)[name]) is not None
    }
    for name, (read, _, _) in _WORDS.items():
        if (text := vars(args)[name]) is not None:
            found[name] = read(_flag(name), text)
    if args.bounds:
        found["bounds"] = [values.number("--bounds", text) for text in args.bounds]
    if args.safe_point:
        found["safe_points"] = [values.value("--safe-point", text, values.extent) for text in args.safe_point]
    if args.units:
        labels = values.named(args.units, "--units")
        found["units"] = {name: None if label == "none" else label for name, label in labels.items()}
    for name, key, text in args.limit:
        (key,) = checks.keyed("--limit", {key.replace("-", "_"): text}, "key", _LIMIT_KEYS, complete=False)
        limit = found.setdefault("limits", {}).setdefault(name.strip(), {})
        limit[key] = _LIMIT_KEYS[key](f"--limit {name} {key}", text)
    for weights, side, text in args.constraint:
        (side,) = checks.keyed("--constraint", {side.replace("-", "_"): text}, "side", _SIDES, complete=False)
        constraint = {"weights": values.value("--constraint", weights), side: values.optional("--constraint", text)}
        found.setdefault("constraints", []).append(constraint)
    return found


def _merged(old: Any, new: Any) -> Any:
    """What a table does not name stays, unless it is of another kind: a learnt value in place of a stated one."""
    if (
        not isinstance(old, dict)
        or not isinstance(new, dict)
        or (old.get("learn") is True) != (new.get("learn") is True)
    ):
        return new
    return old | {key: _merged(old.get(key), part) for key, part in new.items()}


def _constraints(old: list[Data], new: Any) -> Any:
    """A constraint is known by its weights, and goes when both its sides are none. An empty list removes all."""
    if not isinstance(new, list) or not new or not all(isinstance(item, dict) for item in [*old, *new]):
        return new
    kept = []
    for held in old:
        changes = [item for item in new if item.get("weights") == held.get("weights")]
        changed = {key: part for item in (held, *changes) for key, part in item.items()}
        kept += [changed] * any(changed.get(side) is not None for side in _SIDES)
    return kept + [item for item in new if all(item.get("weights") != held.get("weights") for held in old)]


def typed(args: Namespace, *, safe_points: bool) -> list[str]:
    """The flags as they were given, so that a suggested command can repeat them."""
    words = []
    for name in ("config", "bounds", *["safe_point"] * safe_points, *_WORDS, "direction", "strategy"):
        if (given := vars(args)[name]) is not None:
            words += [_flag(name), *(given if isinstance(given, list) else [given])]
    for name in ("units", "limit", "constraint", "drop_limit"):
        for given in vars(args)[name]:
            words += [_flag(name), *(given if isinstance(given, list) else [given])]
    return [word.strip() for word in words] + {None: [], True: ["--sweeps"], False: ["--no-sweeps"]}[args.sweeps]


def as_flags(changes: Mapping[str, Any]) -> list[str]:
    """The flags that make these changes, which may be to the safe points, the limits and the arguments of one word."""
    words = []
    for name, change in changes.items():
        if name == "limits":
            for limit, fields in change.items():
                words += [word for key, part in fields.items() for word in ("--limit", limit, key, written(key, part))]
        elif name == "safe_points":
            words += ["--safe-point", *([written(name, point) for point in change] or ["X"])]
        else:
            words += [_flag(name), written(name, change)]
    return words


def written(name: str, given: Any) -> str:
    """An argument's plain data, as its flag takes it."""
    if name == "drift":
        return ":".join(values.show(given[key]) for key in ("per_hour", "at_most") if given[key] is not None)
    if isinstance(given, dict) and given.get("learn") is True:
        return "learn" if given["at_least"] is None else f"learn:{values.show(given['at_least'], as_pairs=True)}"
    return values.show(given, as_pairs=True)
