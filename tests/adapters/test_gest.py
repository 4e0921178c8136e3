import copy
import math
import pickle

import pytest
from gest_api.generator import Generator
from gest_api.vocs import VOCS
from rigs import bowl, drive, hill, optimizer

from deltasafe import AssumptionError, DeltaSafeWarning, FinishedError, InputError
from deltasafe.adapters.gest import SafeGenerator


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
