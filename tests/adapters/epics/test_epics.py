"""The plans against real EPICS servers, through ophyd and ophyd-async. Every bound that a test states is true."""

import os

import pytest

if not os.environ.get("DELTASAFE_ISOLATED"):
    pytest.skip("run it as: tests/adapters/epics/isolated pytest tests/adapters/epics", allow_module_level=True)

import loopback  # noqa: F401  isort: skip
import epicscorelibs.path.pyepics  # noqa: F401  isort: skip  (one libca for pyepics and aioca)

import math
import subprocess
import sys
import threading
import time
import uuid
from contextlib import contextmanager, suppress
from pathlib import Path

from beamline import pausing
from bluesky import RunEngine
from bluesky.utils import DuringTask, RunEngineInterrupted
from ophyd import EpicsMotor, EpicsSignal, EpicsSignalRO
from ophyd.signal import DerivedSignal
from ophyd.sim import SynAxis, SynSignal
from ophyd_async.core import StandardReadable, StaticPathProvider, UUIDFilenameProvider, derived_signal_r
from ophyd_async.epics.core import epics_signal_r
from ophyd_async.epics.motor import Motor
from ophyd_async.plan_stubs import ensure_connected
from ophyd_async.sim import SimBlobDetector

from deltasafe import Limit, SafeOptimizer, SafeTuner, UnprovenError, open_run
from deltasafe.adapters.bluesky import park, safe_tune

pytestmark = pytest.mark.filterwarnings("ignore::deltasafe.DeltaSafeWarning")


@contextmanager
def ioc(script, *arguments):
    prefix, pipe = f"T{uuid.uuid4().hex[:6]}:", subprocess.PIPE
    command = [sys.executable, Path(__file__).with_name(script), prefix, *arguments]
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL) as server:
        try:
            next(line for line in server.stdout if line.strip() == b"ready")
            yield prefix, server
        finally:
            server.kill()


@pytest.fixture
def prefix():
    with ioc("base_ioc.py") as (prefix, _):
        yield prefix


@pytest.fixture(scope="module")
def engine():
    return RunEngine(context_managers=[], during_task=DuringTask())


@pytest.fixture
def sent(engine):
    """Every setting that the engine sends."""
    sent = []
    engine.msg_hook = lambda message: sent.append(message.args[0]) if message.command == "set" else None
    return sent


def pv(prefix, name, kind=EpicsSignalRO, **options):
    device = kind(prefix + name, name=name, **options)
    device.wait_for_connection(timeout=10)
    return device


def total(first: float, second: float) -> float:
    return first + 0 * second


def detector(engine, kind, prefix, name):
    """A device whose field `name` comes from the PV of that name, by one of the libraries' ways."""
    if kind in ("ophyd", "auto_monitor"):
        return pv(prefix, name, auto_monitor=kind == "auto_monitor", timeout=1, connection_timeout=0.3)
    if kind == "DerivedSignal":
        raw = pv(prefix, name, timeout=1, connection_timeout=0.3)
        raw.name = "raw"
        return DerivedSignal(raw, name=name)
    device = signal = epics_signal_r(float, prefix + name, name=name, timeout=1)
    if kind == "async device":
        device = StandardReadable()
        with device.add_children_as_readables():
            device.signal = signal
        device.set_name("box")
        signal.set_name(name)
    elif kind == "async derived":  # of the PV, and of a second that is always fresh and valid
        signal.set_name("raw")
        lively = epics_signal_r(float, prefix + "flux", name="lively", timeout=1)
        engine(ensure_connected(signal, lively))
        device = derived_signal_r(total, first=signal, second=lively)
        device.set_name(name)
    engine(ensure_connected(device))
    return device


KINDS = ["ophyd", "auto_monitor", "DerivedSignal", "async signal", "async device", "async derived"]


def failures(opt):
    return [event["reason"] for event in opt.to_dict()["history"] if event["event"] == "failure"]


def loss_search(budget):
    """The loss of records.db is 3 * (x - 6), or 0. So it is above its limit beyond x = 7."""
    limits = {"loss": Limit(at_most=3, lipschitz=3.2, noise_bound=0.05)}
    return SafeOptimizer(bounds=(0, 10), safe_points=[4], lipschitz=1.1, noise_bound=0.05, limits=limits, budget=budget)


def flux(x):
    return 5 - math.hypot(1, x - 6)


def flux_search(**changes):
    given = {"lipschitz": 1, "noise_bound": 0.1, "threshold": 2, "budget": 10, "sweeps": True, "tolerance": 0.01}
    return SafeOptimizer(bounds=(0, 10), safe_points=[4], **given | changes)


