import numpy as np
import pytest

from deltasafe.benchmark import families


@pytest.mark.parametrize("knobs", [1, 3])
def test_each_case_keeps_the_assumptions_that_it_states(knobs):
    rng = np.random.default_rng(0)
    for case in families.cases(range(2), [knobs]):
        x = rng.uniform(0, 1, (2000, knobs))
        near = np.clip(x + rng.normal(0, 0.003, x.shape), 0, 1)
        for truth in (case.objective, case.guard):
            assert (np.abs(truth.f(x) - truth.f(near)) <= np.abs(x - near) @ truth.slopes + 1e-12).all()
        assert case.guard.f(case.start) - case.guard.noise_bound >= case.floor
        assert case.best >= case.objective.f(case.start)


def test_the_optimum_on_a_limit_is_not_the_peak():
    assert all(families.case("on a limit", seed).best < 0.999 for seed in range(5))


def test_a_case_is_the_same_each_time_and_differs_by_seed():
    first, again, other = (families.case("rough", seed, noise="gaussian").play(budget=5) for seed in (0, 0, 1))
    assert first == again != other
    assert (first.measurements, first.unsafe) == (5, 0)
