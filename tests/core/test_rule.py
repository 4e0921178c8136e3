"""The rule for a step that is not proven, seen through the terms that are stored with each ask."""

import pickle

import numpy as np
import pytest
from attrs import evolve
from rigs import LEARNT, climb, gaussian, holds, line, plane, row

from deltasafe import Drift, Gaussian, Learn, Limit, Linear, Slopes, UnprovenError
from deltasafe.benchmark import lab
from deltasafe.storage.audit import audit


def terms(opt):
    """Of each ask that left the safe point, for the first limit."""
    asks = [event for event in opt.to_dict()["history"] if event["event"] == "ask" and event["proof"]]
    return [ask["proof"][0].get("estimate") for ask in asks]


def ramp(steps, ceiling=30, **arguments):
    """Both signals equal the knob."""
    opt = line(Limit(at_most=ceiling, **LEARNT), 1, budget=40, **arguments)
    climb(opt, float, float, 0.002, steps=steps)
    return opt


def total(x):
    return sum(x.values()) if isinstance(x, dict) else x


def longest_step(asks):
    return max(min(abs(x - earlier) for earlier in asks[:i]) for i, x in enumerate(asks) if i)


def test_stated_slopes_need_the_certificate_alone_though_the_noise_is_learnt():
    opt = line(Limit(at_most=9, lipschitz=2, noise_bound="learn"), 1, budget=6)
    assert longest_step(climb(opt, float, float)) > 3
    assert terms(opt) == [None, None]


def steep_elsewhere(slopes="learn", **arguments):
    """A gentle ramp, with earlier data that make the working slope 100."""
    opt = line(Limit(at_most=9, lipschitz=slopes, noise_bound=0.005), 4, budget=40, **arguments)
    opt.add_reading(0, 0, {"T": -2.45})
    opt.add_reading(0.05, 0.05, {"T": 0.05})
    climb(opt, float, float, 0.001, steps=13)
    assert opt.result().learnt["T"]["lipschitz"] == pytest.approx(100, rel=0.01)
    return opt


def margins_used(opt):
    """For each step, the share of a reading's margin that it would use up at the working slope."""
    readings = opt.readings
    return [min(100 * abs(r.x - old.x) / (9 - old.signals["T"]) for old in readings[: r.index]) for r in readings[3:]]


def test_learnt_slopes_need_the_rule_alone():
    opt = steep_elsewhere()
    assert max(margins_used(opt)) > 1.5
    assert all(t["forecast"] + 3 * t["deviation"] + 4 * t["error_rate"] * t["distance"] < 9 for t in terms(opt))
    assert all(t["distance"] < t["radius"] for t in terms(opt))


@pytest.mark.parametrize(("slopes", "sweeps"), [(Learn(at_least=1), False), ("learn", True)])
def test_a_least_slope_or_a_sweep_needs_the_certificate_too(slopes, sweeps):
    opt = steep_elsewhere(slopes, sweeps=sweeps)
    assert 0.9 < max(margins_used(opt)) < 1.01
    assert all(t["distance"] < t["radius"] for t in terms(opt))


def test_the_radius_grows_by_half_while_forecasts_come_true_up_to_a_tenth_of_the_range():
    radii = np.unique([t["radius"] for t in terms(ramp(17))])
    assert (radii[0], radii[-1]) == (0.005, 0.1)
    # The short radius holds until the signal has responded. Each step falls just short of its radius.
    growths = (radii[1:-1] / radii[:-2])[radii[1:-1] != 0.018]
    assert growths == pytest.approx([1.48] * 7, abs=0.02)


def test_the_radius_halves_after_a_wrong_forecast_and_a_corrected_reading_is_judged_afresh():
    opt, twin = ramp(12), ramp(12)
    x, index = opt.ask(), len(opt.readings)
    before = terms(opt)[-1]
    opt.tell(x, x, {"T": x + 3})
    twin.tell(twin.ask(), x, {"T": x})
    opt.ask(), twin.ask()
    assert (terms(opt)[-1]["reading"], terms(opt)[-1]["radius"]) == (index, before["radius"] / 2)
    assert terms(opt)[-1]["error_rate"] == pytest.approx(3 / before["distance"], rel=0.1)

    opt.correct(index, signals={"T": x})
    opt.ask()
    assert terms(opt)[-1]["radius"] == terms(twin)[-1]["radius"] > before["radius"]
    assert terms(opt)[-1]["error_rate"] == pytest.approx(terms(twin)[-1]["error_rate"])


