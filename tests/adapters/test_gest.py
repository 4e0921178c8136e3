import copy
import math
import pickle
import sys
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from gest_api.generator import Generator
from gest_api.vocs import VOCS, ContextualVariable, ContinuousVariable, LessThanConstraint
from gest_rig import heater, heater_vocs, hottest, in_a_room, measure, steps
from rigs import ROOT, bowl, drive, hill, optimizer

from deltasafe import (
    AssumptionError,
    DeltaSafeWarning,
    Drift,
    FinishedError,
    Gaussian,
    InputError,
    Learn,
    Limit,
    Linear,
    SafeOptimizer,
    Slopes,
    StorageError,
    UnprovenError,
    open_run,
)
from deltasafe.adapters.gest import SafeGenerator
from deltasafe.search.base import state_of


def line(**changes):
    given = {"variables": {"v": [0, 10]}, "objectives": {"f": "MAXIMIZE"}, "constraints": {"f": ["GREATER_THAN", 0]}}
    vocs = VOCS(**given | changes)
    return SafeGenerator(vocs, safe_points=[{"v": 4}], lipschitz={"f": {"v": 1}}, noise_bound={"f": 0.125}, budget=6)


def test_copied_at_every_step_it_suggests_what_the_optimizer_asks():
    generator, suggested = line(constants={"gain": 3}), []
    assert isinstance(generator, Generator)
    while not generator.optimizer.done:
        (point,) = generator.suggest(1)
        generator = pickle.loads(pickle.dumps(copy.deepcopy(generator)))
        assert generator.suggest(None) == [point]
        generator.ingest([point | {"f": hill(point["v"])}])
        suggested.append((point["v"], point["gain"]))
    assert suggested == [(x, 3) for x in drive(optimizer(budget=6), hill)]
    with pytest.raises(FinishedError) as caught:
        generator.suggest(1)
    assert isinstance(caught.value, ValueError)


def test_constraints_are_limits():
    vocs = VOCS(
        variables={"a": [0, 10], "b": [0, 1]},
        objectives={"loss": "MINIMIZE"},
        constraints={"heat": ["LESS_THAN", 5], "tilt": ["BOUNDS", 0.3, 0.45]},
    )
    generator = SafeGenerator(
        vocs,
        safe_points=[{"a": 4, "b": 0.4}],
        lipschitz={"loss": {"a": 1, "b": 10}, "heat": {"a": 1, "b": 1e-9}, "tilt": {"a": 1e-9, "b": 1}},
        noise_bound={"loss": 0.01, "heat": 0.01, "tilt": 0.001},
        budget=12,
    )
    while not generator.optimizer.done:
        (point,) = generator.suggest(1)
        assert point["a"] < 5
        assert 0.3 < point["b"] < 0.45
        generator.ingest([point | {"loss": -bowl(point), "heat": point["a"], "tilt": point["b"]}])
    assert generator.optimizer.result().x == pytest.approx({"a": 5, "b": 0.45}, rel=0.05)


def test_a_batch_is_refused():
    with pytest.raises(ValueError, match="not a batch"):
        line().suggest(4)


def test_results_are_answers_failures_or_earlier_data():
    generator = line()
    (point,) = generator.suggest(1)
    generator.ingest([{"v": 5, "f": 3}, point | {"f": math.nan}])
    generator.ingest([{"v": generator.suggest(1)[0]["v"], "f": 2.5}])
    assert [(r.x, r.source) for r in generator.optimizer.readings] == [(5, "added"), (4, "told")]
    assert "Failed attempts" in str(generator.optimizer.result())


def test_a_result_that_answers_nothing_is_pointed_out():
    generator = line()
    generator.suggest(1)
    with pytest.warns(DeltaSafeWarning, match="use no budget"):
        generator.ingest([{"v": 4.000001, "f": 2}])


def test_an_unknown_or_used_id_is_refused_with_the_whole_list():
    generator = line()
    (point,) = generator.suggest(1)
    for last in ({"v": 4, "f": 2, "_id": 7}, point | {"f": 2}):
        with pytest.raises(ValueError, match="_id"):
            generator.ingest([point | {"f": 2}, last])
        assert generator.optimizer.readings == ()


