"""The plain shapes that the core computes with. A setting is a point, with one coordinate for each knob."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Indices = NDArray[np.intp]
Point = tuple[float, ...]
Box = tuple[Point, Point]
"""Two opposite corners."""
Span = tuple[float, float]
"""From one moment to another, in seconds on the search's clock. Infinite where that is unknown."""


def between(box: Box, point: Point) -> bool:
    return all(a <= value <= b or b <= value <= a for a, b, value in zip(*box, point, strict=True))


def clipped(point: Point, box: Box) -> Point:
    """The nearest point in the box."""
    return tuple(min(max(x, min(a, b)), max(a, b)) for x, a, b in zip(point, *box, strict=True))
