"""A value is filed under a setting only if it belongs to it, and signals that never lag are not waited for."""

import random
import threading
import time
from contextlib import contextmanager

import pytest
from beamline import Bench, axis, later
from ophyd import Component, Device, Signal
from ophyd.sim import NullStatus, SynAxis, SynSignal
from ophyd.utils.epics_pvs import AlarmSeverity
from rigs import HEAT, drive, hill, optimizer

from deltasafe import DeltaSafeWarning
from deltasafe.adapters.bluesky.freshness import Freshness


def filed_rightly(opt):
    return opt.done and opt.readings and all(reading.y == hill(reading.x) for reading in opt.readings)


def failures(opt):
    return [event["reason"] for event in opt.to_dict()["history"] if event["event"] == "failure"]


@contextmanager
def every(seconds, call):
    def loop():
        while not done.wait(seconds):
            call()

    done = threading.Event()
    threading.Thread(target=loop, daemon=True).start()
    try:
        yield
    finally:
        done.set()


def test_a_signal_that_updates_half_a_second_after_the_move_is_waited_for_by_default():
    bench, opt = Bench().lagging(0.5), optimizer(budget=3)
    bench.run(opt)
    assert filed_rightly(opt)


@pytest.mark.parametrize("skew", [-3600, 3600])
def test_the_clock_of_the_device_does_not_matter(skew):
    bench, opt = Bench(motor=axis(delay=0.05)), optimizer(budget=4)
    bench.detector = signal = Signal(name="power", value=0)
    with every(0.04, lambda: signal.put(hill(bench.motor.position), timestamp=time.time() + skew)):
        bench.run(opt, fresh_within=30)
    assert filed_rightly(opt)
    assert bench.naps < 10


def test_a_move_just_before_the_plan_leaves_no_stale_first_reading():
    bench, opt = Bench(motor=axis(value=6)).lagging(0.3), optimizer(budget=1)
    bench.motor.set(4).wait()
    bench.run(opt)
    assert filed_rightly(opt)


def test_a_signal_that_freezes_fails_the_measurement():
    bench, opt = Bench(), optimizer(budget=20)
    bench.detector.trigger = lambda real=bench.detector.trigger: real() if len(opt.readings) < 2 else NullStatus()
    with pytest.warns(DeltaSafeWarning, match="power is stale"):
        bench.run(opt, fresh_within=0.01)
    assert filed_rightly(opt)
    assert opt.result().stop_reason == "failures"


class Computed(Signal):
    """Measures when it is read, and never sets its timestamp."""

    def __init__(self, f, name="power"):
        super().__init__(name=name)
        self.f, self.reads = f, 0

    def get(self):
        self.reads += 1
        return self.f()


@pytest.mark.parametrize("kind", ["constant", "computed", "pushed by the move"])
def test_a_signal_that_is_silent_at_rest_works_with_one_warning_and_is_waited_for_twice(kind):
    bench, opt = Bench(), optimizer(limits=HEAT, budget=8)
    heat = (
        Computed(lambda: 20 + bench.motor.position / 8, "heat") if kind == "computed" else Signal(name="heat", value=20)
    )
    if kind == "pushed by the move":
        bench.motor.subscribe(lambda value, **_: heat.put(20 + value / 8), run=False)
    with pytest.warns(DeltaSafeWarning, match="heat did not update within 0.1 s") as caught:
        bench.run(opt, heat, fresh_within=0.1)
    assert len(caught) == 1
    assert opt.result().measurements == 8
    assert bench.naps <= 2 * 0.13


def test_a_field_can_be_exempted():
    bench, opt = Bench(), optimizer(limits=HEAT, budget=4)
    bench.run(opt, Signal(name="heat", value=20), fresh_within={"heat": 0})
    assert filed_rightly(opt)
    assert bench.naps < 0.1


def test_a_silent_signal_that_wakes_up_is_waited_for_again():
    bench, opt, heat = Bench(), optimizer(limits=HEAT, budget=7), Signal(name="heat", value=10)

    def on_move(value, **_):
        if len(opt.readings) == 3:
            heat.put(10 + value / 8)
        elif len(opt.readings) > 3:
            later(0.25, heat.put, 10 + value / 8)

    bench.motor.subscribe(on_move, run=False)
    with pytest.warns(DeltaSafeWarning, match="heat did not update"):
        bench.run(opt, heat, fresh_within=0.7)
    assert all(reading.signals["heat"] == 10 + reading.x / 8 for reading in opt.readings[3:])


