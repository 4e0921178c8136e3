"""The one distance between settings: Euclidean, with each knob counted in shares of its range.

It serves whatever is estimated: the regression, the trust radii and the choice of a step. Proofs do not use it, since
they go by the stated slopes, in the knobs' own units.
"""

from __future__ import annotations

import numpy as np

from deltasafe.core.problem.definition import Problem
from deltasafe.core.problem.geometry import Array, Point


def shares(problem: Problem, start: Array | Point, end: Array | Point) -> Array:
    """The way from one setting to another, in shares of each knob's range. Arrays of settings broadcast."""
    return np.asarray(np.subtract(end, start) / problem.widths)


def moved(problem: Problem, start: Array, way: Array) -> Array:
    """The setting at the end of a way that is given in shares. It is the inverse of `shares`."""
    return np.asarray(start + way * problem.widths)


def length(problem: Problem, start: Array | Point, end: Array | Point) -> Array:
    return np.asarray(np.linalg.norm(shares(problem, start, end), axis=-1))


def table(problem: Problem, first: Array, second: Array) -> Array:
    """The `length` from each row of `first` to each row of `second`, to about eight digits."""
    a, b = shares(problem, second[:1], first), shares(problem, second[:1], second)
    squares = np.square(a).sum(axis=1)[:, None] + np.square(b).sum(axis=1) - 2 * a @ b.T
    return np.asarray(np.sqrt(np.maximum(squares, 0)))


def to_nearest(problem: Problem, x: Array, others: Array) -> Array:
    """The `length` from each row of x to the nearest of the others. It is infinite if there are none."""
    return table(problem, x, others).min(axis=1) if len(others) else np.full(len(x), np.inf)


def one_place(problem: Problem, start: Array, end: Array) -> Array:
    """The length of a step by one place of each stepped knob that moves from start to end."""
    places = np.array([knob.resolution or 0.0 for knob in problem.knobs])
    return length(problem, np.zeros_like(places), places * (np.abs(end - start) > places / 2))


def stride(problem: Problem, start: Array | Point, end: Array | Point, *, free_place: bool = True) -> Array:
    """The part of a step's length that a trust radius has to cover.

    One knob may move by one place of its resolution for free, or a coarse knob could never move. And a knob that is
    within its tolerance of where it was has not moved.
    """
    way, gaps = np.abs(shares(problem, start, end)), np.abs(np.subtract(end, start))
    way = np.where(gaps <= problem.tolerances, 0, way)
    places = np.array([knob.resolution or 0.0 for knob in problem.knobs])
    free = np.where(free_place & (gaps < 1.5 * places), way, 0).max(axis=-1)
    return np.asarray(np.sqrt(np.maximum(np.square(way).sum(axis=-1) - free**2, 0)))


def within_stride(problem: Problem, x: Array, radii: Array) -> tuple[Array, Array]:
    """For one knob: around each setting, the ends of a stretch in which every `stride` is less than its radius."""
    knob, short_of = problem.knobs[0], np.minimum(radii, 2)[:, None] * (1 - 1e-6)
    free = max(knob.tolerance * (1 - 1e-6), (knob.resolution or 0.0) * (1 + 1e-6))
    low, high = np.minimum(moved(problem, x, -short_of), x - free), np.maximum(moved(problem, x, short_of), x + free)
    return np.where(radii > 0, low[:, 0], knob.high), np.where(radii > 0, high[:, 0], knob.low)
