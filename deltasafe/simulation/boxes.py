"""Look for the worst setting in a box. It trusts no stated slope, since a rehearsal may be there to test those."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator

import numpy as np

from deltasafe.core.problem.geometry import Point

_CORNERS, _INSIDE, _HALVINGS = 256, 128, 10


def dips_below_zero(margin: Callable[[Point], float], a: Point, b: Point) -> bool:
    """Tries the corners and settings spread through the box, then goes downhill from the worst of them."""
    low, high = tuple(map(min, a, b)), tuple(map(max, a, b))
    least, worst = min((margin(point), point) for point in set(_spread(low, high)))
    for halving in range(1, _HALVINGS + 1):
        for k, side in itertools.product(range(len(a)), (-1, 1)):
            value = min(max(worst[k] + side * (high[k] - low[k]) / 2**halving, low[k]), high[k])
            if least >= 0 and value != worst[k]:
                trial = (*worst[:k], value, *worst[k + 1 :])
                least, worst = min((least, worst), (margin(trial), trial))
    return least < 0


def _spread(low: Point, high: Point) -> Iterator[Point]:
    rng = np.random.default_rng(0)  # its own, so that a move does not change the noise
    if 2 ** sum(map(float.__ne__, low, high)) <= _CORNERS:
        yield from itertools.product(*map(set, zip(low, high, strict=True)))
    else:
        yield from (low, high, *map(tuple, np.where(rng.random((_CORNERS, len(low))) < 0.5, low, high).tolist()))
    # Each knob takes evenly spaced values, in an order of its own.
    evenly = np.linspace(low, high, _INSIDE).clip(low, high)
    yield from map(tuple, rng.permuted(evenly, axis=0).tolist())
