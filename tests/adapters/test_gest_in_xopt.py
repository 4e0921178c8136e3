"""The generator inside the real Xopt, which is imported late because that takes seconds."""

import importlib
import io
import itertools
import math
import pickle
import random
from contextlib import suppress

import pandas as pd
import pytest
from gest_rig import heater, heater_vocs, hottest, in_a_room, measure, needs

from deltasafe import AssumptionError, Drift, FinishedError, Gaussian, InputError, Slopes, read_model

pytestmark = needs("xopt")


def inside(generator, function=measure, **options):
    from xopt import Evaluator, Xopt

    return Xopt(generator=generator, evaluator=Evaluator(function=function), **options)


def steps(X, count=1000):
    """The rows of so many steps, or of all that are left."""
    before = X.n_data
    while X.n_data - before < count and not X.generator.optimizer.done:
        X.step()
    return X.data[before:].to_dict("records")


@pytest.fixture
def recipe(folder):
    random.seed(0)
    return importlib.import_module("xopt_recipe")


def test_the_recipe_stays_cool_through_failures_and_resumes_after_ctrl_c(recipe):
    asked = []

    def rig(inputs):
        asked.append(inputs)
        if len(asked) == 3:
            raise TimeoutError("the meter is silent")
        outputs = recipe.measure(inputs)
        return outputs | {"heat": math.nan} if len(asked) == 5 else outputs

    def interrupt(self, points):
        if len(asked) == 6:
            raise KeyboardInterrupt
        return evaluate(self, points)

    evaluate = recipe.Xopt.evaluate_data
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(recipe.Xopt, "evaluate_data", interrupt)
        with pytest.raises(KeyboardInterrupt):
            recipe.tune(rig)
    run = recipe.tune(rig).generator.optimizer
    assert run.result().measurements == len(asked) - 2 > 4
    assert [reading.x for reading in run.readings] == [inputs["current"] for inputs in asked[:2] + asked[3:]]
    assert hottest(asked) <= 30
    assert run.result().x == pytest.approx(6, abs=0.5)
    assert "the meter is silent" in str(run.to_dict())
    assert recipe.tune(rig).n_data == 0


def test_the_recipe_ends_with_a_search_that_converges(recipe):
    assert recipe.tune(recipe.measure, budget=None).generator.optimizer.result().stop_reason == "converged"


def test_run_raises_past_the_end_and_says_how_to_stop_in_time():
    from xopt.stopping_conditions import MaxEvaluationsCondition

    X = inside(heater(budget=3), stopping_condition=MaxEvaluationsCondition(max_evaluations=4))
    with pytest.raises(FinishedError, match=r"check optimizer\.done"):
        X.run()
    assert len(X.generator.optimizer.readings) == 3


def test_slopes_and_gaussian_noise_with_a_bare_objective_survive_a_dump_a_pickle_and_a_revision():
    X = inside(heater(lipschitz={"heat": Slopes({"current": (0, 4)})}, noise_bound={"heat": Gaussian(0.05)}))
    rows = steps(X, 2)
    assert "e+37" not in X.yaml()
    X = inside(pickle.loads(pickle.dumps(X.generator)))
    X.generator.revise(lipschitz={"heat": Slopes((2, 3.5))})
    assert 28 < hottest(rows + steps(X)) <= 30
    result = X.generator.optimizer.result()
    assert (result.proven, result.risk, result.y_bounds) == (True, 0.01, None)


def test_a_model_survives_a_dump_and_a_restore_and_xopts_data_can_be_one(folder):
    import yaml

    old = inside(heater(run_file="heater.db", model=measure, model_calls=10))
    steps(old, 2)
    X = inside(heater(run_file="heater.db"), data=yaml.safe_load(old.yaml())["data"])
    assert (len(X.generator.optimizer.readings), len(steps(X, 1))) == (2, 1)
    assert "10 samples of a function" in str(X.generator.optimizer.result())
    assert "3 samples of a table" in str(heater(model=read_model(X.data)).optimizer.result())


def test_a_constraint_tightened_in_xopts_vocs_is_obeyed():
    X = inside(heater())
    assert hottest(steps(X, 3)) > 28
    X.vocs.constraints["heat"] = ["LESS_THAN", 22]
    assert 21 < hottest(steps(X)) <= 22


