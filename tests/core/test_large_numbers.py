"""A number that no float holds is rounded to the safe side, or refused."""

from decimal import Decimal
from fractions import Fraction

import numpy as np
import pytest
from rigs import line, optimizer

from deltasafe import Drift, Gaussian, InputError, Limit, Linear, Slopes

BIG = 10**17  # floats are 16 apart here


@pytest.mark.parametrize("kind", [int, np.int64, Fraction, Decimal])
@pytest.mark.parametrize(("side", "sign"), [("at_most", 1), ("at_least", -1)])
@pytest.mark.parametrize(("level", "start"), [(9, 0), (41, 0), (64, 7), (64, 23)])
def test_a_limit_is_not_rounded_to_the_unsafe_side(kind, side, sign, level, start):
    """A counter reads 10**17 + start + 2x. As the nearest float, the limit or the reading would gain margin."""
    limit = Limit(lipschitz=2, noise_bound=0, **{side: kind(sign * (BIG + level))})
    opt = line(limit, 0, bounds=(0, 100), budget=5)
    opt.tell(opt.ask(), 0, {"T": kind(sign * (BIG + start))})
    assert level - 32 <= start + 2 * opt.result().safe_intervals[-1][1] <= level


@pytest.mark.parametrize(("direction", "sign"), [("minimize", 1), ("maximize", -1)])
def test_nor_is_a_threshold(direction, sign):
    stated = {"threshold": sign * (BIG + 41), "direction": direction, "lipschitz": 1, "noise_bound": 0}
    opt = optimizer(bounds=(0, 100), safe_points=[0], **stated)
    opt.tell(opt.ask(), sign * BIG)
    assert opt.result().safe_intervals == ((0, 32),)


def test_bounds_on_a_size_are_rounded_up_and_a_short_decimal_stays_as_typed():
    assert Limit(at_most=1, lipschitz=BIG + 1, noise_bound=BIG + 1) == Limit(
        at_most=1, lipschitz=BIG + 16, noise_bound=BIG + 16
    )
    assert Slopes((BIG + 15, BIG + 17)).ranges == (BIG, BIG + 32)
    assert Gaussian(BIG + 1).sigma == Drift(per_hour=BIG + 1).per_hour == BIG + 16
    assert Limit(at_least=Fraction(1, 3), lipschitz=1, noise_bound=0).at_least > Fraction(1, 3)
    assert Limit(at_most=Decimal("0.1"), lipschitz=1, noise_bound=0).at_most == 0.1


def test_a_number_with_no_safe_side_is_refused():
    with pytest.raises(InputError, match=r"safe_points.* a number that a float holds"):
        optimizer(bounds=(0, 2 * BIG), safe_points=[BIG + 1])
    with pytest.raises(InputError, match="a number that a float holds"):
        Linear({"a": 1}, at_most=BIG + 9)
