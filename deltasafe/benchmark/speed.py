"""The benchmark's times and memory. Times are the process's CPU time, so other work on the machine counts less."""

from __future__ import annotations

import pickle
import sys
import tempfile
import time
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from timeit import repeat
from typing import Any

import numpy as np

from deltasafe import DeltaSafeWarning, Drift, Gaussian, Limit, SafeOptimizer, SafeTuner, Slopes, open_run
from deltasafe.benchmark import plants
from deltasafe.benchmark.families import setting, vector
from deltasafe.benchmark.models import simulator
from deltasafe.benchmark.sections import heading, line
from deltasafe.benchmark.surfaces import Surface, hills
from deltasafe.core.problem.assumptions import HOUR
from deltasafe.search.base import Search, state_of
from deltasafe.simulation.curves import trial
from deltasafe.simulation.rig import SimulatedRig

STEPS = 15
SIZES = ((1, 100), (1, 1_000), (1, 10_000), (6, 100), (16, 1_000))  # knobs, and earlier readings
# A search with earlier readings, its rig, and the arguments that restate it with Slopes and Gaussian.
Crowded = tuple[SafeOptimizer | SafeTuner, SimulatedRig, dict[str, Any]]


def _restated(slopes: Any, noise_bound: float) -> dict[str, Any]:
    """The rigs' noise is uniform, so its σ is δ / √3."""
    return {"lipschitz": Slopes(slopes), "noise_bound": Gaussian(noise_bound / 3**0.5)}


def _one_knob(readings: int) -> Crowded:
    """The readings are of the last day, and close to the safe points, so that there is work left to do."""
    flat, rng = trial(7, 0), np.random.default_rng(0)
    given = flat.arguments
    opt, rig = SafeOptimizer(**given, budget=1000), flat.start()[1]
    settings = rng.choice(given["safe_points"], readings) + rng.uniform(-0.2, 0.2, readings)
    for x, moment in zip(settings, time.time() - np.linspace(24 * HOUR, 0, readings), strict=True):
        opt.add_reading(x, rig.measure(x), time=moment)
    return opt, rig, _restated(given["lipschitz"], given["noise_bound"])


def _several_knobs(knobs: int, readings: int) -> Crowded:
    """The readings are a random walk in certified steps, so that routes between them have several legs."""
    surface = Surface(f"speed-{knobs}", hills(4, knobs), [(0.25, 0.75)] * knobs, hills(5, knobs), samples=5_000)
    tuner, rig = surface.start(0, 100)
    problem, guard, rng = state_of(tuner).problem, surface.guard, np.random.default_rng(0)
    point = problem.safe_points[0]
    for _ in range(readings):
        tuner.add_reading(setting(point), rig.measure(setting(point)), rig.signals, time=time.time())
        way, margin = rng.normal(size=knobs), max(rig.signals["guard"] - surface.floor - 2 * guard.noise, 0)
        point = problem.snap(point + 0.9 * margin * way / np.abs(way).sum() / guard.slopes)
    limit = Limit(at_least=surface.floor, **_restated(setting(guard.slopes), guard.noise))
    return tuner, rig, {"limits": {"guard": limit}}


def _step_time(opt: Search[Any, Any], rig: SimulatedRig) -> str:
    """The median time of an ask and a tell."""
    seconds: list[float] = []
    while len(seconds) < STEPS and not opt.done:
        began, x = time.process_time(), opt.ask()
        opt.tell(x, rig.measure(x), rig.signals)
        seconds.append(time.process_time() - began)
    return f"{1000 * np.median(seconds):.1f}"


def _many_limits(count: int) -> str:
    """The step time of a search with four knobs that learns the slopes and the noise of so many limits."""
    rng = np.random.default_rng(0)
    weights, names = rng.uniform(0.2, 1, (count, 4)), [f"limit{i}" for i in range(count)]
    learnt = Limit(at_most=3, lipschitz="learn", noise_bound="learn")
    box = {"bounds": setting([(0, 1)] * 4), "safe_points": [setting([0.2] * 4)]}
    tuner, seconds = SafeTuner(**box, limits=dict.fromkeys(names, learnt), budget=100), list[float]()
    for _ in range(2 * STEPS):
        began, x = time.process_time(), tuner.ask()
        loads = weights @ vector(x) + rng.normal(0, 0.01, count)
        tuner.tell(x, vector(x).sum() + rng.normal(0, 0.01), dict(zip(names, loads.tolist(), strict=True)))
        seconds.append(time.process_time() - began)
    return f"{1000 * np.median(seconds[STEPS:]):.0f}"


def _with_a_model() -> str:
    """The step time of a search with eight knobs and 300 samples."""
    plant, meter = plants.coupler(0, 8), plants.Meter(plants.coupler(0, 8))
    learnt = Limit(at_most=plant.limit, lipschitz="learn", noise_bound=Gaussian(plant.sigmas[1]))
    box = {"bounds": setting([(0, 1)] * 8), "safe_points": [setting(plant.start)]}
    model = simulator(plants.coupler(0, 8, error=0.12))
    tuner, seconds = SafeTuner(**box, limits={"load": learnt}, budget=100, model=model), list[float]()
    while len(seconds) < 2 * STEPS and not tuner.done:
        began, x = time.process_time(), tuner.ask()
        value, load = meter.read(vector(x))
        tuner.tell(x, value, {"load": load})
        seconds.append(time.process_time() - began)
    return f"{1000 * np.median(seconds):.0f}"


def speed() -> Iterator[str]:
    columns = ("knobs", "readings", "plain", "Slopes", "drift", "learning", "sweeps", "in a file", "unpickling")
    yield heading('Milliseconds for an ask and a tell. "Slopes" has Gaussian noise too.', *columns)
    for knobs, readings in SIZES:
        opt, rig, restated = _one_knob(readings) if knobs == 1 else _several_knobs(knobs, readings)
        learnt = {"lipschitz": "learn", "noise_bound": "learn"}
        variants: list[dict[str, Any]] = [{}, restated, {"drift": Drift(per_hour=0.01)}, learnt, {"sweeps": True}]
        with warnings.catch_warnings(action="ignore", category=DeltaSafeWarning):  # the simulated rig does not change
            searches = [opt.revised(**changes) for changes in variants]
        cells = [_step_time(search, rig) for search in searches]
        unpickling = min(repeat(partial(pickle.loads, pickle.dumps(opt)), timer=time.process_time, repeat=2, number=1))
        with tempfile.TemporaryDirectory() as folder, open_run(Path(folder, "run.db"), opt) as run:
            yield line(knobs, readings, *cells, _step_time(run, rig), f"{1000 * unpickling:.0f}")
    yield f"\nWith 100 limits that are learnt, a step takes {_many_limits(100)} ms."
    yield f"With 8 knobs and a model of 300 samples, it takes {_with_a_model()} ms."
    if sys.platform != "win32":
        import resource

        unit = 1 if sys.platform == "darwin" else 1024
        yield f"\nPeak memory of the process: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6:.0f} MB."
