"""docs/examples/visa_rig.py, through pyvisa-py, against an instrument on loopback."""

import subprocess
import sys
import threading
import time

import pytest
import visa_rig
from scpi_instrument import Instrument

from deltasafe import AssumptionError, StorageError, open_run


class Faulty(Instrument):
    """`faults` maps the count of a power query to what happens instead."""

    def __init__(self):
        super().__init__()
        self.faults, self.count, self.offset = {}, 0, 0

    def answer(self, command):
        if command.startswith("SOUR:VOLT "):
            self.volts = float(command.split()[1]) + self.offset
            return None
        reply = super().answer(command)
        if command == "MEAS:POW?":
            self.count += 1
            assert self.true_power(self.volts) > 0.54
            return self.faults.get(self.count, lambda reply: reply)(reply)
        return reply

    def stop(self):
        """Wait until every command that was sent has been carried out."""
        self.shutdown()


@pytest.fixture
def rig(folder, monkeypatch):
    monkeypatch.setenv("PYVISA_LIBRARY", "@py")
    monkeypatch.setattr(visa_rig.signal, "signal", lambda *_: None)
    with Faulty() as instrument:
        threading.Thread(target=instrument.serve_forever, args=(0.01,), daemon=True).start()
        yield instrument
        instrument.stop()


def finished():
    with open_run("run.db") as run:
        assert all(abs(reading.y - Instrument.true_power(reading.x)) <= 0.041 for reading in run.readings)
        return run


@pytest.mark.filterwarnings("ignore::deltasafe.DeltaSafeWarning")
def test_it_tells_the_setting_that_was_read_back_and_ends_on_the_best(rig):
    rig.offset = 0.003
    visa_rig.main(rig.resource, "run.db")
    rig.stop()
    run = finished()
    assert run.readings[0].x == 2.003
    assert rig.volts == run.result().x + 0.003 == pytest.approx(5, abs=0.4)


def test_a_late_reply_and_an_overload_are_failures_and_answer_nothing_else(rig):
    rig.faults = {3: lambda reply: time.sleep(1.5) or reply, 6: lambda _: "+9.900000E+37"}
    visa_rig.main(rig.resource, "run.db", "1")
    reasons = [event["reason"] for event in finished().to_dict()["history"] if event["event"] == "failure"]
    assert len(reasons) == 2
    assert "VI_ERROR_TMO" in reasons[0]
    assert reasons[1] == "overload"


def test_a_killed_script_resumes_at_the_same_setting(rig):
    script = subprocess.Popen([sys.executable, visa_rig.__file__, rig.resource, "run.db"])
    rig.faults = {5: lambda reply: script.kill() or reply}
    script.wait()
    before, setting = finished().readings, rig.volts
    visa_rig.main(rig.resource, "run.db")
    after = finished().readings
    assert (len(before), after[:4], after[4].x) == (4, before, setting)
    assert finished().done


def test_any_error_leaves_the_rig_at_the_safe_setting(rig, folder):
    rig.faults = {4: lambda _: "50"}
    with pytest.raises(AssumptionError):
        visa_rig.main(rig.resource, "run.db")
    (folder / "other.db").write_text("not a run")
    with pytest.raises(StorageError):
        visa_rig.main(rig.resource, "other.db")
    rig.stop()
    assert (rig.count, rig.volts, rig.output) == (4, visa_rig.SAFE_VOLTS, True)


def test_an_error_midway_returns_the_rig(rig, monkeypatch):
    def step(instrument, run, real=visa_rig.step):
        real(instrument, run)
        if run.readings[-1].x != visa_rig.SAFE_VOLTS:
            raise KeyboardInterrupt

    monkeypatch.setattr(visa_rig, "step", step)
    with pytest.raises(KeyboardInterrupt):
        visa_rig.main(rig.resource, "run.db")
    rig.stop()
    assert rig.volts == visa_rig.SAFE_VOLTS


def test_a_refuted_safe_point_switches_the_output_off(rig):
    rig.faults = {1: lambda _: "0.1"}
    with pytest.raises(AssumptionError):
        visa_rig.main(rig.resource, "run.db")
    rig.stop()
    assert not rig.output