@pytest.mark.parametrize("kind", KINDS)
def test_a_quiet_pv_is_awaited_after_each_move_though_its_monitor_says_nothing(engine, sent, prefix, kind):
    devices = [pv(prefix, "flux"), detector(engine, kind, prefix, "loss")]
    engine(safe_tune(opt := loss_search(5), devices, pv(prefix, "sp", EpicsSignal), objective="flux"))
    assert failures(opt) == []
    assert [r.signals["loss"] for r in opt.readings] == pytest.approx([max(0, 3 * (r.x - 6)) for r in opt.readings])
    assert 6 < max(sent) <= 7


@pytest.mark.parametrize("kind", ["auto_monitor", "async signal", "async derived"])
def test_a_pv_whose_server_has_died_fails_the_measurement(engine, sent, kind):
    def flux_at_motor():
        if len(opt.readings) == 2:
            server.kill()
            server.wait()
        return motor.position

    opt, motor = loss_search(3), SynAxis(name="motor", value=4)
    with ioc("base_ioc.py") as (prefix, server):
        loss = detector(engine, kind, prefix, "loss")
        plan = safe_tune(opt, [SynSignal(flux_at_motor, name="flux"), loss], motor, objective="flux", fresh_within=1)
        with pytest.raises(RunEngineInterrupted):  # one failure is enough, as each takes a timeout
            engine(pausing(plan, "checkpoint", 1, lambda: failures(opt)))
        engine.abort()
    assert len([reading for reading in opt.readings if reading.signals]) == 2
    assert "Timeout" in failures(opt)[0]
    assert max(sent) <= 7


@pytest.mark.parametrize("kind", KINDS)
def test_a_pv_that_does_not_scan_is_stale_from_the_first_measurement(engine, sent, prefix, kind):
    opt, room = flux_search(), detector(engine, kind, prefix, "room")
    engine(safe_tune(opt, [room], pv(prefix, "sp", EpicsSignal), objective="room", fresh_within=0.25))
    assert (opt.readings, set(sent)) == ((), {4})
    assert "room is stale" in failures(opt)[0]
    assert "fresh_within" in failures(opt)[0]


@pytest.mark.parametrize("kind", KINDS)
def test_an_invalid_alarm_fails_the_measurement(engine, prefix, kind):
    opt, bad = flux_search(), detector(engine, kind, prefix, "bad")
    engine(safe_tune(opt, [bad], pv(prefix, "sp", EpicsSignal), objective="bad"))
    assert not opt.readings
    assert "bad is invalid" in failures(opt)[0]


def test_a_pv_on_a_ten_second_scan_certifies_nothing_from_its_old_value(engine, sent):
    with ioc("ioc.py", "10") as (prefix, _):
        plan = safe_tune(
            opt := flux_search(), [pv(prefix, "flux")], pv(prefix, "m", EpicsMotor), objective="flux", fresh_within=0.2
        )
        engine(plan)
    assert min(map(flux, sent)) >= 2
    assert opt.result().stop_reason == "failures"


def test_a_detector_that_froze_before_a_resumed_plan_is_stale(engine, sent, tmp_path):
    with ioc("ioc.py", "0.1") as (prefix, _), open_run(tmp_path / "run.db", flux_search(budget=2)) as run:
        motor, meter = pv(prefix, "m", EpicsMotor), pv(prefix, "flux")
        engine(safe_tune(run, [meter], motor, objective="flux"))
        pv(prefix, "frozen", EpicsSignal).put(1, wait=True)
        run.revise(budget=5)
        engine(safe_tune(run, [meter], motor, objective="flux", fresh_within=0.2))
        assert len(run.readings) == 2
    assert min(map(flux, sent)) >= 2


def test_a_frozen_context_variable_certifies_no_move(engine, sent, prefix):
    opt = SafeTuner(
        bounds={"sp": (0, 10), "room": (15, 30)},
        safe_points=[{"sp": 4, "room": (15, 30)}],
        lipschitz={"sp": 1.1, "room": 0.1},
        noise_bound=0.05,
        threshold=0,
        budget=3,
    )
    knobs, fixed = {"sp": pv(prefix, "sp", EpicsSignal)}, {"room": pv(prefix, "room")}
    with pytest.raises(UnprovenError, match="room is stale"):
        engine(safe_tune(opt, [pv(prefix, "flux")], knobs, objective="flux", fixed=fixed, fresh_within=0.2))
    assert sent == []


