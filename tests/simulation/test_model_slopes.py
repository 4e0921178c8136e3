import math
import random

import numpy as np
import pytest
from rigs import drive

from deltasafe import InputError, Limit, SafeOptimizer, Slopes
from deltasafe.simulation import SimulatedRig, slopes_from_model

SQUARE = {"a": (0, 1), "b": (0, 1)}


def on_a_line(model, **changes):
    return slopes_from_model(model, **{"bounds": (0, 10), "safe_points": [1], "margin": 1} | changes).ranges


def close_to(*ends):
    return pytest.approx(ends, rel=0.03, abs=1e-3)


def fail(_):
    raise OverflowError


@pytest.mark.parametrize("beyond", [math.exp, lambda x: math.nan, lambda x: math.inf, lambda x: None, fail])
def test_the_steepest_slope_is_found_on_the_limit_whatever_the_model_does_past_it(beyond):
    assert on_a_line(lambda x: x * x if x <= 3 else beyond(x), at_most=9) == close_to(0, 6)


def test_the_margin_widens_each_end_and_only_a_sign_that_is_shown_is_kept():
    assert on_a_line(lambda x: 3 * x, margin=1.5) == close_to(2, 4.5)
    assert on_a_line(lambda x: -3 * x, margin=1.5) == close_to(-4.5, -2)
    assert on_a_line(lambda x: max(x - 5, 0), margin=1.5, at_most=1) == close_to(0, 1.5)
    assert on_a_line(lambda x: abs(x - 5), margin=2) == close_to(-2, 2)
    assert on_a_line(lambda x: (x - 0.01) ** 2)[0] < 0


def test_two_limits_and_a_safe_range():
    assert on_a_line(lambda x: x * x, at_least=4, at_most=16, safe_points=[(2, 3)]) == close_to(4, 8)


def test_a_rise_too_narrow_to_sample_by_luck_is_found():
    assert on_a_line(lambda x: math.tanh((x - 7.123) / 0.002))[1] == pytest.approx(500, rel=0.05)


def test_an_island_counts_only_if_it_holds_a_safe_point():
    def ridge(x):
        return min(x, 5 - 20 * (x - 5))

    assert on_a_line(ridge, at_most=4) == close_to(1, 1)
    assert on_a_line(ridge, at_most=4, safe_points=[1, 9]) == close_to(-20, 1)
    assert on_a_line(math.tan, at_most=1000, safe_points=[0], bounds=(-1, 2))[0] >= 0  # not across the pole


def test_a_thin_curved_band_is_followed_to_its_far_end():
    def off_the_curve(x):
        return x["b"] - 0.5 - 0.4 * x["a"] * math.sin(12 * x["a"])

    start = [{"a": 0, "b": 0.5}]
    found = slopes_from_model(off_the_curve, bounds=SQUARE, safe_points=start, at_least=-0.005, at_most=0.005, margin=1)
    a = np.linspace(0, 1, 10_001)
    dense = np.gradient(-0.4 * a * np.sin(12 * a), a)
    assert found.ranges == {"a": close_to(dense.min(), dense.max()), "b": close_to(1, 1)}


def test_extremes_in_the_corners_of_many_knobs_are_found():
    names = [f"k{k}" for k in range(7)]

    def heat(x):
        return x["k0"] * (sum(x.values()) - x["k0"] - 0.1)

    bounds, start = dict.fromkeys(names, (0, 1)), dict.fromkeys(names, 0.3)
    found = slopes_from_model(heat, bounds=bounds, safe_points=[start], at_most=0.8, margin=1).ranges
    assert found == {"k0": close_to(-0.1, 5.9)} | dict.fromkeys(names[1:], close_to(0, 1))


def test_it_is_repeatable_stays_in_bounds_and_keeps_each_knobs_units():
    seen = []

    def model(x):
        seen.append(x)
        return 1e4 * x["tilt"] - x["focus"] / 500 + x["held"]

    bounds = {"tilt": (0, 1e-4), "focus": (1000, 2000), "held": (2, 2), "idle": (0, 1)}
    given = {"bounds": bounds, "safe_points": [{"tilt": 0, "focus": 2000, "held": 2, "idle": 0}], "at_most": 0}
    found = slopes_from_model(model, **given, margin=2)
    assert found == slopes_from_model(model, **given, margin=2)
    assert found.ranges["tilt"] == close_to(5e3, 2e4)
    assert found.ranges["focus"] == pytest.approx((-0.004, -0.001), rel=0.01)
    assert found.ranges["held"] == found.ranges["idle"] == (0, 0)
    assert all(low <= x[name] <= high for x in seen for name, (low, high) in bounds.items())


def test_a_search_on_these_slopes_comes_close_to_the_limit_and_never_crosses():
    def vibration(x):
        return math.exp(2 * (x - 7))

    slopes = slopes_from_model(vibration, bounds=(0, 10), safe_points=[2], at_most=1)
    assert isinstance(slopes, Slopes)
    limits = {"vibration": Limit(at_most=1, lipschitz=slopes, noise_bound=0.01)}
    opt = SafeOptimizer(bounds=(0, 10), safe_points=[2], lipschitz=1, noise_bound=0.01, limits=limits, budget=30)
    rig = SimulatedRig(opt, lambda x: x, signals={"vibration": vibration})
    assert max(drive(opt, rig.measure, lambda _: rig.signals)) > 6.8
    assert rig.unsafe == 0


@pytest.mark.parametrize(
    ("model", "changes", "message"),
    [
        (3, {}, "model must be a function"),
        (abs, {"margin": 0.5}, "margin must be a factor of 1 or more"),
        (abs, {"at_least": 2, "at_most": 1}, "at_most must be above at_least"),
        (abs, {"at_most": math.nan}, "at_most must be a finite number"),
        (abs, {"bounds": (3, 0)}, "low below high"),
        (abs, {"safe_points": []}, "safe_points must be a list"),
        (abs, {"safe_points": [11]}, "within the bounds"),
        (abs, {"at_most": 2, "safe_points": [(1, 3)]}, "past its limit at the safe point x = 3,"),
        (lambda x: (x, x), {}, "value at the safe point x = 1 must be a number"),
        (lambda x: x + random.random(), {}, "Leave the noise out"),
        (lambda x: 1e6 * (x - 1) ** 2, {"at_most": 1}, "too little to sample"),
        (lambda x: 9 * (x > 4), {"at_most": 1}, r"jumps or fails near x = (4|3\.999)"),
        (lambda x: x / 100 + (x > 4), {"at_most": 2}, r"jumps or fails near x = (4|3\.999)"),
        (lambda x: x if x < 4 else fail(x), {}, r"jumps or fails near x = (4|3\.999)"),
    ],
)
def test_bad_input_is_refused_by_its_cause(model, changes, message):
    with pytest.raises(InputError, match=message):
        on_a_line(model, **changes)


def test_the_models_own_error_at_a_safe_point_reaches_the_user():
    with pytest.raises(OverflowError):
        on_a_line(fail)
