"""Tune a PID controller on a plant with lag and delay, without ever overshooting by more than 10%.

    python pid.py [PICTURE]

It takes the overshoot's slopes from a model, tunes, compares with a random search, and saves the step responses.
Needs python-control and matplotlib: pip install control matplotlib
"""

import sys

import control
import numpy as np
from matplotlib.figure import Figure
from scipy.signal import lfilter

from deltasafe import Limit, SafeTuner
from deltasafe.simulation import slopes_from_model

STEP = 0.25  # seconds between samples
TIMES = np.arange(0, 30, STEP)
# Lags of 4 s and 1 s, and a delay of 1.5 s, which is exactly six samples.
PLANT = control.c2d(control.tf([1], [4, 5, 1]), STEP) * control.tf([1], [1, 0, 0, 0, 0, 0, 0], STEP)
SENSOR_NOISE = 0.002  # the most that a recorded sample is off, as a share of the step

BOUNDS = {"kp": (0.6, 2.0), "ki": (0.1, 0.5), "kd": (0.3, 1.5)}
TIMID = {"kp": 0.6, "ki": 0.1, "kd": 0.3}
MAX_OVERSHOOT = 10  # per cent
BUDGET = 40


def step_response(gains):
    kp, ki, kd = gains["kp"], gains["ki"] * STEP, gains["kd"] / STEP
    # The loop is closed by hand, which is fast enough for the thousands of calls that finding the slopes takes.
    top = np.convolve([kp + ki + kd, -kp - 2 * kd, kd], PLANT.num[0][0])
    bottom = np.convolve([1, -1, 0], PLANT.den[0][0])
    top = np.pad(top, (len(bottom) - len(top), 0))
    return lfilter(top, bottom + top, np.ones(len(TIMES)))


def judge(response):
    """The mean tracking error, and the overshoot in per cent. A sample off by n moves them by at most n and 100 n."""
    return np.abs(1 - response).mean(), 100 * max(response.max() - 1, 0)


def measure(gains, rng):
    return judge(step_response(gains) + rng.uniform(-SENSOR_NOISE, SENSOR_NOISE, len(TIMES)))


def modelled_overshoot(gains):
    return judge(step_response(gains))[1]


def tune(slopes, rng):
    """Only the overshoot is guarded, so the tracking error needs neither slopes nor a noise bound."""
    overshoot = Limit(lipschitz=slopes, noise_bound=100 * SENSOR_NOISE, at_most=MAX_OVERSHOOT)
    tuner = SafeTuner(
        bounds=BOUNDS,
        safe_points=[TIMID],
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
    slopes = slopes_from_model(modelled_overshoot, bounds=BOUNDS, safe_points=[TIMID], at_most=MAX_OVERSHOOT)
    print(f"The overshoot has {slopes}.")
    tuner = tune(slopes, rng)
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
    main(*sys.argv[1:])
