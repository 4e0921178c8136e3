"""docs/examples/visa_rig.py, through pyvisa-py, against an instrument on loopback."""

import signal
import socket
import subprocess
import sys
import threading
import time
from collections import Counter
from itertools import pairwise

import pytest
import pyvisa
import visa_rig
from scpi_instrument import Instrument

from deltasafe import AssumptionError, StorageError, open_run

POWER, VOLTS = "MEAS:POW?", "SOUR:VOLT?"


class Faulty(Instrument):
    """`faults` maps a query and its count to what happens instead. `settings` are all that the source was given."""

    settling = 0.005

    def __init__(self):
        super().__init__()
        self.faults, self.counts, self.offset, self.settings, self.last = {}, Counter(), 0, [], None

    def finish_request(self, request, address):
        self.link = request
        super().finish_request(request, address)

    def answer(self, command):
        self.last = command
        if command.startswith("SOUR:VOLT "):
            self.settings.append(float(command.split()[1]))
            command = f"SOUR:VOLT {self.settings[-1] + self.offset}"
        self.counts[command] += 1
        return self.faults.get((command, self.counts[command]), lambda reply: reply)(super().answer(command))

    def drop_link(self, _):
        self.link.shutdown(socket.SHUT_RDWR)


@pytest.fixture
def rig(folder, monkeypatch):
    monkeypatch.setenv("PYVISA_LIBRARY", "@py")
    monkeypatch.setattr(visa_rig.signal, "signal", lambda *_: None)
    with Faulty() as instrument:
        threading.Thread(target=instrument.serve_forever, args=(0.01,), daemon=True).start()
        yield instrument
        instrument.shutdown()
        assert all(instrument.true_power(volts) > 0.54 for volts in instrument.settings)


def finished():
    with open_run("run.db") as run:
        assert all(abs(reading.y - Instrument.true_power(reading.x)) <= 0.041 for reading in run.readings)
        return run


def failures():
    return [event["reason"] for event in finished().to_dict()["history"] if event["event"] == "failure"]


def script(rig):
    return subprocess.Popen([sys.executable, visa_rig.__file__, rig.resource, "run.db"], stderr=subprocess.DEVNULL)


def test_a_source_that_misses_within_its_tolerance_ends_on_the_best(rig):
    rig.offset = 0.003
    visa_rig.main(rig.resource, "run.db")
    run = finished()
    assert (run.readings[0].x, failures()) == (2.003, [])
    assert rig.volts == run.result().x + 0.003 == pytest.approx(5, abs=0.4)


def test_it_measures_only_once_the_source_has_settled(rig):
    rig.settling, unsettled = 0.1, []
    rig.faults = {(POWER, n): lambda reply: unsettled.append(rig.time_to_settle()) or reply for n in range(1, 21)}
    visa_rig.main(rig.resource, "run.db")
    assert unsettled == [0] * len(finished().readings)


def test_a_late_reply_or_no_number_is_a_failure_and_answers_nothing_else(rig):
    rig.faults = {
        (POWER, 3): lambda reply: time.sleep(1.5) or reply,
        (POWER, 5): lambda _: "+9.900000E+37",
        (POWER, 7): lambda _: "NAN",
        (POWER, 9): lambda _: "-INF",
        (POWER, 11): lambda _: "ERROR",
        (POWER, 13): lambda reply: rig.faults.update({(VOLTS, rig.counts[VOLTS] + 1): lambda _: "9.91E37"}) or reply,
    }
    visa_rig.main(rig.resource, "run.db", "1")
    expected = ["VI_ERROR_TMO", "gave 9.9e+37", "gave nan", "gave -inf", "ERROR", "SOUR:VOLT? gave 9.91e+37"]
    assert [part in reason for part, reason in zip(expected, failures(), strict=True)] == [True] * 6
    assert finished().result().stop_reason in ("budget", "converged")


def test_a_killed_script_resumes_at_the_same_setting(rig):
    process = script(rig)
    rig.faults = {(POWER, 5): lambda reply: process.kill() or reply}
    process.wait()
    before, setting = finished().readings, rig.volts
    visa_rig.main(rig.resource, "run.db")
    after = finished().readings
    assert (len(before), after[:4], after[4].x) == (4, before, setting)
    assert finished().done


@pytest.mark.skipif(sys.platform == "win32", reason="POSIX signals")
@pytest.mark.parametrize("name", ["SIGHUP", "SIGTERM"])
def test_a_signal_returns_the_rig_and_a_second_does_not_stop_that(rig, name):
    def send(reply):
        process.send_signal(getattr(signal, name))
        return reply

    process = script(rig)
    rig.faults = {(POWER, 5): send, ("*IDN?", 2): send}
    assert process.wait() != 0
    assert (rig.real_volts(), rig.last) == (visa_rig.SAFE_VOLTS, VOLTS)
    assert len(set(rig.settings)) > 1


