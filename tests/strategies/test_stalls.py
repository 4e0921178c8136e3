"""Rigs on which a search could stall, give up under the wrong name, or report a wild value."""

import math
import random

import pytest
from rigs import LEARNT, climb, drive, gaussian, line, noisy, optimizer, plane

from deltasafe import Drift, Gaussian, Limit, Slopes


def printed(opt, **arguments):
    return " ".join(str(opt.result(**arguments)).split())


@pytest.mark.parametrize(("resolution", "seed"), [(0.01, 0), (0.1, 3)])
def test_learning_climbs_as_far_on_a_grid(resolution, seed):
    opt = line(Limit(at_most=12, **LEARNT), 8.1, budget=26, resolution=resolution)
    climb(opt, lambda x: -((x - 2) ** 2) / 50, lambda x: x, 0.01, seed)
    assert opt.result().x == pytest.approx(2, abs=1.5)


@pytest.mark.parametrize("seed", range(3))
def test_the_surveys_repeats_do_not_make_the_objective_pass_for_noise(seed):
    opt = line(Limit(at_most=12, lipschitz=4, noise_bound="learn"), 2, budget=12)
    asks = climb(opt, lambda x: -((x - 8) ** 2) / 50, lambda x: x, 0.002, seed)
    assert asks[:4] == [2] * 4
    assert opt.result().x > 7


@pytest.mark.parametrize("after", [1, 2, 4])
def test_one_setting_that_was_given_up_does_not_end_the_climb(after):
    opt = line(Limit(at_most=9, lipschitz=5, noise_bound=0.01), 1, budget=40, noise_bound=0)
    rig = (lambda x: -((x - 7) ** 2) / 10), (lambda x: x), 0
    climb(opt, *rig, steps=after)
    for _ in range(3):
        opt.ask()
        opt.tell_failed("timeout")
    climb(opt, *rig)
    assert "1 setting given up" in printed(opt)
    assert opt.result().x == pytest.approx(7, abs=0.5)


@pytest.mark.parametrize(("scanned", "seed"), [([9, 9, 9], 1), ([8.5, 9, 10], 2), ([10] * 5, 3)])
def test_earlier_data_past_the_limit_do_not_spoil_the_learnt_noise(scanned, seed):
    heat = noisy(lambda x: x if x <= 8 else 8 + 1000 * (x - 8) ** 2, 0.01, seed)
    opt = line(Limit(at_most=8, lipschitz=Slopes((0, 1.5)), noise_bound="learn"), 2, budget=14)
    for x in scanned:
        opt.add_reading(x, -((x - 5) ** 2), {"T": heat(x)})
    drive(opt, gaussian(lambda x: -((x - 5) ** 2), 0.01, seed), lambda x: {"T": heat(x)})
    assert opt.result().learnt["T"]["noise_bound"] < 0.05
    assert opt.result().x == pytest.approx(5, abs=0.5)


@pytest.mark.parametrize(("seed", "sign"), [(1, 1), (2, 1), (3, -1)])
def test_it_goes_to_a_stretch_that_is_certified_apart_from_the_start(seed, sign):
    slopes = Slopes(tuple(sorted([0.5 * sign, sign])))
    opt = optimizer(safe_points=[5], threshold=3.45, budget=15, lipschitz=slopes, noise_bound=Gaussian(0.05))
    meter = gaussian(lambda x: 3.5 + 0.7 * sign * (x - 5), 0.05, seed)
    drive(opt, meter, steps=1)
    assert len(opt.result().safe_intervals) == 2
    drive(opt, meter)
    assert sign * (opt.result().x - 5) > 4


@pytest.mark.parametrize("seed", range(2))
def test_learning_leaves_a_start_whose_objective_reads_the_same_each_time(seed):
    opt, heat = (
        plane(Limit(at_most=8, **LEARNT), (2, 2), budget=16),
        gaussian(lambda x: sum(x.values()) / 2, 0.02, seed),
    )
    drive(opt, lambda x: x["a"] * x["b"], lambda x: {"T": heat(x)})
    assert [reading.y for reading in opt.readings[:4]] == [4] * 4
    assert math.prod(opt.result().x.values()) > 8


