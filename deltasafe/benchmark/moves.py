"""The benchmark's table for rigs that sweep."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from deltasafe.benchmark.families import KNOBS, Case, cases
from deltasafe.benchmark.sections import heading, line
from deltasafe.simulation.rig import SimulatedRig

BUDGET = 40
MODES = {"neither": (False, None), "sweeps": (True, None), "sweeps, max_step": (True, 0.1)}


def _play(case: Case, sweeps: bool, step: float | None) -> list[float]:
    """Unsafe legs, legs, moves and regret. The rig always sweeps; without `sweeps` the search does not know it."""
    opt = case.search(budget=BUDGET, sweeps=sweeps, max_step=step and case.setting([step] * len(case.start)))
    guard = {} if case.guard is case.objective else {"guard": lambda x: case.guard.f(case.vector(x))}
    rig, measure, moves = SimulatedRig(opt, lambda x: case.objective.f(case.vector(x)), signals=guard), case.meter(), 0
    while not opt.done:
        x = opt.ask()
        moves += x != rig.position
        rig.move(opt.route() if sweeps else x)
        opt.tell(x, *measure(x))
    return [rig.unsafe_legs, rig.legs, moves, case.regret(opt.result().x)]


def moves(runs: int) -> Iterator[str]:
    columns = ("knobs", "stated", "runs", "with an unsafe leg", "legs a move", "regret")
    yield heading(f"A rig that sweeps: random families, a budget of {BUDGET}, max_step a tenth of a range.", *columns)
    for name, knobs, share in (("one", (1,), 2), ("several", KNOBS, 4)):
        drawn = list(cases(range(-(-runs // share)), knobs))
        for mode, options in MODES.items():
            unsafe, legs, count, regret = np.array([_play(case, *options) for case in drawn]).T
            cells = np.count_nonzero(unsafe), f"{legs.sum() / count.sum():.2f}", f"{regret.mean():.4f}"
            yield line(name, mode, len(drawn), *cells)
