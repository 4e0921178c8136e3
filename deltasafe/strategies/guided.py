"""The default strategy: pick the setting most worth reaching, however far off it is, and step towards it."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator

import numpy as np
from attrs import frozen

from deltasafe.core.learning import glitches
from deltasafe.core.learning.constants import SURVEY
from deltasafe.core.machine.phases import Expanding, Maximizing, Phase
from deltasafe.core.problem.geometry import Point, between
from deltasafe.core.problem.knob import Knob
from deltasafe.core.proof import stuck
from deltasafe.core.proof.evidence import Evidence
from deltasafe.core.strategy import Memory, Plan, View
from deltasafe.strategies import estimates, line, stopping
from deltasafe.strategies.acquisition import Acquisition
from deltasafe.strategies.candidates import Candidates
from deltasafe.strategies.constants import PATIENCE
from deltasafe.strategies.forecast import Forecaster, recall
from deltasafe.strategies.safe_set import SafeSet


@frozen
class Guided:
    """The memory holds only the last target, the fitted hyperparameters, and a count of plans that promised little."""

    def forecaster(self, evidence: Evidence, memory: Memory) -> Forecaster:
        return Forecaster.of(evidence, memory)

    def plan(self, view: View, memory: Memory) -> Plan:
        if (point := _opening(view) or _surprise(view)) is not None:
            return Plan(point, view.phase, memory)
        candidates = _candidates(view)
        if not len(candidates.safe.anchors):
            return Plan(view.fallback, view.phase, memory)
        if view.problem.budget is None and not view.problem.drifts:  # a lone knob's safe set is then mapped first
            if stopping.is_going_nowhere(view):
                return Plan(None, Maximizing(), memory, converged=stopping.follows_the_asks(view))
            if (point := line.expander(candidates.safe)) is not None:
                return Plan(point, _phase(view, point, arrived=False), candidates.safe.forecaster.memory)
        return _towards_a_target(candidates, memory)

    def recommend(self, view: View) -> tuple[Point, float] | None:
        candidates = _candidates(view)
        return estimates.recommend(candidates) if len(candidates.safe.anchors) else None


def _towards_a_target(candidates: Candidates, memory: Memory) -> Plan:
    safe, view, problem = candidates.safe, candidates.safe.view, candidates.safe.view.problem
    seeds = np.vstack([candidates.anywhere(), candidates.by_the_model()])
    if (earlier := recall(memory, "target", len(problem.knobs))) is not None:
        seeds = np.vstack([seeds, safe.snap(earlier[None])])
    acquisition = Acquisition.of(candidates, seeds)
    target, promise, sure_gain = acquisition.best_target(seeds)
    steps = acquisition.first_steps(target)
    onward = stopping.first_worth_reading(safe, safe.allowed(steps))
    point = onward or stopping.first_worth_reading(safe, _others(acquisition))

    # Targets are random, so it takes a few poor draws in a row to end the search.
    price, idle = stopping.price(safe), recall(memory, "idle", 1)
    pays = (promise if onward or len(target) > 1 else 0.0) >= price  # a lone knob has no other way to its target
    idle = np.zeros(1) if pays else np.ones(1) if idle is None else idle + 1
    is_accurate = bool(problem.accuracy and (np.abs(view.evidence.x - target) < problem.accuracy / 2).any())
    if (idle[0] >= PATIENCE or is_accurate) and not stuck.is_stuck(view.evidence):
        point = line.last_resort(safe) if problem.one_knob else None

    # With no point, the search has converged unless a sure gain is left that it cannot get to.
    converged = is_accurate or sure_gain <= max(price, safe.forecaster.objective.posterior.noise)
    phase = _phase(view, point, arrived=bool((steps == target).all(axis=1).any()))
    memory = {**safe.forecaster.memory, "target": target.tolist(), "idle": idle.tolist()}
    return Plan(point, phase, memory, converged=converged and point is None)


def _candidates(view: View) -> Candidates:
    """With fresh draws for each decision, and the same ones when it is made again."""
    forecaster = view.forecaster()
    assert isinstance(forecaster, Forecaster)
    return Candidates(SafeSet.of(view, forecaster), np.random.default_rng([len(view.evidence.x), len(view.given_up)]))


def _opening(view: View) -> Point | None:
    """The next safe point to measure, for up to a quarter of the budget, even if the rig reads back other settings."""
    evidence, problem, most = view.evidence, view.problem, len(view.starts)
    if problem.budget is None:
        used = sum(reading.source == "told" for reading in evidence.readings)
    else:
        used, most = problem.budget - (view.remaining or 0), min(most, max(problem.budget // 4, 1))
    if used >= most + (SURVEY - 1 if problem.learns else 0):
        return None
    measured = evidence.x[~np.isnan(evidence.values).any(axis=1)]
    near = {start: list(map(Knob.plausible_miss_at, problem.knobs, start)) for start in view.starts}
    unmeasured = (start for start in view.starts if not (np.abs(measured - start) <= near[start]).all(axis=1).any())
    return next((start for start in unmeasured if between(view.window, start)), None)


def _surprise(view: View) -> Point | None:
    """The setting just measured, if its first reading was far from the forecast, or its repeats disagree."""
    evidence, problem = view.evidence, view.problem
    if not len(evidence.x) or evidence.reading(row := len(evidence.x) - 1).source != "told":
        return None
    for column, signal in enumerate(problem.signals):
        again = bool(np.isnan(evidence.values[row, column]))  # it is set aside until a third reading decides
        if evidence.first_visits[row] == row and (forecast := evidence.forecast(row, column)):
            error = evidence.values[row, column] - forecast.mean
            again = glitches.is_surprise(error, math.hypot(forecast.deviation, forecast.noise))
            if signal.assumptions.has_noise_bound and not signal.assumptions.learns_noise:
                # A stated bound is trusted, unless the surprise makes up much of a margin, and so of the next step.
                margins = zip(problem.guards, evidence.margins[row], strict=True)
                flatters = any(g.column == column and g.sign * error > margin / 3 > 0 for g, margin in margins)
                again = again and flatters and signal.assumptions.noise_bound > 0
        if again and view.can_ask(view.position):
            return view.position
    return None


def _others(acquisition: Acquisition) -> Iterator[Point]:
    """What may be asked for if no step towards the target may, the best first."""
    safe, anywhere = acquisition.safe, acquisition.candidates.anywhere()
    others = safe.reach(acquisition.candidates.rng.integers(len(safe.anchors), size=len(anywhere)), anywhere)
    return itertools.chain(*(safe.allowed(estimates.ranked(safe, x)) for x in (others, safe.anchors)))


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
