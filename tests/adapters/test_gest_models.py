import pickle

import pandas as pd
import pytest
from gest_rig import heater, heater_vocs, hottest, in_a_room, measure, steps

from deltasafe import InputError, open_run, read_model
from deltasafe.search.base import state_of


def model_of(generator):
    return state_of(generator.optimizer).problem.model


def test_a_function_is_called_like_an_evaluator_and_only_once_for_each_sample(folder):
    calls = []

    def simulate(inputs):
        calls.append(inputs)
        return measure(inputs) | {"note": "fine"}

    generator = heater(heater_vocs(constants={"gain": 2}), model=simulate, model_calls=8, run_file="heater.db")
    assert (len(calls), calls[0]) == (8, {"current": 2, "gain": 2})
    assert dict(model_of(generator).values)["heat"] == tuple(measure(inputs)["heat"] for inputs in calls)
    assert generator.data.empty
    assert hottest(steps(generator, 3)) <= 30


def test_the_samples_survive_a_pickle_and_a_revision_until_they_are_dropped():
    generator = in_a_room(model=lambda inputs: measure(inputs), model_calls=8)
    copy = pickle.loads(pickle.dumps(generator))
    copy.revise(budget=20)
    assert model_of(copy) == model_of(generator)
    assert model_of(copy).knobs == ("current", "room")
    copy.revise(model=None)
    assert model_of(copy) is None


def test_a_revision_samples_while_the_run_file_is_free(folder):
    def simulate(inputs):
        with open_run("heater.db") as other:
            other.add_reading(2, 2, {"heat": 16})
        return measure(inputs)

    generator = heater(run_file="heater.db")
    generator.revise(model=simulate, model_calls=1)
    assert (model_of(generator).points, len(generator.optimizer.readings)) == (((2,),), 1)


def test_a_table_goes_by_the_names_of_the_vocs_also_where_an_output_is_two_signals():
    vocs = heater_vocs(constraints={"heat": ["LESS_THAN", 30], "power": ["LESS_THAN", 9]})
    frame = pd.DataFrame({"T": [13, 16], "current": [1, 2], "power": [3, 4]})
    model = model_of(heater(vocs, model=read_model(frame, signals={"heat": "T"})))
    assert (model.points, dict(model.values)) == (
        ((1,), (2,)),
        {"heat": (13, 16), "objective": (3, 4), "power": (3, 4)},
    )
    with pytest.raises(InputError, match="no column 'current'"):
        heater(model=read_model(frame.rename(columns={"current": "x"})))


def test_an_earlier_generators_search_is_a_model():
    rows = steps(earlier := heater(), 2)
    assert model_of(heater(model=earlier.optimizer)).points == tuple((row["current"],) for row in rows)


@pytest.mark.parametrize("result", [1.0, {"objective": 1.0}])
def test_a_function_that_gives_no_output_of_the_vocs_is_refused_and_changes_nothing(result):
    generator = heater()
    before = generator.optimizer.to_dict()
    with pytest.raises(InputError, match="must be a dict with 'power' or 'heat'"):
        generator.revise(model=lambda inputs: result)
    assert generator.optimizer.to_dict() == before
