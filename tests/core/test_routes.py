"""Moves: every leg is safe in exact arithmetic, and what cannot be certified is said."""

import itertools
import math
import pickle
import warnings
from fractions import Fraction

import pytest
from hypothesis import given
from hypothesis import strategies as st
from rigs import bowl, drive, exact_rigs, hill, noisy, optimizer, tuner

from deltasafe import AssumptionError, DeltaSafeError, DeltaSafeWarning, Drift, InputError, Limit, Linear, UnprovenError
from deltasafe.core.motion.routes import Routes
from deltasafe.core.strategy import Plan
from deltasafe.search import travel
from deltasafe.search.base import state_of
from deltasafe.storage.audit import audit


def typed(value):
    return Fraction(repr(value))


def propose(monkeypatch, opt, *point):
    monkeypatch.setattr(type(state_of(opt).strategy), "plan", lambda self, view, memory: Plan(point, view.phase, {}))


class Sweeping:
    """An ExactRig whose knobs miss, obey a constraint, and take short steps."""

    def __init__(self, rig, *, misses, constrained, short):
        self.rig, rng = rig, rig.rng
        width = {name: high - low for name, (low, high) in rig.bounds.items()}
        self.miss = {name: misses * rng.choice([0, 0.001, 0.003]) * width[name] for name in rig.names}
        self.step = {name: short * rng.choice([0.05, 0.2]) * width[name] or None for name in rig.names}
        self.options = {"sweeps": True, "tolerance": rig.shape(self.miss), "max_step": rig.shape(self.step)}
        self.constraints = []
        for _ in range(constrained * rig.several):
            weights = {name: float(f"{rng.choice([-1, 1, 2]) / width[name]:.1g}") for name in rig.names}
            there = sum(
                typed(w) * typed(rig.start[n]) + abs(typed(w)) * typed(self.miss[n]) for n, w in weights.items()
            )
            self.constraints.append(Linear(weights, at_most=float(there + Fraction(rng.choice([1, 10, 30]), 100))))
            self.options["constraints"] = self.constraints

    def check_leg(self, a, b):
        rig, a, b = self.rig, self.rig.named(a), self.rig.named(b)
        assert rig.on_grid(rig.shape(b))
        assert all(rig.bounds[name][0] <= b[name] <= rig.bounds[name][1] for name in b)
        sides = {
            n: (Fraction(min(a[n], b[n])) - Fraction(m), Fraction(max(a[n], b[n])) + Fraction(m))
            for n, m in self.miss.items()
        }
        points = [dict(zip(sides, corner, strict=True)) for corner in itertools.product(*sides.values())]
        tips = [tip for signal in rig.signals.values() for tip, _ in signal["tips"]]
        points += [{n: min(max(Fraction(tip[n]), low), high) for n, (low, high) in sides.items()} for tip in tips]
        for (name, signal), point in itertools.product(rig.signals.items(), points):
            true, noise = rig.truth(rig.shape(point), name), Fraction(signal["noise"])
            assert signal["at_least"] is None or true - noise >= signal["at_least"]
            assert signal["at_most"] is None or true + noise <= signal["at_most"]
        for linear in self.constraints:
            worst = (
                max(typed(w) * typed(a[n]), typed(w) * typed(b[n])) + abs(typed(w)) * typed(self.miss[n])
                for n, w in linear.weights.items()
            )
            assert sum(worst) <= typed(linear.at_most)
        self.check_step(a, b)

    def check_step(self, a, b):
        for name, step in self.step.items():
            assert step is None or abs(a[name] - b[name]) <= step * (1 + 1e-6 * (name in self.rig.resolution))

    def measure(self, x):
        """The knobs land as far off as they may, and only the ask is told."""
        landed = {
            n: Fraction(v) + self.rig.rng.choice([-1, 1]) * Fraction(self.miss[n]) for n, v in self.rig.named(x).items()
        }
        return self.rig.measure(self.rig.shape(landed))


@given(exact_rigs(knobs=(0, 0, 2, 3)), st.booleans(), st.integers(0, 2), st.booleans())
def test_no_corner_of_any_leg_is_unsafe(rig, misses, constrained, short):
    sweeping = Sweeping(rig, misses=misses, constrained=constrained, short=short)
    opt, here = rig.search(budget=10, **sweeping.options), rig.shape(rig.start)
    while True:
        x = opt.result().x if opt.done else opt.ask()
        before, stops = opt.to_dict(), opt.route()
        assert (stops[-1], opt.to_dict()) == (x, before)
        for a, b in itertools.pairwise([here, *stops]):
            sweeping.check_leg(a, b)
        if opt.done:
            break
        sweeping.check_step(rig.named(here), rig.named(x))
        opt.tell(here := x, *sweeping.measure(x))
    for a, b in itertools.pairwise([here, *opt.retreat()]):
        sweeping.check_leg(a, b)
    assert not any(fault for _, fault in audit(opt.to_dict()["history"]))


