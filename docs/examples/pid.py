"""Tune a PID controller on a plant with lag and delay, without ever overshooting by more than 10%.

    python pid.py [PICTURE]   tune, compare with a random search, and save the step responses
    python pid.py --slopes    find the slopes below again (takes a minute or two)

Needs python-control and matplotlib, which the dev extra installs.
"""

import itertools
import sys

import control
import numpy as np
from matplotlib.figure import Figure

from deltasafe import Limit, SafeTuner

STEP = 0.25  # seconds between samples
TIMES = np.arange(0, 30, STEP)
# Lags of 4 s and 1 s, and a delay of 1.5 s, which is exactly six samples.
PLANT = control.c2d(control.tf([1], [4, 5, 1]), STEP) * control.tf([1], [1, 0, 0, 0, 0, 0, 0], STEP)
SENSOR_NOISE = 0.002  # the most that a recorded sample is off, as a share of the step

BOUNDS = {"kp": (0.6, 2.0), "ki": (0.1, 0.5), "kd": (0.3, 1.5)}
TIMID = {"kp": 0.6, "ki": 0.1, "kd": 0.3}
MAX_OVERSHOOT = 10  # per cent
BUDGET = 40

# The steepest change between neighbours on a grid of 25 values a gain, times 1.2, rounded up.
ERROR_SLOPES = {"kp": 0.33, "ki": 2.6, "kd": 0.17}
OVERSHOOT_SLOPES = {"kp": 44, "ki": 240, "kd": 31}


def step_response(gains):
    kp, ki, kd = gains["kp"], gains["ki"] * STEP, gains["kd"] / STEP
    pid = control.tf([kp + ki + kd, -kp - 2 * kd, kd], [1, -1, 0], STEP)
    return control.forced_response(control.feedback(pid * PLANT), TIMES, np.ones(len(TIMES))).outputs


def judge(response):
    """The mean tracking error, and the overshoot in per cent. A sample off by n moves them by at most n and 100 n."""
    return np.abs(1 - response).mean(), 100 * max(response.max() - 1, 0)


def measure(gains, rng):
    return judge(step_response(gains) + rng.uniform(-SENSOR_NOISE, SENSOR_NOISE, len(TIMES)))


def tune(rng):
    overshoot = Limit(lipschitz=OVERSHOOT_SLOPES, noise_bound=100 * SENSOR_NOISE, at_most=MAX_OVERSHOOT)
    tuner = SafeTuner(
        bounds=BOUNDS,
        safe_points=[TIMID],
        lipschitz=ERROR_SLOPES,
        noise_bound=SENSOR_NOISE,
        direction="minimize",
        resolution={"kp": 0.01, "ki": 0.001, "kd": 0.01},
        limits={"overshoot": overshoot},
        budget=BUDGET,
    )
    while not tuner.done:
        gains = tuner.ask()
        error, peak = measure(gains, rng)
        tuner.tell(gains, error, {"overshoot": peak})
    return tuner


def random_crossings(rng, searches=10):
    """How many measurements cross the limit, in each of several random searches with the same budget."""
    tries = ({name: rng.uniform(*ends) for name, ends in BOUNDS.items()} for _ in range(searches * BUDGET))
    return np.reshape([measure(gains, rng)[1] > MAX_OVERSHOOT for gains in tries], (searches, BUDGET)).sum(axis=1)


def steepest(values_per_gain):
    """For the error and for the overshoot, each gain's steepest change between neighbours on a grid."""
    axes = [np.linspace(*ends, values_per_gain) for ends in BOUNDS.values()]
    grid = [judge(step_response(dict(zip(BOUNDS, point, strict=True)))) for point in itertools.product(*axes)]
    return [
        {name: float(np.abs(np.diff(cube, axis=k)).max() / (axes[k][1] - axes[k][0])) for k, name in enumerate(BOUNDS)}
        for cube in np.transpose(grid).reshape(2, *[values_per_gain] * 3)
    ]


def draw(best, file):
    ax = Figure(figsize=(7, 3.6), layout="tight").add_subplot()
    ax.axhline(1, color="grey", linewidth=0.6)
    ax.axhline(1 + MAX_OVERSHOOT / 100, color="#D55E00", linestyle="--", label="overshoot limit")
    ax.plot(TIMES, step_response(TIMID), color="black", linestyle=":", label="before")
    ax.plot(TIMES, step_response(best), color="#0072B2", label="after")
    ax.set(xlabel="time (s)", ylabel="response to a unit step")
    ax.legend(loc="lower right")
    ax.figure.savefig(file, dpi=110)


def main(picture="pid.png"):
    rng = np.random.default_rng(0)
    tuner = tune(rng)
    best = tuner.result().x
    print(tuner.result())
    for name, gains in (("Before", TIMID), ("After", best)):
        print("{}: tracking error {:.3f}, overshoot {:.1f}%".format(name, *judge(step_response(gains))))
    peaks = [reading.signals["overshoot"] for reading in tuner.readings]
    crossed = sum(peak > MAX_OVERSHOOT for peak in peaks)
    print(f"deltasafe crossed the limit in {crossed} of {len(peaks)} measurements; its highest was {max(peaks):.1f}%.")
    crossings = random_crossings(rng)
    print(
        f"A random search crossed it in {crossings.mean():.1f} of {BUDGET}, and never in fewer than {min(crossings)}."
    )
    draw(best, picture)


if __name__ == "__main__":
    if sys.argv[1:] == ["--slopes"]:
        print(*steepest(25), sep="\n")
    else:
        main(*sys.argv[1:])
