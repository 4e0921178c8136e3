"""A problem, or a change to one, from flags and a TOML file."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

from deltasafe.cli import config
from deltasafe.cli.values import number, value
from deltasafe.search import plain


def given(args: argparse.Namespace) -> dict[str, Any]:
    """The constructor's arguments from --config, with the flags on top."""
    found = config.read(Path(args.config)) if args.config else {}
    if args.bounds:
        found["bounds"] = [number("--bounds", text) for text in args.bounds]
    if args.safe_point:
        found["safe_points"] = [value("--safe-point", text) for text in args.safe_point]
    for name in ("lipschitz", "noise_bound", "threshold", "budget", "resolution", "accuracy"):
        if (text := getattr(args, name)) is not None:
            found[name] = None if text == "none" else value(f"--{name.replace('_', '-')}", text)
    return found | {name: getattr(args, name) for name in ("direction", "strategy") if getattr(args, name)}


def decoded(given: dict[str, Any]) -> dict[str, Any]:
    return plain.decode_arguments(given)
