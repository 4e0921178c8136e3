"""The benchmark's times and memory."""

from __future__ import annotations

import pickle
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from deltasafe.benchmark import baselines
from deltasafe.benchmark.sections import heading, line, play_curve
from deltasafe.benchmark.surfaces import Surface, hills
from deltasafe.search.base import Search, state_of
from deltasafe.search.optimizers import SafeOptimizer
from deltasafe.simulation.curves import CURVES, Trial, trial
from deltasafe.simulation.rig import SimulatedRig
from deltasafe.storage.run import open_run

_STEPS = 15
_COUNTS = (100, 1_000, 10_000)
_SIZES = ((6, 100), (16, 1_000))


def _milliseconds(work: Callable[[], object]) -> float:
    began = time.perf_counter()
    work()
    return 1000 * (time.perf_counter() - began)


def _step_time(opt: Search[Any, Any], rig: SimulatedRig) -> str:
    def step() -> None:
        x = opt.ask()
        opt.tell(x, rig.measure(x), rig.signals)

    times = []
    for _ in range(_STEPS):
        times.append(_milliseconds(step))
        if opt.done:
            break
    return f"{np.median(times):.2f} ms"


def _crowded(readings: int) -> tuple[SafeOptimizer, SimulatedRig]:
    """A search with many readings close to its safe points, and so with work left to do."""
    flat = trial(7, 0)
    opt, rig = flat.start(budget=1000)
    rng = np.random.default_rng(0)
    for x in rng.choice(flat.arguments["safe_points"], readings) + rng.uniform(-0.2, 0.2, readings):
        opt.add_reading(x, rig.measure(x))
    return opt, rig


def _peak_memory() -> str:
    if sys.platform == "win32":
        return "not measured"
    import resource

    return (
        f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == 'darwin' else 1024) / 1e6:.0f} MB"
    )


def speed() -> Iterator[str]:
    yield heading("One knob, side by side: 18 runs with a budget of 100.", "method", "step")
    played = np.array([[play_curve(Trial(c, 0), method, 100) for method in ("guided", "LoSBO")] for c in CURVES])
    for method, (_, count, _, _, seconds) in zip(("guided", "LoSBO"), played.sum(axis=0), strict=True):
        yield line(method, f"{1000 * seconds / count:.2f} ms")

    yield heading("One knob, as the readings grow.", "readings", "step", "step in file", "load", "peak memory")
    for count in _COUNTS:
        opt, rig = _crowded(count)
        load = min(_milliseconds(partial(pickle.loads, pickle.dumps(opt))) for _ in range(3))
        with tempfile.TemporaryDirectory() as folder, open_run(Path(folder, "run.db"), opt) as run:
            stored = _step_time(run, rig)
        yield line(count, _step_time(opt, rig), stored, f"{load:.0f} ms", _peak_memory())

    yield heading("Several knobs, with a limit.", "knobs", "readings", "SafeTuner", "LoS-GP-UCB")
    for size, count in _SIZES:
        yield line(size, count, *_tuner_times(size, count))


def _tuner_times(size: int, count: int) -> tuple[str, str]:
    surface = Surface(f"speed-{size}", hills(4, size), [(0.25, 0.75)] * size, hills(5, size), samples=5_000)
    tuner, rig = surface.start(0, 100)
    problem, rows = state_of(tuner).problem, []
    for offset in np.random.default_rng(0).normal(0, 0.02, (count, size)):
        x = problem.naming.setting(point := problem.snap(problem.safe_points[0] + offset))
        rows.append([*point, y := rig.measure(x), rig.signals["guard"]])
        tuner.add_reading(x, y, rig.signals)  # type: ignore[arg-type]
    ours = _step_time(tuner, rig)
    theirs = _milliseconds(lambda: baselines.los_gp_ucb(problem, rig, rig.measurements + 5, np.array(rows))) / 5
    return ours, f"{theirs:.2f} ms"
