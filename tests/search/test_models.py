"""What `model=` takes, what it refuses, and what is kept of it."""

import math
import pickle
import threading

import pytest
from rigs import LEARNT, climb, drive, hill, line, noisy, optimizer, plane, tuner

from deltasafe import Gaussian, InputError, Limit, Linear, StorageError, from_dict, open_run
from deltasafe.search.base import state_of

HEAT = Limit(at_most=8, lipschitz="learn", noise_bound=Gaussian(0.02))


class Simulator:
    def __init__(self, function=lambda x: (x, {"T": x})):
        self.function, self.calls = function, []

    def __call__(self, x):
        self.calls.append(x)
        return self.function(x)


def samples(search):
    return state_of(search).problem.model


def test_a_function_is_called_only_at_settings_that_could_be_asked_for():
    simulate = Simulator(lambda x: (x["a"] + x["b"], {"T": x["a"]}))
    rule = Linear({"a": 1, "b": 2}, at_most=12)
    search = plane(HEAT, (1, 1), model=simulate, model_calls=40, resolution={"b": 0.5}, constraints=[rule])
    assert 30 <= len(simulate.calls) <= 40
    assert all(0 <= x["a"] <= 10 and 0 <= x["b"] <= 10 and x["b"] % 0.5 == 0 for x in simulate.calls)
    assert all(x["a"] + 2 * x["b"] <= 12 for x in simulate.calls)
    assert max(x["a"] + x["b"] for x in simulate.calls if x["a"] <= 8) > 9.5  # it has found the model's best

    called = len(simulate.calls)
    climb(search, lambda x: x["a"], lambda x: x["a"], steps=3)
    assert len(search.revised(budget=9).readings) == 3
    assert len(simulate.calls) == called


@pytest.mark.parametrize("calls", [1, 2, 7])
def test_a_few_calls_will_do(calls):
    search = line(HEAT, 1, budget=6, model=(simulate := Simulator()), model_calls=calls)
    assert 1 <= len(simulate.calls) <= calls
    assert max(climb(search, lambda x: x, lambda x: x)) > 1


@pytest.mark.parametrize(
    ("function", "names"),
    [(lambda x: x, {"objective"}), (lambda x: (None, {"T": x}), {"T"}), (lambda x: [x, {}], {"objective"})],
)
def test_a_function_may_leave_signals_out(function, names):
    search = line(HEAT, 1, budget=6, model=function, model_calls=20)
    assert set(samples(search).series) == names
    assert max(climb(search, lambda x: x, lambda x: x)) > 1.1


def test_a_model_is_no_reading_and_raises_no_alarm():
    search = optimizer(model=lambda x: -100 * x, model_calls=20, budget=15)
    assert (search.readings, search.result().safe_intervals) == ((), ((4, 4),))
    drive(search, noisy(hill))
    assert search.result().x == pytest.approx(6, abs=0.5)
    assert search.result().proven


def test_a_search_with_a_lambda_pickles_and_asks_the_same(still_clock):
    search = line(HEAT, 1, budget=8, model=lambda x: (x, {"T": math.nan if x > 9 else x}), model_calls=30)
    climb(search, lambda x: x, lambda x: x, steps=3)
    for copy in (pickle.loads(pickle.dumps(search)), from_dict(search.to_dict())):
        assert samples(copy) == samples(search)
        assert climb(copy, lambda x: x, lambda x: x) == climb(pickle.loads(pickle.dumps(search)), float, float)


def test_a_search_gives_its_readings_but_for_glitches_and_discarded_ones():
    earlier, meter = optimizer(**LEARNT, budget=8), noisy(hill, 0.02)
    drive(earlier, lambda x: meter(x) + (len(earlier.readings) == 1))
    assert "reading 1: contradicted" in str(earlier.result())
    model = samples(optimizer(bounds=(2, 20), threshold=-1, model=earlier.revised(discard=[6])))
    assert model.series["objective"][1].tolist() == [r.y for r in earlier.readings if r.index not in (1, 6)]


def test_a_revision_replaces_or_drops_the_model_and_any_other_keeps_it():
    search = line(HEAT, 1, model=Simulator(), model_calls=10)
    assert samples(search.revised(bounds=(0, 9), budget=5)) == samples(search)
    assert samples(search.revised(model=None)) is None
    search.revised(model=(simulate := Simulator()))
    assert len(simulate.calls) == 10


def test_a_run_file_keeps_its_own_samples(folder):
    with open_run("run.db", line(HEAT, 1, model_calls=12)) as run:
        run.revise(model=(simulate := Simulator()))
        kept = samples(run)
    assert len(simulate.calls) == 12
    for given in (None, lambda x: -x):
        with open_run("run.db", line(HEAT, 1, model=given, model_calls=5)) as run:
            assert samples(run) == kept
            run.tell(run.ask(), 1, {"T": 1})
    with open_run("run.db") as run:
        assert len(samples(line(HEAT, 1, model=run)).points) == 2


def test_a_run_stays_free_while_its_model_is_sampled(folder):
    def simulate(x):
        def add():
            with open_run("run.db") as other:
                other.add_reading(x, x, {"T": 1})
            run.result()

        thread = threading.Thread(target=add)
        thread.start()
        thread.join(30)
        return None if thread.is_alive() else x

    with open_run("run.db", line(HEAT, 1)) as run:
        run.revise(model=simulate, model_calls=1)
        assert (len(run.readings), len(samples(run).points)) == (1, 1)


def finished(search):
    drive(search, lambda x: 3, steps=1)
    return search


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"model": 3}, "a function of the setting, an earlier search"),
        ({"model": {"x": [1], "y": [2]}}, "a function of the setting, an earlier search"),
        ({"model": lambda x: 1 / 0}, r"At x = 1, it raised ZeroDivisionError"),
        ({"model": lambda x: math.inf}, "its y must be a finite number"),
        ({"model": lambda x: None}, "it returned None"),
        ({"model": lambda x: {"T": x}}, "y, or y and a dict"),
        ({"model": lambda x: (x, {"t": x} if x > 1 else {})}, "unknown signal 't'"),
        ({"model": optimizer()}, "no usable sample"),
        ({"model": finished(optimizer(bounds=(20, 30), safe_points=[25]))}, "no usable sample"),
        ({"model": finished(tuner())}, "knobs must be 'x'; got 'a', 'b'"),
        ({"model_calls": 0}, "model_calls must be a whole number"),
        ({"model_calls": 2001}, "at most 2,000"),
    ],
)
def test_a_bad_model_is_refused_with_the_cause_and_changes_nothing(arguments, cause, folder):
    with pytest.raises(InputError, match=cause):
        line(HEAT, 1, **arguments)
    with open_run("run.db", line(HEAT, 1)) as run:
        before = run.to_dict()
        with pytest.raises(InputError, match=cause):
            run.revise(**arguments)
        assert run.to_dict() == before


def test_a_model_is_not_sampled_for_arguments_that_are_refused():
    simulate = Simulator(hill)
    with pytest.raises(InputError, match="without a model"):
        optimizer(strategy="paper", model=simulate)
    with pytest.raises(InputError, match="budget"):
        optimizer(budget=0, model=simulate)
    assert not simulate.calls


def test_ctrl_c_ends_the_sampling():
    def simulate(x):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        line(HEAT, 1, model=simulate)


def test_samples_that_were_edited_are_damage():
    data = line(HEAT, 1, model=Simulator(), model_calls=5).to_dict()
    data["history"][0]["arguments"]["model"]["values"]["T"].pop()
    with pytest.raises(StorageError, match="damaged"):
        from_dict(data)
