"""The generator inside the real libEnsemble, in a process of its own because that forks and keeps global state."""

import os
import pickle
import subprocess
import sys
import textwrap

import numpy as np
import pytest
from gest_rig import hottest, needs
from rigs import ROOT

from deltasafe import open_run

pytestmark = needs("libensemble")

HEAD = """
import math, pickle, random
import libensemble_recipe as recipe
from libensemble_recipe import *
from gest_api.vocs import ContinuousVariable
from gest_rig import heater, heater_vocs, in_a_room, measure

random.seed(0)
calls = []

def standard(generator, simulator, sim_max, H0=None):
    vocs = generator.vocs
    return Ensemble(
        sim_specs=SimSpecs(simulator=simulator, vocs=vocs),
        gen_specs=GenSpecs(generator=generator, vocs=vocs, batch_size=1),
        alloc_specs=AllocSpecs(alloc_f=only_persistent_gens),
        libE_specs=LibeSpecs(nworkers=1, gen_on_manager=True, final_gen_send=True),
        exit_criteria=ExitCriteria(sim_max=sim_max),
        H0=H0,
    ).run()[0]
"""


@pytest.fixture
def script(folder):
    def run(main, rig="return measure(inputs)", *, fails=False):
        """What `main` returns, and the standard error."""
        main, rig = (textwrap.indent(textwrap.dedent(code), "    ") for code in (main, rig))
        (folder / "script.py").write_text(
            f"{HEAD}\ndef rig(inputs):\n    calls.append(inputs)\n{rig}\ndef main():\n{main}\n"
            "if __name__ == '__main__':\n    outcome = main()\n    open('outcome', 'wb').write(pickle.dumps(outcome))\n"
        )
        path = os.pathsep.join(str(ROOT / part) for part in (".", "docs/examples", "tests/adapters"))
        env = os.environ | {"PYTHONPATH": path}
        done = subprocess.run([sys.executable, "script.py"], env=env, capture_output=True, text=True, timeout=300)
        assert bool(done.returncode) == fails, done.stderr
        return None if fails else pickle.loads((folder / "outcome").read_bytes()), done.stderr

    return run


def test_the_recipe_stays_cool_and_resumes_after_a_crash(script):
    rig = """
        if len(calls) == 5:
            raise OSError("the cable is out")
        return recipe.measure(inputs) | ({"heat": math.nan} if len(calls) == 3 else {})
    """
    _, errors = script("tune(rig)", rig, fails=True)
    assert "the cable is out" in errors
    before = open_run("heater.db").readings
    assert [reading.source for reading in before] == ["told"] * 2 + ["failed", "told"]
    # The second call finds the search finished.
    generator, errors = script("tune(recipe.measure)\nreturn tune(recipe.measure)")
    readings, result = generator.optimizer.readings, generator.optimizer.result()
    assert (readings[:4], result.measurements, errors) == (before, len(readings) - 1, "")
    assert hottest({"current": reading.x} for reading in readings) <= 30
    assert result.x == pytest.approx(6, abs=0.5)


def test_the_recipe_ends_with_a_search_that_converges(script):
    generator, errors = script("return tune(recipe.measure, budget=None)")
    assert (generator.optimizer.result().stop_reason, errors) == ("converged", "")


def test_the_recipe_takes_a_constraint_on_the_objective_and_a_true_zero(script):
    main = """
        vocs = heater_vocs(constraints={"heat": ["LESS_THAN", 30], "power": ["GREATER_THAN", -1]}, constants={"fan": 3})
        generator = heater(vocs, safe_points=[{"current": 0}])
        return generator, run(generator, rig)
    """
    (generator, history), errors = script(main, "return {name: v or -0.0 for name, v in measure(inputs).items()}")
    assert [(r.x, r.y, r.source) for r in generator.optimizer.readings] == [(x, x, "told") for x in history["current"]]
    assert (history["power"][0], generator.optimizer.done, errors) == (0, True, "")


def test_the_zero_written_for_a_missing_output_certifies_nothing(script):
    rig = "return {'power': inputs['current']} if len(calls) == 1 else measure(inputs)"
    (generator, history), errors = script("generator = heater()\nreturn generator, standard(generator, rig, 4)", rig)
    assert history["heat"][0] == 0
    assert "exactly 0.0 for 'heat'" in errors
    assert [reading.source for reading in generator.optimizer.readings] == ["failed"] + ["told"] * 3
    assert max(history["heat"]) <= 30


def test_a_whole_number_variable_arrives_as_it_was_proven(script):
    main = """
        vocs = heater_vocs(variables={"current": ContinuousVariable(domain=[0, 10], dtype=int)})
        generator = heater(vocs, resolution={"current": 1}, budget=3)
        return generator, standard(generator, rig, 3)
    """
    (generator, history), errors = script(main)
    assert np.issubdtype(history["current"].dtype, np.integer)
    assert [reading.x for reading in generator.optimizer.readings] == list(history["current"])
    assert (max(history["heat"]), errors) == (28, "")


def test_an_earlier_history_is_taken_with_its_ids(script):
    main = """
        first, second = heater(budget=3), heater(budget=3)
        return second, standard(second, rig, 3, H0=standard(first, rig, 3))
    """
    (generator, history), _ = script(main)
    assert [reading.source for reading in generator.optimizer.readings] == ["added"] * 3 + ["told"] * 3
    assert [reading.x for reading in generator.optimizer.readings] == list(history["current"])


def test_libensembles_own_loop_raises_past_the_end_with_every_reading_kept(script):
    _, errors = script("standard(heater(budget=3, run_file='heater.db'), rig, 4)", fails=True)
    assert "The search is done (budget)" in errors
    assert len(open_run("heater.db").readings) == 3


def test_the_recipe_follows_a_contextual_variable_that_is_an_observable_too(script):
    main = """
        generator = in_a_room(observables=["room"])
        generator.context = {"room": 20}
        return generator, run(generator, rig)
    """
    rig = "context = {'room': 20 + len(calls) / 2}\nreturn context | measure(inputs | context)"
    (generator, history), errors = script(main, rig)
    assert [reading.x["room"] for reading in generator.optimizer.readings] == list(20.5 + np.arange(len(history)) / 2)
    assert 28 < max(history["heat"]) <= 30
    assert errors == ""
