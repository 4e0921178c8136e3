"""From floats to exact rationals, and back, rounding to the side that keeps a claim true.

Every float is a rational number, so a proof about floats can be made without any rounding. `ROUNDING` is for the code
that works in floating point instead: it says how wrong a short formula can be.
"""

from __future__ import annotations

import math
import sys
from collections.abc import Sequence
from fractions import Fraction

# Bounds the relative error of the short float formulas here, with room for a sum over 32 knobs.
ROUNDING = 32 * sys.float_info.epsilon
_FAR = Fraction(10**40)  # wider than any bounds, and still a float


def down(value: Fraction) -> float:
    return _rounded(value, -1)


def up(value: Fraction) -> float:
    return _rounded(value, 1)


def _rounded(value: Fraction, side: int) -> float:
    nearest = value.numerator / value.denominator  # correctly rounded
    top, bottom = nearest.as_integer_ratio()
    beyond = side * (top * value.denominator - value.numerator * bottom) >= 0
    return (nearest if beyond else math.nextafter(nearest, side * math.inf)) + 0.0


def cone(centre: float, radius: Fraction, low: float, high: float) -> tuple[float, float]:
    """The floats within `radius` of `centre` and within [low, high], and not one more."""
    middle, radius = Fraction(centre), min(radius, _FAR)
    return max(up(middle - radius), low), min(down(middle + radius), high)


def integers(*rows: Sequence[float]) -> tuple[list[list[int]], int]:
    """The floats as exact numerators over one denominator, which is far faster to sum than fractions are."""
    ratios = [[value.as_integer_ratio() for value in row] for row in rows]
    unit = max(bottom for row in ratios for _, bottom in row)  # each is a power of two, and so divides the largest
    return [[top * (unit // bottom) for top, bottom in row] for row in ratios], unit


def typed(value: float) -> Fraction:
    """The decimal that a person would type for this float: 0.1 is a tenth."""
    return Fraction(repr(value))
