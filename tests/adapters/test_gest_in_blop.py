"""The generator inside the real blop, which moves a simulated motor through Bluesky."""

import pytest
from gest_rig import heater, hottest, measure, needs

from deltasafe import InputError

pytestmark = needs("blop")


def tune(optimizer, moves):
    from blop import optimize
    from blop.protocols import OptimizationProblem
    from bluesky import RunEngine
    from ophyd.sim import SynAxis

    motor = SynAxis(name="current", value=2)
    motor.subscribe(lambda **_: moves.append({"current": motor.position}), run=False)

    def evaluate(uid, suggestions):
        return [{**point, **measure({"current": motor.position})} for point in suggestions]

    RunEngine()(optimize(OptimizationProblem(optimizer, [motor], [], evaluate), iterations=5))


def test_the_generator_is_blops_optimizer():
    generator, moves = heater(), []
    tune(generator, moves)
    assert generator.optimizer.result().measurements == 5
    assert 28 < hottest(moves) <= 30


def test_xopt_optimizers_random_first_point_is_refused_before_the_rig_moves():
    from blop.xopt.optimizer import XoptOptimizer

    generator, moves = heater(), []
    with pytest.raises(InputError, match="XoptOptimizer draws its first point at random"):
        tune(XoptOptimizer(generator), moves)
    assert (moves, generator.optimizer.readings) == ([], ())
