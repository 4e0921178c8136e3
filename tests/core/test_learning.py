import math
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from rigs import HEAT, bowl, drive, exact_rigs, gaussian, hill, noisy, optimizer, tuner

import deltasafe
from deltasafe import AssumptionError, Learn, Limit, Surveying
from deltasafe.storage.audit import audit

BLIND = {"lipschitz": "learn", "noise_bound": "learn"}


def strides(asks):
    """How far each ask lies from the nearest earlier one."""
    asks = np.reshape(asks, (len(asks), -1))
    return np.array([np.abs(asks[:i] - asks[i]).sum(axis=1).min() for i in range(1, len(asks))])


def test_it_surveys_the_safe_point_and_then_starts_with_tiny_steps():
    opt = optimizer(**BLIND, budget=40)
    assert opt.phase == Surveying()
    assert opt.result().learnt == {"objective": {"lipschitz": None, "noise_bound": None}}
    asks = drive(opt, noisy(hill, 0.05))
    assert asks[:4] == [4] * 4
    assert 0 < abs(asks[4] - 4) <= 0.05
    assert opt.result().measurements == len(asks)
    assert opt.result().x == pytest.approx(6, abs=0.3)
    assert 0.02 < opt.result().learnt["objective"]["noise_bound"] < 0.1


@pytest.mark.parametrize(
    "meter",
    [lambda x: 3, lambda x: round(hill(x)), noisy(lambda x: 3, 0.3)],
    ids=["constant", "no digit flickers", "noisy"],
)
def test_no_estimate_of_zero_licenses_a_long_step(meter):
    assert strides(drive(optimizer(**BLIND, budget=40), meter)).max() <= 0.35 + 1e-9
    asks = drive(tuner(**BLIND, budget=25), lambda x: meter(x["a"]))
    assert strides([[x["a"] / 10, x["b"]] for x in asks]).max() <= 0.07 + 1e-9


@settings(max_examples=15)
@given(exact_rigs(knobs=(0, 0, 2)))
def test_with_true_lower_bounds_the_guarantee_holds_whole(rig):
    def floors(slopes, noise):
        return {"lipschitz": Learn(at_least=slopes), "noise_bound": Learn(at_least=noise)}

    limits = {
        name: Limit(**floors(old.lipschitz, old.noise_bound), at_least=old.at_least, at_most=old.at_most)
        for name, old in rig.arguments["limits"].items()
    }
    opt = rig.search(**floors(rig.arguments["lipschitz"], rig.arguments["noise_bound"]), limits=limits, budget=20)
    while not opt.done:
        x = opt.ask()
        assert rig.is_safe(x)
        opt.tell(x, *rig.measure(x))
    assert rig.is_safe(opt.result().x)
    assert not any(fault for _, fault in audit(opt.to_dict()["history"]))


def laser(x):
    """Nothing up to a threshold, then a rise."""
    return max(x - 4, 0)


@pytest.mark.parametrize(
    ("heat", "sigma"),
    [
        (lambda x: 20 + 3 * laser(x), lambda x: 0.02 + 0.1 * laser(x)),
        (lambda x: round(20 + 3 * laser(x)), 0),
        (lambda x: 20 + 15 / (1 + ((x - 7) / 0.5) ** 2), 0.1),
        (lambda x: 20 + 0.1 * x + math.exp(2 * (x - 6)), 0.1),
    ],
    ids=["growing noise", "last digit", "resonance", "mild, then steep"],
)
def test_it_climbs_towards_a_limit_and_keeps_its_distance(heat, sigma):
    opt = optimizer(**BLIND, safe_points=[3], threshold=None, limits={"heat": Limit(**BLIND, at_most=30)}, budget=50)
    meter = gaussian(heat, sigma, 0)
    asks = drive(opt, gaussian(lambda x: x, 0.02, 10), lambda x: {"heat": meter(x)})
    assert max(map(heat, asks)) < 29.9
    assert heat(opt.result().x) > 26


def test_a_surprise_raises_the_working_value_and_the_search_goes_on():
    opt = optimizer(lipschitz="learn", budget=30)
    drive(opt, hill, steps=6)
    before = opt.result().learnt["objective"]["lipschitz"]
    opt.tell(x := opt.ask(), hill(x) + 20)
    assert opt.result().learnt["objective"]["lipschitz"] > 5 * before
    assert not opt.done
    opt.correct(6, y=hill(x))
    assert opt.result().learnt["objective"]["lipschitz"] < 1.5 * before


def test_a_reading_past_a_limit_halts_it_and_is_kept():
    opt = optimizer(**BLIND, budget=30)
    drive(opt, noisy(hill), steps=10)
    with pytest.raises(AssumptionError, match=r"(?s)^A LIMIT WAS CROSSED.*only estimates") as caught:
        opt.tell(opt.ask(), -0.1)
    assert (caught.value.fallback, opt.readings[-1].y, opt.result().stop_reason) == (4, -0.1, "violation")


