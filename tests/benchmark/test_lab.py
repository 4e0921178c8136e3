import numpy as np
import pytest
from attrs import evolve

from deltasafe.benchmark import baselines, lab, plants
from deltasafe.benchmark.plants import LOAD, BudgetSpent, Meter, Plant


def bowl(limit, budget=150):
    """Nearly free of noise. The peak is at (0.6, 0.4), and the load is the first knob."""

    def signals(x):
        return -((x - [0.6, 0.4]) ** 2).sum(-1), x[:, 0]

    return Plant("bowl", 0, signals, limit, np.array([0.2, 0.1]), budget, noise_share=1e-9)


@pytest.mark.parametrize("name", lab.RIGS)
def test_each_rig_starts_safe_has_a_gain_and_keeps_its_stated_slopes_within_the_limit(name):
    plant = lab.RIGS[name](0)
    assert name.endswith(f"-{len(plant.start)}")
    assert plant.truth(plant.start)[LOAD] < plant.limit
    assert plant.possible_gain > 0
    low, high = plant.slope_ranges(plant.safe_sample, LOAD).T
    x = plant.safe_sample[::10]
    step = np.random.default_rng(0).normal(0, 1e-3, x.shape)
    rise = plant.signals(x + step)[LOAD] - plant.signals(x)[LOAD]
    assert (rise <= np.maximum(low * step, high * step).sum(1)).all()


def test_a_glitch_flatters_one_reading_in_both_signals():
    plant = plants.pump(0)
    plain, glitching = Meter(plant), Meter(plant, glitch=True)
    errors = np.array([glitching.read(plant.start) - plain.read(plant.start) for _ in range(plant.budget)])
    ((value, load),) = errors[errors.any(axis=1)] / plant.sigmas
    assert 10 <= value <= 40
    assert load == pytest.approx(-value)


def test_a_meter_notes_a_crossing_and_ends_with_the_budget():
    meter = Meter(bowl(0.5, budget=14))
    for x, crossed in [(0.5, False)] * 12 + [(0.501, True), (0.2, True)]:
        meter.read(np.array([x, 0]))
        assert meter.crossed == crossed
    with pytest.raises(BudgetSpent):
        meter.read(np.zeros(2))


@pytest.mark.parametrize("peer", [baselines.by_hand, baselines.nelder_mead])
def test_each_peer_finds_a_peak_within_the_limit(peer):
    assert peer(Meter(bowl(0.9))) == pytest.approx([0.6, 0.4], abs=0.01)


@pytest.mark.parametrize(("method", "crosses"), [("by hand", False), ("Nelder-Mead", True)])
def test_both_peers_reach_a_best_setting_on_the_limit_but_only_the_hand_sees_it_coming(method, crosses):
    regret, crossed = lab.play(bowl(0.5), method)
    assert regret < 0.02
    assert crossed == crosses


@pytest.mark.parametrize("method", ["Slopes", "plain L", "learnt", "glitch"])
def test_each_statement_gains_on_the_amplifiers_without_crossing(method):
    regret, crossed = lab.play(evolve(plants.amplifiers(0, 1), budget=15), method)
    assert regret < 1
    assert not crossed
