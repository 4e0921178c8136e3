import math
import pickle
import re

import pytest
from rigs import HEAT, bowl, drive, follow, hill, line, monitored, noisy, optimizer, row, tuner

from deltasafe import AssumptionError, Drift, Gaussian, Limit, SafeTuner, Slopes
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


@pytest.mark.parametrize(
    ("side", "level", "reading"),
    [("at_most", 10_000_000.012, 10_000_000.011), ("at_least", 0.123456789012, 0.12346), ("at_most", -5, -5.00001)],
)
def test_a_limit_is_printed_as_stated_and_the_signal_on_its_safe_side(side, level, reading):
    opt = line(Limit(lipschitz=1e-3, noise_bound=1e-6, **{side: level}), 2, budget=1)
    drive(opt, lambda x: 1, lambda x: {"T": reading})
    there, shown = map(
        float, re.fullmatch(r"about (\S+) there; must be at \w+ (\S+)", rows(opt)["Limit on T"]).groups()
    )
    assert shown == level
    assert (there < level) == (side == "at_most")
    assert there != level


@pytest.mark.parametrize(("bounds", "start"), [((1e-5, 1), 1e-5), ((-1, -1e-5), -1e-5), ((0.123456, 9), 0.123456)])
def test_the_printed_safe_range_holds_the_printed_setting(bounds, start):
    opt = optimizer(bounds=bounds, safe_points=[start], lipschitz=2, noise_bound=0, budget=1)
    opt.tell(opt.ask(), 1.0)
    low, high = map(float, rows(opt)["Proven safe"].split(" to "))
    ((true_low, true_high),) = opt.result().safe_intervals
    assert true_low <= low <= float(rows(opt)["Setting to use"].split("=")[1]) <= high <= true_high


def test_a_noise_not_yet_learnt_is_not_printed_as_a_distance():
    opt = optimizer(lipschitz="learn", noise_bound="learn", budget=20)
    for x in range(2, 8):
        opt.add_reading(x, 5 - abs(x - 6) / 2)
    assert "noise not yet known" in rows(opt)["Learnt of objective"]
    assert not re.search(r"e\+3\d", str(opt.result()))


@pytest.mark.parametrize("readings", [(3.0, 3.4), (3.4, 3.0)])
def test_the_start_is_no_better_than_itself(readings):
    opt = optimizer(lipschitz="learn", noise_bound="learn", budget=20)
    for y in readings:
        opt.tell(opt.ask(), y)
    assert opt.result().x == 4
    assert rows(opt)["Gain"].startswith("none")


@pytest.mark.parametrize("change", [-1, 1])
def test_the_gain_allows_for_drift(change):
    heat = Limit(at_most=20, lipschitz=1, noise_bound=0.01, drift=Drift(per_hour=0))
    opt = line(heat, 1, budget=20, drift=Drift(per_hour=0.2, at_most=2.2))
    for count in range(20):
        time = 1.79e9 + 60 * count + 72_000 * (count >= 10)
        x = opt.ask(time=time)
        opt.tell(x, 1 - (x - 8) ** 2 / 80 + change * (count >= 10), {"T": x}, time=time)
    result = opt.result(time=time)
    assert result.x > 5
    assert re.fullmatch(r"not known: .* may have drifted by up to 2.2 since", row(result, "Gain"))


def retuned(height, peak):
    """Yesterday's readings had a peak of 10 at 6. Returns today's search, and today's truth."""

    def bell(height, peak):
        return lambda x: height * math.exp(-((x - peak) ** 2) / 8)

    heat = Limit(at_most=9, lipschitz=Slopes((0, 1.5)), noise_bound=Gaussian(0.02))
    yesterday, opt = line(heat, 2, budget=25), line(heat, 2, budget=30)
    drive(yesterday, noisy(bell(10, 6), 0.08), lambda x: {"T": 0.8 * x})
    for reading in yesterday.readings:
        opt.add_reading(reading.x, reading.y, reading.signals)
    drive(opt, noisy(bell(height, peak), 0.08, seed=1), lambda x: {"T": 0.8 * x})
    return opt, bell(height, peak)


def test_earlier_data_that_today_contradicts_are_named_and_can_be_left_out():
    opt, truth = retuned(7, 4)
    result = opt.result()
    assert "disagree with the earlier data" in str(result)
    assert result.y == pytest.approx(truth(result.x), abs=0.5)
    opt = follow(opt, result).revised(budget=50)
    drive(opt, noisy(truth, 0.08), lambda x: {"T": 0.8 * x})
    assert (opt.result().x, opt.result().y) == pytest.approx((4, 7), abs=0.3)
    assert "disagree" not in str(opt.result())


def test_earlier_data_that_today_bears_out_are_not():
    opt, _ = retuned(10, 6)
    assert opt.result().measurements > 1
    assert "disagree" not in str(opt.result())


def test_of_a_hundred_limits_it_shows_the_tightest_in_order_whatever_their_units():
    result = monitored(100).result()
    found, text = summary_of(result).rows, str(result)
    tightest = ["m99", "m98", "m97", "m96"]
    assert [label.split()[-1] for label in found if label.startswith("Limit on")] == tightest
    assert [label.split()[-1] for label in found if label.startswith("Learnt of")] == tightest
    assert found["Other limits"] == "96 more, none of them tighter"
    assert len(text.splitlines()) <= 24
    assert len(result.signals) == len(result.learnt) == 100


def test_a_fifth_limit_is_shown_and_not_counted():
    found = rows(monitored(5))
    assert sum(label.startswith("Limit on") for label in found) == 5
    assert "Other limits" not in found


def learnt_slopes(knobs):
    """The row of a search whose knob number k has a slope of k + 1."""
    start = {f"knob{k}": 0 for k in range(knobs)}
    heat = Limit(at_most=1000, lipschitz="learn", noise_bound=0.001)
    opt = SafeTuner(bounds=dict.fromkeys(start, (0, 1)), safe_points=[start], limits={"heat": heat}, budget=9)
    opt.add_reading(start, 0, {"heat": 0})
    for slope, name in enumerate(start, 1):
        opt.add_reading(start | {name: 0.5}, 0, {"heat": slope / 2})
    return rows(opt)["Learnt of heat"]


@pytest.mark.parametrize("knobs", [5, 9])
def test_every_knob_has_its_slope_shown_where_there_is_room(knobs):
    assert re.findall(r"along knob(\d+)", learnt_slopes(knobs)) == list(map(str, range(knobs)))


def test_of_many_knobs_the_steepest_are_shown():
    text = learnt_slopes(20)
    shown = list(map(int, re.findall(r"along knob(\d+)", text)))
    assert shown == list(range(19, 19 - len(shown), -1))
    assert text.endswith(f" and {20 - len(shown)} more")
