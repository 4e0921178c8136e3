"""The several-knob strategy, through SafeTuner."""

from __future__ import annotations

import json
import pickle
from fractions import Fraction

import numpy as np
import pytest
from attrs import evolve

from deltasafe import Done, Expanding, Limit, Maximizing, SafeTuner
from deltasafe.core.machine import outlook
from deltasafe.core.problem.reading import Reading
from deltasafe.search.base import state_of
from deltasafe.strategies.forecast import SUBSET, Forecaster
from deltasafe.strategies.guided import Guided
from deltasafe.strategies.stopping import REPEATS

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

NOISE = 0.01


def named(values):
    return {f"k{i:02}": value for i, value in enumerate(values)}


def vector(setting):
    return np.array([setting[name] for name in sorted(setting)])


def hill(x, centre=0.7, width=0.6):
    """Its slope along any knob is below 0.86 / width."""
    return float(np.exp(-(((x - centre) / width) ** 2).sum()))


def make(knobs=2, start=0.3, slope=1.5, **changes):
    arguments = {
        "bounds": named([(0, 1)] * knobs),
        "safe_points": [named(np.broadcast_to(start, knobs).tolist())],
        "lipschitz": named([slope] * knobs),
        "noise_bound": NOISE,
        "threshold": 0.1,
        "budget": 25,
    }
    return SafeTuner(**arguments | changes)


def run(tuner, f=hill, noise=NOISE, seed=0, fails=lambda x: False, **limits):
    """Measure until done, and return the settings asked for."""
    rng, asks = np.random.default_rng(seed), []
    while not tuner.done:
        setting = tuner.ask()
        asks.append(x := vector(setting))
        if fails(x):
            tuner.tell_failed("no answer")
        else:
            signals = {name: limit(x) + rng.uniform(-noise, noise) for name, limit in limits.items()}
            tuner.tell(setting, f(x) + rng.uniform(-noise, noise), signals)
    return np.array(asks)


def best(tuner):
    return vector(tuner.result().x)


def view_of(tuner):
    return outlook.look(state_of(tuner))


@pytest.mark.parametrize(("knobs", "start", "budget"), [(1, 0.1, 12), (6, 0.5, 40)])
def test_it_climbs_a_hill_without_an_unsafe_ask(knobs, start, budget):
    tuner = make(knobs, start, budget=budget)
    assert min(map(hill, run(tuner))) - NOISE >= 0.1
    assert hill(best(tuner)) > 0.97
    assert tuner.result().y == pytest.approx(hill(best(tuner)), abs=0.03)
    assert [type(step.target) for step in tuner.transitions] == [Maximizing, Done]


def test_it_leaves_a_lesser_peak_for_a_higher_one():
    def peaks(x):
        return 0.6 * hill(x, 0.2, 0.25) + hill(x, 0.75, 0.25)

    tuner = make(start=0.2, slope=3.6, threshold=-0.1, budget=45)
    run(tuner, peaks)
    assert peaks(best(tuner)) > 0.95


def test_it_follows_a_limit_to_the_best_setting_on_it():
    limit = Limit(lipschitz=named([1.5, 1.5]), noise_bound=NOISE, at_most=1.0)
    tuner = make(start=(0.7, 0.05), threshold=None, limits={"heat": limit}, budget=35)
    assert run(tuner, heat=np.sum).sum(axis=1).max() + NOISE <= 1
    assert hill(best(tuner)) > hill(np.array([0.5, 0.5])) - 0.04


def test_it_keeps_a_two_sided_limit_and_a_threshold_at_once():
    band = Limit(lipschitz=named([1, 1]), noise_bound=NOISE, at_least=-0.15, at_most=0.15)
    tuner = make(limits={"offset": band})
    asks = run(tuner, offset=lambda x: x[0] - x[1])
    assert np.abs(asks[:, 0] - asks[:, 1]).max() + NOISE <= 0.15
    assert hill(best(tuner)) > 0.97