def test_only_what_is_learnt_changes_and_nothing_is_called_proven():
    opt = optimizer(limits={"heat": Limit(lipschitz=Learn(at_least=50), noise_bound=0.25, at_most=30)}, budget=9)
    drive(opt, hill, lambda x: {"heat": 15 + 2 * x}, steps=6)
    opt.ask()
    assert opt.result().learnt == {"heat": {"lipschitz": pytest.approx(50, abs=40), "noise_bound": 0.25}}
    assert opt.result().learnt["heat"]["lipschitz"] >= 50
    assert not opt.result().proven
    assert "prove" not in f"{opt.result()} {opt.explain()}".lower()
    assert optimizer(limits=HEAT).result().proven


@pytest.mark.parametrize(
    ("budget", "threshold", "words"),
    [(3, 0, "used up before anything could be learnt"), (6, 0, "too small to learn"), (20, 2.91, "too small to learn")],
)
@pytest.mark.parametrize("make", [optimizer, tuner])
def test_too_small_a_budget_or_headroom_is_named(make, budget, threshold, words):
    opt = make(**BLIND, budget=budget, threshold=threshold)
    drive(opt, noisy(lambda x: 3, 0.08))
    assert words in " ".join(str(opt.result()).split())


def test_a_restored_search_learns_the_same():
    opt = tuner(**BLIND, budget=16, sweeps=True)
    drive(opt, noisy(bowl), steps=9)
    copy = pickle.loads(pickle.dumps(opt))
    assert drive(copy, noisy(bowl)) == drive(opt, noisy(bowl))
    assert copy.result().learnt == opt.result().learnt


def test_the_values_explain_every_reading_when_there_are_too_many_to_compare():
    opt, meter = optimizer(**BLIND, budget=8), noisy(hill)
    drive(opt, meter, steps=5)
    for x in np.linspace(3, 5, 160):
        opt.add_reading(x, meter(x) + (0.8 if len(opt.readings) == 8 else 0))
    values = opt.result().learnt["objective"]
    assert not opt.revised(**values).done


def test_after_a_crossing_overnight_drift_is_named_and_yesterdays_border_is_not_recommended():
    def heat(x, time):
        return 15 + 3 * x + (time > 36_000)

    opt = optimizer(**BLIND, threshold=None, limits={"heat": Limit(**BLIND, at_most=30)}, budget=60)
    meter = noisy(lambda x: 0, 0.02)
    for time in range(0, 900, 60):
        opt.tell(x := opt.ask(time=time), x + meter(x), {"heat": heat(x, time) + meter(x)}, time=time + 30)
    border = opt.result().x
    assert heat(border, 0) < 30 < heat(border, 86_400)
    opt.ask(time=86_400)
    with pytest.raises(AssumptionError, match="hours apart, so drift is a likely cause") as caught:
        opt.tell(border, border, {"heat": heat(border, 86_400)}, time=86_430)
    for remedy in caught.value.remedies:
        if remedy.changes:
            revised = eval(f"opt.{remedy.text}", vars(deltasafe) | {"opt": opt})
            assert heat(revised.result(time=86_500).x, 86_400) < 30


def test_one_earlier_reading_is_not_taken_for_the_meters_last_digit():
    def meter(x):
        return round(3 - math.hypot(1, x - 5), 2)

    opt = optimizer(**BLIND, safe_points=[3], budget=30)
    opt.add_reading(9.5, meter(9.5))
    drive(opt, meter)
    assert opt.result().x == pytest.approx(5, abs=0.2)
    assert opt.result().learnt["objective"]["noise_bound"] < 0.02


@pytest.mark.parametrize(("when", "size"), [(1, 0.8), (12, -0.8), (20, 0.8)])
def test_a_glitch_is_measured_again_and_named_and_nothing_rests_on_it(when, size):
    opt, meter = optimizer(**BLIND, budget=30, sweeps=True), noisy(hill, 0.02, seed=2)
    asks = drive(opt, lambda x: meter(x) + (size if len(opt.readings) == when else 0))
    result = opt.result()
    assert asks[when + 1] == asks[when]
    assert f"reading {when}: contradicted by a repeat" in str(result)
    assert result.learnt["objective"]["noise_bound"] < 0.06
    assert result.learnt["objective"]["lipschitz"] < 6
    assert (hill(result.x), result.y) == pytest.approx((4, 4), abs=0.03)
    assert not any(fault for _, fault in audit(opt.to_dict()["history"]))


def test_a_surprise_that_its_repeat_confirms_counts():
    opt = optimizer(**BLIND, budget=25)
    asks = drive(opt, noisy(lambda x: hill(x) + (x > 5), 0.02))
    assert asks.count(next(x for x in asks if x > 5)) > 1
    assert "Glitches" not in str(opt.result())
    assert opt.result().y > 4.5


def test_a_threshold_that_is_far_away_does_not_stop_several_knobs():
    opt = tuner(**BLIND, threshold=-1e6, budget=30)
    drive(opt, noisy(bowl, 0.02))
    assert bowl(opt.result().x) > 3.95


@pytest.mark.parametrize("per_reading", [0, 0.02])
def test_unstated_drift_is_named(per_reading):
    opt, meter = optimizer(**BLIND, budget=40), noisy(hill, 0.02)
    while not opt.done:
        count = len(opt.readings)
        x = opt.ask(time=60 * count)
        opt.tell(x, meter(x) - per_reading * count, time=60 * count + 30)
    assert ("seems to drift" in " ".join(str(opt.result()).split())) == bool(per_reading)
