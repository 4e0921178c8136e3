"""Real ophyd devices under a real RunEngine, for the tests of the Bluesky plans."""

import threading
import time

import pytest

pytest.importorskip("bluesky", reason="needs the frameworks extra")

from bluesky import RunEngine
from bluesky.utils import DuringTask, Msg
from ophyd import Signal
from ophyd.sim import SynAxis, SynSignal
from ophyd.status import Status
from rigs import hill

from deltasafe.adapters.bluesky import safe_tune


def axis(name="motor", value=4, **options):
    """A SynAxis without its rounding error, which would put it a hair outside the certified set."""
    motor = SynAxis(name=name, value=value, **options)
    motor._readback_func = lambda _: motor.sim_state["setpoint"]
    return motor


class Bench:
    def __init__(self, f=hill, motor=None):
        self.motor = motor or axis()
        self.detector = SynSignal(lambda: f(self.motor.position), name="power")
        self.engine = RunEngine(context_managers=[], during_task=DuringTask())
        self.messages, self.events, self.stops = [], [], []
        self.engine.msg_hook = self.messages.append
        self.engine.subscribe(lambda _, document: self.events.append(document["data"]), "event")
        self.engine.subscribe(lambda _, document: self.stops.append(document), "stop")

    @property
    def moves(self):
        return [message.args[0] for message in self.messages if message.command == "set"]

    @property
    def naps(self):
        return sum(message.args[0] for message in self.messages if message.command == "sleep")

    def plan(self, opt, *others, **options):
        return safe_tune(opt, [self.detector, *others], self.motor, **{"objective": "power"} | options)

    def run(self, opt, *others, **options):
        return self.engine(self.plan(opt, *others, **options))

    def lagging(self, lag, f=hill, skew=0):
        """Make the detector one that reports each change some time after the move, by a clock of its own."""
        self.detector = signal = Signal(name="power", value=f(self.motor.position), timestamp=time.time() + skew)

        def publish(position):
            if f(position) != signal.get():
                signal.put(f(position), timestamp=time.time() + skew)

        self.motor.subscribe(lambda value, **_: later(lag, publish, value), run=False)
        return self


def later(seconds, call, *arguments):
    threading.Timer(seconds, call, arguments).start() if seconds else call(*arguments)


def failing(after=0, why="no beam"):
    status = Status()
    later(after, status.set_exception, OSError(why))
    return status


def pausing(plan, command, count, when=lambda: True):
    """Pause just after the plan's nth message of a kind, or of any kind for None."""
    send, reply = plan.send, None
    while True:
        try:
            message = send(reply)
        except StopIteration:
            return
        try:
            send, reply = plan.send, (yield message)
            if command in (message.command, None) and when() and (count := count - 1) == 0:
                yield Msg("pause")
        except Exception as error:
            send, reply = plan.throw, error
