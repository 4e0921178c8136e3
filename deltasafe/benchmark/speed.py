"""The benchmark's times and memory. Times are the process's CPU time, so other work on the machine counts less."""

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
from deltasafe.core.problem.assumptions import HOUR, Drift
from deltasafe.search.base import Search, state_of
from deltasafe.search.optimizers import SafeOptimizer
from deltasafe.simulation.curves import CURVES, Trial, trial
from deltasafe.simulation.rig import SimulatedRig
from deltasafe.storage.run import open_run

_STEPS = 15
_COUNTS = (100, 1_000, 10_000)
_SIZES = ((6, 100), (16, 1_000))
_LEARN: dict[str, Any] = {"lipschitz": "learn", "noise_bound": "learn"}


def _milliseconds(work: Callable[[], object]) -> float:
    began = time.process_time()
    work()
    return 1000 * (time.process_time() - began)


def _step_time(opt: Search[Any, Any], rig: SimulatedRig) -> str:
    def step() -> None:
        x = opt.ask()
        opt.tell(x, rig.measure(x), rig.signals)

    return f"{np.median([_milliseconds(step) for _ in range(_STEPS) if not opt.done]):.1f} ms"


def _crowded(readings: int, **options: Any) -> tuple[SafeOptimizer, SimulatedRig]:
    """A search with many readings of the last day close to its safe points, and so with work left to do."""
    flat, rng = trial(7, 0), np.random.default_rng(0)
    opt, rig = SafeOptimizer(**flat.arguments | options, budget=1000), flat.start()[1]
    settings = rng.choice(flat.arguments["safe_points"], readings) + rng.uniform(-0.2, 0.2, readings)
    for x, moment in zip(settings, time.time() - np.linspace(24 * HOUR, 0, readings), strict=True):
        opt.add_reading(x, rig.measure(x), time=moment)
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

    columns = ("readings", "step", "in a file", "with drift", "learning", "load", "peak memory")
    yield heading("One knob, as the readings grow.", *columns)
    for count in _COUNTS:
        opt, rig = _crowded(count)
        load = min(_milliseconds(partial(pickle.loads, pickle.dumps(opt))) for _ in range(3))
        with tempfile.TemporaryDirectory() as folder, open_run(Path(folder, "run.db"), opt) as run:
            stored = _step_time(run, rig)
        drifting = _step_time(*_crowded(count, drift=Drift(per_hour=0.01)))
        learning = _step_time(opt.revised(**_LEARN), rig)
        yield line(count, _step_time(opt, rig), stored, drifting, learning, f"{load:.0f} ms", _peak_memory())

    steps = ("step", "LoS-GP-UCB", "with drift", "learning", "with sweeps")
    yield heading("Several knobs, with a limit.", "knobs", "readings", *steps, "route", "slowest route")
    for size, count in _SIZES:
        yield line(size, count, *_tuner_times(size, count))


def _tuner_times(size: int, count: int) -> list[str]:
    """The earlier readings are a random walk, so that routes between them have several legs."""
    surface = Surface(f"speed-{size}", hills(4, size), [(0.25, 0.75)] * size, hills(5, size), samples=5_000)
    tuner, rig = surface.start(0, 100)
    problem, rng = state_of(tuner).problem, np.random.default_rng(0)
    (guard,), point, rows = problem.guards, problem.safe_points[0], []
    for _ in range(count):
        x = problem.naming.setting(point)
        rows.append([*point, y := rig.measure(x), rig.signals["guard"]])
        tuner.add_reading(x, y, rig.signals, time=time.time())  # type: ignore[arg-type]
        way, room = rng.normal(size=size), max(rows[-1][-1] - guard.level - 2 * guard.signal.assumptions.noise_bound, 0)
        point = problem.snap(point + 0.9 * room * way / np.abs(way).sum() / guard.signal.assumptions.slopes)
    variants = (tuner.revised(**changes) for changes in ({"drift": Drift(per_hour=0.01)}, _LEARN, {"sweeps": True}))
    others, sweeping = [_step_time(variant, rig) for variant in variants], tuner.revised(sweeps=True)
    ends: list[Any] = [problem.naming.setting(row[:-2]) for row in rows[:: -(count // 10)]]
    routes = [_milliseconds(partial(sweeping.route, end=end)) for end in ends]
    theirs = _milliseconds(lambda: baselines.los_gp_ucb(problem, baselines.meter(rig), 5, np.array(rows))) / 5
    return [_step_time(tuner, rig), f"{theirs:.1f} ms", *others, f"{np.median(routes):.1f} ms", f"{max(routes):.1f} ms"]
