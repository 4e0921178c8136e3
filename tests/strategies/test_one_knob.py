"""The guided strategy: few measurements, a good answer, and an end in every awkward case."""

import math
import random
import warnings
from collections import Counter

import numpy as np
import pytest
from rigs import HEAT, drive, hill, noisy, optimizer

from deltasafe import Drift, Limit
from deltasafe.core.errors import DeltaSafeWarning
from deltasafe.core.machine import outlook
from deltasafe.search.base import state_of
from deltasafe.strategies import forecast

BUDGETS = pytest.mark.parametrize("budget", [None, 40])


@pytest.fixture(autouse=True)
def strict_numpy():
    with np.errstate(all="raise", under="ignore"):
        yield


def heat(x):
    """Certain to read at most 30 up to 4.917."""
    return {"heat": 15 + 3 * x}


def drive_around(opt, dead):
    """Run with settings that give no reading, and return those that were tried."""
    measure, failed = noisy(hill), set()
    while not opt.done:
        if dead(x := opt.ask()):
            failed.add(x)
            opt.tell_failed()
        else:
            opt.tell(x, measure(x))
    return failed


def fitted(x, y, bound):
    opt = optimizer(noise_bound=bound, threshold=-2)
    for setting, value in zip(x, y, strict=True):
        opt.add_reading(setting, value)
    return forecast.Forecaster.of(outlook.look(state_of(opt)).evidence, {}).objective


def test_matches_the_paper_with_a_fraction_of_its_measurements():
    counts = {"guided": 0, "paper": 0}
    for strategy in counts:
        for seed in range(2):
            opt = optimizer(strategy=strategy, lipschitz=2)
            counts[strategy] += len(drive(opt, noisy(hill, seed=seed)))
            ((low, high),) = opt.result().safe_intervals
            assert (low < 1.4, high) == (True, 10)
            assert hill(opt.result().x) > 3.95
    assert 3 * counts["guided"] < counts["paper"]


def test_a_small_budget_goes_uphill():
    opt = optimizer(bounds=(-30, 30), safe_points=[0], lipschitz=2, budget=14)
    asks = drive(opt, noisy(lambda x: 3 + 0.2 * x if x > -10 else 1))
    assert sum(x < 0 for x in asks) <= 2
    assert opt.result().x == opt.result().safe_intervals[-1][1] > 20


@BUDGETS
def test_passes_a_neck_to_the_higher_ground_behind_it(budget):
    def valley(x):
        return 0.3 + min(abs(x - 4), 1.5 if x < 4 else 3) - max(x - 7, 0)

    opt = optimizer(safe_points=[2], lipschitz=1.5, budget=budget)
    drive(opt, noisy(valley))
    assert opt.result().x == pytest.approx(7, abs=0.2)


def test_recommends_a_setting_between_those_measured():
    opt = optimizer()
    for x in (3, 4, 5, 5.5, 6.5, 7, 8, 9):
        opt.add_reading(x, hill(x))
    assert opt.result().x == pytest.approx(6, abs=0.1)
    assert opt.result().y == pytest.approx(4, abs=0.1)


@pytest.mark.parametrize(("unit", "size", "offset"), [(1e9, 1e-9, 0), (1e-9, 1e9, 1e5), (1, 1e-200, 1e5)])
def test_units_and_offsets_change_nothing(unit, size, offset):
    plain, measure = drive(optimizer(budget=12), noisy(hill)), noisy(hill)
    opt = optimizer(
        bounds=(offset * unit, (offset + 10) * unit),
        safe_points=[(offset + 4) * unit],
        lipschitz=size / unit,
        noise_bound=0.125 * size,
        threshold=offset * size,
        budget=12,
    )
    asks = drive(opt, lambda x: (measure(x / unit - offset) + offset) * size)
    assert [x / unit - offset for x in asks] == pytest.approx(plain, abs=1e-4)


@pytest.mark.parametrize(("budget", "threshold", "at_least"), [(40, 0, None), (None, None, 21)])
def test_finds_an_optimum_that_lies_on_a_limit(budget, threshold, at_least):
    limits = {"heat": Limit(lipschitz=4, noise_bound=0.25, at_least=at_least, at_most=30)}

    def found(seed):
        opt, meter = (
            optimizer(budget=budget, threshold=threshold, limits=limits),
            noisy(lambda x: 15 + 3 * x, 0.25, seed),
        )
        drive(opt, noisy(hill), lambda x: {"heat": meter(x)})
        return opt.result().x

    settings = [found(seed) for seed in range(5)]
    assert 4.86 < np.mean(settings) <= max(settings) < 4.92


@pytest.mark.parametrize("lacking", ["objective", "heat"])
def test_goes_on_from_earlier_data_that_lack_a_signal(lacking):
    opt = optimizer(threshold=None, limits=HEAT)
    for x in range(11):
        opt.add_reading(x, *((None, heat(x)) if lacking == "objective" else (hill(x),)))
    drive(opt, noisy(hill), heat)
    assert opt.result().x > 4.8


