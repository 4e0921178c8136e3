"""The risk is a probability, covers every proof, and the manual's rule for σ keeps it."""

import re

import numpy as np
import pytest
from rigs import ROOT, drive, hill, line, optimizer, row

from deltasafe import DeltaSafeWarning, Gaussian, Limit, SafeOptimizer, Slopes
from deltasafe.core.problem.assumptions import standard_errors

HARD = Limit(at_most=5, lipschitz=1, noise_bound=0.01)


@pytest.mark.parametrize(("direction", "goal"), [("maximize", 0.5), ("minimize", 1.5)])
def test_the_risk_is_the_chance_of_a_misled_proof(direction, goal):
    opt = line(HARD, 1, budget=3, lipschitz=1, noise_bound=Gaussian(0.1, risk=0.3), goal=goal, direction=direction)
    drive(opt, lambda x: 1.0, lambda x: {"T": 1.0})
    assert (opt.result().stop_reason, opt.result().risk) == ("goal", 0.3)


def test_the_risk_covers_the_bounds_on_the_objective():
    opt = line(HARD, 1, budget=3, lipschitz=1, noise_bound=Gaussian(0.1, risk=0.05))
    assert opt.result().risk == 0
    drive(opt, lambda x: 1.0, lambda x: {"T": 1.0})
    assert opt.result().y_bounds is not None
    assert opt.result().risk == 0.05


@pytest.mark.parametrize("noise", [Gaussian(0.1, risk=1e-6), 0.5])
def test_the_risk_covers_the_asks_made_before_a_revision(noise):
    opt = optimizer(noise_bound=Gaussian(0.1, risk=0.3), budget=3)
    assert opt.revised(noise_bound=noise).result().risk <= 1e-6
    drive(opt, hill)
    assert opt.revised(noise_bound=noise).result().risk == 0.3


def test_the_risk_of_a_dropped_limit_stays():
    opt = optimizer(noise_bound=Gaussian(0.1), limits={"T": Limit(at_most=9, lipschitz=1, noise_bound=Gaussian(0.1))})
    drive(opt, hill, lambda x: {"T": x}, steps=2)
    assert opt.revised(limits={}).result().risk == 0.02


def monitors(count, risk=0.01):
    limit = Limit(at_most=9, lipschitz=Slopes(1), noise_bound=Gaussian(0.02, risk))
    return {f"monitor {k}": limit for k in range(count)}


def test_risk_is_a_probability():
    limits = monitors(120)
    with pytest.warns(DeltaSafeWarning, match="add up to 1.2") as caught:
        opt = SafeOptimizer(bounds=(0, 10), safe_points=[2], limits=limits, budget=2)
    drive(opt, lambda x: x, lambda x: dict.fromkeys(limits, x / 2), steps=1)
    opt.ask()
    assert (opt.result().risk, opt.result().proven) == (1, False)
    assert not re.search("proven|proves|is safe", f"{opt.result()} {opt.explain()}", re.IGNORECASE)

    advised = float(re.search(r"a risk of (\S+)", str(caught[0].message))[1])
    result = SafeOptimizer(bounds=(0, 10), safe_points=[2], limits=monitors(120, advised)).result()
    assert (result.proven, result.risk <= 0.01) == (True, True)
    assert row(result, "Confidence").startswith("99.")


def test_a_revision_warns_of_a_useless_total_too():
    opt = SafeOptimizer(bounds=(0, 10), safe_points=[2], limits=monitors(10))
    with pytest.warns(DeltaSafeWarning, match="add up to 0.6"):
        opt.revised(limits=monitors(60), safe_points=[2])


def factors():
    """Each cell of the manual's table: the repeats, the risk, and the factor on their standard deviation."""
    page = (ROOT / "docs/choosing.md").read_text(encoding="utf-8")
    header, _, *rows = (text.split("|")[1:-1] for text in page[page.index("| Repeats") :].split("\n\n")[0].splitlines())
    risks = [float(re.search(r"0\.\d+", title)[0]) for title in header[1:]]
    return [(int(n), risk, float(cell)) for n, *cells in rows for risk, cell in zip(risks, cells, strict=True)]


def chance_of_a_misled_proof(repeats, risk, factor):
    """A union bound over every mean among a million readings, averaged over the standard deviations of the repeats."""
    edges = np.unique(np.geomspace(1, 1e6, 60).astype(int))
    sizes, lowest = np.diff(edges), edges[:-1].tolist()
    # Within a block of first readings and of counts, the lowest has the least z, and stands for the others.
    z = np.array([[standard_errors(risk, first - 1, count) * count**0.5 for count in lowest] for first in lowest])
    ratios = np.linspace(0.005, 2.5, 500)  # of the repeats' standard deviation to the true one
    density = ratios ** (repeats - 2) * np.exp(-(repeats - 1) * ratios**2 / 2)
    true_z = factor * ratios[:, None, None] * z
    tails = np.sqrt(2 / np.pi) * np.exp(-(true_z**2) / 2) / true_z  # an upper bound on both tails of the Gaussian
    return np.average(np.minimum(tails @ sizes @ sizes, 1), weights=density)


def test_the_manuals_factors_on_sigma_keep_the_risk():
    assert len(factors()) == 12
    assert chance_of_a_misled_proof(20, 0.01, factor=1) > 0.01
    assert [cell for cell in factors() if chance_of_a_misled_proof(*cell) > cell[1]] == []


def test_in_a_simulation_twenty_repeats_keep_the_risk_only_with_the_factor():
    rng, counts = np.random.default_rng(0), np.arange(1, 51)
    deviations = rng.normal(size=(40_000, 20)).std(axis=1, ddof=1)
    readings = rng.normal(size=(40_000, 50))
    alone = np.abs(readings) / [standard_errors(0.01, index, 1) for index in range(50)]
    together = np.abs(readings.cumsum(axis=1) / counts) / [standard_errors(0.01, 0, count) for count in counts]
    needed = np.maximum(alone, together).max(axis=1)  # the least σ under which no bound fails
    (factor,) = (factor for *cell, factor in factors() if cell == [20, 0.01])
    assert np.mean(needed > deviations) > 0.01 > np.mean(needed > factor * deviations)
