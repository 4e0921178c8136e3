"""The plan follows routes, from where the rig really is, under drift, learning and context variables."""

import math
import time
import warnings
from contextlib import suppress
from itertools import pairwise, product
from types import SimpleNamespace

import pytest
from beamline import Bench, axis, later, pausing
from bluesky.suspenders import SuspendBoolHigh
from bluesky.utils import RunEngineInterrupted
from ophyd import Signal, SoftPositioner
from ophyd.sim import NullStatus, SynAxis, SynSignal
from rigs import bowl, hill, optimizer, tuner

from deltasafe import AssumptionError, DeltaSafeWarning, Drift, InputError, SafeTuner, UnprovenError, open_run
from deltasafe.adapters.bluesky import park, safe_tune
from deltasafe.search import base


def ridge(x):
    """A diagonal ridge: moving one knob far before the other falls off it."""
    return 1 + 0.2 * (x["a"] + x["b"]) - 0.8 * abs(x["a"] - x["b"])


def ridge_tuner(**changes):
    given = {
        "bounds": {"a": (0, 10), "b": (0, 10)},
        "safe_points": [{"a": 1, "b": 1}],
        "lipschitz": {"a": 1, "b": 1},
        "noise_bound": 0.01,
        "threshold": 0,
        "budget": 16,
        "sweeps": True,
    }
    return SafeTuner(**given | changes)


class Table(Bench):
    """Two motors. `path` is every setting that they were sent to, or put at by hand."""

    def __init__(self, f=ridge, start=(1, 1)):
        super().__init__()
        self.motor, self.start = {"a": axis("a", start[0]), "b": axis("b", start[1])}, start
        self.detector = SynSignal(lambda: f(self.place), name="power")

    @property
    def place(self):
        return {name: motor.position for name, motor in self.motor.items()}

    @property
    def path(self):
        path, at = [self.start], dict(zip("ab", self.start, strict=True))
        for message, following in pairwise(self.messages):
            if message.command == "set":
                at[message.obj.name] = message.args[0]
                if following.command != "set":
                    path.append((at["a"], at["b"]))
        return path

    def put(self, a, b):
        self.motor["a"].set(a).wait()
        self.motor["b"].set(b).wait()
        self.start, self.messages[:] = (a, b), []

    def lowest_corner(self):
        corners = (corner for p, q in pairwise(self.path) for corner in product(*zip(p, q, strict=True)))
        return min(ridge({"a": a, "b": b}) for a, b in corners)


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(ahead=0, time=lambda: time.time() + clock.ahead)
    monkeypatch.setattr(base, "clock", clock)
    return clock


def paused(bench, plan, *moment):
    with pytest.raises(RunEngineInterrupted):
        bench.engine(pausing(plan, *moment))


def test_no_leg_leaves_the_ridge_on_the_way_up_to_the_safe_point_or_back():
    table, opt = Table(), ridge_tuner()
    table.run(opt)
    top = table.place
    assert top == opt.result().x
    assert ridge({"a": 1, "b": top["b"]}) < 0
    table.engine(park(opt, table.motor))
    assert table.place == {"a": 1, "b": 1}
    table.run(opt)
    assert table.place == top
    assert table.lowest_corner() >= 0


def test_a_resumed_search_goes_on_from_where_the_rig_was_parked(folder):
    table = Table()
    with open_run("run.db", ridge_tuner()) as run:
        table.run(run)
        run.revise(budget=18)
    table.put(1.1, 0.9)
    with open_run("run.db") as run:
        table.run(run)
        assert run.result().measurements == 18
    assert table.lowest_corner() >= 0


def test_a_move_that_was_paused_is_not_replayed_from_where_the_rig_was_put_meanwhile():
    table, opt = Table(), ridge_tuner()
    paused(table, table.plan(opt), "set", 1, lambda: table.place["b"] > 3.5)  # between the two knobs of a leg
    table.put(1, 1)
    table.engine.resume()
    assert table.place == opt.result().x
    assert table.lowest_corner() >= 0


@pytest.mark.parametrize("changes", [{}, {"drift": Drift(per_hour=0.1)}, {"lipschitz": "learn"}])
def test_a_sweeping_rig_on_a_setting_that_was_never_certified_is_not_moved(changes):
    bench, opt = Bench(motor=axis(value=0)), optimizer(sweeps=True, budget=3, **changes)
    before = opt.to_dict()
    with pytest.raises(UnprovenError, match=r"Bring it to x = 4 yourself.*readback"):
        bench.run(opt)
    assert (bench.moves, opt.to_dict()) == ([], before)


