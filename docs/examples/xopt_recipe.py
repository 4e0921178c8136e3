"""Tune a heater inside Xopt. Stop it at any moment and run it again: it goes on from heater.db."""

import math
import random

from gest_api.vocs import VOCS
from xopt import Evaluator, Xopt

from deltasafe.adapters.gest import SafeGenerator

vocs = VOCS(variables={"current": [0, 10]}, objectives={"power": "MAXIMIZE"}, constraints={"heat": ["LESS_THAN", 30]})


def measure(inputs):
    """Replace this with your rig. An exception, a NaN or a missing output is a failed measurement."""
    current = inputs["current"]
    return {
        "power": 5 - math.hypot(1, current - 6) + random.uniform(-0.1, 0.1),
        "heat": 10 + 3 * current + random.uniform(-0.2, 0.2),
    }


def tune(measure, budget=20):
    generator = SafeGenerator(
        vocs,
        safe_points=[{"current": 2}],
        lipschitz={"power": {"current": 1}, "heat": {"current": 4}},
        noise_bound={"power": 0.1, "heat": 0.2},
        budget=budget,
        run_file="heater.db",
    )
    # strict=False hands a failed measurement to the generator, where strict=True would raise.
    X = Xopt(generator=generator, evaluator=Evaluator(function=measure), strict=False)
    # X.run() cannot tell that a generator has finished.
    while not X.generator.optimizer.done:
        X.step()
    return X


if __name__ == "__main__":
    print(tune(measure).generator.optimizer.result())
