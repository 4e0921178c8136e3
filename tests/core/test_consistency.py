import pickle
import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from rigs import HEAT, optimizer, tuner

from deltasafe import AssumptionError, Done, FinishedError, InputError, Learn, Limit
from deltasafe.core.problem.assumptions import Assumptions
from deltasafe.core.proof.envelope import distances, lowest_cone
from deltasafe.core.proof.pairs import Pairs


def contradict(opt, *reading):
    with pytest.raises(AssumptionError) as caught:
        opt.add_reading(*reading)
    return caught.value


def test_a_contradiction_keeps_the_reading_halts_and_says_how_to_go_on(strategy):
    opt = optimizer(strategy=strategy)
    opt.add_reading(5, 1)
    x = opt.ask()
    with pytest.raises(AssumptionError) as caught:
        opt.tell(4, 3.25)
    error = caught.value
    assert (error.signal, error.lipschitz_needed, error.noise_bound_needed) == ("objective", 2, 0.625)
    assert (error.readings, error.fallback) == (opt.readings, 4)
    for part in ("reading 0 (1 at x = 5)", "reading 1 (3.25 at x = 4)", "lipschitz=2 ", "0.625", "x = 4."):
        assert part in str(error)
    for halted in (opt, pickle.loads(pickle.dumps(opt))):
        assert halted.phase == Done("violation")
        with pytest.raises(FinishedError):
            halted.ask()
        result = halted.result()
        assert (result.x, result.y, result.y_bounds, result.gap, result.best_reading) == (4, None, None, None, None)
        assert result.safe_intervals == result.candidate_intervals == result.ruled_out() == ()
        assert (result.minorant(x), result.majorant(x)) == (-np.inf, np.inf)
    calls = re.findall(r"revised\(.*?\)+", str(error))
    assert len(calls) == (4 if strategy == "guided" else 3)
    assert all(not eval(f"opt.{call}", {"opt": opt, "Learn": Learn}).done for call in calls)
    assert pickle.loads(pickle.dumps(error)).readings == error.readings


def test_a_safe_point_is_refuted_without_being_measured():
    error = contradict(optimizer(safe_points=[4, 9]), 5, -1.5)
    assert (len(error.readings), error.lipschitz_needed, error.noise_bound_needed, error.fallback) == (1, 1.5, None, 9)
    error = contradict(optimizer(), 4, -0.01)
    assert (error.lipschitz_needed, error.noise_bound_needed, error.fallback) == (None, None, None)
    assert "No safe point is left" in str(error)


def test_after_a_cliff_the_fallback_is_a_safe_point_that_has_read_well():
    opt = optimizer()
    opt.add_reading(4, 2)
    assert contradict(opt, 5, -50).fallback == 4
    assert contradict(opt, 4, -50).fallback is None
    assert contradict(optimizer(), 5, -50).fallback is None


def test_no_slope_explains_two_readings_of_one_setting():
    opt = optimizer()
    opt.add_reading(4, 1)
    error = contradict(opt, 4, 2)
    assert (error.lipschitz_needed, error.noise_bound_needed) == (None, 0.5)


def test_a_limit_is_checked_like_the_objective():
    opt = optimizer(limits=HEAT)
    opt.add_reading(4, 2, {"heat": 10})
    error = contradict(opt, 5, None, {"heat": 18.5})
    assert (error.signal, error.lipschitz_needed, error.noise_bound_needed) == ("heat", 8, 2.25)
    call = re.search(r"revised\(limits=.*?\}\)", str(error))[0]
    assert not eval(f"opt.{call}", {"opt": opt, "Limit": Limit}).done


def test_two_contradicted_signals_are_both_named():
    opt = optimizer(limits=HEAT)
    opt.add_reading(4, 2, {"heat": 10})
    assert re.findall(r"assumptions on '(\w+)'", str(contradict(opt, 4, 3, {"heat": 20}))) == ["objective", "heat"]


def test_several_knobs_get_their_slopes_back_in_the_constructor_s_shape():
    opt = tuner()
    opt.add_reading({"a": 4, "b": 0.5}, 1)
    error = contradict(opt, {"a": 4.5, "b": 0.75}, 7.25)
    assert (error.lipschitz_needed, error.fallback) == ({"a": 2, "b": 20}, {"a": 4, "b": 0.4})
    assert not opt.result().is_safe({"a": 4, "b": 0.5})


