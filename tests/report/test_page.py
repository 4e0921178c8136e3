import shutil
import time

import pytest
from pages import part, report, rows, words
from rigs import HEAT, ROOT, bowl, drive, hill, monitored, noisy, optimizer, tuner

from deltasafe import AssumptionError, Drift, Gaussian, Learn, Limit, Linear, Slopes, open_run
from deltasafe.storage import audit

pytestmark = pytest.mark.usefixtures("folder", "no_matplotlib")
NOON = 1_700_049_600


def test_it_gives_the_state_the_setting_the_open_ask_and_the_audit(capsys):
    opt = optimizer(budget=9, units={"x": "mA"})
    drive(opt, noisy(hill), steps=4)
    opt.ask()
    page = report(opt)
    assert "after 4 of 9 measurements" in words(part(page, "state"))
    assert f"Setting to use x = {opt.result().x!r}".removesuffix(".0") + " mA" in words(part(page, "state"))
    assert str(opt.explain()) in words(part(page, "open-ask"))
    assert "5 of 5 asks proven safe" in part(page, "audit")
    assert "pip install matplotlib" in part(page, "picture")
    assert "no picture" in capsys.readouterr().err
    assert "<script" not in page


def test_the_tightest_limits_lead_and_the_others_are_folded_away():
    leading, folded = map(words, part(report(monitored(12)), "state").split("<details"))
    assert (leading.count("Limit on"), folded.count("Limit on"), folded.count("Learnt of")) == (4, 8, 8)
    assert "Limit on m11" in leading


def test_a_fault_that_the_audit_finds_stands_out(monkeypatch):
    monkeypatch.setattr(audit, "verdict", lambda records: (["Ask 0 is NOT proven."], False))
    assert 'class="bad"><h2>Audit</h2><p>Ask 0 is NOT proven.' in report(optimizer())


def test_readings_and_failures_are_listed_newest_first_with_their_times():
    opt = optimizer(limits=HEAT, units={"heat": "K"})
    opt.tell(opt.ask(time=NOON), 2.9, {"heat": 14}, time=NOON + 5)
    opt.correct(0, y=2.7123456789)
    opt.ask(time=NOON + 6)
    opt.tell_failed("no lock", x=4.5, signals={"heat": 15}, time=NOON + 60)
    opt.add_reading(11, 1 / 3, {"heat": 31}, time=NOON - 3600)
    page = report(opt)
    assert "Index x objective heat (K) Time Notes" in words(part(page, "readings"))
    assert [row[:5] for row in rows(page, "readings")] == [
        ["3", "11", "0.33333", "31", "2023-11-15 11:00:00 UTC"],
        ["2", "4.5", "", "15", "2023-11-15 12:01:00 UTC"],
        ["1", "4", "2.7123456789", "14", "2023-11-15 12:00:05 UTC"],
        ["0", "4", "2.9", "14", "2023-11-15 12:00:05 UTC"],
    ]
    assert [row[5] for row in rows(page, "readings")] == [
        "breaks heat <= 30 K, not asked for, outside the bounds, so not used",
        "from a failed measurement",
        "corrects 0",
        "corrected by 1",
    ]
    assert rows(page, "failures") == [["2023-11-15 12:01:00 UTC", "4.5", "no lock"]]


def test_it_states_every_assumption_and_what_each_revision_changed():
    heat = Limit(lipschitz={"a": 2, "b": 0}, noise_bound=Learn(at_least=0.5), at_most=30, drift=Drift(per_hour=1))
    opt = tuner(
        safe_points=[{"a": (3, 4), "b": 0.4}],
        limits={"heat": heat},
        constraints=[Linear({"a": 1, "b": -2}, at_least=0)],
        max_step={"a": 1},
        sweeps=True,
        units={"a": "V", "heat": "K"},
    )
    with open_run("run.db", opt) as run:
        run.add_reading({"a": 4, "b": 0.4}, 2.5)
        run.revise(noise_bound=0.25, discard=[0])
    page = report()
    for sentence in (
        "Knob b 0 to 1 Knob a 0 to 10 V; steps up to 1 V",
        "Given as safe b = 0.4, a = 3 to 4 V",
        "Limit on heat at most 30 K",
        "Slope of heat at most 0 K per unit of b, 2 K per V of a",
        "Noise of heat learnt from the readings, and no less than 0.5 K",
        "Drift of heat at most 1 K per hour",
        "Constraints − 2 × b + a is at least 0",
        "the knobs pass through",
    ):
        assert sentence in words(part(page, "assumptions"))
    changes = "UTC Noise of objective at most 0.25 (was: at most 0.125) Readings discarded 0"
    assert words(part(page, "revisions")).endswith(changes)