def test_a_sweeping_rig_beyond_a_certified_bound_is_not_moved():
    bench, opt = Bench(motor=axis(value=12)), optimizer(sweeps=True, budget=3)
    for x in (5, 7, 8.5):
        opt.add_reading(x, hill(x))
    assert opt.route(end=10)[-1] == 10
    with pytest.raises(UnprovenError, match=r"Bring it to x = 4 yourself.*readback"):
        bench.run(opt)
    assert bench.moves == []


def test_without_sweeps_a_rig_with_no_certified_way_jumps_with_one_warning():
    bench = Bench(lambda x: 1 - min(abs(x - 1), abs(x - 9)), axis(value=5))
    with pytest.warns(DeltaSafeWarning, match="sent straight there") as caught:
        bench.run(opt := optimizer(safe_points=[1, 9], budget=8))
    assert len(caught) == 1
    assert min(bench.moves) < 2 < 8 < max(bench.moves)
    assert bench.motor.position == opt.result().x


def test_a_rig_that_lands_just_outside_goes_on_also_after_a_pause():
    bench = Bench(motor=SynAxis(name="motor", value=4, readback_func=lambda x: x + (x - 4) / 100))
    opt = optimizer(sweeps=True, budget=5, lipschitz=8)  # so steep that each ask lies on the border
    paused(bench, bench.plan(opt, fresh_within=0.05), "create", 2)
    with pytest.warns(DeltaSafeWarning, match="tolerance"):
        bench.engine.resume()
    assert opt.result().measurements == 5
    assert bench.moves[-1] == opt.result().x


def test_a_miss_within_the_tolerance_needs_no_warning_and_no_step_is_too_long():
    bench = Bench(motor=SynAxis(name="motor", value=4, readback_func=lambda x: x + 0.25))
    opt = optimizer(sweeps=True, tolerance=0.3, max_step=0.5, resolution=0.125, budget=8)
    paused(bench, bench.plan(opt), "create", 3)
    bench.engine.resume()
    assert opt.result().measurements == 8
    assert max(abs(a - b) for a, b in pairwise([4, *bench.moves])) == 0.5
    assert bench.naps < 0.1


def test_a_motor_that_stalls_on_a_route_ends_it():
    bench, opt = Bench(), optimizer(sweeps=True, max_step=0.5, budget=8)
    bench.run(opt)
    count, bench.motor.set = len(bench.moves), lambda _: NullStatus()
    with pytest.raises((InputError, UnprovenError), match="was sent to"):
        bench.engine(park(opt, bench.motor, fresh_within=0.01))
    assert len(bench.moves) == count + 1


@pytest.mark.filterwarnings("ignore::deltasafe.DeltaSafeWarning")
def test_once_the_read_back_has_followed_the_knob_a_far_reading_is_told_where_it_was_taken():
    bench, opt = Bench(), optimizer(sweeps=True, budget=8, max_step=0.5)
    bench.motor.set = lambda x, real=bench.motor.set: real(x) if len(opt.readings) < 6 else NullStatus()
    with suppress(UnprovenError):
        bench.run(opt, fresh_within=0.01)
    assert opt.readings[6].x == opt.readings[5].x == bench.motor.position


def test_a_stop_that_is_missed_by_far_ends_the_route():
    bench, opt = Bench(motor=axis(value=9)), optimizer(sweeps=True, max_step=0.5, safe_points=[(-1, 9)], bounds=(-1, 9))
    bench.motor.set = lambda x, real=bench.motor.set: real(x) if x > 6 else NullStatus()
    with pytest.raises(UnprovenError, match="rest of its route does not hold"):
        bench.engine(park(opt, bench.motor, fresh_within=0.01))
    assert bench.moves == [8.5, 8, 7.5, 7, 6.5, 6]


def test_a_suspension_stops_a_motor_midway_and_the_route_goes_on_from_there():
    class Stage(SoftPositioner):
        def _setup_move(self, position, status):
            if len(opt.readings) == 1 and not halts:
                halts.append((self.position + position) / 2)
                self._set_position(halts[0])
                later(0.05, dumped.put, 1)
                later(0.3, dumped.put, 0)
            else:
                super()._setup_move(position, status)

        def stop(self, *, success=False):
            self._done_moving(success=success)

    dumped, halts, opt = Signal(name="dumped", value=0), [], optimizer(sweeps=True, budget=3)
    bench = Bench(motor=Stage(name="motor", init_pos=4))
    bench.engine.install_suspender(SuspendBoolHigh(dumped))
    bench.run(opt)
    assert bench.moves[1] == bench.moves[2] == opt.readings[1].x != halts[0]