def test_a_contradiction_keeps_every_result():
    generator = line()
    with pytest.raises(AssumptionError):
        generator.ingest([{"v": 4, "f": 1}, {"v": 4, "f": 9}, {"v": 9, "f": 5}])
    assert len(generator.optimizer.readings) == 3


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"objectives": {"f": "EXPLORE"}}, "MAXIMIZE or MINIMIZE"),
        ({"objectives": {"f": "MAXIMIZE", "g": "MAXIMIZE"}}, "objectives must be one"),
        ({"constraints": {}}, "needs a constraint"),
        ({"variables": {"v": {1, 2, 4}}}, "continuous"),
        ({"constraints": {"heat": ["LESS_THAN", 1]}}, "lipschitz lacks the output 'heat'"),
    ],
)
def test_an_unfit_vocs_is_refused(change, cause):
    with pytest.raises(InputError, match=cause):
        line(**change)


def test_a_generator_pickled_by_0_1_0_opens_whole_and_goes_on():
    generator = pickle.loads((ROOT / "tests/samples/release-0.1.0-generator.pickle").read_bytes())
    assert [reading.x for reading in generator.optimizer.readings] == [2, 5.3999999999999995, 6.249999999999999]
    point = {"current": 6.4624999999999995, "gain": 3, "_id": 3}
    assert copy.deepcopy(generator).suggest(1) == [point]
    generator.ingest([point | measure(point)])
    rows = steps(generator)
    assert [row["_id"] for row in rows] == list(range(4, generator.optimizer.result().measurements))
    assert hottest(rows) <= 30


def test_a_generator_pickled_by_0_2_0_opens_whole_and_goes_on():
    generator = pickle.loads((ROOT / "tests/samples/release-0.2.0-generator.pickle").read_bytes())
    assert [reading.x for reading in generator.optimizer.readings] == list(generator.data["current"]) == [2, 3]
    assert generator.suggest(1) == [{"current": 4, "_id": 2}]
    assert hottest(steps(generator)) <= 30


def test_a_generator_pickled_by_0_3_0_opens_whole_and_goes_on():
    generator = pickle.loads((ROOT / "tests/samples/release-0.3.0-generator.pickle").read_bytes())
    assert (len(generator.optimizer.readings), generator.optimizer.result().risk) == (2, 0.01)
    assert generator.suggest(1)[0]["_id"] == 2
    assert hottest(steps(generator)) <= 30


def test_a_generator_pickled_by_0_4_0_opens_whole_and_goes_on():
    generator = pickle.loads((ROOT / "tests/samples/release-0.4.0-generator.pickle").read_bytes())
    assert "8 samples of a function" in str(generator.optimizer.result())
    assert generator.suggest(1)[0]["_id"] == len(generator.optimizer.readings) == 2
    assert hottest(steps(generator)) <= 30


def test_a_constraint_that_0_1_0_ignored_is_obeyed_after_loading():
    sample = (ROOT / "tests/samples/release-0.1.0-generator.pickle").read_bytes()
    # The VOCS comes first in the pickle, so this edits it and leaves the search's limit alone.
    thirty, twenty = (pickle.dumps(level, 2)[2:-1] for level in (30.0, 20.0))
    generator = pickle.loads(sample.replace(thirty, twenty, 1))
    assert generator.vocs.constraints["heat"].value == 20
    assert hottest(steps(generator)) <= 20


@pytest.mark.parametrize("run_file", [None, "heater.db"])
def test_threads_lose_no_reading_and_never_see_half_a_call(folder, run_file):
    generator = heater(run_file=run_file)

    def add(start):
        for x in np.linspace(start, start + 1, 8).tolist():
            generator.ingest([{"current": x, **measure({"current": x})}] * 2)
            assert len(copy.deepcopy(generator).optimizer.readings) % 2 == 0

    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(4) as pool:
            list(pool.map(add, range(4)))
            points = list(pool.map(generator.suggest, [1] * 4))
    finally:
        sys.setswitchinterval(interval)
    assert len(generator.optimizer.readings) == len(generator.data) == 64
    assert points == points[:1] * 4