def islands(**changes):
    """Certified from 1 to 3, and from 7 to 9."""
    opt = optimizer(safe_points=[2, 8], **changes)
    opt.add_reading(2, 1.25)
    opt.add_reading(8, 1.25)
    return opt


def test_a_route_is_cut_at_cones_and_at_max_step():
    opt = optimizer(sweeps=True)
    for x in (4, 5.5, 7):
        opt.add_reading(x, 1.25)
    assert opt.route(end=8) == [5, 6.5, 8]
    assert opt.route(8, 3) == [6, 4.5, 3]
    assert opt.route(end=4) == [4]
    assert opt.revised(max_step=1).route(end=8) == [5, 6, 6.5, 7.5, 8]
    assert opt.revised(resolution=0.1, max_step=0.1).route(4.2, 4.5) == [4.3, 4.4, 4.5]
    with pytest.raises(UnprovenError, match="is not certified"):
        opt.route(end=math.nextafter(8, 9))
    with pytest.raises(InputError, match="no ask is open"):
        opt.route()


def test_a_stepped_knob_needs_a_stop_on_the_grid_where_two_cones_meet():
    opt = optimizer(sweeps=True, resolution=1, budget=5)
    opt.add_reading(4, 1.8)
    opt.add_reading(7, 1.8)
    with pytest.raises(UnprovenError, match="does not join"):
        opt.route(end=7)
    assert opt.result().x <= 5
    assert opt.revised(resolution=0.5).route(end=7) == [5.5, 7]


@pytest.mark.parametrize("make", [islands, lambda **changes: two_islands(**changes)])
def test_a_separate_region_joins_in_once_certified_ground_reaches_it(make):
    opt = make(sweeps=True, budget=6)
    far = opt.readings[1].x
    middle = 5 if make is islands else {"a": 5, "b": 0.5}
    with pytest.raises(UnprovenError, match="does not join"):
        opt.route(end=far)
    opt.add_reading(middle, 2.3)
    assert opt.route(end=far)[-1] == far


def two_islands(**changes):
    opt = tuner(safe_points=[{"a": 2, "b": 0.5}, {"a": 8, "b": 0.5}], **changes)
    opt.add_reading({"a": 2, "b": 0.5}, 1.25)
    opt.add_reading({"a": 8, "b": 0.5}, 1.25)
    return opt


def test_a_sweeping_search_neither_asks_nor_recommends_across_unsafe_ground():
    def valley(x):
        return max(1.25 - abs(x - 2), 2 - abs(x - 8.75))

    opt = islands(sweeps=True, budget=15)
    assert max([*drive(opt, valley), opt.result().x]) < 3.2
    jumping = islands(budget=15)
    drive(jumping, valley)
    assert jumping.result().x > 8


@pytest.mark.parametrize(("make", "far"), [(islands, (8.0,)), (two_islands, (8.0, 0.5))])
def test_a_hostile_strategy_gets_no_uncertified_leg_out(monkeypatch, make, far):
    opt = make(sweeps=True, budget=5)
    propose(monkeypatch, opt, *far)
    with pytest.raises(DeltaSafeError, match="not certified"):
        opt.revised().ask()


def test_a_faulty_route_finder_gets_no_uncertified_leg_out(monkeypatch):
    opt = two_islands(sweeps=True, budget=5)
    propose(monkeypatch, opt, 8.0, 0.5)
    monkeypatch.setattr(Routes, "uncut", lambda self, end: [end])
    with pytest.raises(DeltaSafeError, match="not certified"):
        opt.revised().ask()
    with pytest.raises(DeltaSafeError, match="not certified"):
        opt.route(end={"a": 8, "b": 0.5})


def test_a_proposal_beyond_max_step_is_approached(monkeypatch):
    opt = optimizer(max_step=0.5)
    opt.ask()
    propose(monkeypatch, opt, 6.0)
    opt.tell(4, 2.25)
    assert opt.ask() == 4.5


def test_a_leg_is_a_box_so_two_certified_ends_are_not_enough():
    opt = tuner(sweeps=True)
    opt.add_reading({"a": 4, "b": 0.4}, 1.25)
    east, north = {"a": 4.75, "b": 0.4}, {"a": 4, "b": 0.475}
    assert opt.route(east, north) == [{"a": 4, "b": 0.4}, north]


