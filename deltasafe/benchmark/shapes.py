"""The kinds of random function on the unit cube. Each draws a function and the place of its main feature."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.random import Generator

from deltasafe.core.problem.geometry import Array

Function = Callable[[Array], Any]
"""Takes points with the knobs along the last axis."""
Drawn = tuple[Function, Array]


def _distance(rng: Generator, centre: Array, low: float, high: float) -> Function:
    """From the centre, in random widths along random axes. Widths grow with the knobs, as distances do."""
    knobs = len(centre)
    axes = np.linalg.qr(rng.normal(size=(knobs, knobs)))[0] if rng.random() < 0.5 else np.eye(knobs)
    axes = axes / (np.sqrt(knobs) * np.exp(rng.uniform(np.log(low), np.log(high), knobs)))
    return lambda x: np.sqrt((((x - centre) @ axes) ** 2).sum(-1))


def _waves(rng: Generator, knobs: int, frequency: float) -> Function:
    """Nearly a draw from a Gaussian process of unit variance."""
    rates, phases = rng.normal(0, frequency / np.sqrt(knobs), (knobs, 10)), rng.uniform(0, 2 * np.pi, 10)
    return lambda x: np.cos(x @ rates + phases).sum(-1) / np.sqrt(5)


def _peak(rng: Generator, knobs: int, profile: Function, low: float, high: float) -> Drawn:
    distance = _distance(rng, centre := rng.uniform(0.05, 0.95, knobs), low, high)
    return lambda x: profile(distance(x)), centre


def _several(rng: Generator, knobs: int, profile: Function, combine: Any) -> Drawn:
    peaks = [_peak(rng, knobs, profile, 0.07, 0.4) for _ in range(rng.integers(2, 6))]
    heights = [1, *rng.uniform(0.3, 0.95, len(peaks) - 1)]
    return lambda x: combine([height * f(x) for height, (f, _) in zip(heights, peaks, strict=True)], 0), peaks[0][1]


def hills(rng: Generator, knobs: int) -> Drawn:
    return _several(rng, knobs, lambda r: np.exp(-r * r), np.sum)


def _smooth(rng: Generator, knobs: int) -> Drawn:
    return hills(rng, knobs) if rng.random() < 0.5 else (_waves(rng, knobs, rng.uniform(3, 20)), np.full(knobs, 0.5))


def _rough(rng: Generator, knobs: int) -> Drawn:
    (f, centre), ripple = _smooth(rng, knobs), _waves(rng, knobs, rng.uniform(25, 80))
    share = rng.uniform(0.03, 0.15)
    return lambda x: f(x) + share * ripple(x), centre


def _kinked(rng: Generator, knobs: int) -> Drawn:
    return _several(rng, knobs, lambda r: 1 - r / 2, np.max)


def _resonance(rng: Generator, knobs: int) -> Drawn:
    return _peak(rng, knobs, lambda r: 1 / (1 + r * r), 0.02, 0.15)


def _sharp_peak(rng: Generator, knobs: int) -> Drawn:
    power = rng.choice([1, 2])
    return _peak(rng, knobs, lambda r: np.exp(-(r**power)) + 0.2 * np.exp(-r * r / 40), 0.02, 0.1)


def _plateau(rng: Generator, knobs: int) -> Drawn:
    tilt = _waves(rng, knobs, 4)
    f, centre = _peak(rng, knobs, lambda r: 1 / (1 + r**6), 0.15, 0.4)
    return lambda x: f(x) + 0.03 * tilt(x), centre


def _neck(rng: Generator, knobs: int) -> Drawn:
    """A valley across the first knob, with higher ground on one side."""
    place, width, side = rng.uniform(0.3, 0.7), rng.uniform(0.05, 0.2), rng.choice([-1, 1])
    ground, centre = _peak(rng, knobs, lambda r: 1 + np.exp(-r * r), 0.2, 0.5)

    def f(x: Array) -> Any:
        way = (x[..., 0] - place) / width
        return (1 - np.exp(-way * way)) * (1 + 0.3 * np.tanh(side * way)) * ground(x)

    return f, centre


def _on_a_bound(rng: Generator, knobs: int) -> Drawn:
    centre = rng.uniform(0, 1, knobs)
    centre[0] = rng.choice([-1, 1]) * rng.uniform(0.6, 1.5) + 0.5
    distance, bumps, share = _distance(rng, centre, 0.7, 2), _waves(rng, knobs, 8), rng.choice([0, 0.02])
    return lambda x: share * bumps(x) - np.hypot(distance(x), 0.3), centre.clip(0, 1)


def _on_a_limit(rng: Generator, knobs: int) -> Drawn:
    """A broad peak near a corner, which the case puts behind a limit."""
    centre = 0.5 + rng.choice([-1, 1], knobs) * rng.uniform(0.2, 0.6, knobs)
    distance = _distance(rng, centre, 0.4, 1)
    return lambda x: np.exp(-(distance(x) ** 2)), centre.clip(0, 1)


def _flat_start(rng: Generator, knobs: int) -> Drawn:
    """Exactly nothing up to a threshold, then a rise and a rollover, as a laser has."""
    return _peak(rng, knobs, lambda r: np.maximum(1 - r * r, 0), 0.12, 0.35)


def _mild_then_steep(rng: Generator, knobs: int) -> Drawn:
    """A gentle climb along the first knob that ends in a cliff, or in fast waves."""
    edge, width, side = rng.uniform(0.55, 0.9), rng.uniform(0.015, 0.06), rng.choice([-1, 1])
    (hill, centre), waves = _peak(rng, knobs, lambda r: np.exp(-r * r), 0.4, 1), rng.random() < 0.5

    def f(x: Array) -> Any:
        way = 0.5 + side * (x[..., 0] - 0.5)
        past = (way - edge) / width
        return 0.4 * way + 0.3 * hill(x) - (1 + np.tanh(past)) / 2 * (0.6 * np.sin(past) if waves else 1)

    return f, np.append(0.5 + side * (edge - 0.5), centre[1:])


KINDS: dict[str, Callable[[Generator, int], Drawn]] = {
    "smooth": _smooth,
    "rough": _rough,
    "kinked": _kinked,
    "resonance": _resonance,
    "sharp peak": _sharp_peak,
    "plateau": _plateau,
    "neck": _neck,
    "on a bound": _on_a_bound,
    "on a limit": _on_a_limit,
    "flat start": _flat_start,
    "mild, then steep": _mild_then_steep,
}