@pytest.mark.parametrize(
    ("edit", "most"),
    [
        (lambda vocs: vocs.constraints.update(heat=["LESS_THAN", 22]), 22),
        (lambda vocs: setattr(vocs.constraints["heat"], "value", 22), 22),
        (lambda vocs: setattr(vocs, "constraints", {"heat": ["LESS_THAN", 35]}), 35),
        (lambda vocs: vocs.variables.update(current=[0, 4]), 22),
    ],
)
def test_an_edited_level_or_domain_is_obeyed_with_a_suggestion_open(edit, most):
    generator = heater()
    steps(generator, 2)
    generator.suggest(1)
    edit(generator.vocs)
    generator = pickle.loads(pickle.dumps(generator))
    assert most - 1 < hottest(steps(generator)) <= most


@pytest.mark.parametrize(
    ("edit", "cause"),
    [
        (lambda vocs: vocs.constraints.update(noise=["LESS_THAN", 1]), "constraints no longer match"),
        (lambda vocs: vocs.constraints.update(heat=["BOUNDS", 20, 30]), "constraints no longer match"),
        (lambda vocs: vocs.objectives.update(power="MINIMIZE"), "objectives no longer match"),
        (lambda vocs: vocs.variables.update(fan=[0, 1]), "variables no longer match"),
        (lambda vocs: vocs.constants.update(fan=0), "constants no longer match"),
        (lambda vocs: vocs.variables.update(current=[3, 10]), "within the bounds"),
        (lambda vocs: setattr(vocs.variables["current"], "dtype", int), "dtype"),
    ],
)
def test_any_other_edit_stops_the_suggestions_and_loses_no_reading(edit, cause):
    generator = heater()
    (point,) = generator.suggest(1)
    edit(generator.vocs)
    generator.ingest([point | measure(point)])
    for _ in range(2):
        with pytest.raises(InputError, match=cause):
            generator.suggest(1)
    generator.vocs = heater_vocs()
    assert 29 < hottest(steps(generator)) <= 30
    assert generator.optimizer.readings[0].source == "told"


def test_a_limit_that_the_safe_point_is_not_known_to_meet_waits_for_new_safe_points():
    generator = heater()
    generator.vocs.constraints["heat"] = ["LESS_THAN", 15]
    with pytest.raises(InputError, match=r"safe_points must be stated again.*generator\.revise"):
        generator.suggest(1)
    generator.revise(safe_points=[{"current": 0.5}])
    assert 14 < hottest(steps(generator)) <= 15


def test_a_limit_that_the_safe_point_is_known_to_break_waits_for_new_safe_points():
    generator = heater()
    steps(generator, 2)
    generator.vocs.constraints["heat"] = ["LESS_THAN", 15]
    with pytest.raises(AssumptionError, match=r"call generator\.revise"):
        generator.suggest(1)
    generator.revise(safe_points=[{"current": 0.5}])
    assert 14 < hottest(steps(generator)) <= 15


def test_an_edit_keeps_what_was_revised_by_other_means():
    generator = heater()
    generator.optimizer = generator.optimizer.revised(limits={"heat": Limit(lipschitz=8, noise_bound=0.2, at_most=30)})
    generator.revise(noise_bound={"heat": 1})
    steps(generator, 1)
    generator.vocs.constraints["heat"] = ["LESS_THAN", 26]
    generator.suggest(1)
    assert generator.optimizer.result().safe_intervals[-1][1] == pytest.approx(2 + (26 - 16 - 2 * 1) / 8, abs=1e-9)


def test_an_edited_row_replaces_its_reading():
    generator = heater()
    steps(generator, 2, lambda point: measure(point) | {"heat": 16})
    generator.data = generator.data.assign(heat=lambda table: 10 + 3 * table["current"])
    assert [reading.discarded for reading in generator.optimizer.readings] == [False, True, False]
    assert hottest(steps(generator)) <= 30


def test_a_removal_that_cannot_be_made_yet_is_not_forgotten():
    generator, glitches = heater(), [{"current": 2, "power": 2, "heat": heat} for heat in (5, 9)]
    rows = steps(generator, 1)
    with pytest.raises(AssumptionError):
        generator.ingest(glitches)
    with pytest.raises(AssumptionError):
        generator.data = rows + glitches[:1]
    generator.data = rows
    assert [reading.discarded for reading in generator.optimizer.readings] == [False, True, True]