def test_a_device_that_measures_when_it_is_read_is_soon_read_once_a_measurement():
    bench, opt, noise = Bench(), optimizer(budget=8), random.Random(0)
    bench.detector = Computed(lambda: hill(bench.motor.position) + noise.uniform(-0.1, 0.1))
    bench.run(opt)
    assert opt.result().measurements == 8
    assert bench.detector.reads <= 8 + 10


def test_a_value_from_the_settling_time_is_not_taken():
    def power():
        return hill(bench.motor.position) - (time.monotonic() < moved[-1] + 0.1)

    bench, opt, moved = Bench(), optimizer(budget=3), [0]
    bench.detector = SynSignal(power, name="power")
    bench.motor.subscribe(lambda **_: moved.append(time.monotonic()), run=False)
    bench.run(opt, settle=0.11)
    assert filed_rightly(opt)


def test_a_read_back_that_lags_is_waited_for():
    class Supply(Device):
        readback = Component(Signal, value=4, kind="hinted")
        position = 4

        def set(self, value):
            self.position = value
            later(0.05, self.readback.put, value)
            return NullStatus()

    bench, opt = Bench(motor=Supply(name="supply")), optimizer(budget=3)
    bench.run(opt)
    assert [reading.x for reading in opt.readings] == drive(optimizer(budget=3), hill)


@pytest.mark.filterwarnings("ignore::deltasafe.DeltaSafeWarning")
def test_a_motor_that_always_misses_is_waited_for_once():
    bench = Bench(motor=SynAxis(name="motor", value=4, readback_func=lambda x: x - 0.05))
    bench.run(opt := optimizer(budget=8), fresh_within=0.1)
    assert filed_rightly(opt)
    assert bench.naps <= 0.13


@pytest.mark.parametrize(("severity", "fails"), [(-1, True), (3, True), (2, False), (0, False)])
def test_an_invalid_reading_is_a_failed_measurement_and_an_alarm_is_not(severity, fails):
    bench, opt = Bench(), optimizer(limits=HEAT, budget=2)
    heat = SynSignal(lambda: 20, name="heat")
    heat.read = lambda real=heat.read: {"heat": real()["heat"] | {"alarm_severity": 0 if opt.readings else severity}}
    bench.run(opt, heat)
    assert failures(opt) == [f"heat is invalid or disconnected (alarm severity {severity})."] * fails
    assert (opt.readings[0].y, opt.readings[0].signals) == (hill(4), {} if fails else {"heat": 20})


def test_the_severity_that_classic_ophyd_keeps_on_a_component_counts_too():
    class Probe(Device):
        heat = Component(Signal, value=20)

    bench, opt, probe = Bench(), optimizer(limits=HEAT), Probe(name="probe")
    probe.heat.alarm_severity = AlarmSeverity.INVALID
    with pytest.warns(DeltaSafeWarning, match="probe_heat is invalid"):
        bench.run(opt, probe, signals={"heat": "probe_heat"}, fresh_within=0)
    assert opt.result().measurements == 0


def test_a_late_value_from_a_stop_on_the_way_is_not_filed_under_the_ask():
    bench, opt = Bench(motor=axis(delay=0.1)).lagging(0.3), optimizer(budget=6, strategy="paper")
    bench.run(opt, fresh_within=0.8)
    assert bench.moves.index(opt.readings[-1].x) > 6
    assert filed_rightly(opt)


@pytest.mark.parametrize("by_itself", [True, False])
def test_a_prompt_update_after_several_stops_is_trusted_only_from_a_field_that_needs_its_trigger(by_itself):
    def reading(timestamp):
        return {"value": 20, "timestamp": timestamp}

    watch, stamp = Freshness("heat", patience=2), 0
    for setting in (4, 5, 6):
        stamp += by_itself
        watch.arrive(setting, reading(stamp))
        stamp += 1
        watch.see(reading(stamp), waited=0)
        assert watch.awaited(0.2, stopover=0.3) == (by_itself and setting > 4)
        assert not watch.awaited(0.4, stopover=0.3)
        assert watch.judge(setting, reading(stamp)) == "fresh"


def test_a_signal_that_once_updates_only_during_the_move_is_waited_for_in_full_and_then_taken():
    bench, opt, heat = Bench(), optimizer(limits=HEAT, budget=3), Signal(name="heat", value=10)
    bench.motor.subscribe(lambda value, **_: later(0.05 * (len(opt.readings) < 2), heat.put, 10 + value / 8), run=False)
    with pytest.warns(DeltaSafeWarning, match="heat did not update"):
        bench.run(opt, heat, fresh_within=0.4)
    assert [reading.signals["heat"] for reading in opt.readings] == [10 + reading.x / 8 for reading in opt.readings]
