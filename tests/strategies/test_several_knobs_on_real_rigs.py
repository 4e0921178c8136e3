"""The several-knob strategy under moves, constraints, drift and fixed values."""

from fractions import Fraction

import numpy as np
import pytest

from deltasafe import Drift, Gaussian, Limit, Linear, SafeTuner, Slopes

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def hill(x, centre=(0.7, 0.7, 0.7)):
    """Its slope along any knob is below 1.5."""
    return float(np.exp(-sum((value - middle) ** 2 for value, middle in zip(x.values(), centre, strict=False)) / 0.36))


def make(names="ab", start=0.3, **changes):
    arguments = {
        "bounds": dict.fromkeys(names, (0, 1)),
        "safe_points": [dict.fromkeys(names, start)],
        "lipschitz": dict.fromkeys(names, 1.5),
        "noise_bound": 0.005,
        "threshold": 0,
        "budget": 20,
    }
    return SafeTuner(**arguments | changes)


def run(tuner, f=hill):
    rng, asks = np.random.default_rng(0), []
    while not tuner.done:
        asks.append(x := tuner.ask())
        tuner.tell(x, f(x) + rng.uniform(-0.005, 0.005))
    return asks


def test_under_max_step_it_heads_for_the_top_without_shuttling():
    tuner = make(max_step={"a": 0.04, "b": 0.04}, budget=16)
    run(tuner)
    assert hill(tuner.result().x) > 0.98  # ten steps away


def test_under_sweeps_it_ignores_a_better_island_that_it_cannot_reach():
    def islands(x):
        return max(0.3 - abs(x["a"] - 0.2) - abs(x["b"] - 0.2), 0.35 - abs(x["a"] - 0.8) - abs(x["b"] - 0.8))

    tuner = make(safe_points=[{"a": 0.1, "b": 0.15}, {"a": 0.8, "b": 0.8}], sweeps=True)
    tuner.add_reading({"a": 0.8, "b": 0.8}, 0.35)
    assert max(x["a"] for x in run(tuner, islands)) < 0.5
    assert islands(tuner.result().x) > 0.27


@pytest.mark.parametrize(
    "more", [{}, {"sweeps": True}, {"resolution": {"a": 0.05, "b": 0.05}}, {"tolerance": {"a": 0.002}}], ids=str
)
def test_an_optimum_on_a_constraint_is_reached(more):
    start = [{"a": 0.6, "b": 0.1}]
    tuner = make(safe_points=start, constraints=[Linear({"a": 1, "b": 1}, at_most=1)], **more)
    run(tuner)
    assert sum(tuner.result().x.values()) > 0.997
    assert hill(tuner.result().x) > hill({"a": 0.5, "b": 0.5}) - 0.01


@pytest.mark.parametrize(
    ("rules", "top", "more"),
    [
        ([((1, 1, 1), "0.9")], (0.5, 0.1, 0.3), {}),
        ([((1, 1, 1), "0.9")], (0.6, 0.3, 0), {}),
        ([((1, 1, 1), "0.9")], (0.5, 0.1, 0.3), {"resolution": {"a": 0.05}}),
        ([((1, 1, 1), "0.9")], (0.5, 0.1, 0.3), {"resolution": dict.fromkeys("abc", 0.05)}),
        ([((0.3, 0.7, -1.1), "-0.03")], (0.8, 0.4, 0.5), {}),
        ([((3, 7, 0), "3"), ((0, 7, 3), "3")], (0.65, 0.15, 0.65), {}),
    ],
)
def test_it_moves_along_equalities_and_meets_them_as_typed(rules, top, more):
    lines = [Linear(dict(zip("abc", w, strict=True)), at_least=float(at), at_most=float(at)) for w, at in rules]
    tuner = make("abc", constraints=lines, budget=14, **more)
    for x in [*run(tuner, lambda x: hill(x, top)), tuner.result().x]:
        for weights, level in rules:
            total = sum(Fraction(repr(w)) * Fraction(repr(v)) for w, v in zip(weights, x.values(), strict=True))
            assert total == Fraction(level)
    assert hill(tuner.result().x, top) > 0.99


