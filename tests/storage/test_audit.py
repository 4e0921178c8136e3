import math
import re

import pytest
from rigs import HEAT, ROOT, optimizer

from deltasafe import Drift, Gaussian, Learn, Limit, Linear, SafeTuner, Slopes
from deltasafe.storage.audit import audit, crossings, verdict


def history():
    opt = optimizer(strategy="paper", limits=HEAT)
    opt.add_reading(4, 2.25, {"heat": 10})
    assert opt.ask() == 2
    return [event for event in opt.to_dict()["history"] if event["event"] != "phase"]


def test_an_ask_exactly_on_the_border_is_proven():
    assert list(audit(history())) == [(2, None)]


@pytest.mark.parametrize(
    ("place", "change", "fault"),
    [
        (2, {"x": math.nextafter(2, 0)}, "reading 0 does not prove that objective is at least 0.0"),
        (2, {"x": -1}, "it lies outside the bounds"),
        (2, {"proof": []}, "it cites no usable reading of objective"),
        (1, {"signals": {"heat": 22}}, "reading 0 does not prove that heat is at most 30.0"),
        (1, {"signals": {}}, "it cites no usable reading of heat"),
        (1, {"discarded": True}, "it cites no usable reading of objective"),
        (1, {"x": 10.5, "y": 99}, "it cites no usable reading of objective"),
    ],
)
def test_a_flawed_proof_is_found(place, change, fault):
    events = history()
    events[place] |= change
    assert [found for _, found in audit(events)] == [fault]


def test_only_what_was_known_at_the_time_counts():
    problem, reading, ask = history()
    discard = problem | {"discard": [0]}
    verdicts = audit([problem, ask, reading, ask, discard, ask])
    assert [fault is None for _, fault in verdicts] == [False, True, False]


def stated(**changes):
    """A problem whose reading 0, of 2.25 at (4, 4), certifies a distance of exactly 2."""
    both = {"bounds": {"a": (0, 10), "b": (0, 10)}, "safe_points": [{"a": 4, "b": 4}], "lipschitz": {"a": 1, "b": 1}}
    opt = SafeTuner(**both | {"noise_bound": 0.125, "threshold": 0, "budget": 9} | changes)
    return opt.to_dict()["history"][0]


def at(a, b=4):
    return {"a": a, "b": b}


def leg(x, index=0):
    return {"x": x, "proof": [{"signal": "objective", "side": "at_least", "reading": index}]}


def asked(x, index=0, time=0, **more):
    return {
        "event": "ask",
        **leg(x, index),
        "time": time,
        "span": [time, time + 900],
        "start": None,
        "route": [],
        **more,
    }


def read(x=None, y=2.25, index=0, time=0, source="added", **more):
    values = {"x": x or at(4), "y": y, "signals": {}, "source": source, "discarded": False}
    return {"event": "reading", "index": index, **values, "time": time, "taken": [time, time], **more}


def swept(start, *stops, index=0):
    return asked(stops[-1], index, start=start, route=[leg(stop, index) for stop in stops])


def learnt(slope, noise=0.125):
    return {"event": "learnt", "values": {"objective": {"lipschitz": {"a": slope, "b": slope}, "noise_bound": noise}}}


PAST = 1e-9
DRIFTS = stated(drift=Drift(per_hour=1), valid_for=900)
LEARNS = stated(lipschitz=Learn(at_least={"a": 1, "b": 1}), noise_bound=Learn(at_least=0.125))
SWEEPS, STEPS = stated(sweeps=True), stated(max_step={"a": 0.3}, resolution={"a": 0.1})
SHORT_LEGS, MISSES = stated(sweeps=True, max_step={"a": 1}), stated(tolerance={"a": 0.25})
RANGE = stated(safe_points=[{"a": (1, 4), "b": 4}])
SUM = stated(constraints=[Linear({"a": 1, "b": 1}, at_least=7.5, at_most=8.3)])
SUM_MISSES = stated(constraints=[Linear({"a": 1, "b": 1}, at_most=8.3)], tolerance={"a": 0.1})
SUM_SWEEPS = stated(constraints=[Linear({"a": 1, "b": 1}, at_most=8)], sweeps=True)
STRICTER = stated(threshold=1) | {"vouched": False}
CORRECTED = [{"event": "correction", "index": 0}, read(y=1.25, index=1, source="corrected", replaces=0)]
MOVED = {"event": "move", "x": at(5)}
TOLD = [asked(at(4)), read(time=1800, source="told", taken=[1800, 1800])]
WEAK = "does not prove"
RISING, SIGNED = Slopes({"a": (1, 2), "b": (1, 2)}), Slopes({"a": (0, 1), "b": 1})
SIGNS, FLAT = stated(lipschitz=RISING), stated(lipschitz=SIGNED, noise_bound=0)
CEILING = [{"signal": "objective", "side": "at_most", "reading": 0}]
NOISY = stated(noise_bound=Gaussian(0.25))
NOISY_DRIFT = stated(noise_bound=Gaussian(0.25), drift=Drift(per_hour=0.25), valid_for=900)


