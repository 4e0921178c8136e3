"""The default strategy on what a lab can state: signed slopes, Gaussian noise, and nothing about the objective."""

import random
from collections import Counter

import numpy as np
import pytest
from rigs import drive, hill, noisy, optimizer

from deltasafe import AssumptionError, Gaussian, Limit, SafeOptimizer, SafeTuner, Slopes


def test_it_slides_along_a_limit_where_the_signs_allow_it():
    heat = Limit(at_most=1, lipschitz=Slopes({"a": (0.9, 1.1), "b": (0.9, 1.1)}), noise_bound=Gaussian(0.002))
    bounds, rng = {"a": (0, 1), "b": (0, 1)}, random.Random(0)
    tuner = SafeTuner(bounds=bounds, safe_points=[{"a": 0.9, "b": 0.08}], limits={"heat": heat}, budget=20)
    asks = drive(tuner, lambda x: x["a"] + 3 * x["b"], lambda x: {"heat": x["a"] + x["b"] + rng.gauss(0, 0.002)})
    assert max(x["a"] + x["b"] for x in asks) < 1
    assert tuner.result().x["b"] > 0.97


def test_it_repeats_a_setting_when_only_a_mean_leaves_a_margin():
    heat, rng = Limit(at_most=1, lipschitz=Slopes((0, 1.2)), noise_bound=Gaussian(0.25)), random.Random(0)
    opt = SafeOptimizer(bounds=(0, 2), safe_points=[0], limits={"heat": heat}, budget=60)
    asks = drive(opt, lambda x: x, lambda x: {"heat": x + rng.gauss(0, 0.25)})
    assert max(Counter(asks).values()) >= 5
    assert 0.55 < opt.result().x < 1


def test_a_flattering_reading_is_taken_again_before_a_long_step_rests_on_it():
    opt, meter = optimizer(lipschitz=20, noise_bound=0.01, threshold=2, budget=30), noisy(hill, 0.01)
    drive(opt, meter, steps=10)
    opt.tell(x := opt.ask(), hill(x) + 0.9)
    assert opt.ask() == x
    with pytest.raises(AssumptionError):
        opt.tell(x, meter(x))


def test_with_many_knobs_the_estimated_values_are_not_too_good():
    knobs = 12
    names, sigma, errors = [f"k{k}" for k in range(knobs)], 0.02, []
    for seed in range(3):
        rng = np.random.default_rng(seed)
        mixing, best = rng.normal(size=(3, knobs)) / np.sqrt(knobs), rng.uniform(0.2, 0.8, knobs)

        def quality(x, mixing=mixing, best=best):
            """A kinked valley, as a beam's offsets make."""
            return -3 * np.abs(mixing @ ([x[name] for name in names] - best)).sum()

        def load(x, rng=rng):
            return {"load": sum(x.values()) / knobs + rng.normal(0, 0.005)}

        limit = Limit(at_most=0.9, lipschitz=dict.fromkeys(names, 3), noise_bound=Gaussian(0.005))
        start = dict.fromkeys(names, 0.4)
        tuner = SafeTuner(bounds=dict.fromkeys(names, (0, 1)), safe_points=[start], limits={"load": limit}, budget=25)
        drive(tuner, lambda x, rng=rng, quality=quality: quality(x) + rng.normal(0, sigma), load)
        result = tuner.result()
        errors.append((result.y - quality(result.x)) / sigma)
        assert result.signals["load"] == pytest.approx(sum(result.x.values()) / knobs, abs=0.015)
    assert np.mean(errors) < 1
    assert max(errors) < 3