@pytest.mark.parametrize(("resolution", "most"), [(0.1, 60), (1, 12), (2, 8)])
def test_a_coarser_grid_takes_fewer_measurements(resolution, most):
    opt = optimizer(resolution=resolution)
    assert len(drive(opt, noisy(hill))) <= most
    assert opt.result().x == pytest.approx(6, abs=0.21)


def test_a_coarse_accuracy_ends_the_search_sooner():
    assert 2 * len(drive(optimizer(accuracy=2), noisy(hill))) < len(drive(optimizer(), noisy(hill)))


@pytest.mark.parametrize(
    ("f", "changes", "best"),
    [
        (hill, {"noise_bound": 0}, 4),
        (hill, {"safe_points": [10]}, 4),
        (hill, {"threshold": -1e6, "lipschitz": 100}, 4),
        (lambda x: 2, {}, 2),
        (lambda x: 2, {"noise_bound": 0}, 2),
        (lambda x: 0.5 + x / 2, {}, 5.5),
    ],
    ids=["noiseless", "start on a bound", "loose assumptions", "flat", "flat and noiseless", "optimum on a bound"],
)
def test_converges_in_a_sensible_count(f, changes, best):
    opt = optimizer(**changes)
    assert len(drive(opt, noisy(f, changes.get("noise_bound", 0.125)))) < 60
    assert opt.result().stop_reason == "converged"
    assert f(opt.result().x) > best - 0.03


@BUDGETS
def test_repeats_a_safe_point_without_headroom_and_then_gives_up(budget):
    opt = optimizer(budget=budget)
    assert 5 <= len(drive(opt, noisy(lambda x: 0.125))) <= 20
    assert opt.result().stop_reason == "stuck"


def test_spare_budget_finds_a_spike_that_the_fit_does_not_expect():
    opt = optimizer(threshold=-20, noise_bound=0, lipschitz=1.1, budget=60)
    drive(opt, lambda x: x / 100 + max(0.3 - abs(x - 2.7), 0))
    assert opt.result().x == pytest.approx(2.7, abs=0.1)


def test_many_safe_points_do_not_use_up_the_budget():
    points = np.linspace(3, 9, 60).tolist()
    asks = drive(optimizer(safe_points=points, lipschitz=60, budget=30), noisy(hill))
    assert sum(x not in points for x in asks) >= 5


@BUDGETS
@pytest.mark.parametrize(("low", "high", "best"), [(0, 3, 3.95), (5, 10, 3.5), (5.5, 6.5, 3.8)])
def test_works_around_a_dead_stretch_with_few_tries(budget, low, high, best):
    opt = optimizer(budget=budget)
    assert len(drive_around(opt, lambda x: low <= x <= high)) <= 7
    assert not low <= opt.result().x <= high
    assert hill(opt.result().x) > best


def test_hops_over_a_dead_stretch_that_a_reading_can_span():
    opt = optimizer(lipschitz=3)
    assert drive_around(opt, lambda x: 4.5 < x < 5)
    assert opt.result().x == pytest.approx(6, abs=0.3)


@pytest.mark.parametrize(("read_back", "best"), [(lambda x: 4.0, 4), (round, 6), (lambda x: 0.99 * x, 6)])
def test_ends_when_the_rig_does_not_go_where_it_is_asked(read_back, best):
    opt, measure = optimizer(), noisy(hill)
    with warnings.catch_warnings(action="ignore", category=DeltaSafeWarning):
        while not opt.done and len(opt.readings) < 150:
            x = read_back(opt.ask())
            opt.tell(x, measure(x))
    assert opt.done
    assert opt.result().x == pytest.approx(best, abs=0.3)


def test_scattered_earlier_data_lead_to_the_peak():
    opt, measure, rng = optimizer(lipschitz=1000, budget=5), noisy(hill), random.Random(0)
    for x in [rng.uniform(2, 10) for _ in range(300)]:
        opt.add_reading(x, measure(x))
    assert len(opt.result().safe_intervals) > 100
    assert abs(drive(opt, measure)[-1] - 6) < 1
    assert opt.result().x == pytest.approx(6, abs=0.3)


def test_pooling_bounds_the_fit_and_keeps_its_accuracy():
    rng = np.random.default_rng(0)
    x, at = rng.uniform(0, 10, 1000), np.linspace(0.5, 9.5, 50)
    curve = fitted(x, np.sin(x) + rng.uniform(-0.3, 0.3, len(x)), 0.3)
    assert len(curve.posterior.x) <= forecast.SUBSET
    assert curve.mean(at[:, None]) == pytest.approx(np.sin(at), abs=0.08)


@pytest.mark.parametrize("share", [1, 0.25])
def test_the_fit_learns_how_much_of_its_bound_the_noise_uses(share):
    rng, x = np.random.default_rng(0), np.linspace(0, 10, 60)
    curve = fitted(x, np.sin(x) + share * rng.uniform(-0.3, 0.3, len(x)), 0.3)
    assert curve.posterior.noise == pytest.approx(share * 0.3 / math.sqrt(3), rel=0.2)