def repeats(*values, **more):
    return [read(y=y, index=index, **more) for index, y in enumerate(values)]


def in_band(x, floor, ceiling):
    cited = {"at_least": floor, "at_most": ceiling}
    return asked(x, proof=[{"signal": "heat", "side": side, "reading": index} for side, index in cited.items()])


BAND = [
    stated(threshold=None, limits={"heat": Limit(lipschitz=SIGNED, noise_bound=0, at_least=0, at_most=1)}),
    read(at(5), signals={"heat": 1000}),
    read(index=1, signals={"heat": 0}),
]
# z is 3.993 for reading 0 alone, and 4.359 for the mean of readings 0 to 3. So a mean of 2.25 certifies 1.705.
FOUR = repeats(2.25, 2.25, 2.25, 2.25)
# For each kind: the events so far, an ask that passes, one that does not, and why.
PAIRS = {
    "tolerance": ([MISSES, read()], asked(at(5.5)), asked(at(5.5 + PAST)), WEAK),
    "read-back": ([MISSES, read(at(10.25)), read(at(10.26), index=1)], asked(at(10)), asked(at(10), 1), "no usable"),
    "safe range": ([RANGE], asked(at(1)), asked(at(1 - PAST)), "no usable"),
    "stricter guard": ([RANGE, read(y=9), STRICTER], asked(at(4), -1), asked(at(1), -1), "no usable"),
    "ceiling as typed": ([SUM, read()], asked(at(4.4, 3.9)), asked(at(4.4 + PAST, 3.9)), "breaks constraint 0"),
    "floor as typed": ([SUM, read()], asked(at(3.5)), asked(at(3.5 - PAST)), "breaks constraint 0"),
    "constraint and miss": ([SUM_MISSES, read()], asked(at(4.2)), asked(at(4.2 + PAST)), "breaks constraint 0"),
    "max_step": ([STEPS, read()], asked(at(3.7)), asked(at(3.6)), "further than max_step"),
    "max_step after a move": ([STEPS, read(), MOVED], asked(at(5.3)), asked(at(4)), "further than max_step"),
    "resolution": ([STEPS, read()], asked(at(4.1)), asked(at(4.15)), "resolution"),
    "drift": ([DRIFTS, read()], asked(at(5), time=2700), asked(at(5), time=2701), WEAK),
    "cut lifetime": ([DRIFTS, read()], asked(at(5.75)), asked(at(5.8), span=[0, 1]), WEAK),
    "backdated ask": ([DRIFTS, read()], asked(at(5.75)), asked(at(5.75), time=60, span=[0, 900]), WEAK),
    "young reading": ([DRIFTS, *TOLD], asked(at(5.25), time=1800), asked(at(5.3), time=1800), WEAK),
    "clock gone back": ([DRIFTS, read(), read(y=0, index=1, time=2700)], asked(at(5)), asked(at(5.1)), WEAK),
    "lag": ([DRIFTS, read(), {"event": "clock", "lag": 2700}], asked(at(5)), asked(at(5.1)), WEAK),
    "unknown age": ([DRIFTS, read(time=None, taken=[0, 0])], asked(at(4)), asked(at(4.1)), WEAK),
    "working values": ([LEARNS, read(), learnt(2)], asked(at(5)), asked(at(5 + PAST)), WEAK),
    "slope's floor": ([LEARNS, read(), learnt(0.9)], asked(at(4)), asked(at(5)), "lipschitz of objective is below"),
    "noise's floor": (
        [LEARNS, read(), learnt(1, 0.1)],
        asked(at(4)),
        asked(at(5)),
        "noise_bound of objective is below",
    ),
    "stale learning": ([LEARNS, read(), learnt(1), LEARNS], asked(at(4)), asked(at(5)), "had been learnt"),
    "learning for the stated": ([stated(), read(), learnt(0.1)], asked(at(6)), asked(at(7)), WEAK),
    "typo": ([stated(), read(), *CORRECTED], asked(at(5), 1), asked(at(5), 0), "no usable"),
    "signs": ([SIGNS, read()], asked(at(9, 0.5)), asked(at(9, 0.5 - PAST)), WEAK),
    "signs, minimizing": (
        [stated(lipschitz=RISING, direction="minimize", threshold=4.5), read()],
        asked(at(1, 6.5), proof=CEILING),
        asked(at(1, 6.5 + PAST), proof=CEILING),
        WEAK,
    ),
    "signs and a leg": (
        [stated(lipschitz=RISING, sweeps=True), read()],
        swept(at(4), at(9), at(9, 1)),
        swept(at(4), at(9, 1)),
        "on leg 1",
    ),
    "signs and a miss": (
        [stated(lipschitz=RISING, tolerance={"a": 0.25}), read()],
        asked(at(9, 1)),
        asked(at(9, 1 - PAST)),
        WEAK,
    ),
    "past the limit": ([SIGNS, *repeats(0.125, 0.125 - PAST, x=at(3))], asked(at(9)), asked(at(9), 1), WEAK),
    "at a safe point": ([SIGNS, read(y=0), read(at(3.99), y=0, index=1)], asked(at(9)), asked(at(9), 1), WEAK),
    "along the limit": ([FLAT, *repeats(PAST, 0)], asked(at(9)), asked(at(9), 1), WEAK),
    "beyond the other side": (BAND, in_band(at(4.5, 4.5), 0, 1), in_band(at(4, 4.5), 0, 1), WEAK),
    "one noisy reading": ([NOISY, read()], asked(at(5.25)), asked(at(5.26)), WEAK),
    "mean": ([NOISY, *FOUR], asked(at(5.7), 3), asked(at(5.71), 3), WEAK),
    "later repeats": ([NOISY, *FOUR], asked(at(5.7), 3), asked(at(5.7), 2), WEAK),
    "unlucky repeat": ([NOISY, *repeats(2.25, 1.25, 2.25, 2.25)], asked(at(5.45), 3), asked(at(5.46), 3), WEAK),
    "lucky reading": ([NOISY, *repeats(1, 1, 1, 2.25)], asked(at(5.24), 3), asked(at(5.26), 3), WEAK),
    "spread": ([NOISY, read(at(3.9)), *FOUR[1:]], asked(at(5.6), 3), asked(at(5.61), 3), WEAK),
    "no repeat": ([NOISY, read(at(3.8), y=2.5), *FOUR[1:]], asked(at(5.63), 3), asked(at(5.64), 3), WEAK),
    "discarded repeat": (
        [NOISY, *FOUR, asked(at(5.7), 3), NOISY | {"discard": [1]}],
        asked(at(5.6), 3),
        asked(at(5.7), 3),
        WEAK,
    ),
    "drift in a series": (
        [NOISY_DRIFT, *FOUR[:3], read(index=3, time=2700)],
        asked(at(5.45), 3, 2700),
        asked(at(5.46), 3, 2700),
        WEAK,
    ),
    "old series": (
        [NOISY_DRIFT, *FOUR[:3], read(index=3, time=3601)],
        asked(at(5.18), 3, 3601),
        asked(at(5.2), 3, 3601),
        WEAK,
    ),
    "no route": ([SWEEPS, read()], swept(at(4), at(5)), asked(at(5)), "no route"),
    "route elsewhere": ([SWEEPS, read()], swept(at(4), at(5)), swept(at(4), at(5)) | {"x": at(3)}, "no route"),
    "false start": ([SWEEPS, read(), MOVED], swept(at(5), at(3)), swept(at(4), at(3)), "does not start where"),
    "strange footing": ([SWEEPS, read(), MOVED | {"x": at(9)}], swept(at(4), at(3)), swept(at(5), at(3)), "not start"),
    "corner": ([SWEEPS, read()], swept(at(4), at(6), at(4), at(4, 6)), swept(at(4), at(6), at(4, 6)), "on leg 2"),
    "cut corner": ([SUM_SWEEPS, read()], swept(at(4), at(3), at(3, 5)), swept(at(4), at(3, 5)), "breaks constraint"),
    "long leg": ([SHORT_LEGS, read()], swept(at(4), at(3), at(4), at(5)), swept(at(4), at(3), at(5)), "leg 2 of its"),
}


