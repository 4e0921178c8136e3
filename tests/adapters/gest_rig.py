"""A heater for the generator's tests. It overheats above a current of 20 / 3."""

import importlib.util
import os

import pytest
from gest_api.vocs import VOCS, ContextualVariable

from deltasafe.adapters.gest import SafeGenerator

ARGUMENTS = {
    "safe_points": [{"current": 2}],
    "lipschitz": {"power": {"current": 1}, "heat": {"current": 4}},
    "noise_bound": {"power": 0.1, "heat": 0.2},
    "budget": 10,
}


def heater_vocs(**changes):
    given = {
        "variables": {"current": [0, 10]},
        "objectives": {"power": "MAXIMIZE"},
        "constraints": {"heat": ["LESS_THAN", 30]},
    }
    return VOCS(**given | changes)


def heater(vocs=None, **changes):
    return SafeGenerator(vocs or heater_vocs(), **ARGUMENTS | changes)


def in_a_room(observables=(), **changes):
    """Each degree of the room above 20 adds one to the heat."""
    variables = {"current": [0, 10], "room": ContextualVariable(domain=[10, 40])}
    given = {
        "safe_points": [{"current": 1, "room": (15, 30)}],
        "lipschitz": {"power": {"current": 1, "room": 0}, "heat": {"current": 3, "room": 1}},
        "tolerance": {"room": 0.5},
    }
    return heater(heater_vocs(variables=variables, observables=set(observables)), **given | changes)


def measure(inputs):
    return {"power": inputs["current"], "heat": 10 + 3 * inputs["current"] + (inputs.get("room", 20) - 20)}


def steps(generator, count=1000, measure=measure):
    """The rows of so many steps, or of all that are left."""
    rows = []
    while len(rows) < count and not generator.optimizer.done:
        (point,) = generator.suggest(1)
        rows.append(point | measure(point))
        generator.ingest(rows[-1:])
    return rows


def hottest(rows):
    return max(measure(row)["heat"] for row in rows)


def needs(package):
    missing = importlib.util.find_spec(package) is None and not os.environ.get("DELTASAFE_NO_SKIPS")
    return pytest.mark.skipif(missing, reason="needs the frameworks extra")