def test_knobs_with_no_slope_or_no_range_do_not_hold_up_the_others():
    bounds = {"a": (0, 1), "b": (0.3, 0.3), "c": (0, 1)}
    tuner = make("abc", bounds=bounds, lipschitz={"a": 1.5, "b": 1.5, "c": 0}, budget=10)
    run(tuner, lambda x: hill({"a": x["a"]}))
    assert tuner.result().x["a"] == pytest.approx(0.7, abs=0.05)


def test_the_second_morning_regains_a_moved_optimum_sooner_than_the_first():
    tuner, needed = make(start=0.15, drift=Drift(per_hour=0.02, at_most=0.25), valid_for=60, budget=40), []
    for day, top in enumerate([(0.7, 0.7), (0.78, 0.64)]):
        values = []
        for now in day * 86400 + 60 * np.arange(20):
            values.append(hill(x := tuner.ask(time=now), top))
            tuner.tell(x, values[-1] - 0.04 * day, time=now + 60)
        needed.append(np.argmax(np.array(values) > 0.9))
        assert hill(tuner.result(time=now + 60).x, top) > 0.99
    assert 2 * needed[1] <= needed[0]


def test_it_follows_a_moving_optimum_and_keeps_it_certified():
    limit = Limit(lipschitz={"a": 1, "b": 0}, noise_bound=0, at_most=0.75, drift=Drift(per_hour=0.3))
    tuner, values = make(limits={"heat": limit}, drift=Drift(per_hour=0.6), valid_for=60, budget=50), []
    for now in 60 * np.arange(50):
        x, top = tuner.ask(time=now), (0.7, 0.4 + 0.35 * now / 3600)
        tuner.tell(x, hill(x, top), {"heat": x["a"]}, time=now + 60)
        values.append(hill(tuner.result(time=now + 60).x, top) if now % 300 == 0 else np.nan)
    assert np.nanmin(values[20:]) > 0.97


def test_it_learns_the_best_setting_for_each_value_of_a_context():
    def ridge(x):
        return 1 - (x["a"] - 0.2 - 0.6 * x["b"]) ** 2

    tuner = make(safe_points=[{"a": 0.3, "b": (0, 1)}], lipschitz={"a": 1.6, "b": 1}, threshold=0.4)
    for room in np.random.default_rng(1).random(20):
        tuner.tell(x := tuner.ask(fixed={"b": room}), ridge(x))
    assert min(ridge(tuner.result(fixed={"b": room}).x) for room in (0.1, 0.5, 0.9)) > 0.995


def test_it_crosses_a_safe_range_that_has_no_headroom_to_walk_on():
    tuner = make(safe_points=[{"a": (0, 1), "b": (0, 1)}], lipschitz={"a": 40, "b": 40})
    run(tuner)
    assert hill(tuner.result().x) > 0.9


def test_with_budget_to_spare_it_does_not_dawdle_on_the_way_to_a_limit():
    """An amplifier whose best setting is on its heat limit, under slopes that are loose."""
    heat = Limit(at_most=85, lipschitz=Slopes({"supply": (0, 7.9), "drive": (-16, 157)}), noise_bound=Gaussian(0.25))
    tuner = SafeTuner(
        bounds={"supply": (20, 50), "drive": (0.05, 3)},
        safe_points=[{"supply": 24, "drive": 0.2}],
        resolution={"supply": 0.1, "drive": 0.01},
        limits={"heat": heat},
        budget=70,
    )
    rng = np.random.default_rng(2)
    while not tuner.done:
        x = tuner.ask()
        swing = x["supply"] * np.tanh(20 * x["drive"] / x["supply"])
        power = swing**2 / 25
        degrees = 25 + 2.4 * (x["supply"] * (0.2 + swing / (6.25 * np.pi)) - power)
        tuner.tell(x, power + rng.normal(0, 0.15), {"heat": degrees + rng.normal(0, 0.25)})
    assert sum(reading.y < 42 for reading in tuner.readings[45:]) < 5  # the best is 46.6
