"""A model earns long steps by coming true, loses them when it does not, and never touches a proof."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from rigs import climb, exact_rigs, line, plane

from deltasafe import Drift, Gaussian, Learn, Limit
from deltasafe.storage.audit import audit

HEAT = Limit(at_most=8, lipschitz="learn", noise_bound=Gaussian(0.02))


def hostile(rig, kind):
    """Each says that the objective is best where the rig is not safe."""
    start, first = rig.measure(rig.shape(rig.start)), rig.names[0]
    sign = 1 if rig.arguments["direction"] == "maximize" else -1

    def simulate(x):
        lure = (
            sign * rig.signals["objective"]["height"] * abs(rig.named(x)[first] - rig.start[first]) / rig.widths[first]
        )
        y, signals = rig.measure(x)
        return {
            "all is safe": (start[0] + 100 * lure, start[1]),
            "mirrored": (2 * start[0] - y, {name: 2 * start[1][name] - value for name, value in signals.items()}),
            "true, then gone": (y + lure, signals) if rig.is_safe(x) else (start[0] + 10 * lure, start[1]),
            "wild": (rig.rng.choice([1e30, -1e30, 1e-300, math.nan, y]) if lure else y, signals),
        }[kind]

    return simulate


@pytest.mark.usefixtures("unrounded")
@settings(max_examples=20)
@given(
    exact_rigs(knobs=(0, 2, 3)), st.sampled_from(["all is safe", "mirrored", "true, then gone", "wild"]), st.booleans()
)
def test_no_model_leads_to_an_unsafe_ask_or_changes_what_is_proven(rig, kind, learns):
    def slopes(stated):
        return Learn(at_least=stated) if learns else stated

    limits = {
        name: Limit(
            lipschitz=slopes(old.lipschitz), noise_bound=old.noise_bound, at_least=old.at_least, at_most=old.at_most
        )
        for name, old in rig.arguments["limits"].items()
    }
    arguments = {"lipschitz": slopes(rig.arguments["lipschitz"]), "limits": limits, "budget": 8}
    opt = rig.search(**arguments, model=hostile(rig, kind), model_calls=24)
    while not opt.done:
        x = opt.ask()
        assert rig.is_safe(x)
        opt.tell(x, *rig.measure(x))
    result = opt.result()
    assert rig.is_safe(result.x)
    assert (result.proven, result.risk) == (not learns, 0)
    assert not any(fault for _, fault in audit(opt.to_dict()["history"]))


def test_the_same_readings_prove_the_same_with_a_model_and_without():
    heat = Limit(at_most=8, lipschitz=2, noise_bound=Gaussian(0.02))
    climb(opt := line(heat, 1, budget=6, model=lambda x: (x, {"T": 0}), model_calls=20), float, float)
    ours, plain = opt.result(), opt.revised(model=None).result()
    assert ours.risk > 0
    assert (ours.safe_intervals, ours.proven, ours.risk) == (plain.safe_intervals, plain.proven, plain.risk)


def power(x):
    return math.sqrt(x["a"]) + 2 * math.sqrt(x["b"])


def heat(x):
    return (x["a"] ** 2 + x["b"] ** 2) / 8


def tuned(budget=10, seed=0, **arguments):
    """The true power at the recommendation. The best is 7.27, and the start gives 3."""
    opt = plane(HEAT, (1, 1), budget=budget, **arguments)
    assert max(map(heat, climb(opt, power, heat, seed=seed))) < 8
    assert heat(opt.result().x) < 8
    return power(opt.result().x), opt


def rough(x):
    shifted = {"a": 1.1 * x["a"], "b": 0.9 * x["b"] + 0.2}
    return 40 + 1.5 * power(shifted), {"T": 0.3 + 0.9 * heat(shifted)}


def test_a_rough_model_gets_most_of_the_gain_from_a_few_measurements():
    assert tuned(model=rough, model_calls=60)[0] > 7.15 > tuned()[0] + 1


def test_an_earlier_search_does_too():
    _, yesterday = tuned(budget=25)
    assert tuned(seed=1, model=yesterday)[0] > 7.15


def test_a_model_that_is_plainly_wrong_is_given_up():
    reached, _ = tuned(budget=30, model=lambda x: (-power(x), {"T": 8 - heat(x)}), model_calls=40)
    assert reached > 6.8


@pytest.mark.parametrize(
    "arguments",
    [{"sweeps": True, "max_step": {"a": 1, "b": 1}}, {"resolution": {"a": 0.5}, "drift": Drift(per_hour=0.01)}],
    ids=" and ".join,
)
@pytest.mark.filterwarnings("ignore:.*drift:deltasafe.DeltaSafeWarning")
def test_a_model_helps_beside_other_features(arguments):
    assert tuned(model=rough, model_calls=40, **arguments)[0] > tuned(**arguments)[0] + 0.3


def stop(touch):
    """A force that reads 0, and then reaches its limit within 4% of the range."""
    return lambda x: 20 * max(x - touch, 0)


def steps_on_a_floor(model, touch=7):
    opt = line(HEAT, 1, budget=14, model=model, model_calls=60)
    asks = climb(opt, math.sqrt, stop(touch))
    assert max(map(stop(touch), asks)) < 8
    return np.diff(np.maximum.accumulate(asks)), asks


@pytest.mark.parametrize("touch", [6.2, 7, 7.8])
def test_on_a_floor_steps_are_long_far_from_the_models_wall_and_short_near_it(touch):
    steps, asks = steps_on_a_floor(lambda x: (math.sqrt(x), {"T": stop(7)(x)}), touch)
    assert steps.max() > 1
    assert steps[np.array(asks[:-1]) > 6.3].max(initial=0) < 0.21


@pytest.mark.parametrize("objective", [lambda x: None, lambda x: -math.sqrt(x)], ids=["none", "wrong"])
def test_on_a_floor_a_model_earns_nothing_unless_another_signal_comes_true(objective):
    steps, _ = steps_on_a_floor(lambda x: (objective(x), {"T": stop(7)(x)}))
    assert 0.1 < steps[3:].max() < 0.21


def test_steps_are_short_where_the_samples_end():
    earlier = line(HEAT, 1, bounds=(0, 4), budget=1)
    for x in np.linspace(0, 4, 41).tolist():
        earlier.add_reading(x, math.sqrt(x), {"T": 0.001 * x})
    steps, asks = steps_on_a_floor(earlier, touch=4.8)
    assert steps.max() > 0.4
    assert steps[np.array(asks[1:]) > 4.25].max() < 0.21


def test_where_the_model_breaks_down_steps_are_short():
    def simulate(x):
        if x > 5:
            raise ArithmeticError("the solver diverged")
        return math.sqrt(x), {"T": 0.001 * x}

    steps, asks = steps_on_a_floor(simulate, touch=4.6)
    assert steps.max() > 0.4
    assert steps[np.array(asks[:-1]) > 4].max() < 0.21
