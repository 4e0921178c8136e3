import math
import threading

import pytest
from beamline import Bench, axis, failing, later, pausing
from bluesky import plan_stubs
from bluesky.suspenders import SuspendBoolHigh
from bluesky.utils import FailedStatus, RunEngineInterrupted
from ophyd import Component, Device, Signal
from ophyd.sim import NullStatus, SPseudo3x3, SynSignal
from ophyd.utils import DisconnectedError
from rigs import HEAT, bowl, drive, hill, optimizer, tuner

from deltasafe import AssumptionError, DeltaSafeWarning, Gaussian, InputError, Slopes, open_run
from deltasafe.adapters.bluesky import safe_tune


def stops(opt):
    """Every stop of the plain loop."""
    made = []
    while not opt.done:
        x = opt.ask()
        made += opt.route()
        opt.tell(x, hill(x))
    return made + opt.route()


def test_the_plan_moves_as_the_plain_loop_does_and_ends_on_the_best_setting(tmp_path):
    bench = Bench()
    with open_run(tmp_path / "run.db", optimizer(budget=6)) as run:
        bench.engine(bench.plan(run))
        assert bench.moves == stops(optimizer(budget=6))
        assert [(event["motor"], event["power"]) for event in bench.events] == [(r.x, r.y) for r in run.readings]


def test_the_plan_passes_a_search_with_a_model_through_untouched():
    bench, (opt, twin) = Bench(), (optimizer(budget=3, model=hill, model_calls=10) for _ in range(2))
    stated = opt.to_dict()["history"][0]
    bench.engine(bench.plan(opt))
    assert bench.moves == stops(twin)
    assert [event for event in opt.to_dict()["history"] if event["event"] == "problem"] == [stated]


def test_the_plan_takes_slopes_and_gaussian_noise():
    given = {"lipschitz": Slopes((-1, 1)), "noise_bound": Gaussian(0.05), "budget": 8, "sweeps": True}
    bench, opt = Bench(), optimizer(**given)
    bench.engine(bench.plan(opt))
    assert bench.moves[-1] == opt.result().x == pytest.approx(6, abs=1)
    assert min(map(hill, bench.moves)) >= 0
    assert [(event["motor"], event["power"]) for event in bench.events] == [(r.x, r.y) for r in opt.readings]


@pytest.mark.parametrize("count", range(20, 42))
def test_a_pause_after_any_message_neither_changes_the_way_nor_tells_twice(count):
    bench, opt, asks = (
        Bench(),
        optimizer(budget=3, strategy="paper"),
        drive(optimizer(budget=3, strategy="paper"), hill),
    )
    with pytest.raises(RunEngineInterrupted):
        bench.engine(pausing(bench.plan(opt), None, count))
    bench.engine.resume()
    assert list(dict.fromkeys(bench.moves)) == list(dict.fromkeys(stops(optimizer(budget=3, strategy="paper"))))
    assert [(reading.x, reading.y) for reading in opt.readings] == [(x, hill(x)) for x in asks]
    assert [(event["motor"], event["power"]) for event in bench.events] == [(x, hill(x)) for x in asks]


@pytest.mark.parametrize("after", [("checkpoint", n) for n in (4, 5, 6)] + [("trigger", 3), ("create", 2), ("save", 2)])
def test_a_pause_repeats_no_finished_move(after):
    bench, opt = Bench(), optimizer(budget=4)
    with pytest.raises(RunEngineInterrupted):
        bench.engine(pausing(bench.plan(opt), *after))
    bench.engine.resume()
    assert bench.moves == stops(optimizer(budget=4))


@pytest.mark.parametrize("after", ["trigger", "create"])
def test_a_motor_moved_by_hand_during_a_pause_is_brought_back_before_measuring(after):
    bench, opt = Bench(), optimizer(budget=1)
    with pytest.raises(RunEngineInterrupted):
        bench.engine(pausing(bench.plan(opt), after, 1))
    bench.motor.set(5).wait()
    with pytest.warns(DeltaSafeWarning, match="sent straight there"):
        bench.engine.resume()
    assert [(reading.x, reading.y) for reading in opt.readings] == [(4, hill(4))]