def test_a_refused_table_stops_the_suggestions():
    generator = heater()
    rows = steps(generator, 2)
    with pytest.raises(InputError, match="finite"):
        generator.data = [rows[0], {"current": math.nan, "power": 1}]
    with pytest.raises(InputError, match="must be mended first"):
        generator.suggest(1)
    generator.data = rows[:1]
    assert 29 < hottest(steps(generator)) <= 30


def test_old_rows_are_added_once_and_a_discarded_one_stays_so():
    rows, generator = steps(heater(), 3), heater()
    generator.ingest(rows)
    generator.add_data(rows)
    generator.revise(discard=[1])
    with pytest.warns(DeltaSafeWarning, match="1 of these rows were discarded"):
        generator.ingest(rows)
    assert [reading.discarded for reading in generator.optimizer.readings] == [False, True, False]
    assert generator.suggest(1)[0]["_id"] == 3


@pytest.mark.parametrize("none", [None, math.nan, -1])
def test_a_tables_mark_for_no_id_is_understood(none):
    generator = heater()
    (point,) = generator.suggest(1)
    generator.ingest([{"current": 3, "power": 3, "heat": 19, "_id": none}, point | measure(point)])
    assert [reading.source for reading in generator.optimizer.readings] == ["added", "told"]


def test_copies_go_on_in_the_run_file_from_any_folder(folder, monkeypatch):
    generator = heater(run_file="heater.db")
    (point,) = generator.suggest(1)
    monkeypatch.chdir(folder.parent)
    pickle.loads(pickle.dumps(copy.deepcopy(generator))).ingest([point | measure(point)])
    assert [reading.source for reading in open_run(folder / "heater.db").readings] == ["told"]
    with pytest.raises(StorageError, match="another problem"):
        heater(heater_vocs(constraints={"heat": ["LESS_THAN", 25]}), run_file=folder / "heater.db")


@pytest.mark.parametrize(
    ("dtype", "resolution", "high", "exact"),
    [
        (int, None, 10, False),
        ("int32", 0.5, 10, False),
        ("uint8", 1, 256, False),
        (bool, 1, 10, False),
        ("float32", None, 10, False),
        ("float32", 0.1, 10, False),
        ("float16", 0.25, 600, False),
        ("no such type", 1, 10, False),
        (int, 2, 10, True),
        ("uint8", 1, 255, True),
        ("float16", 0.25, 512, True),
        (float, None, 10, True),
    ],
)
def test_a_dtype_must_hold_every_setting_exactly(dtype, resolution, high, exact):
    vocs = heater_vocs(variables={"current": ContinuousVariable(domain=[0, high], dtype=dtype)})
    if exact:
        asked = [row["current"] for row in steps(heater(vocs, resolution={"current": resolution}), 3)]
        assert np.array(asked).astype(dtype).tolist() == asked
    else:
        with pytest.raises(InputError, match="dtype"):
            heater(vocs, resolution={"current": resolution})


@pytest.mark.parametrize("dtype", [int, "float32", (float, (3,))])
def test_an_output_whose_dtype_would_change_its_readings_is_refused(dtype):
    with pytest.raises(InputError, match="output 'heat' has the dtype"):
        heater(heater_vocs(constraints={"heat": LessThanConstraint(value=30, dtype=dtype)}))


def test_a_zero_counts_unless_it_comes_in_a_numpy_record():
    generator = heater(safe_points=[{"current": 0}])
    steps(generator, 1, lambda point: measure(point) | {"power": np.float64(0)})
    with pytest.warns(DeltaSafeWarning, match="exactly 0.0 for 'power'"):
        generator.ingest([{"current": np.float64(0), "power": np.float64(0), "heat": np.float64(10)}])
    assert [reading.y for reading in generator.optimizer.readings] == [0, None]


def test_a_doubtful_zero_past_a_limit_still_raises_the_alarm():
    generator = heater(heater_vocs(constraints={"heat": ["LESS_THAN", 30], "power": ["GREATER_THAN", 1]}))
    (point,) = generator.suggest(1)
    row = {name: np.float64(value) for name, value in (point | {"power": 0, "heat": 16}).items()}
    with pytest.raises(AssumptionError, match=r"exactly 0\.0 for 'power'"):
        generator.ingest([row])