@pytest.mark.parametrize("run_file", [None, "heater.db"])
def test_a_removed_glitch_certifies_nothing(folder, run_file):
    X = inside(heater(run_file=run_file))
    X.add_data(pd.DataFrame([{"current": 2, **measure({"current": 2})}, {"current": 9, "power": 9, "heat": 12}]))
    assert X.generator.optimizer.result().safe_intervals[-1][1] == 10
    X.remove_data([1])
    assert hottest(steps(X)) <= 30
    assert [reading.index for reading in X.generator.optimizer.readings if reading.discarded] == [1]
    assert X.generator.data.to_numpy().tolist() == X.data[["current", "power", "heat"]].to_numpy().tolist()


def test_removing_the_glitch_lifts_the_halt():
    X = inside(heater())
    steps(X, 2)
    with pytest.raises(AssumptionError):
        X.add_data(pd.DataFrame([{"current": 5, "power": 5, "heat": 1}]))
    X.remove_data([2])
    assert 29 < hottest(steps(X)) <= 30


def test_reset_data_discards_the_run_files_readings_and_remove_data_only_its_rows(folder):
    steps(inside(heater(run_file="heater.db")), 3)
    X = inside(heater(run_file="heater.db"))
    steps(X, 1)
    X.remove_data([0])
    assert [reading.discarded for reading in X.generator.optimizer.readings] == [False, False, False, True]
    X.reset_data()
    assert all(reading.discarded for reading in X.generator.optimizer.readings)
    assert steps(X, 1)[0]["current"] == 2


@pytest.mark.parametrize("way", ["constructor", "add_data", "add_data with a suggestion open"])
def test_old_rows_are_taken_with_their_ids(way):
    old = inside(heater())
    steps(old, 3)
    X = inside(heater(), data=old.data if way == "constructor" else None)
    if way.endswith("open"):
        X.generator.suggest(1)
    if way != "constructor":
        X.add_data(old.data)
    assert [(r.x, r.source) for r in X.generator.optimizer.readings] == [(x, "added") for x in old.data["current"]]
    assert hottest(steps(X, 2)) <= 30
    assert X.generator.optimizer.result().measurements == 2


@pytest.mark.parametrize("dump", ["yaml", "csv"])
def test_dumped_rows_are_recognised_as_the_run_files_readings(folder, dump):
    import yaml

    def rig(inputs):
        return {name: value + math.pi / 100 for name, value in measure(inputs).items()}

    old = inside(heater(run_file="heater.db"), rig, xopt_dump_file="dump.yaml", data_dump_file="dump.csv")
    steps(old, 4)
    text = (folder / f"dump.{dump}").read_text()
    data = yaml.safe_load(text)["data"] if dump == "yaml" else pd.read_csv(io.StringIO(text))
    X = inside(heater(run_file="heater.db"), rig, data=data)
    assert X.generator.optimizer.readings == old.generator.optimizer.readings
    X.remove_data([2])
    assert [reading.discarded for reading in X.generator.optimizer.readings] == [False, False, True, False]


def test_xopt_works_on_a_copy_that_shares_only_a_run_file(folder):
    for generator, count in ((heater(), 0), (heater(run_file="heater.db"), 2)):
        steps(inside(generator), 2)
        assert len(generator.optimizer.readings) == count


def test_outputs_that_are_lists_give_a_reading_for_each_shot():
    X = inside(heater(), lambda inputs: {name: [value, value + 0.05] for name, value in measure(inputs).items()})
    X.step()
    X.step()
    assert [reading.source for reading in X.generator.optimizer.readings] == ["told", "added"] * 2


def test_an_unrelated_list_does_not_multiply_a_reading_or_collapse_a_learnt_noise():
    rng, asked = random.Random(2), []

    def rig(inputs):
        asked.append(inputs)
        true = measure(inputs)
        noisy = {"power": true["power"] + rng.uniform(-0.1, 0.1), "heat": true["heat"] + rng.uniform(-1, 1)}
        return noisy | {"spectrum": [0.5] * 8}

    slopes = {"power": {"current": 1}, "heat": {"current": 3}}
    X = inside(heater(lipschitz=slopes, noise_bound="learn", budget=25), rig, strict=False)
    with suppress(AssumptionError):  # noise may carry a reading past the limit, as δ is only learnt
        steps(X)
    assert hottest(asked) <= 30
    assert len(X.generator.optimizer.readings) == len(asked) > 10


