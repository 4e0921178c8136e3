"""The one distance between settings: Euclidean, with each knob counted in shares of its range.

It serves whatever is estimated: the regression, the trust radii and the choice of a step. Proofs do not use it, since
they go by the stated slopes, in the knobs' own units.

On a logarithmic scale the shares are those of the logarithm: from 1e-4 to 1e-3 is a fifth of the range 1e-5 to 1. A
read-back below such a range counts as at its lower bound, since it may be 0 or negative.
"""

from __future__ import annotations

import numpy as np

from deltasafe.core.problem.definition import Problem
from deltasafe.core.problem.geometry import Array, Indices, Point
from deltasafe.core.problem.knob import Knob

_LOOKED_AT = 1200  # of very many rows, `spread_out` chooses among this many


def on_scale(problem: Problem, x: Array | Point) -> Array:
    """The settings, with the logarithm in place of each logarithmic knob's value."""
    if not problem.log_knobs:
        return np.asarray(x)
    scaled = np.array(x, float)
    for k in problem.log_knobs:
        scaled[..., k] = np.log(np.maximum(scaled[..., k], problem.knobs[k].low))
    return scaled


def shares(problem: Problem, start: Array | Point, end: Array | Point) -> Array:
    """The way from one setting to another, in shares of each knob's range. Arrays of settings broadcast."""
    return np.asarray((on_scale(problem, end) - on_scale(problem, start)) / problem.spans)


def moved(problem: Problem, start: Array, way: Array) -> Array:
    """The setting at the end of a way that is given in shares. It is the inverse of `shares`."""
    steps = way * problem.spans
    end = np.asarray(start + steps)
    for k in problem.log_knobs:
        with np.errstate(over="ignore"):  # a way may lead far beyond the bounds, and is then cut to them
            end[..., k] = np.maximum(start[..., k], problem.knobs[k].low) * np.exp(steps[..., k])
    return end


def part_way(problem: Problem, start: Array, end: Array, share: Array) -> Array:
    """The setting at a share of the `length` from start to end. With a logarithmic knob, that way is a curve."""
    if not problem.log_knobs:
        return np.asarray(start + share * (end - start))
    return np.where(share < 1, moved(problem, start, share * shares(problem, start, end)), end)


def straight_share(problem: Problem, start: Array, end: Array, share: Array) -> Array:
    """How much of the straight line to the end can be taken, with no knob going beyond that share of its own way."""
    if not problem.log_knobs:
        return share
    ways, parts = end - start, part_way(problem, start, end, share[..., None]) - start
    least = np.divide(parts, ways, out=np.ones_like(parts), where=ways != 0).min(axis=-1)
    return np.where(share > 0, least.clip(0, 1), 0.0)


def spaced(knob: Knob, first: float, last: float, count: int) -> Array:
    """Values of one knob at equal distances."""
    if knob.is_log:
        return np.geomspace(max(first, knob.low), max(last, knob.low), count)
    return np.linspace(first, last, count)


def widths_at(problem: Problem, x: Array | Point) -> Array:
    """`Knob.width_at` for arrays of settings, and 1 for a knob with no range. It turns small shares into units."""
    widths = np.tile(problem.widths, (*np.shape(x)[:-1], 1))
    for k in problem.log_knobs:
        widths[..., k] = np.maximum(np.asarray(x)[..., k], problem.knobs[k].low) * problem.spans[k]
    return widths


def widths_between(problem: Problem, start: Array, end: Array) -> Array:
    """The mean of `widths_at` over a way: its size in each knob's units, over its size in shares."""
    least, most = widths_at(problem, np.minimum(start, end)), widths_at(problem, np.maximum(start, end))
    ways = shares(problem, start, end)
    return np.asarray(np.divide(end - start, ways, out=least.copy(), where=ways != 0).clip(least, most))


def widths_across(problem: Problem, x: Array) -> Array:
    """The mean of `widths_at` over the box that holds these settings. With none, it is at the first safe point."""
    x = x if len(x) else np.array(problem.safe_points[:1])
    return widths_between(problem, x.min(axis=0), x.max(axis=0))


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
    return length(problem, end, end + places * (np.abs(end - start) > places / 2))


def spread_out(problem: Problem, x: Array, kept: Indices, count: int) -> Indices:
    """The kept rows of x, and others up to this count, each as far as can be from those before it."""
    every = 1 + len(x) // _LOOKED_AT
    rows, gaps = kept.tolist(), to_nearest(problem, x[::every], x[kept])
    at = shares(problem, x[0], x[::every])
    while len(rows) < count:
        rows.append(int(gaps.argmax()) * every)
        gaps = np.minimum(gaps, np.linalg.norm(at - at[gaps.argmax()], axis=1))
    return np.unique(np.array(rows, np.intp))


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


def stride_to_box(problem: Problem, x: Array, a: Point, b: Point) -> Array:
    """The `stride` from each row of x to the furthest corner of a box."""
    strides = stride(problem, x, np.where(np.abs(a - x) > np.abs(b - x), a, b))
    if problem.log_knobs and a != b:  # what is free goes by the knobs' units, and the length by their scales
        is_further = np.abs(shares(problem, x, a)) > np.abs(shares(problem, x, b))
        strides = np.maximum(strides, stride(problem, x, np.where(is_further, a, b)))
    return strides


def within_stride(problem: Problem, x: Array, radii: Array) -> tuple[Array, Array]:
    """For one knob: around each setting, the ends of a stretch in which every `stride` is less than its radius."""
    knob, short_of = problem.knobs[0], np.minimum(radii, 2)[:, None] * (1 - 1e-6)
    free = max(knob.tolerance * (1 - 1e-6), (knob.resolution or 0.0) * (1 + 1e-6))
    low, high = np.minimum(moved(problem, x, -short_of), x - free), np.maximum(moved(problem, x, short_of), x + free)
    return np.where(radii > 0, low[:, 0], knob.high), np.where(radii > 0, high[:, 0], knob.low)
