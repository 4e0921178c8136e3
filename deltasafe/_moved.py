"""Keeps the pickles of earlier releases loading. A pickle names each class by its module, and some have moved."""

from __future__ import annotations

import importlib
import sys
import types

# The module in an earlier release, the module today, and the classes that a user's pickle may name.
MOVED = (
    ("core.phases", "core.machine.phases", "Surveying ExpandingLeft ExpandingRight Merging Expanding Maximizing"),
    ("core.phases", "core.machine.phases", "Done Transition"),
    ("core.problem", "core.problem.definition", "Naming"),
    ("core.problem", "core.problem.assumptions", "Drift"),
    ("core.reading", "core.problem.reading", "Reading"),
    ("storage.scans", "estimation.estimates", "Estimate"),
    ("tables.estimates", "estimation.estimates", "Estimate"),
    ("tables.logs", "estimation.logs", "DriftEstimate"),
)


def install() -> None:
    """Make each class importable under its old name too."""
    for old, new, names in MOVED:
        home = importlib.import_module(f"deltasafe.{new}")
        alias = sys.modules.setdefault(f"deltasafe.{old}", types.ModuleType(f"deltasafe.{old}"))
        for name in names.split():
            setattr(alias, name, getattr(home, name))