def test_radii_survive_a_revision_and_a_pickle():
    opt = ramp(12)
    radii = []
    for copy in (pickle.loads(pickle.dumps(opt)), opt.revised(budget=50), opt):
        copy.ask()
        radii.append(terms(copy)[-1]["radius"])
    assert radii[0] == radii[1] == radii[2] > 0.05


def test_a_reading_that_had_no_forecast_has_the_short_radius():
    opt = ramp(6)
    opt.add_reading(5, 5, {"T": 5})
    assert opt.result().safe_intervals[-1] == pytest.approx((4.82, 5.18), abs=0.001)


@pytest.mark.parametrize(("sigma", "tilt"), [(0, 1e-4), (0.02, 0)], ids=["exact, and not quite level", "noisy"])
def test_on_a_floor_the_radius_stays_short(sigma, tilt):
    opt, meter = line(Limit(at_most=1, **LEARNT), 1, budget=16), gaussian(lambda x: tilt * x, sigma)
    while not opt.done:
        opt.tell(x := opt.ask(), x, {"T": meter(x)})
    assert max(t["radius"] for t in terms(opt)) == 0.018


@pytest.mark.parametrize(("name", "most_regret"), [("end-stop-1", 0.15), ("servo-3", 0.3)])
def test_it_goes_up_to_a_wall_and_stops(name, most_regret):
    plant = lab.WALLS[name](0)
    regret, crossed = lab.play(evolve(plant, budget=min(plant.budget, 50)), "learnt")
    assert not crossed
    assert regret < most_regret


@pytest.mark.parametrize(("seed", "resolution"), [(0, {"a": 1, "b": 1}), (1, {"b": 2})])
def test_a_coarse_knob_moves_by_one_place_though_that_exceeds_the_radius(seed, resolution):
    opt = plane(Limit(at_most=30, **LEARNT), (2, 2), resolution=resolution, budget=20)
    climb(opt, lambda x: -((x["a"] - 7) ** 2) - (x["b"] - 7) ** 2, total, seed=seed)
    assert any(t["distance"] > 2 * t["radius"] for t in terms(opt))
    assert min(opt.result().x.values()) > 2
    assert opt.result().learnt["T"]["lipschitz"]["b"] > 1


@pytest.mark.parametrize(("fixed", "seed"), [(None, 0), ({"b": 2.5}, 1)])
def test_a_coarse_knob_that_never_moved_counts_as_steep_and_has_no_slope(fixed, seed):
    """One place of b would cross the limit from anywhere."""
    bounds, heat = {"a": (0, 10), "b": (2.5, 10)}, gaussian(total, 0.02, seed)
    opt = plane(Limit(at_most=4.9, **LEARNT), (1, 2.5), bounds=bounds, resolution={"b": 2.5})
    for _ in range(14):
        x = opt.ask(fixed=fixed)
        opt.tell(x, total(x), {"T": heat(x)})
    result = opt.result()
    assert {reading.x["b"] for reading in opt.readings} == {2.5}
    assert result.learnt["T"]["lipschitz"] == {"a": pytest.approx(2, abs=1), "b": None}
    assert row(result, "Never moved").startswith("b, so no slope is known")
    assert "along b" not in str(result)
    for place in (5, 7.5, 10):
        with pytest.raises(UnprovenError):
            opt.ask(fixed={"b": place})


def test_a_coarse_knob_can_be_fixed_one_place_on_where_the_margin_is_wide():
    opt, heat = plane(Limit(at_most=30, **LEARNT), (1, 2.5), resolution={"b": 2.5}), gaussian(total, 0.02)
    for _ in range(10):
        x = opt.ask(fixed={"b": 2.5})
        opt.tell(x, x["a"], {"T": heat(x)})
    with pytest.raises(UnprovenError):
        opt.ask(fixed={"b": 7.5})
    assert opt.ask(fixed={"b": 5})["b"] == 5