@pytest.fixture
def clock(monkeypatch):
    now = [1.7e9]
    monkeypatch.setattr(time, "time", lambda: now[0])
    return now


@pytest.mark.parametrize(
    ("outer", "inner", "limit"),
    [
        ({"max_step": {"current": 0.5}}, {"max_step": 0.5}, {}),
        ({"tolerance": {"current": 0.1}}, {"tolerance": 0.1}, {}),
        ({"safe_points": [{"current": (1, 4)}]}, {"safe_points": [(1, 4)]}, {}),
        ({"goal": 5}, {"goal": 5}, {}),
        (
            {"units": {"current": "A", "power": "W", "heat": "°C"}},
            {"units": {"x": "A", "objective": "W", "heat": "°C"}},
            {},
        ),
        ({"drift": {"heat": Drift(per_hour=2)}, "valid_for": 60}, {"valid_for": 60}, {"drift": Drift(per_hour=2)}),
        (
            {"drift": {"power": Drift(per_hour=1), "heat": Drift(per_hour=0)}},
            {"drift": Drift(per_hour=1)},
            {"drift": Drift(per_hour=0)},
        ),
        ({"noise_bound": "learn"}, {"noise_bound": "learn"}, {"noise_bound": "learn"}),
        (
            {"lipschitz": {"power": "learn", "heat": Learn(at_least={"current": 4})}},
            {"lipschitz": "learn"},
            {"lipschitz": Learn(at_least=4)},
        ),
    ],
)
def test_each_argument_reaches_the_search_at_the_start_and_in_a_revision(clock, outer, inner, limit):
    limits = {"heat": Limit(**{"lipschitz": 4, "noise_bound": 0.2, "at_most": math.nextafter(30, 0)} | limit)}
    given = {"bounds": (0, 10), "safe_points": [2], "lipschitz": 1, "noise_bound": 0.1, "budget": 10, "limits": limits}
    opt, generator, revised = SafeOptimizer(**given | inner), heater(**outer), heater()
    revised.revise(**outer)
    assert state_of(generator.optimizer).problem == state_of(revised.optimizer).problem == state_of(opt).problem
    for row in steps(generator, 4):
        assert opt.ask() == row["current"]
        opt.tell(row["current"], row["power"], {"heat": row["heat"]})


def test_linear_constraints_hold():
    generator = heater(
        heater_vocs(variables={"current": [0, 10], "fan": [0, 10]}),
        safe_points=[{"current": 1, "fan": 2}],
        lipschitz={"power": {"current": 1, "fan": 0}, "heat": {"current": 4, "fan": 0}},
        constraints=[Linear({"current": 1, "fan": -1}, at_most=0)],
    )
    rows = steps(generator, 4)
    assert all(row["current"] <= row["fan"] for row in rows)
    assert max(row["current"] for row in rows) > 2


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: heater(sweeps=True), "only the points to measure"),
        (lambda: heater().revise(sweeps=True), "only the points to measure"),
        (lambda: heater().revise(budgte=3), "Did you mean 'budget'"),
        (lambda: heater(drift=Drift(per_hour=1)), "drift must be a dict by output"),
        (lambda: heater(units={"x": "A"}), "unknown name 'x'"),
        (lambda: heater(constraints=[Linear({"current": 1}, at_most=1)]), "narrow its domain"),
        (lambda: heater(heater_vocs(variables={"current": [0, 10], "room": "CONTEXTUAL"})), "domain of 'room'"),
        (lambda: heater(heater_vocs(variables={"current": ContextualVariable(domain=[0, 10])})), "anything to tune"),
        (lambda: in_a_room(tolerance=None), "how far the contextual variable 'room' can move"),
        (lambda: in_a_room(max_step={"room": 1}), "is not set"),
        (lambda: in_a_room().suggest(1), "Set generator.context"),
        (lambda: setattr(in_a_room(), "context", {"current": 2}), "unknown contextual variable"),
    ],
)
def test_an_unfit_argument_is_refused(make, cause):
    with pytest.raises(InputError, match=cause):
        make()


