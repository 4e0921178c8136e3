import math
import pickle
import re

import pytest
from rigs import HEAT, bowl, drive, hill, noisy, optimizer, tuner

from deltasafe import AssumptionError, Gaussian, Limit
from deltasafe.search.result import summary_of


def rows(opt):
    return summary_of(opt.result()).rows


def laser(slope=1, noise=0.01, at_most=8, **changes):
    """More current gives more power, and more heat."""
    heat = Limit(lipschitz=slope, noise_bound=noise, at_most=at_most)
    opt = optimizer(lipschitz=2, noise_bound=0.001, threshold=None, limits={"heat": heat}, **{"budget": 12} | changes)
    drive(opt, lambda x: 2 * x, lambda x: {"heat": x})
    return opt


def test_it_gives_the_gain_and_each_limits_value_in_the_users_units():
    opt = laser(units={"x": "mA", "objective": "mW", "heat": "C"})
    found, result = rows(opt), opt.result()
    assert re.fullmatch(r"x = 7\.9\d* mA", found["Setting to use"])
    assert re.fullmatch(r"about (15\.\d+|16) mW.*", found["Value there"])
    assert re.fullmatch(r"about 7\.9\d mW better than the start, which read 8 mW", found["Gain"])
    assert re.fullmatch(r"about 7\.9\d+ C there; must be at most 8 C", found["Limit on heat"])
    assert result.signals == {"heat": pytest.approx(result.x, abs=0.02)}
    assert result.best_before_alarm is None


@pytest.mark.parametrize("left_out", [["lipschitz"], ["noise_bound"], ["lipschitz", "noise_bound"]])
def test_an_objective_with_no_bounds_raises_no_alarm_and_claims_nothing(left_out):
    opt = optimizer(threshold=None, limits=HEAT, tolerance=0.01, **dict.fromkeys(left_out))
    for y in (1, 500, -3):
        opt.add_reading(4, y, {"heat": 20})
    result = pickle.loads(pickle.dumps(opt)).result()
    assert (result.y_bounds, result.gap, result.proven, result.majorant(4)) == (None, None, True, math.inf)
    assert result.candidate_intervals == result.safe_intervals
    assert "e+3" not in str(result)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({}, "the limit heat <= 8"),
        ({"noise": 0.5}, "the noise of heat, for which the search stays about 1 from its limit"),
        ({"slope": 60}, "the stated slope of heat, which is 60 times any that was seen"),
        ({"slope": 4, "budget": 3}, "the budget"),
        ({"at_most": 20}, "the bounds of x"),
    ],
)
def test_it_says_in_one_line_what_held_the_search_back(changes, cause):
    assert rows(laser(**changes))["Held back by"].startswith(cause)


def test_bounds_that_tell_nothing_are_left_out():
    opt = optimizer(noise_bound=1, threshold=-9)
    opt.tell(opt.ask(), 0.8)
    assert (rows(opt)["Value there"], opt.result().y_bounds[0] < 0) == ("about 0.8", True)


def test_learnt_values_and_the_confidence_are_in_words():
    opt = tuner(lipschitz="learn", noise_bound="learn")
    drive(opt, noisy(bowl, 0.01))
    assert re.fullmatch(
        r"noise bound \(about 2 sigma\) [\d.]+; slope up to [\d.]+ along b, [\d.]+ along a",
        rows(opt)["Learnt of objective"],
    )
    assert rows(optimizer(noise_bound=Gaussian(0.1, risk=0.001)))["Confidence"].startswith("99.9% ")


def test_the_best_setting_before_a_crossing_is_not_lost():
    opt = optimizer(limits=HEAT)
    for x, heat in ((4, 20), (5, 23), (4.5, 21)):
        opt.add_reading(x, hill(x), {"heat": heat})
    opt.add_reading(5.5, hill(5.5))  # its heat is unknown
    with pytest.raises(AssumptionError):
        opt.add_reading(5.6, hill(5.6), {"heat": 31})
    assert (opt.result().best_before_alarm.x, opt.result().signals) == (5, {"heat": None})
    assert "before the alarm was 3.585786, at x = 5 (reading 1)" in str(opt.result())


def test_asks_have_few_digits():
    opt = tuner(lipschitz={"a": 1.1, "b": 10.7})
    assert max(len(repr(value)) for x in drive(opt, noisy(bowl)) for value in x.values()) <= 9


def test_a_start_on_a_noiseless_limit_stops_after_one_reading_and_is_not_told_to_average():
    for make, slopes in ((optimizer, 1), (tuner, {"a": 1, "b": 1})):
        opt = make(limits={"sum": Limit(lipschitz=slopes, noise_bound=0, at_most=6)}, budget=40)
        assert len(drive(opt, lambda x: 3, lambda x: {"sum": 6})) == 1
        assert opt.result().stop_reason == "stuck"
        assert "average" not in str(opt.result())
