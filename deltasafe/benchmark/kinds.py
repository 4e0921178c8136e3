"""The benchmark's table of what each heuristic is worth."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import product

from deltasafe.benchmark import ablation
from deltasafe.benchmark.families import KNOBS, cases
from deltasafe.benchmark.sections import KNOB_BUDGETS, heading, line, play_curve, play_surface
from deltasafe.benchmark.surfaces import SURFACES, Surface
from deltasafe.simulation.curves import CURVES, Trial
from deltasafe.strategies.one_knob import expansion, refinement
from deltasafe.strategies.several_knobs import acquisition, model

# Each heuristic, and the value that switches it off.
ONE_KNOB = [
    (expansion, "HOPE", 0),
    (expansion, "UNSEEN", 0),
    (expansion, "FRINGE", 0),
    (expansion, "ECONOMY", 1),
    (refinement, "CAUTION", 0),
]
SEVERAL_KNOBS = [
    (acquisition, "EXPLORATION", 1),
    (acquisition, "OPTIMISM", 0),
    (acquisition, "CLIMB", 0),
    (acquisition, "SWERVE", 0),
    (model, "CROWDING", 0),
    (model, "DOME", 0),
]


def _trial_regret(trial: Trial) -> float:
    return play_curve(trial, "guided", (25, 50)[trial.run // 2 % 2])[2]


def _surface_regret(run: tuple[Surface, int]) -> float:
    return play_surface(*run, "SafeTuner", KNOB_BUDGETS[run[1] % 3])[2]


def heuristics(runs: int) -> Iterator[str]:
    columns = ("switched off", "on", "mean regret", "standard error", "worst twentieth")
    yield heading("What each heuristic is worth: the change in regret without it, on the same runs.", *columns)
    one, several = (
        {f"{module.__name__.split('.', 2)[2]}.{name}": {(module, name): off} for module, name, off in switches}
        for switches in (ONE_KNOB, SEVERAL_KNOBS)
    )
    trials = [Trial(curve, run) for curve in CURVES for run in range(-(-runs // 2))]
    comparisons = {
        "random curves": ablation.compare(one, list(cases(range(runs)))),
        "18 problems": ablation.compare(one, trials, _trial_regret),
        "random surfaces": ablation.compare(several, list(cases(range(runs), KNOBS))),
        "8 surfaces": ablation.compare(several, list(product(SURFACES, range(runs))), _surface_regret),
    }
    for problems, found in comparisons.items():
        for name, c in found:
            yield line(name, problems, f"{c.change:+.0%}", f"{c.error:.0%}", f"{c.worst_change:+.0%}")
