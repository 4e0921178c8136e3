"""The benchmark's tables for an L and a δ that are not known: how often a run crosses the limit, and its regret."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from deltasafe.benchmark.families import KNOBS, Case, Truth, case
from deltasafe.benchmark.sections import heading, line
from deltasafe.benchmark.shapes import KINDS
from deltasafe.core.errors import AssumptionError
from deltasafe.search.terms import Learn

BUDGET = 50
LEARNT = "L and δ learnt"
# What each method is given in place of the true slopes. All but the first are told δ.
METHODS: dict[str, tuple[float, Callable[[Any], Any]]] = {
    LEARNT: (1, lambda slopes: "learn"),
    "L": (1, lambda slopes: slopes),
    "L / 2": (1 / 2, lambda slopes: slopes),
    "Learn(at_least=L / 2)": (1 / 2, lambda slopes: Learn(at_least=slopes)),
    "L / 4": (1 / 4, lambda slopes: slopes),
    "Learn(at_least=L / 4)": (1 / 4, lambda slopes: Learn(at_least=slopes)),
}


def play(problem: Case, method: str = LEARNT, budget: int = BUDGET) -> list[float]:
    """Whether the true signal was ever past its floor, whether an alarm ended the run, and the regret."""

    def given(truth: Truth) -> dict[str, Any]:
        share, wrap = METHODS[method]
        slopes = wrap(problem.setting((share * truth.slopes).tolist()))
        return {"lipschitz": slopes, "noise_bound": "learn" if method == LEARNT else truth.noise_bound}

    opt = problem.search(given(problem.guard), **given(problem.objective), budget=budget)
    measure, crossed = problem.meter(), False
    with suppress(AssumptionError):
        while not opt.done:
            x = opt.ask()
            crossed |= not problem.is_safe(x)
            opt.tell(x, *measure(x))
    result = opt.result()
    return [crossed, result.stop_reason == "violation", problem.regret(result.x)]


def learning(runs: int) -> Iterator[str]:
    curves = [case(kind, seed, looseness=1.01) for seed in range(runs) for kind in KINDS]
    surfaces = [
        case(kind, seed, KNOBS[(seed + index) % len(KNOBS)], looseness=1.01)
        for seed in range(-(-runs // 2))
        for index, kind in enumerate(KINDS)
    ]
    columns = ("given", "curves: crossed", "halted", "regret", "surfaces: crossed", "halted", "regret")
    yield heading(f"Unknown L: {len(curves)} curves and {len(surfaces)} surfaces, a budget of {BUDGET}.", *columns)
    played = {}
    for method in METHODS:
        played[method] = [
            np.array([play(problem, method, BUDGET) for problem in drawn]) for drawn in (curves, surfaces)
        ]
        means = (part.mean(axis=0) for part in played[method])
        yield line(method, *(cell for c, h, r in means for cell in (f"{c:.1%}", f"{h:.1%}", f"{r:.4f}")))
    columns = ("kind", "curves: crossed", "regret", "told L and δ", "surfaces: crossed", "regret", "told L and δ")
    yield heading("With L and δ learnt, by kind.", *columns)
    for index, kind in enumerate(KINDS):
        cells = []
        for learnt, told in zip(played[LEARNT], played["L"], strict=True):
            (crossed, _, regret), count = learnt[index :: len(KINDS)].mean(axis=0), len(learnt) // len(KINDS)
            cells += [
                f"{crossed * count:.0f} of {count}",
                f"{regret:.4f}",
                f"{told[index :: len(KINDS), 2].mean():.4f}",
            ]
        yield line(kind, *cells)
