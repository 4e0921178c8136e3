"""From exact rationals back to floats, rounding to the side that keeps a claim true."""

from __future__ import annotations

import math
import sys
from fractions import Fraction

# Bounds the relative error of the short float formulas here, with room for a sum over 32 knobs.
ROUNDING = 32 * sys.float_info.epsilon


def down(value: Fraction) -> float:
    nearest = float(value)
    return nearest if nearest <= value else math.nextafter(nearest, -math.inf)


def up(value: Fraction) -> float:
    return 0.0 - down(-value)


def cone(centre: float, radius: Fraction, low: float, high: float) -> tuple[float, float]:
    """The floats within `radius` of `centre` and within [low, high], and not one more."""
    left, right = Fraction(centre) - radius, Fraction(centre) + radius
    return low if left <= low else up(left), high if right >= high else down(right)


def typed(value: float) -> Fraction:
    """The decimal that a person would type for this float: 0.1 is a tenth."""
    return Fraction(repr(value))
