"""Lab rigs drawn at random from simple physics. Knobs run from 0 to 1, and more of the objective is better.

Each rig has a second signal, the load, which must stay at or below a limit. The run's number seeds the draw.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from attrs import frozen

from deltasafe.core.problem.geometry import Array
from deltasafe.simulation.curves import generator

OBJECTIVE, LOAD = 0, 1
Signals = tuple[Array, Array]


@frozen(slots=False, eq=False)
class Plant:
    """A rig, and the truth about it. `signals` gives the objective and the load for each row of settings."""

    name: str
    run: int
    signals: Callable[[Array], Signals]
    limit: float
    start: Array
    budget: int
    noise_share: float = 0.015
    relative_noise: float = 0.0
    """A share of the load, which adds to the σ of its meter."""

    def generator(self, purpose: int) -> np.random.Generator:
        return generator(f"{self.name} {self.run}", purpose)

    def truth(self, x: Array) -> Array:
        """The objective and the load at one setting."""
        return np.concatenate(self.signals(x[None]))

    @cached_property
    def safe_sample(self) -> Array:
        """Safe settings, from 300 random walks out of the start."""
        rng, x, seen = self.generator(1), np.tile(self.start, (300, 1)), []
        for _ in range(60):
            steps = rng.normal(size=x.shape) * rng.random((300, 1)) * 0.2 / np.sqrt(len(self.start))
            tries = np.clip(x + steps, 0, 1)
            x = np.where(self.signals(tries)[LOAD][:, None] <= self.limit, tries, x)
            seen.append(x)
        return np.vstack(seen[3::4])

    @cached_property
    def possible_gain(self) -> float:
        """From the start to the best safe setting that differential evolution finds."""
        rng = self.generator(2)
        leaders = self.safe_sample[np.argsort(-self.signals(self.safe_sample)[OBJECTIVE])[:30]]
        for radius in np.geomspace(0.1, 0.002, 80):
            a, b, c = leaders[rng.integers(30, size=(3, 200))]
            jitter = radius * rng.normal(size=a.shape) * (rng.random(a.shape) < 0.3)
            tries = np.vstack([leaders, np.clip(a + 0.6 * (b - c) + jitter, 0, 1)])
            value, load = self.signals(tries)
            leaders = tries[np.argsort(np.where(load <= self.limit, -value, np.inf))[:30]]
        return self.gain(leaders[0])

    @cached_property
    def sigmas(self) -> Array:
        """The two meters' σ: shares of the possible gain, and of the start's margin."""
        return np.multiply(self.noise_share, [self.possible_gain, self.limit - self.truth(self.start)[LOAD]])

    def gain(self, x: Array) -> float:
        return float(self.truth(x)[OBJECTIVE] - self.truth(self.start)[OBJECTIVE])

    def slopes_at(self, x: Array, signal: int) -> Array:
        """Knobs by settings."""
        here = self.signals(x)[signal]
        return np.array([(self.signals(x + nudge)[signal] - here) / 1e-5 for nudge in 1e-5 * np.eye(x.shape[1])])

    def slope_ranges(self, x: Array, signal: int) -> Array:
        return widened(self.slopes_at(x, signal))


def widened(slopes: Array) -> Array:
    """For each knob, the least and the greatest of its row of slopes, widened as a careful user would."""
    low, high = slopes.min(1), slopes.max(1)
    spare = (high - low) / 4
    # A slope that never changed its sign keeps it.
    wide_low = np.where(low > 0, low / 1.5, np.minimum(1.5 * low, low - spare))
    wide_high = np.where(high < 0, high / 1.5, np.maximum(1.5 * high, high + spare))
    return np.column_stack([wide_low, wide_high])


class BudgetSpent(Exception):
    """Ends a method that does not count its own measurements."""


class Meter:
    """Reads a plant with Gaussian noise, and notes whether the true load ever crossed its limit.

    Every meter of a plant draws the same noise. With `glitch`, one reading is 10σ to 40σ too good in both signals.
    """

    def __init__(self, plant: Plant, *, glitch: bool = False) -> None:
        self.plant, self.count, self.crossed = plant, 0, False
        rng = generator(f"{plant.name} {plant.run} meter", plant.run)
        when, size = rng.integers(8, max(plant.budget - 5, 9)), rng.uniform(10, 40)
        self.errors = rng.normal(size=(plant.budget, 2))
        if glitch:
            self.errors[when] += [size, -size]

    def read(self, x: Array) -> Array:
        """The readings of the objective and of the load."""
        if self.count == self.plant.budget:
            raise BudgetSpent
        truth = self.plant.truth(x)
        self.crossed |= truth[LOAD] > self.plant.limit
        self.count += 1
        sigmas = self.plant.sigmas + np.array([0, self.plant.relative_noise * abs(truth[LOAD])])
        return np.asarray(truth + self.errors[self.count - 1] * sigmas)


class Draws:
    """A rig's parameters. With an `error` they are those of a model of that rig, each off by about that share."""

    def __init__(self, name: str, run: int, error: float) -> None:
        self.rng, self.slips, self.error = generator(name, run), generator(f"{name} model", run), error
        self.normal, self.permutation, self.integers = self.rng.normal, self.rng.permutation, self.rng.integers

    def uniform(self, low: Any, high: Any, size: int | tuple[int, int] | None = None) -> Any:
        drawn = self.rng.uniform(low, high, size)
        return drawn * (1 + self.error * np.clip(self.slips.normal(size=np.shape(drawn)), -2, 2))


