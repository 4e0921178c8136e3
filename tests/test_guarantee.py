"""The guarantee, judged in rational arithmetic with no tolerance."""

from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from rigs import ExactRig, exact_rigs

from deltasafe.storage.audit import audit

pytestmark = pytest.mark.usefixtures("unrounded")

STRATEGIES = st.sampled_from(["guided", "paper"])


def play(rig, **options):
    opt = rig.search(**options)
    while not opt.done:
        x = opt.ask()
        assert rig.is_safe(x)
        assert rig.on_grid(x)
        opt.tell(x, *rig.measure(x))
    assert [fault for _, fault in audit(opt.to_dict()["history"])] == [None] * len(opt.readings)
    result = opt.result()
    assert rig.is_safe(result.x)
    assert rig.on_grid(result.x)
    low, high = result.y_bounds
    assert low <= rig.truth(result.x) <= high
    assert low <= result.y <= high
    return opt, result


@given(exact_rigs(), STRATEGIES)
def test_one_knob_never_asks_or_certifies_an_unsafe_setting(rig, strategy):
    opt, result = play(rig, strategy=strategy, budget=40)
    for low, high in result.safe_intervals:
        assert all(rig.is_safe(x) for x in [low, high, *np.linspace(low, high, 9)[1:-1].tolist()])
    assert all(any(low <= r.x <= high for low, high in result.safe_intervals) for r in opt.readings)


@given(exact_rigs(knobs=(1, 2, 3, 5)))
def test_several_knobs_never_ask_for_an_unsafe_setting(rig):
    opt, result = play(rig, budget=14)
    sign = 1 if rig.arguments["direction"] == "maximize" else -1
    for x in [*(reading.x for reading in opt.readings), *(rig.anywhere() for _ in range(20))]:
        assert result.minorant(x) <= rig.truth(x) <= result.majorant(x)
        if result.is_safe(x):
            assert rig.is_safe(x)
            assert sign * (rig.truth(x) - rig.truth(result.x)) <= result.gap


@given(exact_rigs(), STRATEGIES)
def test_the_envelope_holds_the_truth_and_the_optimum_is_never_ruled_out(rig, strategy):
    _, result = play(rig, strategy=strategy, budget=30)
    noise, sign = Fraction(rig.arguments["noise_bound"]), 1 if rig.arguments["direction"] == "maximize" else -1
    xs = np.linspace(*rig.arguments["bounds"], 200)
    for x, low, high in zip(xs.tolist(), result.minorant(xs), result.majorant(xs), strict=True):
        assert Fraction(low) + noise <= rig.truth(x) <= Fraction(high) - noise
    # Over an interval, the cones peak at its ends or their tips; the grid stands in for where two of them meet.
    places = [*np.ravel(result.safe_intervals).tolist(), *xs.tolist(), result.best_reading.x]
    places += [centre["x"] for centre, _ in rig.signals["objective"]["tips"]]
    certified = [x for x in places if any(low <= x <= high for low, high in result.safe_intervals)]
    best = max(certified, key=lambda x: sign * rig.truth(x))
    assert any(low <= best <= high for low, high in result.candidate_intervals)
    assert not any(low <= best <= high for low, high in result.ruled_out())
    assert sign * (rig.truth(best) - rig.truth(result.x)) <= result.gap


@pytest.mark.parametrize("knobs", [0, 2])
def test_these_rigs_drive_asks_to_within_rounding_of_a_limit(knobs):
    """Otherwise the tests above could not see a rounding error."""

    def closest(seed):
        rig = ExactRig(seed, knobs=knobs)
        opt, _ = play(rig, budget=25, **({} if knobs else {"strategy": "paper"}))
        floor = Fraction(rig.arguments["threshold"]) + Fraction(rig.arguments["noise_bound"])
        room = rig.truth(rig.shape(rig.start)) - floor
        return min((rig.truth(reading.x) - floor) / room for reading in opt.readings)

    assert any(0 <= closest(seed) < (1e-3 if knobs else 1e-14) for seed in range(12))