def test_a_knob_that_a_limit_ignores_moves_freely():
    limit = Limit(lipschitz=named([10, 1e-300]), noise_bound=NOISE, at_most=3.1)
    tuner = make(threshold=None, limits={"heat": limit}, budget=15)
    run(tuner, heat=lambda x: 10 * x[0])
    assert best(tuner)[1] == pytest.approx(0.7, abs=0.1)


def test_minimizing_is_the_exact_mirror_of_maximizing():
    up, down = make(budget=12), make(budget=12, direction="minimize", threshold=-0.1)
    assert run(up, noise=0).tolist() == run(down, lambda x: -hill(x), noise=0).tolist()
    assert (up.result().x, up.result().y) == (down.result().x, -down.result().y)


def test_units_do_not_change_the_search(unrounded):
    units, height = np.array([2.0**-40, 2.0**50]), 2.0**-70
    scaled = make(
        start=0.3 * units,
        bounds=named([(0, unit) for unit in units]),
        lipschitz=named(1.5 * height / units),
        noise_bound=NOISE * height,
        threshold=0.1 * height,
        budget=12,
    )
    asks = run(scaled, lambda x: height * hill(x / units), NOISE * height)
    np.testing.assert_allclose(asks / units, run(make(budget=12)), atol=1e-6)


def test_a_restored_search_asks_the_same():
    tuner = make(3, 0.4, budget=12)
    while not tuner.done:
        twin, setting = pickle.loads(pickle.dumps(tuner)), tuner.ask(time=0)
        for each in (twin, tuner):
            assert each.ask(time=0) == setting
            each.tell(setting, hill(vector(setting)), time=0)
        assert twin.to_dict() == tuner.to_dict()


@pytest.mark.parametrize("memory", [{}, {"target": "x", "fit 0": [1e30] * 5}, {"target": [1e30] * 2, "worth": 1}])
def test_any_memory_gives_a_certified_plan(memory):
    tuner = make()
    tuner.tell(tuner.ask(), hill(np.full(2, 0.3)))
    plan = Guided().plan(view_of(tuner), memory)
    assert view_of(tuner).allows(plan.point)
    assert len(json.dumps(plan.memory, allow_nan=False)) < 500


@pytest.mark.parametrize(
    ("resolution", "top"), [((0.05, 0.05), 0.98), ((0.1, None), 0.98), ((0.25, 0.001), 0.97), ((0.25, 0.25), 0.98)]
)
def test_stepped_knobs_reach_the_top_on_their_grid(resolution, top):
    steps = {name: step for name, step in named(resolution).items() if step}
    tuner = make(start=0.25 if 0.25 in resolution else 0.3, threshold=-0.1, resolution=steps)
    asks = np.vstack([run(tuner), best(tuner)])
    np.testing.assert_allclose(asks[:, 0] / resolution[0], np.round(asks[:, 0] / resolution[0]), atol=1e-12)
    assert hill(best(tuner)) > top


def test_a_knob_too_coarse_to_move_does_not_hold_up_the_others():
    tuner = make(3, (0, 0.4, 0.4), threshold=0.05, resolution={"k00": 1}, budget=30)
    assert not run(tuner)[:, 0].any()
    assert hill(best(tuner)[1:]) > 0.93


def test_each_safe_point_is_tried_and_the_better_island_wins():
    def islands(x):
        return 0.5 * hill(x, 0.1, 0.2) + hill(x, 0.85, 0.2)

    tuner = make(safe_points=[named([0.1, 0.1]), named([0.75, 0.75])], slope=4.5, threshold=0.2, budget=20)
    assert run(tuner, islands)[:2].tolist() == [[0.1, 0.1], [0.75, 0.75]]
    assert islands(best(tuner)) > 0.95


def test_it_starts_from_a_corner():
    tuner = make(start=0, threshold=0)
    run(tuner)
    assert hill(best(tuner)) > 0.97


