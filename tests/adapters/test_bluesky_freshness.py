"""A value is filed under a setting only if it belongs to it, and signals that never lag are not waited for."""

import random
import threading
import time
from contextlib import contextmanager, nullcontext

import pytest
from beamline import Bench, axis, later
from ophyd import Component, Device, Signal
from ophyd.sim import NullStatus, SynAxis, SynSignal
from ophyd.utils.epics_pvs import AlarmSeverity
from rigs import HEAT, drive, hill, optimizer

from deltasafe import DeltaSafeWarning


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
        self.f = f

    def get(self):
        return self.f()


@pytest.mark.parametrize("kind", ["constant", "computed", "pushed by the move"])
def test_a_soft_signal_that_is_silent_at_rest_works_with_one_warning(kind):
    bench, opt = Bench(), optimizer(limits=HEAT, budget=8)
    heat = (
        Computed(lambda: 20 + bench.motor.position / 8, "heat") if kind == "computed" else Signal(name="heat", value=20)
    )
    if kind == "pushed by the move":
        bench.motor.subscribe(lambda value, **_: heat.put(20 + value / 8), run=False)
    with pytest.warns(DeltaSafeWarning, match="heat did not update within 0.02 s") as caught:
        bench.run(opt, heat, fresh_within=0.02)
    assert len(caught) == 1
    assert opt.result().measurements == 8


def test_a_field_can_be_exempted():
    bench, opt = Bench(), optimizer(limits=HEAT, budget=4)
    bench.run(opt, Signal(name="heat", value=20), fresh_within={"heat": 0})
    assert filed_rightly(opt)
    assert bench.naps < 0.1


def test_the_first_late_change_of_a_soft_signal_that_was_constant_is_not_missed():
    bench, opt, heat = Bench(), optimizer(limits=HEAT, budget=4), Signal(name="heat", value=10)

    def on_move(value, **_):
        if len(opt.readings) >= 2:
            later(0.25, heat.put, 10 + value / 8)

    bench.motor.subscribe(on_move, run=False)
    with pytest.warns(DeltaSafeWarning, match="heat did not update"):
        bench.run(opt, heat, fresh_within=0.5)
    assert all(reading.signals["heat"] == 10 + reading.x / 8 for reading in opt.readings[2:])


def test_a_device_that_measures_when_it_is_read_works_without_a_warning():
    bench, opt, noise = Bench(), optimizer(budget=8), random.Random(0)
    bench.detector = Computed(lambda: hill(bench.motor.position) + noise.uniform(-0.1, 0.1))
    bench.run(opt)
    assert opt.result().measurements == 8
    assert failures(opt) == []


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
def test_a_motor_that_always_misses_has_its_readings_told_where_they_were_taken():
    bench = Bench(motor=SynAxis(name="motor", value=4, readback_func=lambda x: x - 0.05))
    bench.run(opt := optimizer(budget=4), fresh_within=0.02)
    assert filed_rightly(opt)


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


def test_a_soft_signal_that_has_updated_at_rest_must_do_so_after_every_move():
    bench, opt, heat = Bench(), optimizer(limits=HEAT, budget=3), Signal(name="heat", value=10)

    def on_move(value, **_):
        during_the_move = len(opt.readings) == 2 and not failures(opt)
        later(0 if during_the_move else 0.2, heat.put, 10 + value / 8)

    bench.motor.subscribe(on_move, run=False)
    bench.run(opt, heat, fresh_within=0.5)
    assert "heat is stale" in failures(opt)[0]
    assert [reading.signals["heat"] for reading in opt.readings[:2]] == [10 + r.x / 8 for r in opt.readings[:2]]


@pytest.mark.parametrize("source", ["PV:heat", "tango://rig/heat", ""])
def test_a_silent_field_that_does_not_say_it_is_soft_is_stale(source):
    bench, opt, heat = Bench(), optimizer(limits=HEAT), Signal(name="heat", value=20)
    heat.describe = lambda real=heat.describe: {"heat": real()["heat"] | {"source": source}}
    with pytest.warns(DeltaSafeWarning, match="heat is stale.*fresh_within"):
        bench.run(opt, heat, fresh_within=0.01)
    assert set(bench.moves) == {4}


@pytest.mark.parametrize("frozen", [False, True])
def test_a_device_that_cannot_be_read_before_its_first_trigger_must_still_show_an_update(frozen):
    class Shy(Signal):
        triggers = 0

        def trigger(self):
            if not (frozen and self.triggers):
                self.put(hill(bench.motor.position))
            self.triggers += 1
            return NullStatus()

        def read(self):
            if not self.triggers:
                raise RuntimeError("not prepared")
            return super().read()

        def describe(self):
            return {"power": super().describe()["power"] | {"source": "PV:power"}}

    bench, opt = Bench(), optimizer(budget=3)
    bench.detector = Shy(name="power")
    with pytest.warns(DeltaSafeWarning, match="stale") if frozen else nullcontext():
        bench.run(opt, fresh_within=0.01)
    assert len(opt.readings) == (0 if frozen else 3)