def test_what_was_measured_as_the_beam_went_is_measured_again_after_the_suspension():
    dumped, dumps = Signal(name="dumped", value=0), []
    bench, opt = Bench(lambda x: -9 if dumped.get() else hill(x)), optimizer(budget=3)
    bench.detector.exposure_time = 0.1
    bench.engine.install_suspender(SuspendBoolHigh(dumped))

    def hook(message):
        if message.command == "trigger" and len(opt.readings) == 1 and not dumps:
            dumps.append(threading.Thread(target=lambda: (dumped.put(1), later(0.3, dumped.put, 0))))
            dumps[0].start()

    bench.engine.msg_hook = hook
    bench.run(opt)
    assert dumps
    assert [reading.y for reading in opt.readings] == [hill(x) for x in drive(optimizer(budget=3), hill)]


def test_the_rest_of_a_larger_plan_is_replayed_as_usual():
    def both():
        yield from bench.plan(optimizer(budget=1))
        yield from plan_stubs.checkpoint()
        yield from plan_stubs.mv(bench.motor, 4.25)
        yield from plan_stubs.pause()

    bench = Bench()
    with pytest.raises(RunEngineInterrupted):
        bench.engine(both())
    bench.engine.resume()
    assert bench.moves[-2:] == [4.25, 4.25]


def test_several_positioners_and_a_limit():
    a, b, opt = axis("a", 4), axis("b", 0.4), tuner(budget=5)
    detector = SynSignal(lambda: bowl({"a": a.position, "b": b.position}), name="power")
    Bench().engine(safe_tune(opt, [detector], {"b": b, "a": a}, objective="power"))
    assert [reading.x for reading in opt.readings] == drive(tuner(budget=5), bowl)
    bench, opt = Bench(), optimizer(limits=HEAT, budget=3)
    probe = SynSignal(lambda: 20, name="probe")
    bench.engine(safe_tune(opt, [bench.detector, probe], bench.motor, objective="power", signals={"heat": "probe"}))
    assert [reading.signals for reading in opt.readings] == [{"heat": 20}] * 3


def test_the_axes_of_a_pseudo_positioner_move_as_one():
    stage, opt = SPseudo3x3(name="stage"), tuner(budget=3)
    detector = SynSignal(lambda: bowl({"a": stage.position[0], "b": stage.position[1]}), name="power")
    stage.set(4, 0.4, 0).wait()
    Bench().engine(safe_tune(opt, [detector], {"a": stage.pseudo1, "b": stage.pseudo2}, objective="power"))
    assert [reading.x for reading in opt.readings] == drive(tuner(budget=3), bowl)


def test_a_pause_as_the_run_closes_after_an_alarm_replays_nothing():
    bench, opt = Bench(lambda x: -5), optimizer()
    with pytest.raises(RunEngineInterrupted):
        bench.engine(pausing(bench.plan(opt), "close_run", 1))
    with pytest.raises(AssumptionError):
        bench.engine.resume()
    assert len(bench.events) == 1


def unplugged():
    raise DisconnectedError("no beam")


@pytest.mark.parametrize(
    ("part", "broken", "why"),
    [
        ("_func", lambda: math.nan, "finite"),
        ("trigger", failing, "no beam"),
        ("trigger", unplugged, "no beam"),
        ("read", unplugged, "no beam"),
    ],
)
def test_a_dead_detector_fails_its_measurements_and_the_run(part, broken, why):
    bench, opt = Bench(), optimizer()
    setattr(bench.detector, part, broken)
    with pytest.warns(DeltaSafeWarning, match=why):
        bench.run(opt)
    assert opt.result().stop_reason == "failures"
    assert why in str(opt.result())
    assert bench.stops[0]["exit_status"] == "fail"
    assert why in bench.stops[0]["reason"]


def test_a_detector_that_dies_midway_leaves_the_rig_on_the_recommendation():
    opt = optimizer()
    bench = Bench(lambda x: hill(x) if len(opt.readings) < 2 else math.nan)
    with pytest.warns(DeltaSafeWarning, match="failed"):
        bench.run(opt)
    assert bench.motor.position == opt.result().x != bench.moves[-2]


def test_two_detectors_that_fail_apart_are_one_failed_measurement():
    def once(device, after):
        def trigger():
            del device.trigger
            return failing(after, device.name + " broke")

        device.trigger = trigger

    bench, opt, other = Bench(), optimizer(budget=3), SynSignal(lambda: 1, name="other")
    once(bench.detector, 0.01)
    once(other, 0.06)
    bench.run(opt, other)
    (reason,) = [event["reason"] for event in opt.to_dict()["history"] if event["event"] == "failure"]
    assert "power broke" in reason
    assert "other broke" in reason
    assert (opt.result().measurements, bench.stops[0]["exit_status"]) == (3, "success")