def test_after_an_alarm_it_says_where_to_go_and_which_readings_conflict():
    opt = optimizer()
    drive(opt, hill, steps=1)
    with pytest.raises(AssumptionError):
        opt.tell(opt.ask(), 32)
    page = report(opt)
    assert 'class="bad"' in part(page, "state")
    assert "Return the rig to x = 4" in part(page, "state")
    assert "deltasafe revise run.db --lipschitz" in part(page, "state")
    assert "may still have been unsafe" in part(page, "audit")
    assert [row[-1] for row in rows(page, "readings")] == ["part of the contradiction"] * 2


def test_an_expired_ask_is_not_called_safe():
    opt = optimizer(drift=Drift(per_hour=0.1))
    then = time.time() - 7200
    opt.tell(opt.ask(time=then), 2.7, time=then)
    opt.ask(time=then)
    page = report(opt)
    assert "expired" in part(page, "open-ask")
    assert "safe" not in part(page, "open-ask")
    assert "as of" in part(page, "state")


@pytest.mark.parametrize(("make", "model"), [(optimizer, hill), (tuner, bowl)])
def test_a_learning_search_is_never_called_proven(make, model):
    opt = make(lipschitz="learn", noise_bound="learn", budget=20)
    drive(opt, noisy(model), steps=12)
    opt.ask()
    page = report(opt).lower()
    assert "estimate" in part(page, "state")
    assert [word for word in ("proven", "proves", "certified") if word in page] == []


@pytest.mark.parametrize("sample", sorted((ROOT / "tests/samples").glob("*.db")), ids=lambda path: path.stem)
def test_a_stored_run_of_any_format_is_shown_and_left_as_it_is(sample, folder):
    shutil.copy(sample, "run.db")
    page = report()
    with open_run("run.db") as run:
        readings = run.readings
    times = {int(row[0]): row[-2] for row in rows(page, "readings")}
    assert sorted(times) == [reading.index for reading in readings]
    assert all(times[reading.index].endswith("UTC") for reading in readings if reading.source == "told")
    assert (folder / "run.db").read_bytes() == sample.read_bytes()


def test_the_new_statements_are_in_words_and_advice_is_a_command_in_code(folder, no_matplotlib):
    limits = {"heat": Limit(lipschitz=Slopes((0, 4)), noise_bound=Gaussian(0.2), at_most=60)}
    opt = optimizer(lipschitz=None, noise_bound=None, threshold=None, limits=limits, budget=2, units={"heat": "K"})
    drive(opt, lambda x: x, lambda x: {"heat": 40 + x})
    page = report(opt)
    stated = words(part(page, "assumptions"))
    assert "Slope of objective not stated" in stated
    assert "0 to 4 K per unit, wherever the signal is within its limits" in stated
    assert "standard deviation of at most 0.2 K and a risk of 0.01" in stated
    assert "<code>deltasafe revise run.db --budget N</code>" in part(page, "state")
    assert not any(text in page for text in ("`", "e+37", "revised("))


def test_it_names_a_logarithmic_scale_and_no_other():
    page = words(report(tuner(bounds={"a": (1, 10), "b": (0, 1)}, scale={"a": "log"})))
    assert "1 to 10; on a log scale" in page
    assert "linear scale" not in page


def test_a_model_has_rows_in_the_state_the_assumptions_and_the_revisions():
    assert "model" not in words(part(report(optimizer(units={"objective": "<b>"})), "assumptions")).lower()
    with open_run("run.db") as run:
        run.revise(model=hill, model_calls=5)
        run.revise(model=lambda x: hill(x) + 1)
        drive(run, hill, steps=1)
    page, row = report(), "Model 5 samples of a function; advice only"
    assert f"{row} Model of objective typically 1 <b> from the readings" in words(part(page, "state"))
    assert row in words(part(page, "assumptions"))
    assert f"{row} (was: none)" in words(part(page, "revisions"))
    assert f"{row} (was: as many other samples)" in words(part(page, "revisions"))