def test_a_lagging_read_back_on_another_device_is_waited_for(engine, prefix):
    opt, devices = flux_search(budget=3, lipschitz=1.1), [pv(prefix, "beam"), pv(prefix, "rb")]
    engine(safe_tune(opt, devices, pv(prefix, "sp", EpicsSignal), objective="beam", readback="rb", fresh_within=10))
    assert [r.y for r in opt.readings] == pytest.approx([5 - abs(r.x - 6) for r in opt.readings], abs=0.04)
    assert len(opt.readings) == 3


def test_a_slow_read_back_is_waited_for_though_its_old_value_is_within_the_tolerance(engine, prefix):
    opt, devices = flux_search(budget=4, tolerance=0.3, max_step=0.25), [pv(prefix, "flux"), pv(prefix, "slowrb")]
    engine(safe_tune(opt, devices, pv(prefix, "sp", EpicsSignal), objective="flux", readback="slowrb"))
    assert [r.y for r in opt.readings] == pytest.approx([r.x for r in opt.readings], abs=0.021)
    assert len({r.x for r in opt.readings}) > 1


def test_a_frozen_read_back_files_no_reading_under_its_old_value(engine, prefix):
    opt = flux_search(budget=3, tolerance=0.3, max_step=0.25, sweeps=False)
    devices, patience = [pv(prefix, "flux"), pv(prefix, "slowrb")], {"slowrb": 0.1}
    pv(prefix, "slowrb.SCAN", EpicsSignal, string=True).put("Passive", wait=True)
    knob = pv(prefix, "sp", EpicsSignal)
    with suppress(UnprovenError):
        engine(safe_tune(opt, devices, knob, objective="flux", readback="slowrb", fresh_within=patience))
    assert [r.y for r in opt.readings] == pytest.approx([r.x for r in opt.readings], abs=0.021)
    assert "slowrb is stale" in failures(opt)[0]


def test_a_search_runs_on_a_motor_of_ophyd_async(engine, sent):
    with ioc("ioc.py", "0.1") as (prefix, _):
        motor, meter = Motor(prefix + "m", name="m"), epics_signal_r(float, prefix + "flux", name="flux")
        engine(ensure_connected(motor, meter))
        engine(safe_tune(opt := flux_search(budget=4), [meter], motor, objective="flux"))
    assert [r.y for r in opt.readings] == pytest.approx([flux(r.x) for r in opt.readings], abs=0.051)
    assert (len(opt.readings), sent[-1]) == (4, opt.result().x)


def test_legs_in_quick_succession_do_not_hang_an_epics_motor(engine, sent):
    class SlowToClear(EpicsMotor):
        """ophyd reports the end of a move and then clears its listeners. This is a busy machine's pause in between."""

        def _reset_sub(self, event_type):
            if threading.current_thread().name == "monitor":
                time.sleep(0.1)
            super()._reset_sub(event_type)

    opt = flux_search(threshold=0, max_step=0.5, sweeps=False)
    opt.add_reading(4, flux(4))
    with ioc("ioc.py", "0.1") as (prefix, _):
        motor = pv(prefix, "m", SlowToClear, timeout=5)  # by default there is no timeout, and the plan would hang
        motor.move(6)
        time.sleep(0.2)
        engine(park(opt, motor))
    assert sent == [5.5, 5, 4.5, 4]


@pytest.mark.parametrize("fault", ["trigger", "read", "pause"])
@pytest.mark.parametrize("measurement", [0, 2])
def test_an_abandoned_measurement_beside_a_file_writing_detector_does_not_end_the_plan(
    engine, tmp_path, fault, measurement
):
    class Flaky(SynSignal):
        def trigger(self):
            self.failing = len(opt.readings) == measurement and not failures(opt)
            if self.failing and fault == "trigger":
                raise TimeoutError("once")
            return super().trigger()

        def read(self):
            if self.failing and fault == "read":
                raise TimeoutError("once")
            return super().read()

    opt, motor, frames = flux_search(budget=4), SynAxis(name="motor", value=4), []
    meter = Flaky(lambda: flux(motor.position), name="flux")
    meter.failing = False
    camera = SimBlobDetector(StaticPathProvider(UUIDFilenameProvider(), tmp_path), name="camera")
    engine(ensure_connected(camera))
    plan = safe_tune(opt, [camera, meter], motor, objective="flux", fresh_within=0)

    def collect(name, document):
        if name == "stream_datum":
            frames.append(document["indices"])

    if fault == "pause":
        with pytest.raises(RunEngineInterrupted):
            engine(pausing(plan, "create", 1, lambda: len(opt.readings) == measurement), collect)
        engine.resume()
    else:
        engine(plan, collect)
    assert (opt.result().stop_reason, len(failures(opt))) == ("budget", int(fault != "pause"))
    assert {frame["stop"] - frame["start"] for frame in frames} == {1}
