"""The benchmark's table for an L and a δ that are not known: how often a run crosses the limit, and its regret."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from math import ceil
from typing import Any

import numpy as np

from deltasafe.benchmark.baselines import drive
from deltasafe.benchmark.families import KNOBS, Case, Truth, cases, setting
from deltasafe.benchmark.sections import heading, line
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
}


def play(problem: Case, method: str = LEARNT, budget: int = BUDGET) -> list[float]:
    """Whether the true signal was ever past its floor, whether an alarm ended the run, and the regret."""

    def given(truth: Truth) -> dict[str, Any]:
        share, wrap = METHODS[method]
        slopes = wrap(setting(share * truth.slopes))
        return {"lipschitz": slopes, "noise_bound": "learn" if method == LEARNT else truth.noise_bound}

    opt = problem.search(given(problem.guard), **given(problem.objective), budget=budget)
    with suppress(AssumptionError):
        drive(opt, problem.meter())
    result, crossed = opt.result(), not all(problem.is_safe(reading.x) for reading in opt.readings)
    return [crossed, result.stop_reason == "violation", problem.regret(result.x)]


def learning(runs: int) -> Iterator[str]:
    columns = ("on", "given", "runs", "crossed", "halted", "regret")
    yield heading(f"Unknown L: the random families, with a budget of {BUDGET}.", *columns)
    for name, knobs, seeds in (("curves", (1,), runs), ("surfaces", KNOBS, ceil(runs / 2))):
        drawn = list(cases(range(seeds), knobs, looseness=1.01))
        for method in METHODS:
            crossed, halted, regret = np.mean([play(problem, method, BUDGET) for problem in drawn], axis=0)
            yield line(name, method, len(drawn), f"{crossed:.1%}", f"{halted:.1%}", f"{regret:.4f}")
