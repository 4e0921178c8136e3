"""A lab script to copy. Replace `measure` and the numbers. Stop it at any time: running it again resumes."""

import math
import random

from deltasafe import AssumptionError, Gaussian, Limit, SafeOptimizer, Slopes, open_run


def measure(current):
    """Set the knob, wait for it to settle, and return the power in mW and the temperature in degrees C."""
    power = 5 * math.exp(-(((current - 70) / 30) ** 2)) + random.gauss(0, 0.03)
    temperature = 20 + 0.005 * current**2 + random.gauss(0, 0.1)
    return power, temperature


opt = SafeOptimizer(
    bounds=(0, 100),  # mA
    safe_points=[20],  # today's working point
    resolution=0.1,  # the supply's smallest step
    # Up to 40 degrees, it warms by 0 to 0.7 degrees per mA. If you do not know the slope or the noise, write "learn".
    limits={"temperature": Limit(at_most=40, lipschitz=Slopes((0, 0.7)), noise_bound=Gaussian(0.1))},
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