def test_a_single_output_beside_a_list_of_shots_counts_once():
    X = inside(heater(), lambda inputs: measure(inputs) | {"power": [2.0, 2.05]})
    X.step()
    assert [(r.y, r.signals) for r in X.generator.optimizer.readings] == [(2, {"heat": 16}), (2.05, {})]


def test_copies_count_once_as_old_rows_too_and_equal_measurements_each():
    old = inside(heater(), lambda inputs: measure(inputs) | {"spectrum": [1, 2, 3]})
    old.step()
    old.evaluate_data({"current": 2})
    old.evaluate_data({"current": 2})
    assert (old.n_data, len(old.generator.optimizer.readings)) == (9, 3)
    assert len(inside(heater(), data=old.data).generator.optimizer.readings) == 3
    old.remove_data([0, 3, 4, 5])
    assert sum(not reading.discarded for reading in old.generator.optimizer.readings) == 2


def test_a_failed_evaluation_of_the_users_own_is_passed_over():
    X = inside(heater(), lambda inputs: 1 / 0, strict=False)
    X.evaluate_data({"current": 3})
    assert X.generator.optimizer.readings == ()


def test_rows_measured_under_another_constant_are_refused():
    old = inside(heater(heater_vocs(constants={"fan": 3})))
    steps(old, 2)
    with pytest.raises(ValueError, match="constant 'fan' at 3"):
        inside(heater(heater_vocs(constants={"fan": 0})), data=old.data)
    old.vocs.constants["fan"] = 0
    with pytest.raises(InputError, match="constants no longer match"):
        old.step()


def test_a_contextual_variable_is_followed_as_the_function_returns_it():
    rooms = itertools.count(20.5, 0.5)

    def rig(inputs):
        context = {"room": next(rooms)}
        return context | measure(inputs | context)

    X = inside(in_a_room(), rig)
    X.generator.context = {"room": 20}
    assert 28 < hottest(steps(X)) <= 30
    assert [reading.x["room"] for reading in X.generator.optimizer.readings] == list(X.data["room"])
    X.remove_data([4])
    assert [reading.index for reading in X.generator.optimizer.readings if reading.discarded] == [4]


SIGNED = {"lipschitz": {"heat": Slopes({"current": (0, 4)})}, "noise_bound": {"heat": Gaussian(0.1)}}


@pytest.mark.parametrize(
    "stated",
    [SIGNED, SIGNED | {"drift": {"heat": Drift(per_hour=0.1)}}, {"lipschitz": "learn", "noise_bound": "learn"}],
)
def test_a_later_shot_past_the_limit_raises_the_alarm(stated):
    crossings = []

    def rig(inputs):
        crossings.extend([inputs] * (inputs["current"] > 2))
        return {"power": inputs["current"], "heat": [16.0, 45.0 if inputs["current"] > 2 else 16.05]}

    with pytest.raises(AssumptionError):
        steps(inside(heater(budget=12, **stated), rig))
    assert len(crossings) == 1


def test_every_shot_is_dated_like_the_answer():
    X = inside(heater(drift={"heat": Drift(per_hour=0.1)}), lambda inputs: {"power": 2, "heat": [16.0, 16.05]})
    X.step()
    first, second = X.generator.optimizer.readings
    assert second.time == pytest.approx(first.time, abs=60)


def test_a_result_with_an_empty_list_is_not_measured_again():
    asked = []
    X = inside(heater(), lambda inputs: asked.append(inputs) or {"power": 2, "heat": 99.0, "flags": []}, strict=False)
    X.step()
    with pytest.raises(InputError, match="empty list"):
        X.step()
    assert len(asked) == 1


def test_old_rows_without_ids_count_once_however_often_the_script_is_run(folder):
    for _ in range(3):
        X = inside(heater(noise_bound={"heat": Gaussian(1)}, run_file="heater.db"))
        X.add_data(pd.DataFrame([{"current": 5.0, "power": 5.0, "heat": 22.5}]))
    assert len(X.generator.optimizer.readings) == 1