def shares(**changes):
    given = {"bounds": {"a": (0, 1), "b": (0, 1)}, "safe_points": [{"a": 0.1, "b": 0.9}], "lipschitz": {"a": 1, "b": 1}}
    return tuner(**given | {"constraints": [Linear({"a": 1, "b": 1}, at_most=1)]} | changes)


def test_constraints_are_judged_as_typed_and_hold_on_every_leg():
    opt = shares(sweeps=True)
    opt.add_reading({"a": 0.1, "b": 0.9}, 9)
    assert Fraction(0.1) + Fraction(0.9) > 1
    assert opt.result().is_safe({"a": 0.7, "b": 0.3})
    assert not opt.result().is_safe({"a": 0.7, "b": 0.3000000000000001})
    assert opt.route(end={"a": 0.7, "b": 0.3}) == [{"a": 0.1, "b": 0.3}, {"a": 0.7, "b": 0.3}]
    with pytest.raises(InputError, match="must meet the constraints, wherever the knobs land"):
        opt.revised(tolerance={"a": 0.01})


def test_a_route_climbs_a_staircase_between_two_constraints():
    opt = shares(sweeps=True, constraints=[Linear({"a": 1, "b": 1}, at_least=0.9, at_most=1.1)])
    opt.add_reading(start := {"a": 0.1, "b": 0.9}, 9)
    for p, q in itertools.pairwise([start, *opt.route(end={"a": 0.9, "b": 0.1})]):
        assert all(0.9 - 1e-12 <= u["a"] + v["b"] <= 1.1 + 1e-12 for u in (p, q) for v in (p, q))


def test_the_tolerance_counts_at_both_the_reading_and_the_ask():
    opt = optimizer(tolerance=0.25)
    opt.tell(opt.ask(), 2.25)
    assert opt.result().safe_intervals == ((2.5, 5.5),)


def test_a_read_back_within_the_tolerance_counts_also_outside_the_bounds():
    opt = optimizer(safe_points=[0], tolerance=0.01, sweeps=True, budget=5)
    opt.tell(opt.ask() - 0.01, 2.25)
    assert opt.result().safe_intervals[0] == (0, pytest.approx(1.97))
    assert opt.route(end=1) == [1]


def test_a_miss_beyond_the_tolerance_is_said_even_on_certified_ground():
    opt = optimizer(safe_points=[(3, 5)], tolerance=0.1)
    with pytest.warns(DeltaSafeWarning, match="x missed by more than the tolerance"):
        opt.tell((x := opt.ask()) + math.copysign(0.2, 4 - x), 2)


def test_a_slope_of_0_and_equal_bounds():
    opt = tuner(
        bounds={"a": (0, 10), "b": (0, 1), "c": (3, 3)},
        safe_points=[{"a": 4, "b": 0.4, "c": 3}],
        lipschitz={"a": 1, "b": 10, "c": 1},
        threshold=None,
        limits={"heat": Limit(lipschitz={"a": 1, "b": 0, "c": 0}, noise_bound=0, at_most=5)},
        sweeps=True,
    )
    asks = drive(opt, bowl, lambda x: {"heat": x["a"]})
    assert {x["c"] for x in asks} == {3}
    assert opt.result().is_safe({"a": 5, "b": 1, "c": 3})
    assert bowl(opt.result().x) > 3.4


def test_a_safe_range_needs_no_reading_and_carries_routes():
    opt = optimizer(safe_points=[(3, 5)], sweeps=True)
    assert opt.result().safe_intervals == ((3, 5),)
    assert opt.route(3, 5) == [5]
    opt.add_reading(5.5, 1.25)
    assert opt.route(3, 6) == [5, 6]
    with pytest.raises(AssumptionError, match="safe point x = 3 is not safe"):
        optimizer(safe_points=[(3, 5)]).add_reading(2.5, -1)


def test_a_rig_that_landed_outside_gets_a_clear_error_and_the_search_goes_on():
    opt = optimizer(sweeps=True, budget=8)
    opt.tell(opt.ask(), 0.5)
    x = opt.ask()
    outside = 4 + math.copysign(0.26, x - 4)
    with pytest.warns(DeltaSafeWarning, match="not certified"):
        opt.tell(outside, 0.2)
    following = opt.ask()
    with pytest.raises(UnprovenError, match="state a tolerance"):
        opt.route()
    assert opt.route(start=x)[-1] == following
    move = travel.way(state_of(opt), None, None, 0.0)
    assert (move.stops[0], move.stops[-1], move.kind) == ((x,), (following,), travel.Kind.RETRACING)
    assert "first goes back" in move.warning