@pytest.mark.parametrize("kind", PAIRS)
def test_each_kind_of_overreach_is_caught_and_its_honest_neighbour_passes(kind):
    events, honest, flawed, fault = PAIRS[kind]
    assert list(audit([*events, honest]))[-1][1] is None
    assert fault in list(audit([*events, flawed]))[-1][1]


def test_a_safe_point_does_not_outlive_a_stricter_guard_or_an_alarm():
    alarm = {"event": "phase", "source": "Expanding", "target": "Done:violation"}
    for events, fault in (([read(y=1), STRICTER], "became stricter"), ([alarm], "had contradicted")):
        assert fault in next(audit([stated(), *events, asked(at(4), proof=[])]))[1]


def test_learnt_values_and_a_way_back_are_reported_and_never_called_proven():
    lines, passed = verdict([LEARNS, read(), learnt(1), asked(at(5)), asked(at(9))])
    assert not passed
    assert "an estimate and not a proof" in lines[-1]
    assert "proven" not in " ".join(lines)
    lines, passed = verdict([SWEEPS, read(), MOVED | {"x": at(9)}, swept(at(4), at(3))])
    assert passed
    assert "That way is not covered" in lines[-1]


def test_the_verdict_gives_the_confidence_over_all_guarded_signals_and_statements():
    heat = Limit(lipschitz=SIGNED, noise_bound=Gaussian(1, 0.02), at_least=0, at_most=9)
    both = stated(noise_bound=Gaussian(0.25, 0.001), limits={"heat": heat})
    assert "with 97% confidence" in verdict([NOISY, asked(at(4)), both, asked(at(4))])[0][-1]
    assert "confidence" not in verdict([stated(noise_bound=0), asked(at(4))])[0][-1]