def test_earlier_data_with_gaps_are_a_head_start():
    limit = Limit(lipschitz=named([1, 1]), noise_bound=NOISE, at_most=1.6)
    tuner = make(start=0.05, threshold=None, limits={"heat": limit}, budget=3)
    for i, x in enumerate(np.random.default_rng(1).random((60, 2))):
        tuner.add_reading(named(x), hill(x) if i % 2 else None, None if i % 2 else {"heat": x.sum()})
    run(tuner, heat=np.sum)
    assert hill(best(tuner)) > 0.98


def test_earlier_data_rescue_a_safe_point_with_no_headroom():
    start = np.full(2, 0.1)
    tuner = make(start=start, threshold=hill(start) - NOISE, budget=4)
    tuner.add_reading(named([0.8, 0.9]), hill(np.array([0.8, 0.9])))
    run(tuner, noise=0)
    assert hill(best(tuner)) > 0.9
    assert tuner.transitions[-1].source == Maximizing()


@pytest.mark.parametrize(
    ("fails", "top"),
    [(lambda x: x[0] > 0.55, 0.92), (lambda x: x.sum() > 1.1, 0.85), (lambda x: np.hypot(*(x - 0.7)) < 0.15, 0.9)],
    ids=["wall", "slanted wall", "hole"],
)
def test_beside_a_dead_region_it_fails_little_and_recommends_a_setting_that_worked(fails, top):
    tuner = make(budget=30)
    asks = run(tuner, fails=fails)
    assert sum(map(fails, asks)) <= 21
    assert best(tuner).tolist() in [x.tolist() for x in asks if not fails(x)]
    assert hill(best(tuner)) > top


def test_a_dead_safe_point_gives_way_to_the_next():
    tuner = make(safe_points=[named([0.3, 0.3]), named([0.3, 0.9])])
    run(tuner, fails=lambda x: x[1] < 0.35)
    assert hill(best(tuner)) > 0.97


@pytest.mark.filterwarnings("ignore::deltasafe.DeltaSafeWarning")
@pytest.mark.parametrize("resolution", [None, named([0.05, 0.05])])
def test_a_rig_that_lands_beside_each_ask_still_gets_there(resolution):
    tuner = make(resolution=resolution)
    while not tuner.done:
        x = np.clip(vector(tuner.ask()) + 0.004, 0, 1)
        tuner.tell(named(x), hill(x))
    assert hill(best(tuner)) > 0.97


def test_exact_readings_are_never_repeated():
    tuner = make(noise_bound=0, budget=40)
    asks = run(tuner, noise=0)
    assert len(np.unique(asks, axis=0)) == len(asks)
    assert hill(best(tuner)) > 0.999


@pytest.mark.parametrize(("slope", "noise"), [(1.5, NOISE), (1.5, 0), (1e-300, NOISE), (1e-300, 0)])
def test_a_flat_surface_is_searched_without_fuss(slope, noise):
    tuner = make(slope=slope, noise_bound=noise, budget=12)
    assert np.ptp(run(tuner, lambda x: 1.0, noise), axis=0).min() > 0.3
    assert tuner.result().y == pytest.approx(1, abs=2 * NOISE)


@pytest.mark.parametrize(("noise", "tries"), [(NOISE, REPEATS), (0, 1)])
def test_without_headroom_it_repeats_the_safe_point_and_then_stops(noise, tries):
    tuner = make(noise_bound=noise, budget=100)
    assert run(tuner, lambda x: 0.1 + noise, noise=0).tolist() == [[0.3, 0.3]] * tries
    assert tuner.result().stop_reason == "stuck"
    assert tuner.transitions[-1].source == Expanding()


