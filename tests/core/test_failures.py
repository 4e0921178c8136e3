import random

import pytest
from rigs import HEAT, bowl, drive, hill, noisy, optimizer, tuner

from deltasafe import AssumptionError, InputError


def drive_failing(opt, measure, fails):
    tries = []
    while not opt.done:
        assert len(tries) < 3000, "the search does not end"
        tries.append(x := opt.ask())
        if fails(x):
            opt.tell_failed("no reply")
        else:
            opt.tell(x, measure(x))
    return tries


def test_a_failed_setting_is_offered_three_times_and_then_never_again(strategy):
    opt, measure = optimizer(strategy=strategy), noisy(hill)
    while (bad := opt.ask()) == 4:
        opt.tell(bad, measure(bad))
    used = opt.result().measurements
    tries = drive_failing(opt, measure, lambda x: x == bad)
    assert tries[:3] == [bad] * 3
    assert bad not in tries[3:]
    assert opt.result().measurements == used + len(tries) - 3
    assert hill(opt.result().x) > 3.8
    assert "3, with 1 setting given up; the last: 'no reply'" in str(opt.result())


@pytest.mark.parametrize("make", [optimizer, lambda: optimizer(strategy="paper", safe_points=[3, 4]), tuner])
def test_a_rig_that_only_ever_fails_ends_the_search(make):
    opt = make()
    drive_failing(opt, None, lambda x: True)
    result = opt.result()
    assert (result.stop_reason, result.measurements, result.x) == ("failures", 0, None)
    assert not opt.revised().done


def test_a_rig_that_dies_midway_ends_as_a_failure(strategy):
    opt = optimizer(strategy=strategy)
    drive(opt, noisy(hill), steps=5)
    drive_failing(opt, None, lambda x: True)
    assert opt.result().stop_reason == "failures"
    assert opt.result().x is not None


@pytest.mark.parametrize("dead", [(5.5, 6.5), (6.5, 10), (0, 3.99), (4.001, 10)])
def test_a_dead_stretch_ends_and_the_rest_is_searched(strategy, dead):
    opt = optimizer(strategy=strategy)
    drive_failing(opt, noisy(hill), lambda x: dead[0] <= x <= dead[1])
    assert hill(opt.result().x) > hill(4 if dead[0] < 5 < dead[1] else 5.5) - 0.3


def test_several_knobs_go_around_a_dead_region():
    opt = tuner(budget=20)
    drive_failing(opt, noisy(bowl), lambda x: x["b"] > 0.55)
    assert bowl(opt.result().x) > 3.5


@pytest.mark.parametrize("rate", [0.3, 0.9])
def test_random_failures_end(strategy, rate):
    opt, rng = optimizer(strategy=strategy, budget=20), random.Random(1)
    tries = drive_failing(opt, noisy(hill), lambda x: rng.random() < rate)
    assert opt.result().measurements == len(opt.readings) < len(tries)


def test_what_did_come_back_is_kept_and_checked():
    opt = optimizer(limits=HEAT)
    with pytest.raises(InputError, match="no ask is open"):
        opt.tell_failed()
    x = opt.ask()
    opt.tell_failed(TimeoutError("meter"), signals={"heat": 20})
    assert [(r.x, r.y, r.signals, r.source) for r in opt.readings] == [(x, None, {"heat": 20}, "failed")]
    assert (opt.ask(), opt.result().measurements) == (x, 0)
    with pytest.raises(AssumptionError):
        opt.tell_failed(signals={"heat": 25})
    assert len(opt.readings) == 2


def test_a_setting_can_be_given_up_at_once():
    opt = optimizer()
    opt.tell(opt.ask(), hill(4))
    x = opt.ask()
    opt.tell_failed("no lock", give_up=True)
    assert opt.ask() != x


@pytest.mark.parametrize("budget", [12, 30])
@pytest.mark.parametrize("kind", ["guided", "paper", "tuner"])
def test_attempts_lost_beside_a_wall_stay_below_the_budget(kind, budget):
    opt = tuner(budget=budget) if kind == "tuner" else optimizer(strategy=kind, budget=budget)

    def fails(x):
        return (x["a"] if kind == "tuner" else x) > 5

    tries = drive_failing(opt, noisy(bowl if kind == "tuner" else hill), fails)
    assert 0 < sum(map(fails, tries)) < budget
    assert not fails(opt.result().x)
