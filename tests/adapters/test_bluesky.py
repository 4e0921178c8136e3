import math

import pytest
from bluesky import RunEngine
from bluesky.utils import Msg, RunEngineInterrupted
from ophyd.sim import SynAxis, SynSignal
from ophyd.status import Status
from rigs import HEAT, bowl, drive, hill, optimizer, tuner

from deltasafe import AssumptionError, DeltaSafeWarning, InputError, open_run
from deltasafe.adapters.bluesky import safe_tune


class Bench:
    def __init__(self, f=hill):
        self.motor = SynAxis(name="motor", value=4)
        self.detector = SynSignal(lambda: f(self.motor.position), name="power")
        self.engine, self.moves, self.events = RunEngine(context_managers=[]), [], []
        self.engine.msg_hook = lambda msg: self.moves.append(msg.args[0]) if msg.command == "set" else None
        self.engine.subscribe(lambda _, document: self.events.append(document["data"]), "event")

    def plan(self, opt, **options):
        return safe_tune(opt, [self.detector], self.motor, **{"objective": "power"} | options)


def pausing(plan, command, count):
    """Pause just after the plan's nth message of a kind."""
    reply = None
    while True:
        try:
            message = plan.send(reply)
        except StopIteration:
            return
        reply = yield message
        if message.command == command and (count := count - 1) == 0:
            yield Msg("pause")


def test_the_plan_asks_what_the_plain_loop_does_and_ends_on_the_best_setting(tmp_path):
    bench, asks = Bench(), drive(optimizer(budget=6), hill)
    with open_run(tmp_path / "run.db", optimizer(budget=6)) as run:
        bench.engine(bench.plan(run))
        assert bench.moves == [*asks, run.result().x]
        assert [(event["motor"], event["power"]) for event in bench.events] == [(r.x, r.y) for r in run.readings]


@pytest.mark.parametrize("after", [("checkpoint", n) for n in (4, 5, 6)] + [("trigger", 3), ("read", 3), ("save", 2)])
def test_a_pause_neither_repeats_a_move_nor_tells_twice(after):
    bench, opt, asks = Bench(), optimizer(budget=4), drive(optimizer(budget=4), hill)
    with pytest.raises(RunEngineInterrupted):
        bench.engine(pausing(bench.plan(opt), *after))
    bench.engine.resume()
    assert bench.moves == [*asks, opt.result().x]
    assert [(reading.x, reading.y) for reading in opt.readings] == [(x, hill(x)) for x in asks]


def test_a_motor_moved_by_hand_during_a_pause_does_not_mismatch_a_reading():
    bench, opt = Bench(), optimizer(budget=1)
    with pytest.raises(RunEngineInterrupted):
        bench.engine(pausing(bench.plan(opt), "read", 1))
    bench.motor.set(5).wait()
    with pytest.warns(DeltaSafeWarning, match="not certified"):
        bench.engine.resume()
    assert [(reading.x, reading.y) for reading in opt.readings] == [(5, hill(5))]


def test_several_positioners_and_a_limit():
    a, b, opt = SynAxis(name="a"), SynAxis(name="b"), tuner(budget=5)
    detector = SynSignal(lambda: bowl({"a": a.position, "b": b.position}), name="power")
    RunEngine(context_managers=[])(safe_tune(opt, [detector], {"b": b, "a": a}, objective="power"))
    assert [reading.x for reading in opt.readings] == drive(tuner(budget=5), bowl)
    bench, opt = Bench(), optimizer(limits=HEAT, budget=3)
    probe = SynSignal(lambda: 20, name="probe")
    bench.engine(safe_tune(opt, [bench.detector, probe], bench.motor, objective="power", signals={"heat": "probe"}))
    assert [reading.signals for reading in opt.readings] == [{"heat": 20}] * 3


def test_a_nan_or_a_failed_trigger_is_a_failed_measurement():
    def broken():
        status = Status()
        status.set_exception(OSError("no beam"))
        return status

    for why in ("finite", "no beam"):
        bench, opt = Bench(lambda x: math.nan), optimizer()
        if why == "no beam":
            bench.detector.trigger = broken
        bench.engine(bench.plan(opt))
        assert opt.result().stop_reason == "failures"
        assert why in str(opt.result())


def test_a_violation_returns_the_motor_to_the_fallback():
    bench, opt = Bench(lambda x: 1.25 if x == 4 else 50), optimizer()
    with pytest.raises(AssumptionError):
        bench.engine(bench.plan(opt))
    assert opt.readings[-1].x != bench.motor.position == 4


def test_a_wrong_field_is_named_and_listing_the_plan_tells_nothing():
    bench, opt = Bench(), optimizer()
    with pytest.raises(InputError, match=r"no field \['flux'\]"):
        bench.engine(bench.plan(opt, objective="flux"))
    assert "set" in [message.command for message in bench.plan(opt)]
    assert opt.readings == ()
