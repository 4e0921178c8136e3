"""Where to call a model that is a function: on and around the way from the start to its best safe setting.

Each round climbs the surrogate of the samples so far, and scatters a few more beside that way, so that walls show.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator

import numpy as np

from deltasafe.core.learning.constants import FIRST_RADIUS, LONG_RADIUS
from deltasafe.core.problem import constraints, distance
from deltasafe.core.problem.definition import Problem
from deltasafe.core.problem.geometry import Array, Point
from deltasafe.core.proof import certificate
from deltasafe.strategies.priors import coordinates
from deltasafe.strategies.surrogate import Surrogate

Samples = dict[Point, dict[str, float]]
"""The values by signal name at each setting that was called. They are empty where the model broke down."""
_ROUNDS = 20
_FOR_A_KNOB = 80  # calls; more would add little
_TRIES = 200  # settings that are compared on the surrogate in each step of a climb
_REACHES = 1.5, 0.7, 0.3  # of each round's climbs, in long radii
_SCATTER = 0.2, 1.6  # the least and the greatest distance from the way, in long radii


def most_calls(problem: Problem) -> int:
    return min(problem.model_calls, _FOR_A_KNOB * max(problem.free_knobs, 1))


def explore(problem: Problem, samples: Samples, call: Callable[[Point], dict[str, float]]) -> Samples:
    """These samples, of which one at least has a value, and more up to the most calls."""
    samples, rng, starts = dict(samples), np.random.default_rng(0), dict[int, Array]()
    for done in range(_ROUNDS):
        count = math.ceil((most_calls(problem) - len(samples)) / (_ROUNDS - done))
        fits = {}
        for column, signal in enumerate(problem.signals):
            if known := {point: values[signal.name] for point, values in samples.items() if signal.name in values}:
                x, y = np.array(list(known)), np.array(list(known.values()))
                fits[column] = Surrogate.of(problem, column, x, y, starts.get(column, np.zeros(x.shape[1] + 3)))
                starts[column] = fits[column].posterior.hyper
        leaders = _ranked(problem, samples)[: 2 * problem.free_knobs + 2]
        peaks = [_climbed(problem, fits, leaders[0], rng, reach) for reach in _REACHES] if done else []
        mixed = _by_promise(problem, fits, _mixed(problem, leaders, rng))[: count // 4] if done else leaders[:0]
        options = np.vstack([*peaks, mixed, _beside_the_way(problem, leaders[0], rng, 4 * count)])
        fresh = (point for point in _permitted(problem, options) if _is_apart(problem, point, samples))
        for _, point in zip(range(count), fresh, strict=False):
            samples[point] = call(point)
    return samples


def _is_apart(problem: Problem, point: Point, samples: Samples) -> bool:
    """Samples that crowd at a kink would make the surrogate expect such fine detail everywhere."""
    return bool(distance.length(problem, point, np.array(list(samples))).min() >= FIRST_RADIUS)


def _ranked(problem: Problem, samples: Samples) -> Array:
    """The samples within the limits first, by their objective. With no objective, the safe points lead."""

    def merit(point: Point) -> tuple[bool, bool, float]:
        values = samples[point]
        is_within = all(g.sign * (values.get(g.signal.name, g.level) - g.level) >= 0 for g in problem.guards)
        score = problem.sign * values[problem.objective.name] if problem.objective.name in values else -math.inf
        return bool(values), is_within, score

    return np.array(sorted(samples, key=merit, reverse=True))


def _climbed(
    problem: Problem, fits: dict[int, Surrogate], start: Array, rng: np.random.Generator, reach: float
) -> Array:
    """The surrogate's best setting within the limits, by a random search up to so many long radii from the start."""
    radius, best = reach * LONG_RADIUS * math.sqrt(problem.free_knobs), start
    for size in radius * np.geomspace(1, 0.1, 5) if 0 in fits else ():
        ways = distance.shares(problem, start, best) + size * _directions(problem, rng, _TRIES) * rng.random(
            (_TRIES, 1)
        )
        ways *= np.minimum(radius / np.linalg.norm(ways, axis=1, keepdims=True), 1)
        x = np.vstack([best, _snapped(problem, distance.moved(problem, start, ways))])
        best = _by_promise(problem, fits, x)[0]
    return best


def _mixed(problem: Problem, leaders: Array, rng: np.random.Generator) -> Array:
    """Differential evolution: the best sample, moved by differences between good ones. Those run along any valley."""
    first, second = leaders[rng.integers(len(leaders), size=(2, _TRIES))]
    ways = distance.shares(problem, first, second) * rng.random((_TRIES, 1))
    ways += _directions(problem, rng, _TRIES) * np.linalg.norm(ways, axis=1, keepdims=True) / 2
    return _snapped(problem, distance.moved(problem, leaders[0], ways))


def _by_promise(problem: Problem, fits: dict[int, Surrogate], x: Array) -> Array:
    """The settings that the surrogates put within the limits first, by the objective's."""
    means = {column: fit.posterior.mean(coordinates(problem, x)) for column, fit in fits.items()}
    is_outside = np.zeros(len(x), bool)
    for guard in (guard for guard in problem.guards if guard.column in means):
        sign = problem.sign if guard.column == 0 else 1
        is_outside |= guard.sign * (sign * means[guard.column] - guard.level) < 0
    return x[np.lexsort((-means.get(0, np.zeros(len(x))), is_outside))]


def _beside_the_way(problem: Problem, best: Array, rng: np.random.Generator, count: int) -> Array:
    """Settings scattered around the straight way from the start to the best one, a third of them around that."""
    start = np.array(problem.safe_points[0])
    way = distance.shares(problem, start, best) * np.minimum(rng.uniform(0, 1.5, (count, 1)), 1)
    least, most = np.log(_SCATTER)
    sizes = LONG_RADIUS * math.sqrt(problem.free_knobs) * np.exp(rng.uniform(least, most, (count, 1)))
    return distance.moved(problem, start, way + sizes * _directions(problem, rng, count))


def _directions(problem: Problem, rng: np.random.Generator, count: int) -> Array:
    directions = rng.normal(size=(count, len(problem.knobs))) * [knob.width > 0 for knob in problem.knobs]
    return np.asarray(directions / np.maximum(np.linalg.norm(directions, axis=1, keepdims=True), 1e-12))


def _snapped(problem: Problem, x: Array) -> Array:
    return constraints.snapped(problem, x, *np.transpose([knob.ends for knob in problem.knobs]))


def _permitted(problem: Problem, x: Array) -> Iterator[Point]:
    """Close settings that are exactly within the bounds, on the grid and within the constraints."""
    points = (constraints.in_decimals(problem, problem.snap(row)) for row in _snapped(problem, x).tolist())
    return (point for point in points if problem.takes(point) and certificate.permitted(problem, point, point))