def test_after_an_alarm_the_rig_retreats_the_way_that_it_came_and_says_so():
    opt = ridge_tuner()
    table = Table(lambda x: ridge(x) + 50 * (x["b"] > 3.5))
    with pytest.warns(DeltaSafeWarning, match="retreats the way"), pytest.raises(AssumptionError) as caught:
        table.run(opt)
    assert "retreats the way that it came" in caught.value.__notes__[0]
    assert ridge({"a": 1, "b": opt.readings[-1].x["b"]}) < 0
    assert table.path[-1] == (1, 1)
    assert table.lowest_corner() >= 0


@pytest.mark.parametrize(("sweeps", "parked", "moves"), [(True, 0, []), (False, 0, [4]), (True, 4.000001, [4])])
def test_a_rig_that_was_parked_after_an_alarm_is_not_sent_back_to_it(sweeps, parked, moves):
    bench, opt = Bench(lambda x: 1.25 if x == 4 else 50), optimizer(sweeps=sweeps)
    with pytest.raises(AssumptionError):
        bench.run(opt)
    bench.motor.set(parked).wait()
    bench.messages.clear()
    with pytest.raises(AssumptionError):
        bench.run(opt)
    assert bench.moves == moves


@pytest.mark.parametrize("sweeps", [False, True])
@pytest.mark.parametrize("when", ["pause", "slow move"])
def test_an_ask_that_expires_is_asked_again_before_measuring(clock, sweeps, when):
    def hook(message):
        if message.command == "set" and when == "slow move" and len(opt.readings) == 1:
            clock.ahead = 3600
        if message.command == "create":
            in_time.append(clock.time() < opt.expires)

    bench, opt, in_time = Bench(), optimizer(drift=Drift(per_hour=1), sweeps=sweeps, budget=3), []
    bench.engine.msg_hook = hook
    with warnings.catch_warnings(record=True):
        warnings.simplefilter("always")
        if when == "pause":
            paused(bench, bench.plan(opt), "set", 2)
            clock.ahead = 3600
            bench.engine.resume()
        else:
            bench.run(opt)
    assert in_time == [True] * 3
    assert abs(opt.readings[1].x - 4) <= hill(4) - 0.25 - 1


def test_one_very_slow_measurement_does_not_expire_the_next_asks(clock):
    bench, opt = Bench(), optimizer(drift=Drift(per_hour=0.01), budget=3)
    bench.engine.subscribe(lambda *_: setattr(clock, "ahead", 3600), "event")
    with pytest.warns(DeltaSafeWarning, match="after its ask expired"):
        bench.run(opt)
    assert opt.result().measurements == 3


def test_a_rig_too_slow_for_valid_for_is_parked_and_told_why(clock):
    bench, opt = Bench(), optimizer(drift=Drift(per_hour=1), budget=5)

    def hook(message):
        clock.ahead += 700 * (message.command == "sleep" and message.args == (0.001,) and len(opt.readings) > 0)

    bench.engine.msg_hook = hook
    with warnings.catch_warnings(record=True), pytest.raises(UnprovenError, match="Raise valid_for"):  # noqa: PT012
        warnings.simplefilter("always")
        bench.run(opt, settle=0.001)
    assert (len(opt.readings), bench.motor.position) == (1, 4)


@pytest.mark.parametrize("how", ["park", "resume"])
def test_from_a_recommendation_that_expired_overnight_the_rig_retreats_the_way_that_it_came(clock, how):
    table, opt = Table(), ridge_tuner(drift=Drift(per_hour=0.5))
    table.run(opt)
    assert ridge({"a": 1, "b": table.place["b"]}) < 0
    clock.ahead, opt = 14 * 3600, opt.revised(budget=18)
    with pytest.warns(DeltaSafeWarning, match="retreats the way that it came"):
        table.engine(park(opt, table.motor) if how == "park" else table.plan(opt))
    assert table.place == {"a": 1, "b": 1} if how == "park" else opt.readings[16].x == {"a": 1, "b": 1}
    assert table.lowest_corner() >= 0


def test_a_rig_whose_own_setting_still_holds_but_is_cut_off_can_be_parked(clock):
    bench, opt = Bench(motor=axis(value=6)), optimizer(drift=Drift(per_hour=1), sweeps=True, budget=5)
    for x in (4, 6):
        opt.add_reading(x, hill(x))
    clock.ahead = 2.8 * 3600
    assert any(4 < low < bench.motor.position < high for low, high in opt.result().safe_intervals)
    with pytest.warns(DeltaSafeWarning, match="retreats the way that it came"):
        bench.engine(park(opt, bench.motor))
    assert bench.motor.position == 4