def test_a_dropped_link_is_made_again_for_the_way_back(rig):
    rig.faults = {(POWER, 5): rig.drop_link}
    with pytest.raises((OSError, pyvisa.VisaIOError)):
        visa_rig.main(rig.resource, "run.db", "0.3")
    assert (rig.real_volts(), rig.last) == (visa_rig.SAFE_VOLTS, VOLTS)


def test_a_return_that_the_source_does_not_confirm_is_reported(rig):
    rig.faults = {(POWER, 4): lambda _: setattr(rig, "offset", 0.1) or "50"}
    with pytest.raises(SystemExit, match="CHECK THE RIG"):
        visa_rig.main(rig.resource, "run.db")


def test_after_an_alarm_the_rig_retreats_the_way_that_it_came_and_says_so(rig, capsys):
    rig.faults = {(POWER, 4): lambda _: "50"}
    with pytest.raises(AssumptionError):
        visa_rig.main(rig.resource, "run.db")
    assert (rig.counts[POWER], rig.real_volts(), rig.output) == (4, visa_rig.SAFE_VOLTS, True)
    turn = rig.settings.index(max(rig.settings))
    assert len(rig.settings[turn + 1 :]) > 1
    assert set(rig.settings[turn + 1 :]) <= set(rig.settings[:turn])
    assert "retreated the way that it came" in capsys.readouterr().err


def test_a_damaged_run_file_moves_nothing(rig, folder):
    (folder / "run.db").write_text("not a run")
    with pytest.raises(StorageError):
        visa_rig.main(rig.resource, "run.db")
    assert rig.settings == []


def test_a_refuted_safe_point_switches_the_output_off(rig):
    rig.faults = {(POWER, 1): lambda _: "0.1"}
    with pytest.raises(AssumptionError):
        visa_rig.main(rig.resource, "run.db")
    assert (rig.output, rig.last) == (False, "OUTP?")


def test_an_output_that_is_off_is_not_measured_and_refutes_nothing(rig):
    rig.output = False
    with pytest.raises(SystemExit, match="The output is off"):
        visa_rig.main(rig.resource, "run.db")
    assert (finished().readings, failures(), rig.output) == ((), [], False)
    rig.output = True
    visa_rig.main(rig.resource, "run.db")
    assert finished().result().stop_reason in ("budget", "converged")


def test_an_output_that_trips_fails_that_measurement_and_ends_the_script(rig):
    rig.faults = {(POWER, 4): lambda _: setattr(rig, "output", False) or "0"}
    with pytest.raises(SystemExit, match="The output is off"):
        visa_rig.main(rig.resource, "run.db")
    assert (len(finished().readings), rig.volts) == (3, visa_rig.SAFE_VOLTS)
    assert ["The output went off" in reason for reason in failures()] == [True]


def test_every_leg_is_certified_when_it_is_made_also_from_where_the_source_was_parked(rig, monkeypatch):
    def follow(link, stops, real=visa_rig.follow):
        with open_run("run.db") as run:
            legs.extend(run.route(a, b) == [b] for a, b in pairwise([rig.volts, *stops]))
        return real(link, stops)

    legs = []
    monkeypatch.setattr(visa_rig, "follow", follow)
    visa_rig.main(rig.resource, "run.db")
    best, count = rig.volts, len(rig.settings)
    rig.volts = max(rig.settings)
    visa_rig.main(rig.resource, "run.db")
    assert rig.volts == best == finished().result().x
    assert len(rig.settings) > count
    assert legs == [True] * len(rig.settings)


def test_a_source_at_an_uncertified_setting_is_not_moved(rig):
    rig.volts = 9
    with pytest.raises(SystemExit, match="the rig is at x = 9, which is not certified"):
        visa_rig.main(rig.resource, "run.db")
    assert (rig.settings, failures()) == ([], [])
    rig.volts = visa_rig.SAFE_VOLTS
    visa_rig.main(rig.resource, "run.db")
    assert finished().result().stop_reason in ("budget", "converged")


def test_a_source_that_was_parked_after_an_alarm_is_not_sent_back_to_it(rig):
    rig.faults = {(POWER, 5): lambda _: "50"}
    with pytest.raises(AssumptionError):
        visa_rig.main(rig.resource, "run.db")
    rig.volts, count = 0, len(rig.settings)
    with pytest.raises(SystemExit, match="CHECK THE RIG"):
        visa_rig.main(rig.resource, "run.db")
    assert rig.settings[count:] == []
