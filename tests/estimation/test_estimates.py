import pickle
import re
from pathlib import Path

import numpy as np
import pytest
from rigs import ROOT

from deltasafe import InputError, estimate

pytestmark = pytest.mark.usefixtures("folder")
STEP = [0, 1, 2, 3, 4, 5], [0, 0, 0, 1, 1, 1]


def scan(x, y, **options):
    np.savetxt("t.csv", np.column_stack([x, y]), delimiter=",", header="x,y")
    return estimate("t.csv", **options)


def said(found):
    return " ".join(str(found).split())


def test_the_least_slope_is_given_with_the_noise_that_it_holds_for():
    found = scan([0, 0, 1, 3], [0, 0.5, 2.5, 3])
    assert (found.lipschitz, found.noise_bound, found.rows, found.repeats) == (2, 0.25, 4, 1)
    assert "At least: lipschitz=2, noise_bound=0.25" in said(found)
    assert estimate("t.csv", noise_bound=0.5).lipschitz == 1.5
    with pytest.raises(InputError, match=r"noise_bound must be at least 0\.25"):
        estimate("t.csv", noise_bound=0.1)


def test_the_line_to_copy_learns_the_slope_outside_the_scan():
    text = said(scan(*STEP, noise_bound=0.4))
    assert "only inside the scanned range (x from 0 to 5)" in text
    assert "lipschitz=Learn(at_least=2), noise_bound=0.4" in text
    assert "--lipschitz learn:2 --noise-bound 0.4" in text


def test_rows_that_are_there_twice_leave_the_noise_unknown():
    found = scan([0, 1, 2] * 2, [0.113, 0.971, 2.084] * 2)
    assert "The noise is unknown" in said(found)
    assert 'noise_bound="learn"' in said(found)
    assert found.suggested_noise_bound > 0


def test_noise_between_close_settings_is_not_slope():
    found = scan([0, 1, 1, 2, 2.001, 3, 4], [0.01, 0.99, 1, 2.02, 1.98, 3.01, 3.99])
    assert found.lipschitz == pytest.approx(30)
    assert 1.9 < found.suggested_lipschitz < 2.2
    assert "lipschitz=30" not in said(found)
    assert 0.02 < found.suggested_noise_bound < 0.15


@pytest.mark.parametrize("given", [None, 0.3])
def test_no_suggested_slope_is_below_one_that_the_scan_is_said_to_need(given):
    stated = 0
    for seed in range(40):
        rng = np.random.default_rng(seed)
        x = rng.uniform(0, 10, rng.choice([3, 6, 40]))
        text = said(scan(x, np.sin(x) + rng.choice([0, 0.1]) * rng.uniform(-1, 1, len(x)), noise_bound=given))
        suggested = float(re.search(r"Suggested: lipschitz ([^,]+)", text)[1])
        for least in re.findall(r"At least: lipschitz=([^,]+)", text):
            stated += 1
            assert suggested >= float(least)
    assert stated > 10


def test_a_generous_noise_bound_does_not_lower_the_suggested_slope():
    assert [scan(*STEP, noise_bound=given).suggested_lipschitz for given in (None, 0, 0.1, 0.4, 9)] == [2] * 5


@pytest.mark.parametrize("y", [[0] * 6, [3.25] * 6, [1, 1.01, 0.99, 1, 1.01, 1], [0, 1, 2, 3, 4, 5]])
@pytest.mark.parametrize("given", [None, 0, 5])
def test_nothing_suggested_is_0(y, given):
    found = scan(range(6), y, noise_bound=given)
    assert found.suggested_lipschitz > 0
    assert found.suggested_noise_bound > 0


@pytest.mark.parametrize("count", [60, 2000])
@pytest.mark.parametrize("kind", ["gaussian", "uniform", "growing", "rounded", "glitches"])
def test_a_noisy_scan_without_repeats_gives_its_slope_and_its_noise(kind, count):
    rng = np.random.default_rng(1)
    x = rng.uniform(0, 10, count)
    true, error = np.sin(x), rng.normal(0, 0.03, count)
    y = {
        "gaussian": true + error,
        "uniform": true + rng.uniform(-0.05, 0.05, count),
        "growing": true + error * x / 5,
        "rounded": np.round(true + error / 10, 1),
        "glitches": true + error + 0.5 * (np.arange(count) % 400 == 399),
    }[kind]
    found, worst = scan(x, y), np.abs(y - true).max()
    assert 1.5 < found.suggested_lipschitz < 4
    assert 0.7 * worst < found.suggested_noise_bound < 4 * worst
    room = found.suggested_lipschitz * np.abs(x - x[:, None]) + 2 * found.suggested_noise_bound
    assert (np.abs(y - y[:, None]) <= room).all()


def test_a_narrow_peak_in_a_noisy_scan_is_slope():
    x = np.linspace(0, 1, 400)
    y = np.exp(-(((x - 0.4) / 0.01) ** 2)) + np.random.default_rng(0).normal(0, 0.01, 400)
    assert 86 < scan(x, y).suggested_lipschitz < 2.2 * 86


def test_a_noise_bound_that_the_scatter_refutes_is_not_suggested():
    x = np.linspace(0, 1, 300)
    found = scan(x, x + np.random.default_rng(0).normal(0, 0.1, 300), noise_bound=0.01)
    assert found.suggested_noise_bound > 0.3
    assert "scatters more than the given noise_bound" in said(found)


def test_each_knob_s_slope_comes_from_rows_that_differ_in_it_alone():
    Path("t.csv").write_text("b,a,y\n0,0,0\n1,0,3\n0,2,1\n")
    found = estimate("t.csv", x=["b", "a"])
    assert (found.lipschitz, found.suggested_lipschitz) == ({"b": 3, "a": 0.5}, {"b": 6, "a": 1})
    assert re.search(r'learn = true, at_least = { "b" = 6, "a" = 1 }', said(found))
    Path("t.csv").write_text("b,a,y\n0,0,0\n1,1,3\n")
    with pytest.raises(InputError, match="Scan one knob at a time"):
        estimate("t.csv", x=["b", "a"])
    Path("t.csv").write_text("b,a,y\n" + "0,0,0\n" * 20_001)
    with pytest.raises(InputError, match="the most is 20,000"):
        estimate("t.csv", x=["b", "a"])


def test_estimates_that_earlier_releases_pickled_load_whole():
    samples = ROOT / "tests/samples"
    first = pickle.loads((samples / "release-0.1.0-estimate.pickle").read_bytes())
    second, log = pickle.loads((samples / "release-0.2.0-estimates.pickle").read_bytes())
    assert second == pickle.loads(pickle.dumps(second))
    assert "only inside the scanned range (x from 0 to 3)" in said(second)
    assert "lipschitz=2, noise_bound=0.25" in said(first)
    assert "From 24 rows" in said(log)
    assert log.suggested_drift.per_hour > 0


def test_an_export_s_discarded_rows_are_left_out():
    Path("t.csv").write_text("x,objective,discarded\n0,0,no\n1,100,yes\n1,1,no\n")
    found = estimate("t.csv")
    assert (found.rows, found.lipschitz, found.noise_bound) == (2, 1, 0)
