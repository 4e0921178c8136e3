"""The regression and the expected improvement that both default strategies use."""

import math

import numpy as np
import pytest

from deltasafe.strategies.improvement import expected_improvement
from deltasafe.strategies.regression import Prior, fit

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def prior(knobs, noise=0.01, **more):
    return Prior(np.full(knobs, 0.4), 1.0, noise, (0.7, 0.7, 0.7, 0.3), lambda x: 0.0, **more)


def test_it_learns_which_knob_matters_and_knows_its_error():
    rng = np.random.default_rng(3)
    x, fresh = rng.random((40, 2)), rng.random((200, 2))
    model = fit(prior(2), x, np.sin(6 * x[:, 0]) + rng.normal(0, 0.01, 40))
    mean, deviation = model.predict(fresh)
    errors = np.abs(mean - np.sin(6 * fresh[:, 0]))
    assert model.lengths[1] > 3 * model.lengths[0]
    assert errors.mean() < 0.02
    assert (errors < 3 * deviation).mean() > 0.95


@pytest.mark.parametrize("knobs", [1, 2, 4])
def test_a_cold_fit_settles_on_exact_readings_that_crowd_round_a_kink(knobs):
    x = np.random.default_rng(knobs).normal(size=(40, knobs)) * np.geomspace(1, 0.003, 40)[:, None]
    y = -np.abs(x).sum(axis=1)
    model = fit(prior(knobs, 1e-6), x, y)
    assert np.abs(fit(model.prior, x, y, start=model.hyper).hyper - model.hyper).max() < 0.1
    assert np.abs(model.mean(x) - y).max() < 0.01


def test_a_gain_is_the_difference_of_two_predictions_and_is_better_known_nearby():
    x = np.random.default_rng(0).random((12, 2))
    model = fit(prior(2, trend=lambda x: x, drift=(0.1, 1.0)), x, x.sum(axis=1), ages=np.arange(12.0))
    at = np.array([[1.5, 1.5], [1.5, 1.51]])
    (means, deviations), (gain, deviation) = model.predict(at), model.gain(at[1:], at[0])
    assert gain == pytest.approx(means[1] - means[0])
    assert deviation < deviations.min() / 10


def test_a_residual_is_what_a_fit_without_that_reading_misses_it_by():
    rng, start = np.random.default_rng(0), np.zeros(5)
    x, y = rng.random((9, 2)), rng.normal(size=9)
    residuals, deviations = fit(prior(2, 0.3), x, y, start=start).residuals()
    mean, deviation = fit(prior(2, 0.3), x[1:], y[1:], start=start).predict(x[:1])
    assert (residuals[0], deviations[0]) == pytest.approx((y[0] - mean[0], math.hypot(deviation[0], 0.3)))


@pytest.mark.parametrize(("age", "at_most"), [(20.0, 1.0), (20.0, math.inf), (math.inf, 1.0)])
def test_old_readings_give_their_shape_and_a_new_one_the_level(age, at_most):
    x = np.append(np.linspace(0, 1, 15), 0.1)[:, None]
    y, ages = np.sin(3 * x[:, 0]) + np.append(np.zeros(15), 0.6), np.append(np.full(15, age), 0)
    mean, deviation = fit(prior(1, drift=(0.05, at_most)), x, y, ages=ages).predict(x)
    assert np.abs(mean - np.sin(3 * x[:, 0]) - 0.6).max() < 0.2
    assert deviation[14] > 5 * deviation[15]


def test_without_readings_it_is_the_prior():
    mean, deviation = fit(prior(3), np.empty((0, 3)), np.empty(0)).predict(np.ones((1, 3)))
    assert (mean.tolist(), deviation.tolist()) == ([0], [1])


def test_expected_improvement_matches_the_closed_form_and_keeps_its_order_in_the_tail():
    z = np.linspace(-10, 30, 401)
    exact = [v * math.erfc(-v / 2**0.5) / 2 + math.exp(-v * v / 2) / (2 * math.pi) ** 0.5 for v in z]
    ours = expected_improvement(3 * z, np.full(len(z), 3.0)) / 3
    np.testing.assert_allclose(ours, exact, rtol=0.03)
    assert (np.diff(ours) > 0).all()