@pytest.mark.parametrize("seed", range(8))
def test_it_moves_safely_on_exact_cones_far_from_the_origin(seed):
    rng = np.random.default_rng(seed)
    widths, height = 10.0 ** rng.integers(-9, 9, 2 + seed % 3), 10 ** rng.uniform(-9, 9)
    apex, slopes, floor, noise = [float(f"{1e4 * w:.0e}") for w in widths], height / widths, 1e4 * height, height / 16
    tuner = SafeTuner(
        bounds=named([(a - 2 * w, a + w) for a, w in zip(apex, widths, strict=True)]),
        safe_points=[named(apex)],
        lipschitz=named(slopes),
        noise_bound=noise,
        threshold=floor,
        resolution=named([float(f"{w / 100:.0e}") for w in widths]) if seed % 2 else None,
        budget=15,
    )

    def truth(x):
        drops = (Fraction(s) * abs(Fraction(v) - Fraction(a)) for s, v, a in zip(slopes, x, apex, strict=True))
        return Fraction(floor + height) - sum(drops)

    asks = run(tuner, lambda x: np.nextafter(float(truth(x) + Fraction(noise)), -np.inf), noise=0)
    assert min(map(truth, asks)) - Fraction(noise) >= floor
    assert len(np.unique(asks, axis=0)) >= 10


def test_thirty_two_knobs_make_progress():
    def slope(x):
        return float(x[:3].sum())

    tuner = make(32, 0.5, slope=1, threshold=1, budget=60)
    run(tuner, slope)
    assert slope(best(tuner)) > 2.4


def test_a_long_history_is_summarized_without_losing_its_best_part():
    view = view_of(make(4, 0.5))
    x = np.random.default_rng(2).random((5000, 4))
    readings = [Reading.checked(view.problem, i, "added", named(row), hill(row), None) for i, row in enumerate(x)]
    view = evolve(view, evidence=view.evidence.extended(readings), remaining=1)
    forecaster = Forecaster.of(view.evidence, {})
    view, rows = evolve(view, forecaster=lambda: forecaster), forecaster.rows
    assert len(rows) <= SUBSET
    assert {view.evidence.scores.argmax(), len(x) - 1} <= set(rows)
    assert hill(np.array(Guided().plan(view, {}).point)) > 0.9


@pytest.mark.parametrize("seed", range(3))
def test_on_a_sharp_peak_it_recommends_no_worse_than_it_measured(seed):
    centre = np.random.default_rng(seed).uniform(0.5, 0.9, 2 + seed % 2)

    def cone(x):
        return -float(np.linalg.norm(x - centre, 1 + seed // 2))

    tuner = make(len(centre), slope=1.2, noise_bound=0, threshold=-2, budget=25)
    top = max(map(cone, run(tuner, cone, noise=0)))
    point, estimate = Guided().recommend(view_of(tuner))
    assert cone(np.array(point)) > top - 0.01
    assert estimate == pytest.approx(cone(np.array(point)), abs=0.03)


def test_a_start_on_a_noiseless_limit_stops_after_one_reading():
    tuner = make(limits={"sum": Limit(lipschitz=named([1, 1]), noise_bound=0, at_most=0.6)})
    tuner.tell(tuner.ask(), hill(np.full(2, 0.3)), {"sum": 0.6})
    assert tuner.result().stop_reason == "stuck"


def test_a_ramp_ends_early_at_a_corner_that_was_measured():
    tuner = make(noise_bound=0, budget=40)
    asks = run(tuner, lambda x: x[0] + x[1] / 2, noise=0)
    assert (tuner.result().stop_reason, best(tuner).tolist()) == ("converged", [1, 1])
    assert [1, 1] in asks.tolist()
    assert len(asks) <= 20


def test_an_optimum_on_a_limit_is_not_repeated_until_the_budget_is_gone():
    tuner = make(limits={"sum": Limit(lipschitz=named([1, 1]), noise_bound=0.002, at_most=1)}, budget=60)
    asks = run(tuner, noise=0.002, sum=np.sum)
    assert tuner.result().stop_reason == "converged"
    assert len(asks) <= 35
    assert hill(best(tuner)) > hill(np.full(2, 0.5)) - 0.01