HOT = Limit(at_most=8, **LEARNT)
MIXED = {
    "T": Limit(at_least=0, at_most=8, **LEARNT),
    "U": Limit(at_most=9, lipschitz=Slopes((0, 1.5)), noise_bound=Gaussian(0.01)),
    "V": Limit(at_most=9, lipschitz=Learn(at_least=1), noise_bound=0.05),
}
DRIFT = Drift(per_hour=0.1)
SEARCHES = {
    "one knob": lambda: line(HOT, 2),
    "two knobs": lambda: plane(HOT, (2, 2)),
    "drift": lambda: line(Limit(at_most=8, drift=DRIFT, **LEARNT), 2, drift=DRIFT),
    "mixed limits": lambda: line(HOT, 2, limits=MIXED),
    "tolerance": lambda: plane(HOT, (2, 2), tolerance={"a": 0.005, "b": 0.04}),
    "max_step": lambda: line(HOT, 2, max_step=0.15),
    "constraint": lambda: plane(HOT, (2, 2), constraints=[Linear({"a": 1, "b": 2}, at_most=6.5)]),
    "sweeps": lambda: plane(HOT, (2, 2), sweeps=True),
}


@pytest.mark.parametrize("kind", SEARCHES)
def test_the_ask_and_the_recommendation_are_in_the_safe_set_have_a_route_and_are_not_called_proven(kind):
    opt, heat, estimated = SEARCHES[kind]().revised(budget=14), gaussian(total, 0.01), 0
    names = MIXED if kind == "mixed limits" else ["T"]
    for time in range(0, 14 * 30, 30):
        x = opt.ask(time=time)
        assert opt.route(time=time)[-1] == x
        assert "prove" not in str(opt.explain())
        estimated += "is forecast to stay below 8" in str(opt.explain())
        if time % 120 == 30:
            assert holds(opt.result(time=time), x)
        if kind == "tolerance":
            x = {"a": x["a"] + 0.004, "b": x["b"] - 0.035}
        opt.tell(x, total(x), {name: heat(x) for name in names}, time=time + 10)
    result = opt.result(time=time + 20)
    assert estimated >= 8
    assert holds(result, result.x)
    assert opt.route(time=time + 20)[-1] == result.x
    assert not any(fault for _, fault in audit(opt.to_dict()["history"]))


def test_the_explanation_gives_the_nearest_reading_and_the_forecasts_margin():
    opt = ramp(9)
    x = opt.ask()
    (proof,), t = opt.explain().proofs, terms(opt)[-1]
    assert proof.reading.x == min((reading.x for reading in opt.readings), key=lambda read: abs(read - x))
    assert proof.margin == pytest.approx(30 - t["forecast"] - 3 * t["deviation"] - 4 * t["error_rate"] * t["distance"])
    assert "should be safe, by an estimate" in str(opt.explain())


@pytest.mark.parametrize("max_step", [None, 0.25])
def test_beyond_the_working_values_a_route_goes_by_way_of_measured_settings(max_step):
    opt = steep_elsewhere(max_step=max_step)
    x, asks = opt.ask(), [reading.x for reading in opt.readings]
    assert not any(low <= 4 and x <= high for low, high in opt.result().safe_intervals)
    for start, end in ((4, x), (x, 4)):
        stops = opt.route(start, end)
        assert stops[-1] == end
        assert np.abs(np.diff([start, *stops])).max() <= (max_step or 1) + 1e-12
        assert len(set(stops) & set(asks)) > 2
    with pytest.raises(UnprovenError, match="is not certified"):
        opt.route(end=x + 2)


def test_a_route_counts_a_radius_as_the_gate_does_under_a_tolerance():
    limit = Limit(at_most=8, lipschitz=Learn(at_least={"a": 1, "b": 1}), noise_bound=0.01)
    opt = plane(limit, ((2, 3), 2), tolerance={"a": 0.04, "b": 0.005})
    start = opt.ask()
    opt.tell({"a": start["a"] + 0.024, "b": 2.002}, 1, {"T": 4})
    end = {"a": start["a"], "b": 2.0515}
    assert opt.result().is_safe(end)
    assert opt.route({"a": 2.2, "b": 2}, end)[-1] == end