def test_a_search_revised_to_sweep_gets_no_suggestion():
    generator = heater()
    generator.optimizer = generator.optimizer.revised(sweeps=True)
    with pytest.raises(InputError, match="follow a route"):
        generator.suggest(1)


def test_with_drift_old_rows_are_as_old_as_can_be():
    rows = steps(heater(), 3)
    for take in (SafeGenerator.add_data, SafeGenerator.ingest):
        generator = heater(drift={"heat": Drift(per_hour=1)})
        take(generator, [{name: row[name] for name in ("current", "power", "heat")} for row in rows])
        assert generator.suggest(1)[0]["current"] == 2


def test_with_drift_yesterdays_result_does_not_answer_todays_suggestion(clock):
    generator = heater(drift={"heat": Drift(per_hour=1)})
    (yesterday,) = generator.suggest(1)
    clock[0] += 86400
    (today,) = generator.suggest(1)
    assert (yesterday["current"], today["current"]) == (2, 2)
    with pytest.warns(DeltaSafeWarning, match="extra data"):
        generator.ingest([yesterday | measure(yesterday)])
    assert generator.suggest(1) == [today]


def test_a_warning_made_an_error_leaves_the_result_ingested(clock):
    generator = heater(drift={"heat": Drift(per_hour=1)})
    (point,) = generator.suggest(1)
    clock[0] += 3600
    with warnings.catch_warnings(action="error"), pytest.raises(DeltaSafeWarning):
        generator.ingest([point | measure(point)])
    generator.ingest([point | measure(point)])
    assert len(generator.optimizer.readings) == len(generator.data) == 1


def test_a_context_serves_until_the_next_result_or_for_valid_for(clock):
    generator = in_a_room()
    generator.context = {"room": 25}
    (point,) = generator.suggest(1)
    assert point == {"current": 1, "_id": 0}
    generator.ingest([point | measure(point | {"room": 25})])
    assert generator.optimizer.readings[0].x == {"current": 1, "room": 25}
    with pytest.raises(InputError, match="'room' has no value"):
        generator.suggest(1)
    generator.context = {"room": 25}
    clock[0] += 601
    with pytest.raises(InputError, match="'room' has no value from the last 600 s"):
        generator.suggest(1)
    generator.context = {"room": 39}
    with pytest.raises(UnprovenError):
        generator.suggest(1)


def test_an_old_row_sets_no_context_and_needs_its_own():
    generator, row = in_a_room(), {"current": 1, "power": 1, "heat": 13}
    with pytest.warns(DeltaSafeWarning, match="lacks the contextual variable 'room'"):
        generator.add_data([row, row | {"room": 20}])
    assert (len(generator.optimizer.readings), generator.context) == (1, {})


def test_only_an_output_with_no_constraint_may_go_without_bounds():
    with pytest.raises(InputError, match="noise_bound lacks the output 'heat'"):
        heater(noise_bound={"power": 0.1})
    generator = heater()
    generator.revise(lipschitz={"power": None}, noise_bound={"power": None})
    steps(generator, 2)
    assert generator.optimizer.result().y_bounds is None


@pytest.mark.parametrize("rule", [["BOUNDS", 1, 5], ["LESS_THAN", 5]])
def test_slopes_of_a_constrained_objective_say_nothing_past_either_of_its_limits(rule):
    vocs = heater_vocs(constraints={"power": rule})
    generator = heater(vocs, lipschitz={"power": Slopes({"current": 1})}, noise_bound={"power": 0})
    generator.add_data([{"current": 2, "power": 2}, {"current": 9.9, "power": 0.5 if rule[0] == "BOUNDS" else 50}])
    assert generator.optimizer.result().safe_intervals[-1][1] == pytest.approx(3 if rule[0] == "BOUNDS" else 5)


def on_whole_steps(rule, **changes):
    """The heat is 10 + 2 · current, so a current of 10 puts it on the level of the rule."""
    vocs = heater_vocs(variables={"current": [0, 20]}, constraints={"heat": rule})
    exact = {"lipschitz": {"heat": {"current": 2}}, "noise_bound": {"heat": 0}, "resolution": {"current": 1}}
    return heater(vocs, **exact | changes)


