import math

import numpy as np
import pytest
from rigs import HEAT, bowl, drive, hill, noisy, optimizer, tuner

from deltasafe import AssumptionError, DeltaSafeWarning, ExpandingLeft, FinishedError, InputError, Limit


def test_the_loop_finds_the_peak_within_its_budget(strategy):
    opt = optimizer(strategy=strategy, budget=60)
    asks = drive(opt, noisy(hill))
    assert {type(x) for x in asks} == {float}
    assert len(asks) == opt.result().measurements <= 60
    assert hill(opt.result().x) > 3.8
    with pytest.raises(FinishedError):
        opt.ask()


@pytest.mark.parametrize(
    ("options", "f", "reason"),
    [
        ({"noise_bound": 0}, hill, "converged"),
        ({"bounds": (3, 5)}, lambda x: 1.0, "converged"),
        ({"safe_points": [10]}, hill, "converged"),
        ({"safe_points": [4, 4, 4.0]}, hill, "converged"),
        ({"resolution": 4, "bounds": (3, 5)}, hill, "converged"),
        ({}, lambda x: 0.2, "stuck"),
        ({"budget": 3}, lambda x: 0.2, "stuck"),
        ({"noise_bound": 0}, lambda x: 0.0, "stuck"),
        ({"noise_bound": 0}, lambda x: 1e-12, "stuck"),
    ],
)
def test_every_run_ends(strategy, options, f, reason):
    opt = optimizer(strategy=strategy, **options)
    drive(opt, f)
    assert opt.result().stop_reason == reason


def test_a_rig_that_never_moves_ends(strategy):
    opt, measure = optimizer(strategy=strategy), noisy(hill)
    for _ in range(1000):
        if not opt.done:
            opt.ask()
            opt.tell(4, measure(4))
    assert opt.done


@pytest.mark.parametrize(("make", "x"), [(optimizer, "x = 4"), (tuner, "b = 0.4, a = 4")])
def test_stuck_says_what_it_would_have_taken(make, x):
    opt = make()
    drive(opt, lambda x: 0.2)
    text = " ".join(str(opt.result()).split())
    assert f"from {x} needs a reading of objective of at least 0.25" in text
    assert "the best there was 0.2. Start from a safe point with more margin" in text


def test_minimizing_mirrors_maximizing(strategy):
    up, down = (
        optimizer(strategy=strategy, threshold=0.5),
        optimizer(strategy=strategy, threshold=-0.5, direction="minimize"),
    )
    mirrored = noisy(hill)
    assert drive(up, noisy(hill), steps=80) == drive(down, lambda x: -mirrored(x), steps=80)
    high, low = up.result(), down.result()
    assert (low.x, -low.y, low.gap, low.y_bounds) == (high.x, high.y, high.gap, (-high.y_bounds[1], -high.y_bounds[0]))
    assert (low.safe_intervals, low.ruled_out()) == (high.safe_intervals, high.ruled_out())
    assert (low.minorant(3.0), low.best_reading.y) == (-high.majorant(3.0), -high.best_reading.y)


def test_hertz_and_gigahertz_behave_alike(strategy, unrounded):
    unit, measure = 2.0**30, noisy(hill)
    scaled = optimizer(strategy=strategy, bounds=(0, 10 * unit), safe_points=[4 * unit], lipschitz=1 / unit)
    plain = drive(optimizer(strategy=strategy), noisy(hill))
    assert [x / unit for x in drive(scaled, lambda x: measure(x / unit))] == pytest.approx(plain)


def test_the_optimum_may_lie_on_a_limit(strategy):
    opt = optimizer(strategy=strategy, threshold=None, limits=HEAT, budget=60)
    heat = noisy(lambda x: 10 + 4 * x, 0.25)
    opt.add_reading(6, 4.0, {"heat": 34})
    assert max(drive(opt, noisy(hill), lambda x: {"heat": heat(x)})) <= 4.9375
    assert 4.7 < opt.result().x <= 4.9375
    assert opt.result().best_reading.x != 6


def test_tell_takes_numpy_values_and_the_setting_that_was_read_back():
    opt = optimizer()
    opt.tell(np.array([opt.ask()]), np.float32(2.25))
    opt.ask()
    opt.tell(np.int64(5), np.array([[3.0]]))
    opt.ask()
    with pytest.warns(DeltaSafeWarning, match="x = 9, which was not certified"):
        opt.tell(9, 1.0)
    assert [(r.x, r.y) for r in opt.readings] == [(4, 2.25), (5, 3), (9, 1)]
    assert {type(value) for r in opt.readings for value in (r.x, r.y)} == {float}


def test_a_warning_turned_into_an_error_loses_nothing():
    opt = optimizer()
    opt.ask()
    with pytest.raises(DeltaSafeWarning):
        opt.tell(9, 1.0)
    assert len(opt.readings) == 1


def test_earlier_data_use_no_budget_leave_the_ask_open_and_save_measurements(strategy):
    cold, warm = optimizer(strategy=strategy, lipschitz=4), optimizer(strategy=strategy, lipschitz=4)
    for x in np.linspace(1, 10, 40):
        warm.add_reading(x, hill(x))
    x = warm.ask()
    warm.add_reading(5, hill(5))
    assert (warm.ask(), warm.result().measurements) == (x, 0)
    for opt in (cold, warm):
        drive(opt, hill, steps=3)
    assert np.ptp(warm.result().safe_intervals) > 2 * np.ptp(cold.result().safe_intervals)


