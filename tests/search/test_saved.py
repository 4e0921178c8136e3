import copy
import json
import pickle
import pickletools
import shutil
import subprocess
import sys

import pytest
from rigs import HEAT, ROOT, bowl, drive, hill, noisy, optimizer, tuner

from deltasafe import Drift, StorageError, from_dict, open_run
from deltasafe.search import saved
from deltasafe.storage.audit import audit

SEARCHES = [
    (lambda: optimizer(budget=25), hill),
    (lambda: optimizer(budget=50, strategy="paper", bounds=(3, 10), resolution=0.01), hill),
    (tuner, bowl),
]
SAMPLES = ROOT / "tests/samples"


@pytest.mark.parametrize(("make", "f"), SEARCHES)
def test_a_run_restored_at_every_step_asks_what_an_unbroken_one_does(make, f, still_clock):
    whole, opt, measure, asks = make(), make(), noisy(f), []
    while not opt.done:
        opt = pickle.loads(pickle.dumps(opt))
        asks.append(opt.ask())
        opt = from_dict(json.loads(json.dumps(copy.deepcopy(opt).to_dict(), allow_nan=False, sort_keys=True)))
        opt.tell(asks[-1], measure(asks[-1]))
    assert asks == drive(whole, noisy(f))
    assert (type(opt), opt.result(), opt.to_dict()) == (type(whole), whole.result(), whole.to_dict())


def test_another_process_asks_the_same():
    searches = [(make(), f) for make, f in SEARCHES]
    for opt, f in searches:
        drive(opt, f, steps=3)
        opt.ask()
    script = "import pickle, sys, rigs; print([rigs.drive(*pair) for pair in pickle.load(sys.stdin.buffer)])"
    other = subprocess.check_output([sys.executable, "-c", script], input=pickle.dumps(searches), cwd=ROOT / "tests")
    assert other.decode().strip() == str([drive(*pair) for pair in searches])


def test_a_pickle_names_one_public_function():
    opcodes = list(pickletools.genops(pickle.dumps(optimizer(limits=HEAT, strategy="paper"), protocol=2)))
    assert [name for opcode, name, _ in opcodes if opcode.name == "GLOBAL"] == ["deltasafe from_dict"]


def midway():
    opt = optimizer(strategy="paper", budget=9)
    drive(opt, hill, steps=3)
    opt.ask()
    return opt.to_dict()


def events(data, kind):
    return [event for event in data["history"] if event["event"] == kind]


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (None, "not a saved"),
        ({"a": 1}, "not a saved"),
        (midway() | {"format": 5}, "newer format 5"),
        (midway() | {"format": "1"}, "its format is '1'"),
        (midway() | {"history": midway()["history"][:-1]}, "checksum"),
        ({"format": 1, "history": []}, "lacks 'checksum'"),
    ],
)
def test_foreign_newer_and_cut_data_are_refused(data, cause):
    with pytest.raises(StorageError, match=cause):
        from_dict(data)


@pytest.mark.parametrize(
    ("edit", "cause"),
    [
        (lambda d: events(d, "ask")[-1].update(x=9.5), "not certified"),
        (lambda d: d["plan"].update(x=9.5), "not certified"),
        (lambda d: events(d, "problem")[0]["arguments"].update(lipschitz=3), "not certified"),
        (lambda d: events(d, "ask")[-1]["proof"][0].update(reading=2), "does not prove"),
        (lambda d: events(d, "reading")[0].update(y=30), "does not agree with its readings"),
        (lambda d: events(d, "reading")[0].update(y="3"), "not text"),
        (lambda d: events(d, "problem")[0]["arguments"].update(budget=2), "no budget left"),
        (lambda d: events(d, "phase")[0].update(target="Maximizing"), "cannot be followed"),
        (lambda d: d["history"].remove(events(d, "reading")[1]), "missing"),
        (lambda d: d["history"].pop(0), "does not start with the problem"),
    ],
)
def test_an_edit_is_refused_even_with_a_matching_checksum(edit, cause):
    data = midway()
    edit(data)
    with pytest.raises(StorageError, match="checksum"):
        from_dict(data)
    data["checksum"] = saved._checksum({"history": data["history"], "plan": data["plan"]})
    with pytest.raises(StorageError, match=cause):
        from_dict(data)


def test_json_tools_that_drop_a_point_zero_do_no_harm():
    data = midway()
    rewritten = json.loads(
        json.dumps(data), parse_float=lambda text: int(float(text)) if text[-2:] == ".0" else float(text)
    )
    assert from_dict(rewritten).to_dict() == data


@pytest.mark.parametrize("name", ["guided", "paper", "tuner"])
def test_the_samples_of_format_1_open_whole_and_go_on(name, tmp_path):
    data = json.loads((SAMPLES / f"format1-{name}.json").read_text())
    shutil.copy(SAMPLES / f"format1-{name}.db", tmp_path / "run.db")
    with open_run(tmp_path / "run.db") as run:
        for opt in (from_dict(data), pickle.loads((SAMPLES / f"format1-{name}.pickle").read_bytes()), run):
            stored = [(r["x"], r["y"], r["signals"]) for r in events(data, "reading")]
            assert [(r.x, r.y, r.signals) for r in opt.readings] == stored
            assert [r.index for r in opt.readings if r.discarded] == [1]
            assert opt.ask() == events(data, "ask")[-1]["x"]
            assert drive(opt, bowl if name == "tuner" else hill, lambda x: {"heat": 20})
            assert opt.result().stop_reason in ("budget", "converged")