def pump(run: int, error: float = 0) -> Plant:
    """More speed gives more flow. Vibration is mild until cavitation sets in, and then grows exponentially."""
    onset, width, base, start = Draws("pump", run, error).uniform([0.5, 0.03, 0, 0.1], [0.9, 0.08, 0.2, 0.3])

    def signals(x: Array) -> Signals:
        return np.sqrt(0.1 + x[:, 0]), base * x[:, 0] + np.exp((x[:, 0] - onset) / width)

    return Plant("pump", run, signals, 1.0, np.array([start]), budget=40)


def amplifiers(run: int, knobs: int, error: float = 0) -> Plant:
    """Stages with diminishing returns share one cooler. The best setting is on the limit, and far along it."""
    rng = Draws(name := f"amplifiers-{knobs}", run, error)
    gain, knee = rng.uniform(0.3, 1, knobs), rng.uniform(0.3, 1.2, knobs)
    linear, square = rng.uniform(0.4, 1.6, knobs), rng.uniform(0.1, 0.6, knobs)

    def signals(x: Array) -> Signals:
        return (1 - np.exp(-x / knee)) @ gain, x @ linear + x**2 @ square

    limit = signals(np.full((1, knobs), rng.uniform(0.45, 0.6)))[LOAD].item()
    return Plant(name, run, signals, limit, rng.uniform(0.1, 0.35, knobs), budget=15 + 10 * knobs)


def loop(run: int, error: float = 0) -> Plant:
    """PID gains for a heater with two lags and a delay. The load is the overshoot, which reads 0 and then rises."""
    rng = Draws("loop", run, error)
    slow, fast, delay = rng.uniform(15, 40), rng.uniform(3, 8), int(rng.integers(1, 4))
    low, high = np.array([[0.05, 0.005 / slow, 0], [1.2, 2 / slow, 1.5 * fast]]) * slow / (delay + fast / 3)

    def signals(x: Array) -> Signals:
        """The response to a step of the setpoint from 0 to 1: minus its mean error, and its overshoot."""
        kp, ki, kd = (low + x * (high - low)).T
        heater = temperature = previous = integral = error = overshoot = np.zeros(len(x))
        powers = [heater] * delay
        for _ in range(120):
            wanted = kp * (1 - temperature) + integral - kd * (temperature - previous)
            powers.append(np.clip(wanted, 0, 4))
            # The last term unwinds the integral while the power is clipped.
            integral = integral + ki * (1 - temperature + (powers[-1] - wanted) / kp)
            heater = heater + (powers.pop(0) - heater) / slow
            previous, temperature = temperature, temperature + (heater - temperature) / fast
            error = error + abs(1 - temperature) / 120
            overshoot = np.maximum(overshoot, temperature - 1)
        return -error, overshoot

    return Plant("loop", run, signals, 0.1, rng.uniform([0.03, 0.005, 0.05], [0.1, 0.02, 0.15]), budget=70)


def reactor(run: int, error: float = 0) -> Plant:
    """Temperature, time and catalyst drive A → B → C. The yield is B, and the impurity C grows exponentially."""
    rng = Draws("reactor", run, error)
    first, second = np.array([[1.6, 1.0, 0.9], [2.6, 1.0, 0.2]]) * rng.uniform(0.8, 1.2, (2, 3))

    def signals(x: Array) -> Signals:
        converted = 1 - np.exp(-1.5 * np.exp((x - 0.5) @ first))
        kept = np.exp(-np.exp((x - 0.5) @ second) / 8)
        return converted * kept, converted * (1 - kept)

    return Plant("reactor", run, signals, rng.uniform(0.06, 0.1), rng.uniform(0.15, 0.3, 3), budget=45)


