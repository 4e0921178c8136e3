import math
from datetime import UTC, datetime

import numpy as np
import pytest
from rigs import HEAT, bowl, hill, optimizer, tuner

from deltasafe import Drift, InputError, Limit, Linear, SafeTuner
from deltasafe.simulation import SimulatedRig


def test_a_leg_is_unsafe_if_any_corner_of_its_box_is():
    rig = SimulatedRig(tuner(), lambda x: 1.5 - abs(x["a"] - 10 * x["b"]))
    rig.move([{"a": 5, "b": 0.5}, {"a": 6, "b": 0.6}])
    assert (rig.legs, rig.unsafe_legs) == (2, 0)
    rig.move({"a": 4, "b": 0.4})
    assert (rig.legs, rig.unsafe_legs, rig.position) == (3, 1, {"a": 4, "b": 0.4})


@pytest.mark.parametrize(("floor", "unsafe"), [(0.12, 1), (0.13, 0)])
def test_a_narrow_pit_inside_the_box_is_found(floor, unsafe):
    rig = SimulatedRig(tuner(), lambda x: floor + math.hypot(x["a"] - 4.77, 10 * (x["b"] - 0.713)))
    rig.move({"a": 8, "b": 0.8})
    assert rig.unsafe_legs == unsafe


def test_the_one_bad_corner_of_many_knobs_is_found():
    names = [f"k{k:02}" for k in range(16)]
    given = {"bounds": (0, 1), "lipschitz": 1}
    opt = SafeTuner(
        **{argument: dict.fromkeys(names, value) for argument, value in given.items()},
        safe_points=[dict.fromkeys(names, 0)],
        noise_bound=0,
        threshold=0,
        budget=1,
    )
    rig = SimulatedRig(opt, lambda x: 7.9 + sum((-1) ** k * x[name] for k, name in enumerate(names)))
    rig.move(dict.fromkeys(names, 1))
    assert rig.unsafe_legs == 1


@pytest.mark.parametrize("sweeps", [False, True])
def test_only_a_sweeping_rig_passes_through_the_ground_before_a_measurement(sweeps):
    rig = SimulatedRig(optimizer(sweeps=sweeps), lambda x: abs(x - 6))
    rig.measure(8)
    assert (rig.unsafe, rig.unsafe_legs, rig.position) == (0, sweeps, 8)


def test_a_step_past_max_step_is_an_unsafe_leg():
    rig = SimulatedRig(optimizer(max_step=1), hill)
    rig.measure(5)
    assert rig.unsafe_legs == 0
    rig.measure(6.5)
    assert rig.unsafe_legs == 1


def test_constraints_hold_as_typed_and_on_the_whole_box():
    opt = tuner(safe_points=[{"a": 0.1, "b": 0.2}], constraints=[Linear({"a": 1, "b": 1}, at_most=0.3)])
    rig = SimulatedRig(opt, lambda x: 5)
    assert rig.is_safe({"a": 0.2, "b": 0.1})
    assert not rig.is_safe({"a": 0.2, "b": 0.1001})
    rig.move([{"a": 0.1, "b": 0.1}, {"a": 0.2, "b": 0.1}])
    assert rig.unsafe_legs == 0
    rig.move({"a": 0.1, "b": 0.2})
    rig.measure({"a": 0.1, "b": 0.25})
    assert (rig.unsafe_legs, rig.unsafe) == (1, 1)


@pytest.mark.parametrize("noise", ["uniform", "extremes"])
def test_it_lands_within_the_tolerance_and_measures_where_it_landed(noise):
    rig = SimulatedRig(optimizer(tolerance=0.1, noise_bound=0), lambda x: x + 1, noise=noise)
    misses = []
    for x in (0, 0.1, 10, 0.7, 3.3) * 5:
        rig.move(x)
        landed = rig.position
        assert rig.measure(x) == rig.measure() == rig.measure(landed) == landed + 1
        misses.append(landed - x)
    assert -0.1 <= min(misses) < -0.05 < 0.05 < max(misses) <= 0.1
    assert rig.unsafe == rig.unsafe_legs == 0
    rig.measure(10.05)
    assert rig.unsafe == 1


@pytest.mark.filterwarnings("ignore:drift is the objective's alone")
def test_a_model_that_needs_two_arguments_gets_the_time():
    opt = optimizer(noise_bound=0, drift=Drift(per_hour=1), limits=HEAT)
    rig = SimulatedRig(opt, lambda x, time: 2 - time / 3600, signals={"heat": lambda x, gain=2: gain * x})
    assert rig.measure(4, time=3600) == 1
    assert rig.signals["heat"] == pytest.approx(8, abs=0.25)
    late = datetime(1970, 1, 1, 3, tzinfo=UTC)
    assert (rig.is_safe(4, time=0), rig.is_safe(4, time=late)) == (True, False)
    rig.move(5, time=late)
    assert rig.unsafe_legs == 1
    assert SimulatedRig(optimizer(noise_bound=0), np.sqrt).measure(4) == 2


def test_a_learning_search_needs_the_true_noise():
    opt = optimizer(noise_bound="learn", limits={"heat": Limit(lipschitz=1, noise_bound="learn", at_most=30)})
    with pytest.raises(InputError, match=r"noise_bound=\{'heat': \.\.\.\}"):
        SimulatedRig(opt, hill, signals={"heat": abs}, noise_bound=0.5)
    rig = SimulatedRig(opt, hill, signals={"heat": abs}, noise="extremes", noise_bound={"objective": 0.5, "heat": 25})
    assert (abs(rig.measure(6) - 4), abs(rig.signals["heat"] - 6), rig.unsafe) == (0.5, 25, 1)


def test_a_refused_route_moves_nothing():
    rig = SimulatedRig(optimizer(), hill)
    with pytest.raises(InputError, match="A stop"):
        rig.move([5, "6"])
    assert (rig.position, rig.legs) == (4, 0)
    with pytest.raises(InputError, match="or of the setting and the time"):
        SimulatedRig(optimizer(), lambda a, b, c: 0)


def test_a_search_that_follows_its_routes_makes_no_unsafe_leg():
    limit = Linear({"a": 1, "b": 10}, at_most=10)
    opt = tuner(sweeps=True, tolerance={"a": 0.02}, max_step={"a": 1}, constraints=[limit], threshold=1.5, budget=8)
    rig = SimulatedRig(opt, bowl, noise="extremes")
    while not opt.done:
        opt.ask()
        rig.move(opt.route())
        opt.tell(rig.position, rig.measure())
    assert rig.legs >= 4
    assert rig.unsafe == rig.unsafe_legs == 0
    assert SimulatedRig(opt, bowl).position == pytest.approx(rig.position, abs=0.021)
