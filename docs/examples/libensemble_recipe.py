"""Tune a heater inside libEnsemble. Stop it at any moment and run it again: it goes on from heater.db."""

import math
import random

from gest_api.vocs import VOCS
from libensemble import Ensemble
from libensemble.alloc_funcs.start_only_persistent import only_persistent_gens
from libensemble.message_numbers import EVAL_GEN_TAG, FINISHED_PERSISTENT_GEN_TAG, PERSIS_STOP, STOP_TAG
from libensemble.specs import AllocSpecs, ExitCriteria, GenSpecs, LibeSpecs, SimSpecs
from libensemble.tools.persistent_support import PersistentSupport
from libensemble.utils.misc import list_dicts_to_np, np_to_list_dicts

from deltasafe.adapters.gest import SafeGenerator

vocs = VOCS(variables={"current": [0, 10]}, objectives={"power": "MAXIMIZE"}, constraints={"heat": ["LESS_THAN", 30]})


def measure(inputs):
    """Replace this with your rig. Return NaN for an output that failed: an exception ends the ensemble."""
    current = inputs["current"]
    outputs = {
        "power": 5 - math.hypot(1, current - 6) + random.uniform(-0.1, 0.1),
        "heat": 10 + 3 * current + random.uniform(-0.2, 0.2),
    }
    # libEnsemble writes 0.0 for a missing output, so a true zero is sent as -0.0.
    return {name: value or -0.0 for name, value in outputs.items()}


def until_done(history, persis_info, gen_specs, libE_info):
    """libEnsemble's own loop over a generator, but for its end: that one goes on asking a finished search."""
    generator, manager = gen_specs["user"]["generator"], PersistentSupport(libE_info, EVAL_GEN_TAG)
    tag = None
    while tag not in (STOP_TAG, PERSIS_STOP) and not generator.optimizer.done:
        tag, _, rows = manager.send_recv(list_dicts_to_np(generator.suggest(1), dtype=gen_specs["out"]))
        if rows is not None:
            generator.ingest(np_to_list_dicts(rows))
    return None, persis_info, FINISHED_PERSISTENT_GEN_TAG


def run(generator, measure):
    vocs = generator.vocs
    inputs = [(name, float) for name in vocs.variable_names + vocs.constant_names]
    ensemble = Ensemble(
        sim_specs=SimSpecs(simulator=measure, vocs=vocs, outputs=[(name, float) for name in vocs.output_names]),
        gen_specs=GenSpecs(
            gen_f=until_done,
            user={"generator": generator},
            outputs=[*inputs, ("_id", int)],
            persis_in=[*dict.fromkeys(vocs.all_names), "_id"],
        ),
        alloc_specs=AllocSpecs(alloc_f=only_persistent_gens),
        # One worker drives the rig, and the generator stays in this process and gets the last result too.
        libE_specs=LibeSpecs(comms="local", nworkers=1, gen_on_manager=True, final_gen_send=True),
        exit_criteria=ExitCriteria(sim_max=1000),
    )
    history, _, _ = ensemble.run()
    return history


def tune(measure, budget=20):
    generator = SafeGenerator(
        vocs,
        safe_points=[{"current": 2}],
        lipschitz={"power": {"current": 1}, "heat": {"current": 4}},
        noise_bound={"power": 0.1, "heat": 0.2},
        budget=budget,
        run_file="heater.db",
    )
    run(generator, measure)
    return generator


if __name__ == "__main__":
    print(tune(measure).optimizer.result())
