"""The default strategy: pick the setting most worth reaching, certified or not, and step towards it."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from attrs import frozen

from deltasafe.core import glitches, learning
from deltasafe.core.machine.phases import Expanding, Maximizing, Phase
from deltasafe.core.problem.geometry import Point, between
from deltasafe.core.proof import stuck
from deltasafe.core.strategy import Memory, Plan, View
from deltasafe.strategies import estimates, line
from deltasafe.strategies.acquisition import HORIZON, SAMPLES, Acquisition
from deltasafe.strategies.model import Model, recall, sign_of
from deltasafe.strategies.safe_set import SafeSet

TOLERANCE = 3e-4  # a measurement pays if its target promises this share of the scores' range,
NOISE_TOLERANCE = 0.08  # and this share of the noise on top


@frozen
class Guided:
    """The memory holds only the last target, the fitted hyperparameters, and a count of plans that promised little."""

    def plan(self, view: View, memory: Memory) -> Plan:
        if (point := _opening(view)) is not None:
            return Plan(point, view.phase, memory)
        problem, model, rng = view.problem, Model.of(view, memory), _generator(view)
        if (point := _surprise(model)) is not None:
            return Plan(point, view.phase, memory)
        if problem.budget is None and not problem.drifts:  # with no budget, a lone knob's safe set is mapped first
            if line.is_going_nowhere(view):
                return Plan(None, Maximizing(), memory)
            if (point := line.expander(model)) is not None:
                return Plan(point, _phase(view, point, arrived=False), memory | model.memory)
        if not len((safe := SafeSet.of(view, model.rows)).anchors):
            return Plan(view.fallback, view.phase, memory)

        seeds = safe.sample(SAMPLES, rng)
        if (earlier := recall(memory, "target", len(problem.knobs))) is not None:
            sizes = np.append(0, np.geomspace(0.003, 0.3, SAMPLES // 3))
            seeds = np.vstack([seeds, safe.scatter(earlier, sizes, rng)])
        acquisition = Acquisition.of(model, safe, seeds)
        target, anchors, promise = acquisition.best_target(seeds, rng)
        steps = acquisition.first_steps(target, anchors, rng)
        onward = next((point for point in safe.allowed(steps) if not model.is_exhausted(point)), None)
        point = onward or next((point for point in _others(acquisition, rng) if not model.is_exhausted(point)), None)

        # Targets are random, so it takes three poor draws in a row to end the search.
        idle = 0.0
        if not _pays(model, safe, promise if onward or len(target) > 1 else 0.0):
            earlier = recall(memory, "idle", 1)
            idle = 1.0 if earlier is None else float(earlier[0]) + 1
        is_accurate = problem.accuracy and (np.abs(view.evidence.x - target) < problem.accuracy / 2).any()
        if (idle >= 3 or is_accurate) and not stuck.is_stuck(view.evidence):
            point = line.last_resort(model) if problem.one_knob else None
        phase = _phase(view, point, arrived=bool((steps == target).all(axis=1).any()))
        return Plan(point, phase, {**model.memory, "target": target.tolist(), "idle": [idle]})

    def recommend(self, view: View) -> tuple[Point, float] | None:
        return estimates.recommend(Model.of(view, {}), _generator(view))


def _generator(view: View) -> np.random.Generator:
    """Fresh draws for each decision, and the same ones when it is made again."""
    return np.random.default_rng([len(view.evidence.x), len(view.given_up)])


def _opening(view: View) -> Point | None:
    """The next safe point to measure, for up to a quarter of the budget, even if the rig reads back other settings."""
    evidence, problem, most = view.evidence, view.problem, len(view.starts)
    if problem.budget is None:
        used = sum(reading.source == "told" for reading in evidence.readings)
    else:
        used, most = problem.budget - (view.remaining or 0), min(most, max(problem.budget // 4, 1))
    if used >= most + (learning.SURVEY - 1 if problem.learns else 0):
        return None
    whole = evidence.x[~np.isnan(evidence.values).any(axis=1)]
    near = np.maximum(problem.tolerances, learning.widths(problem) / 100)
    unmeasured = (start for start in view.starts if not (np.abs(whole - start) <= near).all(axis=1).any())
    return next((start for start in unmeasured if between(view.window, start)), None)


def _surprise(model: Model) -> Point | None:
    """The setting just measured, if a reading there is far from what all the others predict."""
    view, evidence, problem = model.view, model.view.evidence, model.view.problem
    if len(evidence.x) < learning.SURVEY or (latest := evidence.reading(len(evidence.x) - 1)).source != "told":
        return None
    for column, (signal, posterior) in enumerate(zip(problem.signals, model.fits, strict=True)):
        here = glitches.is_repeat(evidence, posterior.x - evidence.x[-1])
        residuals, deviations = (part[here] for part in posterior.residuals())
        surprising = np.abs(residuals) > glitches.OUTLIER * deviations
        lead = evidence.scores[-1] - np.fmax.reduce(evidence.scores[:-1])
        if column == 0 and lead > glitches.OUTLIER * posterior.noise:
            surprising |= residuals > glitches.OUTLIER / 2 * deviations  # the answer would rest on a clear new best
        if not signal.learns and signal.assumptions.has_noise_bound:
            # Stated bounds are trusted, unless the surprise makes up much of a margin, and so of the next step.
            flattering = np.zeros_like(surprising)
            for guard, margin in zip(problem.guards, evidence.margins[-1], strict=True):
                if guard.column == column and signal.assumptions.noise_bound and margin > 0:
                    flattering |= guard.sign * sign_of(problem, column) * residuals > margin / 3
            surprising &= flattering
        set_aside = np.isnan(evidence.values[-1, column]) and signal.name in dict(latest.values)
        if (set_aside or (surprising.any() and here.sum() < 3)) and view.can_ask(view.position):
            return view.position
    return None


def _others(acquisition: Acquisition, rng: np.random.Generator) -> Iterator[Point]:
    """What may be asked for if no step towards the target may, the best first."""
    model, safe = acquisition.model, acquisition.safe
    others = safe.reach(rng.integers(len(safe.anchors), size=SAMPLES), safe.sample(SAMPLES, rng))
    yield from safe.allowed(estimates.ranked(model, others[estimates.is_prudent(model, others)]))
    yield from safe.allowed(estimates.ranked(model, safe.anchors))


def _pays(model: Model, safe: SafeSet, promise: float) -> bool:
    """Whether the best target is worth measuring for, however small the steps to it are."""
    problem, evidence = model.view.problem, model.view.evidence
    if any(knob.narrowed and knob.ends[0] == knob.ends[1] for knob in problem.knobs):
        return True  # the next ask may fix the knob elsewhere
    if problem.drifts:
        return problem.budget is not None or not line.only_keeps_up(model, safe)
    objective = model.objective
    height = max(float(np.ptp(objective.mean(safe.anchors))), objective.prior.amplitude / 2)
    price = TOLERANCE * height + NOISE_TOLERANCE * objective.noise
    if problem.budget is None:  # the price rises, so that every search ends
        price *= 1 + 2 * len(evidence.x) / HORIZON
    return promise >= price


def _phase(view: View, point: Point | None, *, arrived: bool) -> Phase:
    """Maximizing begins when the best target is certified already, or with the last quarter of the budget."""
    if view.problem.one_knob:
        return line.phase(view, point, arrived=arrived)
    informed = len(view.evidence.x) > 2 * len(view.problem.knobs)
    closing = point is None or (view.remaining or 0) <= max((view.problem.budget or 0) / 4, 1)
    if view.phase != Expanding() or not (closing or (arrived and informed)):
        return view.phase
    away = point is not None and stuck.is_away(view.evidence, point)
    return Maximizing() if away or not stuck.is_stuck(view.evidence) else view.phase