def test_a_rig_that_was_parked_elsewhere_goes_on_from_there():
    opt = islands(sweeps=True, budget=5)
    assert opt.ask() <= 3
    with pytest.raises(UnprovenError, match=r"ask\(start="):
        opt.route(start=8)
    assert opt.ask(start=8) >= 7
    assert pickle.loads(pickle.dumps(opt)).route() == [opt.ask()]


def test_max_step_is_never_broken_to_reach_certified_ground():
    opt = optimizer(max_step=0.5, budget=5)
    opt.ask()
    with warnings.catch_warnings(action="ignore"):
        opt.tell(9, 0.1)
    before = opt.to_dict()
    with pytest.raises(UnprovenError, match="within max_step"):
        opt.ask()
    assert opt.to_dict() == before
    assert opt.ask(start=4) == 4


@pytest.mark.parametrize("sweeps", [False, True])
@pytest.mark.parametrize(("make", "f"), [(optimizer, hill), (tuner, bowl)])
def test_after_an_alarm_the_retreat_keeps_to_the_way_that_the_rig_came(make, f, sweeps):
    opt, measure = make(sweeps=sweeps, budget=12), noisy(f)
    came = [opt.ask()]
    for step in range(8):
        x = opt.ask()
        came += opt.route()
        if step < 7:
            opt.tell(x, measure(x))
    with pytest.raises(AssumptionError) as caught:
        opt.tell(x, 50)
    with pytest.raises(UnprovenError, match="after an alarm"):
        opt.route(end=came[0])
    back = opt.retreat()
    assert back[-1] == caught.value.fallback == came[0]
    assert all(stop in came for stop in back)
    assert len(back) == len({str(stop) for stop in back})


def walked():
    """From 4 to 7 by way of 5 and 6.5."""
    opt = optimizer(sweeps=True, budget=9)
    for x in (4, 5.5, 7):
        opt.add_reading(x, 1.25)
    opt.ask(start=7)
    return opt


def test_a_retreat_joins_the_trail_where_the_rig_is():
    opt = walked()
    assert opt.retreat() == [6.5, 5, 4]
    assert opt.retreat(start=6) == [5, 4]
    assert opt.retreat(start=3.999999) == [4]
    with pytest.raises(UnprovenError, match="no way to retrace"):
        opt.retreat(start=9.9)


def test_a_rig_that_was_put_on_unknown_ground_has_no_way_back():
    opt = walked().revised(drift=Drift(per_hour=0.001))
    opt.ask(start=9.9)
    with pytest.raises(UnprovenError, match="not certified"):
        opt.route()
    with pytest.raises(UnprovenError, match="no way to retrace"):
        opt.retreat()


def test_a_sweeping_rig_is_not_sent_to_a_safe_point_that_it_did_not_come_by():
    opt = islands(sweeps=True)
    with pytest.raises(AssumptionError) as caught:
        opt.add_reading(2, -1)
    assert caught.value.fallback == 8
    with pytest.raises(UnprovenError, match="no way to retrace"):
        opt.retreat()


def test_the_paper_strategy_says_what_it_does_not_do():
    with pytest.raises(InputError, match="published method, without sweeps or tolerance"):
        optimizer(strategy="paper", sweeps=True, tolerance=0.1)


@pytest.mark.parametrize("sweeps", [False, True])
def test_a_route_of_too_many_steps_is_refused_and_the_search_goes_on(sweeps):
    opt = optimizer(max_step=1e-7, sweeps=sweeps)
    opt.tell(opt.ask(), hill(4))
    assert abs(opt.ask() - 4) <= 1e-7
    for move in (lambda: opt.route(end=5), lambda: opt.route(start=5, end=4)):
        with pytest.raises(UnprovenError, match=r"more than 10,000 steps.*max_step"):
            move()
    assert len(opt.route(end=4 + 9.5e-7)) == 10


def test_an_alarm_is_raised_although_the_retreat_has_too_many_steps():
    opt = optimizer(sweeps=True)
    opt.tell(opt.ask(), hill(4))
    x = opt.ask()
    opt.tell(x, hill(x))
    opt = opt.revised(max_step=1e-7)
    with pytest.raises(AssumptionError) as caught:
        opt.tell(opt.ask(), -9)
    assert caught.value.fallback == 4 != x
    with pytest.raises(UnprovenError, match="more than 10,000 steps"):
        opt.retreat()
