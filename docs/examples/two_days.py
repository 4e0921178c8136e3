"""Tune a laser diode on two days, in a room whose temperature changes, and never overheat it.

The rig and the clock are simulated. For a real rig, replace `rig.move` and `rig.measure`, and leave out every `time=`.
"""

import math
import tempfile
from datetime import UTC, datetime
from pathlib import Path

from deltasafe import Drift, Limit, SafeOptimizer, open_run
from deltasafe.simulation import SimulatedRig

PARK = 40  # mA: safe at any time
HOTTEST = 40  # °C
MONDAY, HOUR = datetime(2025, 3, 3, 9, tzinfo=UTC).timestamp(), 3600

# The room's log shows changes of at most 0.2 K an hour, and 2 K in all. The diode's case follows it kelvin for kelvin,
# and the data sheet gives the power a temperature coefficient of at most 0.3 mW per K.
ROOM_RATE, ROOM_SWING, COEFFICIENT = 0.2, 2, 0.3


def temperature(current, time):
    """The simulated truth: the room is 2 K warmer on Tuesday morning."""
    return 22 - math.cos(math.pi * (time - MONDAY) / (24 * HOUR)) + 0.02 * current + 0.0003 * current**2


def power(current, time):
    return max(0.5 * (current - 30) - 0.25 * (temperature(current, time) - 20), 0)


def problem():
    return SafeOptimizer(
        bounds=(0, 300),
        safe_points=[PARK],
        resolution=0.1,
        lipschitz=0.6,
        noise_bound=0.1,
        drift=Drift(per_hour=COEFFICIENT * ROOM_RATE, at_most=COEFFICIENT * ROOM_SWING),
        limits={
            "temperature": Limit(
                lipschitz=0.6,  # K per mA: three times the steepest seen, for a mount that may have come loose
                noise_bound=0.05,
                at_most=HOTTEST,
                drift=Drift(per_hour=ROOM_RATE, at_most=ROOM_SWING),
            )
        },
        budget=60,
        units={"x": "mA", "objective": "mW", "temperature": "°C"},
    )


def work_a_morning(file, rig, now):
    """Creates the run file or resumes it, measures once a minute, and parks. Returns the powers that it read."""
    powers = []
    with open_run(file, problem()) as run:
        while not run.done and len(powers) < 30:
            current = run.ask(time=now)
            rig.move(current, time=now)  # the heat only rises with the current, so the way needs no `sweeps`
            now += 60
            powers.append(rig.measure(time=now))
            run.tell(current, powers[-1], rig.signals, time=now)
        print(run.result(time=now))
    rig.move(PARK, time=now)  # today's best setting may overheat in tomorrow's room
    return powers


def main(seed=0):
    rig = SimulatedRig(problem(), power, signals={"temperature": temperature}, seed=seed)
    with tempfile.TemporaryDirectory() as folder:
        for day, morning in (("Monday", MONDAY), ("Tuesday", MONDAY + 24 * HOUR)):
            powers = work_a_morning(Path(folder, "laser.db"), rig, morning)
            needed = next(count for count, value in enumerate(powers, 1) if value >= 0.98 * max(powers))
            print(f"{day}: within 2% of the day's best at measurement {needed}. That best was {max(powers):.1f} mW.\n")
    print(f"Too hot: {rig.unsafe} of {rig.measurements} measurements, and {rig.unsafe_legs} of {rig.legs} legs.")


if __name__ == "__main__":
    main()