@pytest.mark.parametrize("budget", [10, 30, 100])
@pytest.mark.parametrize("low", [-1, 3])
def test_beside_ground_that_always_fails_it_wastes_few_attempts_and_recommends_what_worked(budget, low):
    opt = optimizer(budget=budget)
    failed = drive_around(opt, lambda x: not low < x < 5.5)
    assert 3 * len(failed) <= max(budget / 2 + 3, 9)
    assert opt.result().x <= max(reading.x for reading in opt.readings) < 5.5
    assert opt.result().x > (5.2 if budget > 10 else 3.9)


@BUDGETS
def test_a_start_on_a_noiseless_limit_is_measured_once_though_the_objective_is_noisy(budget):
    opt = optimizer(budget=budget, limits={"heat": Limit(lipschitz=4, noise_bound=0, at_most=27)})
    assert drive(opt, noisy(hill), heat) == [4]
    assert opt.result().stop_reason == "stuck"


def test_with_a_quiet_meter_the_recommendation_on_a_sharp_peak_is_about_as_good_as_the_best_reading():
    def gain(budget, peak):
        opt = optimizer(lipschitz=2.2, noise_bound=0, threshold=-0.5, budget=budget)
        drive(opt, cusp := lambda x: math.exp(-2 * abs(x - peak)))
        return cusp(opt.result().x) - opt.result().best_reading.y

    gains = [gain(budget, peak) for budget in (6, 9, 14) for peak in (4.7, 5.3, 6.1)]
    assert min(gains) > -0.05
    assert sum(gains) >= 0


@BUDGETS
@pytest.mark.parametrize("goal", [None, 0.1])
def test_does_not_converge_beside_a_kink_that_the_fit_rounds_off(budget, goal):
    opt = optimizer(lipschitz=5, noise_bound=0.05, threshold=40, direction="minimize", budget=budget, goal=goal)
    drive(opt, noisy(lambda x: abs(4 * x - 21), 0.05))
    assert opt.result().x == pytest.approx(5.25, abs=0.04)
    assert opt.result().stop_reason == ("goal" if goal else "converged")


@BUDGETS
def test_an_optimum_on_a_limit_is_not_measured_over_and_over(budget):
    opt, measure = optimizer(budget=budget, limits=HEAT), noisy(lambda x: 15 + 3 * x, 0.25)
    asks = drive(opt, noisy(hill), lambda x: {"heat": measure(x)})
    assert max(Counter(x for x in asks if x > 4).values()) <= 6
    assert opt.result().stop_reason == "converged"


@pytest.mark.parametrize("threshold", [-1, 1, 3])
def test_on_a_noiseless_ramp_it_measures_the_bound_and_leaves_the_dead_end_alone(threshold):
    opt = optimizer(noise_bound=0, lipschitz=2, threshold=threshold, budget=40)
    asks = drive(opt, lambda x: x)
    assert opt.result().x == 10
    assert 10 in asks
    assert len(asks) <= 12
    assert sum(x < 4 for x in asks) <= 1


@pytest.mark.parametrize(("budget", "sweeps"), [(None, False), (40, True)])
def test_under_max_step_it_finishes_one_side_before_it_crosses_to_the_other(budget, sweeps):
    opt = optimizer(bounds=(-2, 10), lipschitz=3, max_step=0.5, sweeps=sweeps, budget=budget)
    asks = np.array(drive(opt, noisy(lambda x: 2 + x / 10 + math.sin(x))))
    assert np.count_nonzero(np.diff(np.sign(asks[abs(asks - 4) > 1] - 4))) <= 3
    assert opt.result().x == pytest.approx(7.95, abs=0.4)


def work(opt, f, times):
    """Measure at each of the times, and return the recommendations."""
    rng, found = random.Random(0), []
    for time in times:
        x = opt.ask(time=time)
        opt.tell(x, f(x, time) + rng.uniform(-0.02, 0.02), time=time + 60)
        found.append(opt.result(time=time + 60).x)
    return np.array(found)


def test_under_drift_a_search_without_a_budget_ends():
    opt, time = optimizer(noise_bound=0.02, threshold=2, drift=Drift(per_hour=0.2), valid_for=60), 0
    while not opt.done and time < 150 * 600:
        opt.tell(x := opt.ask(time=time), hill(x), time=(time := time + 600) - 540)
    assert opt.result(time=time).stop_reason == "converged"


def test_a_limit_with_a_slope_of_zero_holds_nothing_back():
    opt = optimizer(limits={"heat": Limit(lipschitz=0, noise_bound=0.25, at_most=30)}, budget=20)
    drive(opt, noisy(hill), lambda x: {"heat": 20})
    assert opt.result().x == pytest.approx(6, abs=0.3)


def test_a_long_budget_follows_an_optimum_that_moves():
    opt = optimizer(noise_bound=0.02, drift=Drift(per_hour=0.2), valid_for=60, budget=61)
    found = work(opt, lambda x, time: hill(x - time / 18_000), times := 600 * np.arange(60))
    assert abs(found - 6 - times / 18_000)[10:].max() < 0.4
    assert not opt.done