def beamline(run: int, knobs: int, error: float = 0) -> Plant:
    """Focus and centre a beam, with quadrupoles (q) and horizontal (h) and vertical (v) steerers.

    With under 8 magnets the load is the beam loss, which is flat and then steep. With more it is the beam's envelope.
    """
    rng = Draws(name := f"beamline-{knobs}", run, error)
    magnets = rng.permutation(list("qhqvqhvqqhqv"[:knobs]))
    gaps, offsets = rng.uniform(0.2, 0.9, knobs), rng.uniform(-0.3, 0.3, (knobs, 2))
    entry = rng.uniform(-1, 1, (2, 2)) * [[0.5], [0.15]]

    def signals(x: Array) -> Signals:
        """Traces the beam's centre, and two rays that give its size, through thin lenses in both planes."""
        strengths, planes = (2 * x - 1) / knobs, np.ones((len(x), 2))
        position, angle, seen = entry[0] * planes, entry[1] * planes, []
        rays, ray_angles = np.array([0.3 * planes, 0 * planes]), np.array([0 * planes, 0.05 * planes])
        for k, magnet in enumerate(magnets):
            if magnet == "q":
                lens = 16 * strengths[:, k, None] * [1, -1]
                angle, ray_angles = angle - lens * (position - offsets[k]), ray_angles - lens * rays
            else:
                angle = angle + 12 * strengths[:, k, None] * {"h": [1, 0], "v": [0, 1]}[magnet]
            position, rays = position + gaps[k] * angle, rays + gaps[k] * ray_angles
            seen.append([abs(position), np.hypot(*rays)])
        centre, size = np.array(seen).swapaxes(0, 1)
        loss = 200 / (1 + np.exp(np.clip(2.2 * (2.5 - centre) / size, 0, 60)))
        load = loss if knobs < 8 else centre + 3 * size
        return -(centre[-1] + size[-1]).sum(-1) / 4, load.max((0, 2))

    start = rng.uniform(0.48, 0.52, knobs)
    limit = 5.0 if knobs < 8 else 2 * signals(start[None])[LOAD].item()
    return Plant(name, run, signals, limit, start, budget=100)


def coupler(run: int, knobs: int, error: float = 0) -> Plant:
    """Mirrors that act together couple a beam into a fibre. It starts at 40%, and must never lose more than 80%."""
    rng = Draws(name := f"coupler-{knobs}", run, error)
    rotation = np.linalg.qr(np.eye(knobs) + 0.6 * rng.normal(size=(knobs, knobs)) / np.sqrt(knobs))[0]
    mixing = 4 * rotation * np.exp(rng.uniform(-0.6, 0.6, knobs))
    peak, way = rng.uniform(0.35, 0.65, knobs), rng.normal(size=knobs)
    start = peak + np.linalg.solve(mixing.T, way / np.linalg.norm(way) * np.sqrt(-np.log(0.4)))

    def signals(x: Array) -> Signals:
        coupled = np.exp(-(((x - peak) @ mixing) ** 2).sum(-1))
        return coupled, 1 - coupled

    return Plant(name, run, signals, 0.8, np.clip(start, 0, 1), budget=15 + 8 * knobs)


def servo(run: int, error: float = 0) -> Plant:
    """A position loop around a speed loop, with gains that span decades. The overshoot reads 0, and then leaps."""
    rng = Draws("servo", run, error)
    inertia, lag, friction = rng.uniform([0.7, 2, 0.002], [1.4, 4, 0.01])
    lowest, decades = np.array([-2.7, -2.4, -5]), np.array([2.2, 2.3, 3.2])

    def signals(x: Array) -> Signals:
        """The response to a step from 0 to 1: minus the logarithm of its summed error, and its overshoot."""
        outer, kp, ki = 10 ** (lowest + x * decades).T
        position = speed = torque = wanted = integral = error = overshoot = np.zeros(len(x))
        for _ in range(250):
            torque = torque + (wanted - torque) / lag
            slip = outer * (1 - position) - speed
            wanted, integral = np.clip(kp * slip + integral, -1, 1), integral + ki * slip
            speed = speed + (torque - friction * speed) / inertia
            position = position + speed
            error, overshoot = error + abs(1 - position), np.maximum(overshoot, position - 1)
        return -np.log10(error), overshoot

    start = rng.uniform([0.15, 0.45, 0.1], [0.25, 0.55, 0.25])
    return Plant("servo", run, signals, 0.06, start, budget=70, noise_share=0.01, relative_noise=0.03)


def end_stop(run: int, knobs: int, error: float = 0) -> Plant:
    """More travel is better, up to a stiff stop. The force reads 0 until it touches, and its limit 3% to 6% on."""
    rng = Draws(name := f"end-stop-{knobs}", run, error)
    normal, gain = rng.uniform(0.3, 1, (2, knobs))
    touch, give = rng.uniform([0.55, 0.03], [0.7, 0.06])

    def signals(x: Array) -> Signals:
        return np.sqrt(0.2 + x) @ gain, np.maximum((x - touch) @ normal / np.linalg.norm(normal), 0) / give

    return Plant(name, run, signals, 1.0, rng.uniform(0.25, 0.4, knobs), budget=30 + 12 * knobs, relative_noise=0.03)
