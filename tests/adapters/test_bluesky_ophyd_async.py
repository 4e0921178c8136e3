"""Signals of ophyd-async that answer as a control system's would: Tango's qualities, caches and derived signals."""

import enum
import itertools
import time

import pytest
from beamline import Bench
from rigs import hill, optimizer

from deltasafe import AssumptionError, DeltaSafeWarning, InputError, Limit

core = pytest.importorskip("ophyd_async.core")
Format = core.StandardReadableFormat
AttrQuality = enum.IntEnum("AttrQuality", ["VALID", "INVALID", "ALARM", "CHANGING", "WARNING"], start=0)
TANGO = {
    "tango://db:10000/lab/sensor/1/heat": int,
    "lab/sensor/1/heat": int,
    "sim/sensor/1/heat": int,
    "sim:10000/lab/sensor/1/heat#dbase=no": int,
    "an_alias/heat": AttrQuality,
}


def served(name, getter, source="ca://PV", severity=lambda value: 0, timestamp=time.time):
    """Its monitor gives one value, when it is staged, and then stays silent."""

    class Backend(core.SoftSignalBackend):
        def source(self, name, read):
            return source

        async def get_reading(self):
            value = float(getter())
            return {"value": value, "timestamp": timestamp(), "alarm_severity": severity(value)}

    return core.SignalR(Backend(float, -1.0), name=name)


def meter(flux, form=Format.CHILD, *, child=True, **inputs):
    class Meter(core.StandardReadable):
        def __init__(self):
            for name, signal in (inputs | ({"flux": flux} if child else {})).items():
                setattr(self, name, signal)
            self.add_readables([flux], form)
            super().__init__(name="meter")

    flux.set_name("meter-flux")
    return Meter()


def ratio(counts: float, monitor: float) -> float:
    return counts / monitor


class Scale(core.Transform):
    gain: float

    def raw_to_derived(self, *, counts: float) -> dict:
        return {"flux": self.gain * counts}


def tune(bench, device):
    bench.detector = device
    bench.run(opt := optimizer(budget=3), objective="meter-flux", fresh_within=0.05)
    return opt


@pytest.mark.parametrize("source", TANGO)
@pytest.mark.parametrize("quality", ["ALARM", "WARNING", "CHANGING"])
@pytest.mark.filterwarnings("ignore:.*retreats the way:deltasafe.DeltaSafeWarning")
def test_a_crossing_that_tango_flags_raises_the_alarm(source, quality):
    bench, opt = Bench(), optimizer(limits={"heat": Limit(at_most=30, lipschitz=1, noise_bound=0.1)})
    flag = TANGO[source](AttrQuality[quality])
    heat = served(
        "heat", lambda: 20 if bench.motor.position == 4 else 45, source, lambda value: flag if value > 30 else 0
    )
    with pytest.raises(AssumptionError):
        bench.run(opt, heat)
    assert [reading.signals["heat"] for reading in opt.readings if reading.x != 4] == [45]


@pytest.mark.parametrize("source", TANGO)
@pytest.mark.parametrize("quality", ["INVALID", "CHANGING"])
def test_a_value_that_tango_does_not_vouch_for_proves_nothing(source, quality):
    flux = served("", lambda: 3, source, lambda _: TANGO[source](AttrQuality[quality]))
    with pytest.warns(DeltaSafeWarning, match=f"quality {quality}"):
        assert tune(Bench(), meter(flux)).readings == ()


def test_a_tango_device_in_the_domain_sim_is_no_soft_signal():
    with pytest.warns(DeltaSafeWarning, match="is stale"):
        assert tune(Bench(), meter(served("", lambda: 3, "sim/meter/1/flux", timestamp=lambda: 1.0))).readings == ()


@pytest.mark.parametrize("form", [Format.CHILD, Format.HINTED_UNCACHED_SIGNAL])
@pytest.mark.parametrize("derived", [False, True])
@pytest.mark.parametrize("child", [False, True])
def test_the_event_holds_the_fresh_value_that_the_search_was_told(form, derived, child):
    bench, noise = Bench(), itertools.count(0, 1e-4)
    flux = served("counts", lambda: hill(bench.motor.position) + next(noise))
    if derived:
        flux = core.derived_signal_r(ratio, counts=flux, monitor=1.0)
    opt = tune(bench, meter(flux, form, child=child))
    assert [event["meter-flux"] for event in bench.events] == [reading.y for reading in opt.readings]
    assert [reading.y for reading in opt.readings] == pytest.approx([hill(r.x) for r in opt.readings], abs=0.05)
    assert len(opt.readings) == 3


def test_a_derived_signal_may_have_a_constant_parameter():
    bench = Bench()
    inputs = {
        "counts": served("", lambda: hill(bench.motor.position)),
        "gain": served("", lambda: 1, timestamp=lambda: 1.0),
    }
    flux = core.DerivedSignalFactory(Scale, **inputs).derived_signal_r(float, "flux")
    assert len(tune(bench, meter(flux, **inputs)).readings) == 3


@pytest.mark.parametrize("child", [False, True])
@pytest.mark.parametrize(
    ("dead", "why"),
    [
        ({"severity": lambda _: -1}, "invalid"),
        ({"severity": lambda _: 1, "source": "lab/counter/1/counts"}, "INVALID"),
        ({"timestamp": lambda: 1.0}, "stale"),
    ],
)
def test_a_dead_input_of_a_derived_signal_fails_the_measurement(child, dead, why):
    flux = core.derived_signal_r(
        ratio, counts=served("counts", lambda: 3, **dead), monitor=served("monitor", lambda: 1)
    )
    with pytest.warns(DeltaSafeWarning, match=why):
        assert tune(Bench(), meter(flux, Format.HINTED_UNCACHED_SIGNAL, child=child)).readings == ()


def test_a_derived_signal_whose_inputs_are_out_of_sight_is_refused():
    flux = core.derived_signal_r(ratio, counts=served("counts", lambda: 3), monitor=1.0)
    flux.set_name("meter-flux")

    class Wrapper:
        name, parent, read, describe = "meter", None, flux.read, flux.describe

    with pytest.raises(InputError, match="inputs cannot be checked"):
        tune(Bench(), Wrapper())
