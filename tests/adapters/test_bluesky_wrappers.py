"""The plans inside Bluesky's own wrappers and suspenders."""

import pytest
from beamline import Bench, axis, failing, later
from bluesky import plan_stubs
from bluesky.preprocessors import plan_mutator, run_wrapper, stub_wrapper
from bluesky.suspenders import SuspendBoolHigh
from bluesky.utils import FailedStatus, Msg
from ophyd import Signal
from ophyd.sim import SynSignal
from rigs import hill, optimizer

from deltasafe import UnprovenError
from deltasafe.adapters.bluesky import park


def test_a_plan_used_as_a_stub_searches():
    bench, opt = Bench(), optimizer(budget=3)
    bench.engine(run_wrapper(stub_wrapper(bench.plan(opt))))
    assert opt.done
    assert [event["power"] for event in bench.events] == [reading.y for reading in opt.readings]


def test_a_plan_used_as_a_stub_makes_no_unproven_move():
    bench = Bench(motor=axis(value=9))
    with pytest.raises(UnprovenError):
        bench.engine(run_wrapper(stub_wrapper(bench.plan(optimizer(sweeps=True)))))
    assert bench.moves == []


@pytest.mark.parametrize("changes", [{"sweeps": True}, {"max_step": 0.5}])
def test_a_listed_plan_holds_no_move_that_depends_on_where_the_rig_is(changes):
    bench = Bench(motor=axis(value=9))
    bench.engine(list(bench.plan(optimizer(**changes))))
    assert (bench.moves, len(bench.events)) == ([], 1)


class Beam:
    """It is lost once, at the first message of a kind after two readings, and is back once the plan waits for it."""

    def __init__(self, opt, command="trigger", **plans):
        self.bench = Bench(self.measure)
        self.lost, self.while_lost, self.waited_at = Signal(name="lost", value=0), [], []
        self.bench.engine.install_suspender(SuspendBoolHigh(self.lost, **plans))
        self.bench.engine.msg_hook = self.hook
        self._opt, self._command, self._trips = opt, command, 0

    def measure(self, x):
        if hasattr(self, "lost") and self.lost.get():
            self.while_lost.append(x)
        return hill(x)

    def hook(self, message):
        self.bench.messages.append(message)
        if message.command == "wait_for" and self.lost.get() and "Event.wait" in repr(message.args):
            self.waited_at.append(self.bench.motor.position)
            later(0.01, self.lost.put, 0)

    def run(self):
        plan = self.bench.plan(self._opt)
        self.bench.engine(plan_mutator(plan, self._trip))

    def _trip(self, message):
        def trip():
            later(0.001, self.lost.put, 1)
            yield Msg("sleep", None, 60)  # which the suspension cuts short
            return (yield message)

        if message.command == self._command and len(self._opt.readings) == 2 and not self._trips:
            self._trips += 1
            return trip(), None
        return None, None


def jam():
    yield from plan_stubs.null()
    raise OSError("The shutter is jammed.")


def jam_at_once():
    raise OSError("The shutter is jammed.")


def stall():
    shutter = SynSignal(lambda: 0, name="shutter")
    shutter.trigger = failing
    yield from plan_stubs.trigger(shutter, wait=True)


@pytest.mark.parametrize("broken", [jam, jam_at_once, stall])
@pytest.mark.parametrize("role", ["pre_plan", "post_plan"])
def test_an_error_in_a_suspender_s_plan_ends_the_tuning(role, broken):
    beam = Beam(opt := optimizer(budget=6), **{role: broken})
    with pytest.raises((OSError, FailedStatus)):
        beam.run()
    assert (len(opt.readings), beam.while_lost) == (2, [])
    assert beam.bench.stops[0]["exit_status"] == "fail"


@pytest.mark.parametrize("command", ["set", "trigger", "read"])
def test_park_works_as_a_pre_plan(command):
    opt = optimizer(budget=4, sweeps=True)
    beam = Beam(opt, command, pre_plan=lambda: park(opt, beam.bench.motor))
    beam.run()
    assert opt.readings[1].x != 4
    assert (beam.waited_at, beam.while_lost) == ([4], [])
    assert [reading.y for reading in opt.readings] == [hill(reading.x) for reading in opt.readings]
    assert beam.bench.motor.position == opt.result().x
    assert [message.command for message in beam.bench.messages if message.obj is beam.bench.motor].count("unstage") == 1