@pytest.mark.parametrize("name", ["learning", "tuner"])
def test_the_samples_of_format_2_open_whole_and_go_on(name, tmp_path):
    data = json.loads((SAMPLES / f"format2-{name}.json").read_text())
    shutil.copy(SAMPLES / f"format2-{name}.db", tmp_path / "run.db")
    ask, fixed = events(data, "ask")[-1], {"room": 22} if name == "tuner" else None
    with open_run(tmp_path / "run.db") as run:
        for opt in (from_dict(data), pickle.loads((SAMPLES / f"format2-{name}.pickle").read_bytes()), run):
            stored = [(r["x"], r["y"], r["signals"], r["time"], r["replaces"]) for r in events(data, "reading")]
            assert [(r.x, r.y, r.signals, r.time, r.replaces) for r in opt.readings] == stored
            assert [r.index for r in opt.readings if r.discarded] == [0 if name == "tuner" else 5]
            assert opt.ask(time=ask["time"], fixed=fixed) == opt.route(time=ask["time"])[-1] == ask["x"]
            opt.tell(ask["x"], (bowl if name == "tuner" else hill)(ask["x"]), {"heat": 20}, time=ask["time"] + 30)
            opt.ask(time=ask["time"] + 60, fixed=fixed)
            assert not any(fault for _, fault in audit(opt.to_dict()["history"]))


@pytest.mark.parametrize(("name", "count", "risk"), [("tuner", 7, 0.001), ("optimizer", 7, 0)])
def test_the_samples_of_format_3_open_whole_and_go_on(name, count, risk, tmp_path):
    data = json.loads((SAMPLES / f"format3-{name}.json").read_text())
    shutil.copy(SAMPLES / f"format3-{name}.db", tmp_path / "run.db")
    pickled, result = pickle.loads((SAMPLES / f"format3-{name}.pickle").read_bytes())
    ask = events(data, "ask")[-1]
    assert (data["format"], result.risk, len(events(data, "reading"))) == (3, risk, count)
    with open_run(tmp_path / "run.db") as run:
        for opt in (from_dict(data), pickled, run):
            assert opt.to_dict()["history"] == data["history"]
            x = opt.ask(time=ask["time"])
            assert x == ask["x"]
            y, signals = (bowl(x), {"heat": 18 + 2 * x["a"]}) if name == "tuner" else (hill(x), None)
            opt.tell(x, y, signals, time=ask["time"] + 30)
            opt.ask(time=ask["time"] + 60)
            assert not any(fault for _, fault in audit(opt.to_dict()["history"]))


@pytest.mark.parametrize("was_measured", [False, True])
def test_a_learnt_ask_of_format_3_that_is_too_long_for_the_rule_is_answered_or_replaced(was_measured, tmp_path):
    data = json.loads((SAMPLES / "format3-learning.json").read_text())
    shutil.copy(SAMPLES / "format3-learning.db", tmp_path / "run.db")
    old, time = (events(data, "ask")[-1][key] for key in ("x", "time"))
    assert old - events(data, "reading")[-1]["x"] > 0.2
    with open_run(tmp_path / "run.db") as run:
        for opt in (from_dict(data), pickle.loads((SAMPLES / "format3-learning.pickle").read_bytes()), run):
            assert opt.to_dict()["history"] == data["history"]
            if was_measured:
                opt.tell(old, old, {"T": old}, time=time)
            x = opt.ask(time=time)
            assert 0 < x - opt.readings[-1].x < 0.2
            assert opt.route()[-1] == x
            opt.tell(x, x, {"T": x}, time=time)
            assert x < opt.ask(time=time) < 7
            assert not any(fault for _, fault in audit(opt.to_dict()["history"]))


@pytest.mark.parametrize(("name", "count"), [("model", 4), ("learning", 7)])
def test_the_samples_of_format_4_open_whole_and_go_on(name, count, tmp_path):
    data = json.loads((SAMPLES / f"format4-{name}.json").read_text())
    shutil.copy(SAMPLES / f"format4-{name}.db", tmp_path / "run.db")
    pickled, result, explanation = pickle.loads((SAMPLES / f"format4-{name}.pickle").read_bytes())
    ask = events(data, "ask")[-1]
    assert (data["format"], result.measurements, result.proven) == (4, count, False)
    assert "should be safe" in str(explanation)
    with open_run(tmp_path / "run.db") as run:
        for opt in (from_dict(data), pickled, run):
            assert opt.to_dict()["history"] == data["history"]
            assert all(
                ("16 samples of a function" in str(each)) == (name == "model") for each in (result, opt.result())
            )
            x = opt.ask(time=ask["time"])
            assert x == ask["x"]
            y, heat = (bowl(x), 18 + 2 * x["a"]) if name == "model" else (hill(x), 18 + 2 * x)
            opt.tell(x, y, {"heat": heat}, time=ask["time"] + 30)
            opt.ask(time=ask["time"] + 60)
            assert not any(fault for _, fault in audit(opt.to_dict()["history"]))


@pytest.mark.filterwarnings("ignore:drift is the objective's alone")
def test_readings_of_format_1_are_as_old_as_can_be():
    opt = from_dict(json.loads((SAMPLES / "format1-guided.json").read_text()))
    drifted = opt.revised(drift=Drift(per_hour=1e-6, at_most=2.5))
    assert drifted.result().minorant(5) == pytest.approx(opt.result().minorant(5) - 2.5)
    assert opt.revised(drift=Drift(per_hour=1e-6)).result().safe_intervals == ((4, 4),)