def test_a_callback_that_raises_is_no_failed_measurement():
    bench, opt = Bench(), optimizer()
    bench.engine.subscribe(lambda *_: 1 / 0, "event")
    with pytest.raises(ZeroDivisionError):
        bench.run(opt)
    assert not [event for event in opt.to_dict()["history"] if event["event"] == "failure"]


def test_a_failed_move_ends_the_plan_with_the_ask_open_and_moves_no_more():
    bench, opt = Bench(), optimizer()
    bench.motor.set = lambda x: NullStatus() if x == 4 else failing()
    with pytest.raises(FailedStatus):
        bench.run(opt)
    assert bench.moves[-1] == opt.explain().x != 4
    assert bench.stops[0]["exit_status"] == "fail"


@pytest.mark.parametrize(("request_", "status"), [("abort", "abort"), ("stop", "success"), ("halt", "abort")])
@pytest.mark.parametrize("after", ["trigger", "create"])
def test_nothing_moves_after_the_operator_ends_the_plan(request_, status, after):
    bench, opt = Bench(), optimizer()
    with pytest.raises(RunEngineInterrupted):
        bench.engine(pausing(bench.plan(opt), after, 3))
    moves = bench.moves
    getattr(bench.engine, request_)()
    assert bench.moves == moves
    assert bench.motor.position == opt.explain().x
    assert bench.stops[0]["exit_status"] == status


def test_a_violation_returns_the_motor_to_the_fallback_and_fails_a_rerun_too():
    bench, opt = Bench(lambda x: 1.25 if x == 4 else 50), optimizer()
    for _ in range(2):
        with pytest.raises(AssumptionError):
            bench.run(opt)
        assert opt.readings[-1].x != bench.motor.position == 4
    assert [stop["exit_status"] for stop in bench.stops] == ["fail", "fail"]


class Magnet(Device):
    """Hints its field, which is a tenth of its current."""

    current = Component(Signal, value=0.0)
    field = Component(Signal, value=0.0, kind="hinted")

    def set(self, current):
        self.current.put(current)
        self.field.put(current / 10)
        return NullStatus()


@pytest.mark.filterwarnings("ignore:There is no certified route")
@pytest.mark.parametrize("start", [4, 0])
def test_a_hinted_field_that_is_not_the_position_stops_the_plan_before_it_is_told(start):
    def plan(**options):
        return safe_tune(opt, [detector], magnet, objective="power", fresh_within=0.05, **options)

    magnet, opt = Magnet(name="magnet"), optimizer(safe_points=[start], threshold=-3, budget=4)
    magnet.set(start)
    detector = SynSignal(lambda: hill(magnet.current.get()), name="power")
    with pytest.raises(InputError, match=r"'magnet_field' reads .* readback"):
        Bench().engine(plan())
    assert all(reading.x == 0 == start for reading in opt.readings)
    Bench().engine(plan(readback="magnet_current"))
    assert [reading.y for reading in opt.readings] == [hill(reading.x) for reading in opt.readings]
    assert opt.done


def test_the_read_back_may_come_from_a_detector_that_needs_a_trigger():
    bench, opt = Bench(), optimizer(budget=4)
    bench.run(opt, SynSignal(lambda: bench.motor.position, name="encoder"), readback="encoder")
    assert [reading.x for reading in opt.readings] == drive(optimizer(budget=4), hill)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"settle": -1}, "settle must be 0 or more"),
        ({"fresh_within": "2"}, "fresh_within must be a number"),
        ({"fresh_within": {"powr": 1}}, "Did you mean 'power'"),
        ({"objective": ["power"]}, "objective must be"),
        ({"positioner": "motor"}, "positioner must be a movable device"),
        ({"detectors": ["power"]}, "Each detector must be a readable device"),
    ],
)
def test_a_bad_argument_is_named_before_anything_happens(options, message):
    bench = Bench()
    given = {"detectors": [bench.detector], "positioner": bench.motor, "objective": "power"} | options
    with pytest.raises(InputError, match=message):
        bench.engine(safe_tune(optimizer(), **given))
    assert bench.messages == []


def test_two_devices_with_one_field_are_refused_and_fail_no_measurement():
    bench, opt = Bench(), optimizer()
    with pytest.raises(InputError, match="both give the field 'power'"):
        bench.run(opt, SynSignal(lambda: 1, name="power"))
    assert not opt.done


def test_a_wrong_field_is_named_and_listing_the_plan_tells_nothing():
    bench, opt = Bench(), optimizer()
    with pytest.raises(InputError, match=r"no field \['flux'\]"):
        bench.engine(bench.plan(opt, objective="flux"))
    assert "set" in [message.command for message in bench.plan(opt)]
    assert opt.readings == ()