def test_a_search_that_learns_runs_through_the_plan():
    bench, opt = Bench(), optimizer(lipschitz="learn", noise_bound="learn", sweeps=True, budget=30)
    with warnings.catch_warnings(record=True):
        warnings.simplefilter("always")
        bench.run(opt)
    assert bench.motor.position == opt.result().x
    assert hill(opt.result().x) > hill(4)
    assert min(map(hill, bench.moves)) >= 0


def test_a_knob_can_be_held_at_a_number():
    table, opt = Table(bowl, (4, 0.4)), tuner(sweeps=True, budget=5, safe_points=[{"a": 4, "b": (0.3, 0.5)}])
    table.run(opt, fixed={"b": 0.45})
    assert {reading.x["b"] for reading in opt.readings} == {table.place["b"]} == {0.45}
    assert len({reading.x["a"] for reading in opt.readings}) > 1


def oven(**changes):
    given = {
        "bounds": {"current": (0, 10), "room": (15, 30)},
        "safe_points": [{"current": 1, "room": (15, 30)}],
        "lipschitz": {"current": 1, "room": 0.2},
        "noise_bound": 0.01,
        "threshold": 0,
        "budget": 12,
    }
    return SafeTuner(**given | changes)


@pytest.mark.parametrize("sweeps", [False, True])
@pytest.mark.parametrize("changes", [{}, {"tolerance": {"room": 0.2}, "resolution": {"room": 0.1}}])
def test_a_context_variable_is_read_before_each_ask_and_never_set(sweeps, changes):
    def room():
        return 20 + 0.33 * len(opt.readings) + 2 * (len(opt.readings) > 6)

    def power(current):
        return 4 - abs(current - 3) / 2 - 0.2 * (room() - 20)

    opt, bench, lows = oven(sweeps=sweeps, **changes), Bench(motor=axis(value=1)), []
    detector = SynSignal(lambda: power(bench.motor.position), name="power")
    bench.motor.subscribe(lambda value, **_: lows.append(power(value)), run=False)
    thermometer = SynSignal(room, name="thermometer")
    with warnings.catch_warnings(record=True):
        warnings.simplefilter("always")
        bench.engine(
            safe_tune(opt, [detector], {"current": bench.motor}, objective="power", fixed={"room": thermometer})
        )
    assert [reading.x["room"] for reading in opt.readings] == [20 + 0.33 * n + 2 * (n > 6) for n in range(12)]
    assert {message.obj for message in bench.messages if message.command == "set"} == {bench.motor}
    assert min(lows) >= 0
    assert bench.motor.position == pytest.approx(3, abs=1)


@pytest.mark.parametrize(
    ("changes", "value", "error", "message"),
    [
        ({}, math.nan, UnprovenError, "no usable value for ..thermometer"),
        ({}, 40, InputError, "within the bounds"),
        ({"resolution": {"room": 1}}, 20, InputError, "needs a tolerance"),
        ({"safe_points": [{"current": 1, "room": 20}]}, 25, UnprovenError, "certified with room"),
    ],
)
def test_nothing_moves_under_a_context_that_certifies_nothing(changes, value, error, message):
    bench, fixed = Bench(motor=axis(value=1)), {"room": SynSignal(lambda: value, name="thermometer")}
    with pytest.raises(error, match=message):
        bench.engine(
            safe_tune(oven(**changes), [bench.detector], {"current": bench.motor}, objective="power", fixed=fixed)
        )
    assert bench.moves == []


def test_the_search_knows_where_the_plan_left_the_rig():
    table, opt = Table(), ridge_tuner()
    table.run(opt)
    assert opt.route() == [table.place]
    table.engine(park(opt, table.motor))
    assert opt.route() == opt.route(start={"a": 1, "b": 1}) != [opt.result().x]


def test_a_rig_parked_within_its_tolerance_overnight_is_not_led_out_over_expired_settings(clock):
    bench, opt = Bench(), optimizer(drift=Drift(per_hour=1), sweeps=True, tolerance=0.05, budget=6)
    bench.run(opt)
    bench.engine(park(opt, bench.motor))
    bench.motor.set(4.03).wait()
    bench.messages.clear()
    clock.ahead = 14 * 3600
    bench.run(opt := opt.revised(budget=7))
    assert bench.moves[0] == opt.readings[6].x == 4


def test_a_read_back_that_fails_on_the_way_ends_the_route():
    bench, opt = Bench(motor=axis(value=9)), optimizer(sweeps=True, max_step=0.5, safe_points=[(-1, 9)], bounds=(-1, 9))
    bench.motor._readback_func = lambda x: x if x > 8 else math.nan
    with pytest.raises(UnprovenError, match="no usable value"):
        bench.engine(park(opt, bench.motor, fresh_within=0.01))
    assert bench.moves == [8.5, 8]