@pytest.mark.parametrize(("seed", "steepness"), [(2, 2.5), (3, 3.5)])
def test_the_estimate_survives_an_objective_that_spans_decades(seed, steepness):
    def loss(x):
        return math.cosh(steepness * (x["a"] - 5)) + math.cosh(steepness * (x["b"] - 4))

    limit = Limit(at_most=8, lipschitz=Slopes({"a": (0, 1.5), "b": 0.1}), noise_bound=Gaussian(0.01))
    opt = plane(limit, (1.6, 5), direction="minimize")
    climb(opt, loss, lambda x: x["a"], 0.01, seed)
    result = opt.result()
    assert max(reading.y for reading in opt.readings) > 1000
    assert result.y == pytest.approx(loss(result.x), abs=1)
    assert loss(result.x) < result.best_reading.y + 1


@pytest.mark.parametrize(("seed", "peak"), [(0, 0.01), (1, 0.02)])
def test_a_narrow_peak_that_was_measured_is_recommended(seed, peak):
    def dose(x):
        return math.exp(-(math.log10(x / peak) ** 2))

    opt = line(
        Limit(at_most=5, lipschitz=Slopes((0, 12)), noise_bound=Gaussian(0.02)), 1e-3, bounds=(1e-4, 1), budget=40
    )
    climb(opt, dose, lambda x: 10 * x, 0.01, seed)
    result = opt.result()
    assert result.best_reading.y > 0.8
    assert dose(result.x) > result.best_reading.y - 0.2
    assert result.y == pytest.approx(dose(result.x), abs=0.2)


@pytest.mark.parametrize(("seed", "penalty"), [(0, 1e6), (2, 1e12)])
def test_a_penalty_value_does_not_spoil_the_estimate(seed, penalty):
    def cost(x):
        return penalty if x["a"] > 7 else 0.5 + ((x["a"] - 6) ** 2 + (x["b"] - 5) ** 2) / 20

    limit = Limit(at_most=20, lipschitz=Slopes({"a": 1, "b": 1}), noise_bound=0.02)
    opt = plane(limit, (2, 2), direction="minimize", budget=35)
    asks = drive(opt, gaussian(cost, 0.01, seed), lambda x: {"T": x["a"] / 2})
    result = opt.result()
    assert penalty in map(cost, asks)
    assert result.y == pytest.approx(cost(result.x), abs=0.5)


@pytest.mark.parametrize("seed", range(2))
def test_a_knob_that_is_jammed_is_stuck_and_named(seed):
    opt, rng = optimizer(noise_bound=0.1), random.Random(seed)
    while not opt.done and len(opt.readings) < 200:
        opt.ask()
        opt.tell(4.0, 3 + rng.uniform(-0.05, 0.05))
    assert opt.result().stop_reason == "stuck"
    assert "does not seem to go where it is asked" in printed(opt)


@pytest.mark.parametrize(("max_step", "per_hour"), [(0.05, 0.05), (0.02, 0.5)])
def test_a_slow_climb_under_drift_goes_on(max_step, per_hour):
    drift = Drift(per_hour=per_hour)
    opt = optimizer(bounds=(0, 60), safe_points=[1], lipschitz=2, noise_bound=0.05, max_step=max_step, drift=drift)
    for time in range(0, 800, 20):
        x = opt.ask(time=time)
        opt.tell(x, 2 + x, time=time + 10)
    assert not opt.done
    assert x > 1 + 20 * max_step


def test_a_grid_too_coarse_for_the_next_step_is_stuck_and_not_converged():
    opt = line(Limit(at_most=7, lipschitz=3, noise_bound=0.01), 0, resolution=1, budget=30)
    climb(opt, lambda x: x, lambda x: x, 0)
    assert (opt.result().x, opt.result().stop_reason) == (4, "stuck")
    assert "the search could go no further" in printed(opt)
    assert "this is not the optimum" in printed(opt)


def test_a_start_without_margin_is_stuck_and_says_that_nothing_could_be_learnt():
    opt = line(Limit(at_most=2.03, **LEARNT), 2, budget=20)
    asks = drive(opt, lambda x: x, lambda x: {"T": x + 0.02 * (-1) ** len(opt.readings)})
    assert (set(asks), opt.result().stop_reason) == ({2}, "stuck")
    assert "could not leave the safe points" in printed(opt)
    assert "too small to learn from" in printed(opt)


def test_failures_that_bar_the_way_are_told_apart_from_a_dead_rig():
    def tuned(works):
        opt = line(Limit(at_most=20, lipschitz=10, noise_bound=0.01), 1, resolution=1, budget=40)
        while not opt.done:
            if works(x := opt.ask()):
                opt.tell(x, x, {"T": x})
            else:
                opt.tell_failed("timeout")
        assert opt.result().stop_reason == "failures"
        return printed(opt)

    assert "failed measurements bar the way" in tuned(lambda x: x < 4)
    assert "too many measurements failed" in tuned(lambda x: False)
