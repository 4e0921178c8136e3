import numpy as np
import pytest
from rigs import HEAT, drive, hill, optimizer

from deltasafe import Gaussian, InputError
from deltasafe.simulation import SimulatedRig, paper_problem
from deltasafe.simulation.curves import CURVES, Trial


@pytest.mark.parametrize("noise", ["uniform", "bell", "extremes"])
def test_the_noise_is_bounded_and_seeded(noise):
    first, second = (SimulatedRig(optimizer(), hill, noise=noise, seed=3) for _ in range(2))
    readings = [first.measure(6) for _ in range(200)]
    assert readings == [second.measure(6) for _ in range(200)]
    assert 0.08 < max(abs(y - 4) for y in readings) <= 0.125


def test_it_counts_each_setting_where_any_noise_could_cross():
    rig = SimulatedRig(optimizer(limits=HEAT), lambda x: x - 1, signals={"heat": lambda x: 4 * x})
    counts = []
    for x in (1.125, 7.4375, 1.124, 7.44):
        rig.measure(x)
        counts.append(rig.unsafe)
    assert (counts, rig.measurements) == ([0, 0, 1, 2], 4)
    assert not SimulatedRig(optimizer(), lambda x: 5).is_safe(11)
    with pytest.raises(InputError, match="lacks the signal 'heat'"):
        SimulatedRig(optimizer(limits=HEAT), hill)


@pytest.mark.parametrize("curve", CURVES, ids=lambda curve: str(curve.number))
def test_each_problem_keeps_its_assumptions(curve):
    x, y = curve.table
    assert np.abs(np.diff(y) / np.diff(x)).max() <= curve.lipschitz * 1.001


@pytest.mark.parametrize("curve", CURVES[::6], ids=lambda curve: str(curve.number))
def test_a_problem_is_solved_safely(curve):
    opt, rig = paper_problem(curve.number, budget=20, noise="extremes")
    drive(opt, rig.measure)
    assert rig.unsafe == 0
    assert Trial(curve, 0).regret(opt.result().x) > -1e-6


def test_gaussian_noise_is_truly_gaussian_and_safety_is_judged_on_the_true_signal():
    rig = SimulatedRig(optimizer(noise_bound=Gaussian(0.5)), lambda x: x - 1)
    errors = np.array([rig.measure(1) for _ in range(3000)])
    assert errors.std() == pytest.approx(0.5, rel=0.05)
    assert np.mean(abs(errors) > 1) == pytest.approx(0.0455, abs=0.012)
    assert abs(errors).max() > 1.5
    assert rig.unsafe == 0
    rig.measure(0.999)
    assert rig.unsafe == 1


def test_an_objective_with_no_stated_noise_has_none_unless_the_rig_is_given_some():
    opt = optimizer(lipschitz=None, noise_bound=None, threshold=None, limits=HEAT)
    quiet, loud = (SimulatedRig(opt, hill, signals={"heat": abs}, noise_bound=n) for n in (None, Gaussian(0.1)))
    assert quiet.measure(6) == 4
    assert np.std([loud.measure(6) for _ in range(500)]) == pytest.approx(0.1, rel=0.1)