def on_the_line(point, sign=1):
    return {"power": point["current"], "heat": sign * (10 + 2 * point["current"])}


@pytest.mark.parametrize(
    ("rule", "sign", "last"), [(["LESS_THAN", 30], 1, 9), (["GREATER_THAN", -30], -1, 9), (["BOUNDS", -99, 30], 1, 10)]
)
def test_only_bounds_includes_its_level(rule, sign, last):
    generator = on_whole_steps(rule)
    rows = steps(generator, measure=lambda point: on_the_line(point, sign))
    assert all(generator.vocs.constraints["heat"].check(row["heat"]) for row in rows)
    assert math.floor(generator.optimizer.result().safe_intervals[-1][1]) == last


def test_a_run_file_whose_limit_includes_its_level_is_resumed_and_made_strict(folder):
    limits = {"heat": Limit(at_most=30, lipschitz=2, noise_bound=0)}
    earlier = SafeOptimizer(bounds=(0, 20), safe_points=[2], limits=limits, resolution=1, budget=10)
    with open_run("heater.db", earlier) as run:
        run.ask()
    generator = on_whole_steps(["LESS_THAN", 30], run_file="heater.db")
    assert all(row["heat"] < 30 for row in steps(generator, measure=on_the_line))
    resumed = on_whole_steps(["LESS_THAN", 30], run_file="heater.db").optimizer
    assert resumed.readings[0].source == "told"
    assert 9 < resumed.result().safe_intervals[-1][1] < 10


@pytest.mark.parametrize("resumed_from", ["run file", "pickle"])
def test_old_rows_count_once_however_often_the_script_is_run(folder, resumed_from):
    old = [{"current": 5, "power": 5, "heat": heat} for heat in (22.5, 22.5, 23)]
    generator = heater(noise_bound={"heat": Gaussian(1)}, run_file="heater.db")
    for _ in range(3):
        generator.ingest(old)
        assert len(generator.optimizer.readings) == len(generator.data) == 3
        again = heater(noise_bound={"heat": Gaussian(1)}, run_file="heater.db")
        generator = again if resumed_from == "run file" else pickle.loads(pickle.dumps(generator))


def test_an_old_row_that_was_discarded_stays_so_when_the_script_is_run_again(folder):
    glitch = [{"current": 9, "power": 9, "heat": 12}]
    (generator := heater(run_file="heater.db")).ingest(glitch)
    generator.revise(discard=[0])
    with pytest.warns(DeltaSafeWarning, match="discarded earlier"):
        (generator := heater(run_file="heater.db")).ingest(glitch)
    assert [reading.discarded for reading in generator.optimizer.readings] == [True]


def test_an_empty_result_stops_the_next_suggestion_once_unless_the_answer_follows():
    generator = heater()
    (point,) = generator.suggest(1)
    generator.ingest([])
    with pytest.raises(InputError, match="empty list"):
        generator.suggest(1)
    assert generator.suggest(1) == [point]
    generator.ingest([])
    generator.ingest([point | measure(point)])
    assert generator.suggest(1)[0]["_id"] == 1


def test_a_later_shot_without_an_id_or_a_context_raises_the_alarm():
    generator = in_a_room(lipschitz="learn", noise_bound="learn")
    generator.context = {"room": 20}
    current = generator.suggest(1)[0]["current"]
    with pytest.raises(AssumptionError):
        generator.ingest([{"current": current, "power": 1, "heat": heat} for heat in (13, 45, 13.1)])
    assert sorted(reading.signals["heat"] for reading in generator.optimizer.readings) == [13, 13.1, 45]


def test_a_scale_is_given_and_revised_by_variable():
    def scales(generator):
        history = generator.optimizer.to_dict()["history"]
        return [event["arguments"].get("scale") for event in history if event["event"] == "problem"]

    generator = heater(heater_vocs(variables={"current": [0.001, 10]}), scale={"current": "log"})
    assert len(steps(generator, 2)) == 2
    generator.revise(scale=None)
    assert scales(generator) == ["log", None]
    assert scales(in_a_room(scale={"room": "log"})) == [{"room": "log"}]
    with pytest.raises(InputError, match="above 0"):
        heater(scale={"current": "log"})
