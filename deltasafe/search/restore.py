"""From a saved form back to the object that it came from."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from deltasafe.core.state import State
from deltasafe.search import saved
from deltasafe.search.optimizer import SafeOptimizer
from deltasafe.search.tuner import SafeTuner


def from_dict(data: Mapping[str, Any]) -> SafeOptimizer | SafeTuner:
    """The search that `to_dict()` saved. Raises StorageError for data that are damaged, foreign or newer."""
    return wrap(saved.to_state(data))


# Pickles name this function, so they name it by its public path.
from_dict.__module__ = "deltasafe"


def wrap(state: State) -> SafeOptimizer | SafeTuner:
    return SafeOptimizer._holding(state) if state.problem.one_knob else SafeTuner._holding(state)
