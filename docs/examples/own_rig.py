"""A lab script to copy. Replace `measure` and the numbers. Stop it at any time: running it again resumes."""

import math
import random

from deltasafe import AssumptionError, Limit, SafeOptimizer, open_run


def measure(current):
    """Set the knob, wait for it to settle, and return the power in mW and the temperature in degrees C."""
    power = 5 * math.exp(-(((current - 70) / 30) ** 2)) + random.uniform(-0.05, 0.05)
    temperature = 20 + 0.005 * current**2 + random.uniform(-0.2, 0.2)
    return power, temperature


opt = SafeOptimizer(
    bounds=(0, 100),  # mA
    safe_points=[20],  # today's working point
    resolution=0.1,  # the supply's smallest step
    lipschitz=0.2,  # the power changes by at most 0.2 mW per mA
    noise_bound=0.05,
    limits={"temperature": Limit(lipschitz=1.2, noise_bound=0.2, at_most=40)},
    budget=25,
)

with open_run("laser.db", opt) as run:
    try:
        while not run.done:
            current = run.ask()
            try:
                power, temperature = measure(current)
            except TimeoutError as error:
                run.tell_failed(error)
            else:
                run.tell(current, power, {"temperature": temperature})
    except AssumptionError as error:
        if error.fallback is not None:
            measure(error.fallback)  # leave the rig at a safe setting
        raise
    print(run.result())
