"""Under `Gaussian` noise, repeats count, and the limit holds for the true signal with the stated confidence."""

import math
import pickle
import random
from statistics import NormalDist

import pytest

from deltasafe import AssumptionError, Drift, Gaussian, InputError, Learn, Limit, SafeOptimizer, Slopes
from deltasafe.core.problem.assumptions import standard_errors
from deltasafe.core.strategy import Plan
from deltasafe.search.base import state_of


def search(sigma=0.1, risk=0.01, **changes):
    given = {
        "bounds": (0, 10),
        "safe_points": [4],
        "lipschitz": 1,
        "noise_bound": Gaussian(sigma, risk),
        "threshold": 0,
    }
    return SafeOptimizer(**given | changes)


def reach(opt, **when):
    return opt.result(**when).safe_intervals[-1][1] - 4


def repeated(times, value=1.0, jitter=0.0, pause=0, **changes):
    opt = search(**changes)
    for i in range(times):
        opt.add_reading(4 + jitter * (i % 2), value, time=pause * i)
    return opt


def test_the_risks_of_all_the_means_that_could_ever_be_used_sum_to_less_than_the_stated_one():
    def chance(first, count):
        return 2 * NormalDist().cdf(-standard_errors(0.05, first, count) * math.sqrt(count))

    assert 0.035 < sum(chance(first, count) for first in range(400) for count in range(1, 40)) < 0.05


def test_the_error_is_counted_once_and_shrinks_with_the_repeats():
    assert reach(repeated(1)) == pytest.approx(1 - 0.1 * 4, abs=0.01)
    assert reach(repeated(25)) == pytest.approx(1 - 0.1 * 5 / 5, abs=0.005)


def test_read_backs_that_differ_and_drift_between_the_repeats_are_charged_for():
    plain = reach(repeated(25))
    assert reach(repeated(25, jitter=-0.02)) == pytest.approx(plain - 0.02, abs=0.003)
    drifting = repeated(25, pause=60, drift=Drift(per_hour=0.1))
    assert reach(drifting, time=24 * 60) == pytest.approx(plain - 0.04, abs=0.003)


def test_yesterdays_repeats_do_not_spoil_todays():
    opt = repeated(9, drift=Drift(per_hour=0.1))
    for _ in range(25):
        opt.add_reading(4, 1.0, time=86400)
    assert reach(opt, time=86400) == pytest.approx(0.9, abs=0.01)


def test_a_discarded_or_corrected_repeat_leaves_the_mean():
    opt = repeated(8)
    opt.add_reading(4, 1.3)
    assert reach(opt.revised(discard=[8])) == reach(repeated(8)) < reach(opt)
    opt.correct(8, y=1.0)
    assert reach(opt) == reach(repeated(9)) == reach(pickle.loads(pickle.dumps(opt)))


def test_explain_names_the_repeats_and_the_confidence(monkeypatch):
    opt = repeated(4)
    monkeypatch.setattr(type(state_of(opt).strategy), "plan", lambda self, view, memory: Plan((4.7,), view.phase, {}))
    opt.ask()
    (proof,) = opt.explain().proofs
    assert [reading.index for reading in proof.readings] == [0, 1, 2, 3]
    assert "with 99% confidence: the mean of 4 readings (0, 1, 2, 3: 1 at x = 4)" in str(opt.explain())


def test_a_reading_past_the_limit_is_an_alarm_only_if_noise_cannot_explain_it():
    assert repeated(2, value=-0.2).result().stop_reason is None
    with pytest.raises(AssumptionError, match="A LIMIT WAS CROSSED"):
        repeated(1, value=-0.5)
    with pytest.raises(AssumptionError, match=r"the mean of \d readings .* is past the limit"):
        repeated(9, value=-0.2)


def test_a_safe_point_stays_the_fallback_though_noise_once_took_it_past_the_limit():
    opt = repeated(1, value=-0.1)
    with pytest.raises(AssumptionError) as caught:
        opt.add_reading(5, -50)
    assert caught.value.fallback == 4


def test_a_sigma_that_is_too_small_is_caught_and_the_least_that_fits_is_named():
    opt = repeated(3, value=3)
    with pytest.raises(AssumptionError) as caught:
        opt.add_reading(4, 5)
    needed = caught.value.noise_bound_needed
    assert needed.sigma > 0.2
    assert not opt.revised(noise_bound=needed).done


def test_the_sigma_that_is_named_also_fits_the_longer_series_that_it_makes():
    opt = search(sigma=0.01)
    for i in range(12):
        opt.add_reading(4 + 0.006 * i, 3)
    with pytest.raises(AssumptionError) as caught:
        opt.add_reading(4.066, 9)
    assert not opt.revised(noise_bound=caught.value.noise_bound_needed).done
    assert not opt.revised(**caught.value.remedies[0].changes).done


def test_the_risk_is_the_sum_over_the_guarded_signals():
    band = {"heat": Limit(lipschitz=Slopes(1), noise_bound=Gaussian(1, 0.02), at_least=0, at_most=50)}
    assert search(limits=band).result().risk == pytest.approx(0.03)
    assert search(limits=band, threshold=None).result().risk == 0.02
    assert (search(noise_bound=0.1).result().risk, search().result().proven) == (0, True)


def test_the_share_of_runs_that_cross_stays_below_the_risk_when_a_strategy_repeats_until_it_is_lucky():
    """The slope is tight, so the border is past the limit once any mean has flattered beyond its bound."""
    noise, crossed = random.Random(0), 0
    for _ in range(50):
        opt = search(sigma=1, risk=0.3, bounds=(0, 100), safe_points=[0])
        x = 0.0
        for _ in range(3):
            for _ in range(12):
                opt.add_reading(x, 20 - x + noise.gauss(0, 1))
            x = opt.result().safe_intervals[0][1]
            if x > 20:
                crossed += 1
                break
    assert crossed <= 0.3 * 50


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Gaussian(0), "sigma must be greater than 0"),
        (lambda: Gaussian(1, risk=0), "risk"),
        (lambda: Gaussian(1, risk=1), "risk"),
        (lambda: Learn(at_least=Gaussian(1)), "plain number"),
        (lambda: search(lipschitz=Gaussian(1)), "for noise_bound"),
        (lambda: search(strategy="paper"), "without Gaussian"),
    ],
)
def test_a_bad_statement_is_refused_by_its_cause(make, message):
    with pytest.raises(InputError, match=message):
        make()