def test_an_unsafe_reading_that_refutes_nothing_is_information():
    opt = optimizer()
    opt.add_reading(9, -3)
    opt.add_reading(10.5, 1000)
    assert not opt.done
    assert opt.result().safe_intervals == ((4, 4),)
    with pytest.raises(AssumptionError):
        opt.revised(bounds=(0, 11))


def test_a_reading_under_way_at_a_halt_is_still_kept():
    opt = optimizer()
    x = opt.ask()
    contradict(opt, 4, -1)
    with pytest.raises(InputError):
        opt.explain()
    with pytest.raises(AssumptionError):
        opt.tell(x, 2)
    assert [reading.y for reading in opt.readings] == [-1, 2]


@given(st.integers(0, 10**6), st.sampled_from([0, 1e-3, 0.3]), st.sampled_from([0, 1e4]), st.sampled_from([0, 1e6]))
def test_slope_exactly_l_with_noise_exactly_delta_raises_no_alarm(seed, share, shift, lift):
    rng = np.random.default_rng(seed)
    width, height = 10 ** rng.uniform(-9, 9, 2)
    slope, noise, centre, top = height / width, share * height, shift * width, (1 + lift) * height
    bounds = (centre - width, centre + width)
    opt = optimizer(bounds=bounds, safe_points=[centre], lipschitz=slope, noise_bound=noise, threshold=top - noise)
    for x in [centre, *rng.uniform(*bounds, 30)]:
        opt.add_reading(x, top - slope * abs(x - centre) + noise * rng.choice([-1, 1]))
    assert not opt.done
    contradict(opt, centre, top - noise - 1e-7 * height)


@given(st.integers(0, 10**6))
def test_each_needed_value_explains_all_the_data_and_a_little_less_does_not(seed):
    rng = np.random.default_rng(seed)
    opt = optimizer(lipschitz=1e6, threshold=-99)
    for x, y in rng.uniform(0, 10, (12, 2)):
        opt.add_reading(x, y)
    with pytest.raises(AssumptionError) as caught:
        opt.revised(lipschitz=0.5)
    for name, needed in (
        ("lipschitz", caught.value.lipschitz_needed),
        ("noise_bound", caught.value.noise_bound_needed),
    ):
        assert len(opt.revised(**{"lipschitz": 0.5, name: needed}).readings) == 12
        with pytest.raises(AssumptionError):
            opt.revised(**{"lipschitz": 0.5, name: needed * (1 - 1e-6)})


@given(st.integers(0, 10**6), st.integers(1, 3), st.sampled_from([0, 350, 599]))
def test_the_fast_searches_agree_with_comparing_everything(seed, knobs, since):
    rng = np.random.default_rng(seed)
    x, slopes = rng.uniform(0, 10, (600, knobs)), rng.uniform(0.7, 2, knobs)
    values = np.sin(x).sum(axis=1) + rng.uniform(-0.13, 0.13, 600)
    excess = (abs(values[:, None] - values) - 0.2 - distances(x, x, slopes))[since:]
    i, j = np.unravel_index(excess.argmax(), excess.shape)
    expected = tuple(sorted((i + since, j))) if excess.max() > 0 else None
    found = Pairs.of_scan(x, values, Assumptions(tuple(slopes), 0.1), np.zeros(600)).worst(since)
    assert (found and tuple(sorted(found))) == expected
    at = rng.uniform(-1, 11, (50, knobs))
    assert lowest_cone(x, values, slopes, at) == pytest.approx((values + distances(at, x, slopes)).min(axis=1))


def test_bounds_that_stand_for_anywhere_do_not_blind_the_check():
    opt = optimizer(bounds=(0, 1e20))
    opt.add_reading(4, 2)
    assert contradict(opt, 4, 2.26).noise_bound_needed == pytest.approx(0.13)


def test_a_safe_point_that_rests_on_contradicted_readings_is_no_fallback():
    opt = optimizer()
    opt.add_reading(5, 4.5)
    assert contradict(opt.revised(threshold=3), 4.9, 2.5).fallback is None
    assert contradict(opt, 4.9, 2.5).fallback == 4