def told(*values):
    return [event for reading in repeats(*values, source="told") for event in (asked(at(4)), reading)]


def test_a_crossing_leads_the_verdict_and_outlives_a_revision():
    lines, passed = verdict([stated(), *told(1, -0.5), stated(threshold=-1) | {"discard": [1]}])
    assert passed
    assert lines[0] == "A LIMIT WAS CROSSED in reading 1: objective was -0.5 at a = 4, b = 4, and must be at least 0."


@pytest.mark.parametrize(
    ("events", "crossed"),
    [
        ([stated(), *told(0)], []),
        ([stated(), read(at(9), y=-5)], []),
        ([stated(), read(y=-5, source="failed")], [0]),
        ([stated(), *told(-5), *CORRECTED], []),
        ([stated(), *told(5), CORRECTED[0], CORRECTED[1] | {"y": -1}], [1]),
        ([stated(), read(), CORRECTED[0], CORRECTED[1] | {"y": -1}], []),
        ([NOISY, *told(-0.99)], []),
        ([NOISY, *told(-1.01)], [0]),
        ([NOISY, *told(-0.6, -0.6, -0.6, -0.6)], [3]),
    ],
)
def test_a_crossing_is_a_measurement_of_the_run_that_neither_noise_nor_a_typo_explains(events, crossed):
    assert list(crossings(events)) == crossed


def test_the_audit_imports_nothing_from_the_rest_of_the_package():
    source = "".join(path.read_text(encoding="utf-8") for path in (ROOT / "deltasafe/storage").glob("audit*.py"))
    assert set(re.findall(r"(?:from|import) (deltasafe\S*)", source)) == {
        "deltasafe.storage.audit_estimates",
        "deltasafe.storage.audit_rules",
        "deltasafe.storage.audit_repeats",
    }