def test_what_is_handed_out_cannot_change_the_search():
    opt = tuner(limits={"heat": Limit(lipschitz={"a": 1, "b": 1}, noise_bound=0, at_most=9)})
    opt.ask()["a"] = 99
    opt.tell(opt.ask(), 2, {"heat": 1})
    opt.readings[0].x.clear()
    opt.readings[0].signals.clear()
    assert (opt.readings[0].x, opt.readings[0].signals) == ({"a": 4, "b": 0.4}, {"heat": 1})


def test_a_revision_keeps_the_readings_withdraws_the_ask_and_leaves_the_original(strategy):
    opt = optimizer(strategy=strategy, budget=4, lipschitz=3)
    drive(opt, hill, steps=3)
    opt.ask()
    before, more = opt.to_dict(), opt.revised(budget=6, lipschitz=6)
    assert (more.readings, opt.to_dict()) == (opt.readings, before)
    assert more.to_dict()["history"][: len(before["history"])] == before["history"]
    assert all(transition.source == ExpandingLeft() for transition in more.transitions[:1])
    assert np.ptp(more.result().safe_intervals) < np.ptp(opt.result().safe_intervals)
    with pytest.raises(InputError, match="no ask is open"):
        more.tell(4, 2)
    assert len(drive(more, hill)) == 3
    assert more.revised(budget=2).result().stop_reason == "budget"


def test_a_discarded_reading_is_kept_and_proves_nothing():
    opt = optimizer()
    opt.add_reading(4, 9)
    with pytest.raises(AssumptionError):
        opt.add_reading(4, 1.25)
    with pytest.raises(AssumptionError, match="revision was not made"):
        opt.revised(lipschitz=50)
    clean = opt.revised(discard=[0]).revised(budget=5)
    assert [(r.index, r.y, r.discarded) for r in clean.readings] == [(0, 9, True), (1, 1.25, False)]
    assert clean.result().safe_intervals == ((3, 5),)


@pytest.mark.parametrize("change", [{"threshold": 1}, {"limits": HEAT}, {"direction": "minimize"}])
def test_a_stricter_guard_needs_the_safe_points_again(change):
    with pytest.raises(InputError, match="safe_points must be stated again"):
        optimizer().revised(**change)
    assert optimizer().revised(**change, safe_points=[5]).ask() == 5


def test_a_safe_point_that_rests_on_a_reading_falls_with_it():
    opt = optimizer()
    opt.add_reading(4, 1.5)
    stricter = opt.revised(threshold=1)
    for change in ({"discard": [0]}, {"noise_bound": 0.5}):
        with pytest.raises(InputError, match="safe_points must be stated again"):
            stricter.revised(**change)
    assert stricter.revised(discard=[0], threshold=0).ask() == 4


def test_readings_outside_narrower_bounds_prove_nothing_until_they_widen_again():
    opt = optimizer(limits=HEAT)
    opt.add_reading(6, 4.25, {"heat": 0})
    narrow = opt.revised(bounds=(0, 5), limits={})
    assert narrow.result().safe_intervals == ((4, 4),)
    assert narrow.revised(bounds=(0, 10), limits=HEAT).result().safe_intervals == ((2, 10),)


def test_the_order_of_keys_never_matters():
    other = tuner(bounds={"a": (0, 10), "b": (0, 1)}, lipschitz={"b": 10, "a": 1}, safe_points=[{"b": 0.4, "a": 4}])
    asks = drive(tuner(), noisy(bowl))
    assert asks == drive(other, noisy(bowl))
    assert list(asks[0]) == ["b", "a"]


def test_thirty_two_knobs_work():
    names = [f"k{i}" for i in range(32)]
    given = {"bounds": dict.fromkeys(names, (0, 1)), "safe_points": [dict.fromkeys(names, 0.5)]}
    opt = tuner(**given, lipschitz=dict.fromkeys(names, 1), budget=6, threshold=10)
    assert len(drive(opt, lambda x: math.fsum(x.values()))) == 6
    assert math.fsum(opt.result().x.values()) > 16


def test_an_ask_that_sent_the_rig_past_a_limit_is_never_made_again(strategy):
    opt, crossings = optimizer(strategy=strategy, safe_points=[8], budget=30), []
    while not opt.done:
        if (x := opt.ask()) < 9.5 or (crossings and x != crossings[0]):
            opt.tell(x, x / 2 - 2)
            continue
        with pytest.warns(DeltaSafeWarning, match="outside the bounds. IT CROSSED THE LIMIT objective >= 0"):
            opt.tell(10.001, -5)
        crossings.append(x)
    assert len(crossings) == 1
    assert opt.result().x != crossings[0]
    assert "Past a limit:       1 measurement" in str(opt.result())


def test_a_limit_is_not_dropped_in_silence():
    opt = optimizer(limits=HEAT | {"hum": HEAT["heat"]})
    with pytest.warns(DeltaSafeWarning, match=r"\['heat'\] are no longer guarded"):
        opt.revised(limits={"hum": HEAT["heat"]})


def test_a_search_that_has_moved_is_not_stuck_after_a_revision():
    opt = optimizer(strategy="paper", budget=5)
    drive(opt, lambda x: 2 - abs(x - 6) / 2)
    assert opt.revised(noise_bound=0.6).result().stop_reason == "budget"


def test_stuck_names_the_accuracy_when_that_is_the_cause():
    opt = optimizer(strategy="paper", bounds=(0, 1e9))
    drive(opt, hill)
    assert "Use a finer accuracy" in " ".join(str(opt.result()).split())
