"""The strategy for several knobs: pick the setting most worth reaching, certified or not, and step towards it."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import chain

import numpy as np
from attrs import frozen

from deltasafe.core.machine.phases import Expanding, Maximizing, Phase
from deltasafe.core.problem import constraints
from deltasafe.core.problem.geometry import Array, Point, between
from deltasafe.core.proof import stuck
from deltasafe.core.strategy import Memory, Plan, View
from deltasafe.strategies.several_knobs.acquisition import Acquisition
from deltasafe.strategies.several_knobs.certified_set import CertifiedSet
from deltasafe.strategies.several_knobs.model import Model, recall

REPEATS = 15  # the paper's ν: the most readings of one setting
PRICE, NOISE_PRICE = 3e-4, 0.08  # what a target must promise: these shares of the scores' range and of the noise


@frozen
class CostAware:
    """The memory holds only the last target, the fitted hyperparameters, and a count of plans that promised little."""

    def plan(self, view: View, memory: Memory) -> Plan:
        if (point := _opening(view)) is not None:
            return Plan(point, view.phase, memory)
        problem, model, rng = view.problem, Model.of(view, memory), _generator(view)
        if not len((certified := CertifiedSet.of(view, model.rows)).anchors):
            return Plan(None, view.phase, memory)
        earlier = recall(memory, "target", len(problem.knobs))
        acquisition = Acquisition.of(model, certified, earlier, rng)
        target, anchors, promise = acquisition.best_target()
        options, nearby = acquisition.first_steps(target, anchors, rng), acquisition.certified
        others = (nearby.reach(rng.integers(len(nearby.anchors), size=64), nearby.sample(64, rng)) for _ in range(2))
        points = chain.from_iterable(_allowed(view, batch) for batch in chain([options], others, [nearby.anchors]))
        point = next((point for point in points if not _exhausted(view, point)), None)

        # Targets are random, so it takes three poor draws to end the search, and a problem that changes has no end.
        changes = problem.drifts or any(knob.narrowed and knob.ends[0] == knob.ends[1] for knob in problem.knobs)
        price = PRICE * float(np.ptp(model.objective.mean(certified.anchors))) + NOISE_PRICE * model.objective.noise
        idle = float(recall(memory, "idle", 1).sum() + 1) if promise < price and not changes else 0.0
        point = None if idle >= 3 and not stuck.is_stuck(view.evidence) else point
        phase = _phase(view, point, arrived=bool((options == target).all(axis=1).any()))
        return Plan(point, phase, {**model.memory, "target": target.tolist(), "idle": [idle]})

    def recommend(self, view: View) -> tuple[Point, float] | None:
        """A random search around the best measured setting. Beside ground that fails, only that is known to work."""
        model, rng = Model.of(view, None), _generator(view)
        certified = CertifiedSet.of(view, model.rows)
        options = incumbent = model.ranked(certified.anchors)
        for _ in range(10 if len(options) and not view.given_up else 0):
            trials = certified.scatter(options[0], np.geomspace(0.003, 0.5, 48), rng)
            trials = certified.reach(certified.nearest(trials), trials)
            options = model.ranked(np.vstack([options[:48], trials]), over=incumbent[0])
        point = next(_allowed(view, options), None)
        return None if point is None else (point, float(model.objective.mean(np.array([point]))[0]))


def _generator(view: View) -> np.random.Generator:
    """Fresh draws for each decision, and the same ones when it is made again."""
    return np.random.default_rng([len(view.evidence.x), len(view.given_up)])


def _opening(view: View) -> Point | None:
    """The next safe point to measure, for up to a quarter of the budget, even if the rig reads back other settings."""
    evidence, budget = view.evidence, view.problem.budget or 1
    used, whole = budget - (view.remaining or 0), evidence.x[~np.isnan(evidence.values).any(axis=1)]
    share = view.starts[used : max(budget // 4, 1)]
    return next((p for p in share if between(view.window, p) and not (whole == p).all(axis=1).any()), None)


def _allowed(view: View, options: Array) -> Iterator[Point]:
    """The options that pass the exact certificate."""
    points = map(view.problem.snap, dict.fromkeys(map(tuple, options.tolist())))
    return filter(view.allows, (constraints.in_decimals(view.problem, point) for point in points))


def _exhausted(view: View, point: Point) -> bool:
    """Whether one more reading here would tell nothing new, as on a limit that has no noise to be lucky with."""
    evidence, problem = view.evidence, view.problem
    here = (np.abs(evidence.x - point) < np.divide(evidence.least_steps, 2)).all(axis=1)
    exact = [not guard.signal.assumptions.noise_bound for guard in problem.guards]
    least = [np.dot(guard.signal.assumptions.slopes, evidence.least_steps) / len(point) for guard in problem.guards]
    settled = (
        not any(s.assumptions.noise_bound for s in problem.signals) or ((evidence.margins[here] <= least) & exact).any()
    )
    return not problem.drifts and (~np.isnan(evidence.values[here])).sum(axis=0).min() >= (1 if settled else REPEATS)


def _phase(view: View, point: Point | None, arrived: bool) -> Phase:
    """Maximizing begins when the best target needs no new ground, or with the last quarter of the budget."""
    informed = len(view.evidence.x) > 2 * len(view.problem.knobs)
    closing = point is None or (view.remaining or 0) <= max((view.problem.budget or 0) / 4, 1)
    if view.phase != Expanding() or not (closing or (arrived and informed)):
        return view.phase
    away = point is not None and stuck.is_away(view.evidence, point)
    return Maximizing() if away or not stuck.is_stuck(view.evidence) else view.phase
