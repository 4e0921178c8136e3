"""The strategy for several knobs: pick the setting most worth reaching, certified or not, and step towards it."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from attrs import frozen

from deltasafe.core import stuck
from deltasafe.core.phases import Expanding, Maximizing, Phase
from deltasafe.core.problem import Array, Point
from deltasafe.core.recommendation import best_measured
from deltasafe.core.strategy import Memory, Plan, View
from deltasafe.strategies.several_knobs.acquisition import Outlook
from deltasafe.strategies.several_knobs.certified_set import Ground, Rows, working_rows
from deltasafe.strategies.several_knobs.model import Surface

REPEATS = 15  # the paper's ν: the most readings of one setting
OPENING = 0.25  # the share of the budget that may go to measuring safe points in turn
CLOSING = 0.25  # the last share of the budget, in which no long walk pays
LEADERS, ROUNDS, TRIALS = 4, 16, 48  # the search for a recommendation: its first anchors, and its trials a round
RELIABLE = 0.99  # a setting less likely than this to give a reading is recommended last


@frozen
class Walk:
    """The memory holds starting values (the last target and the fitted shapes) and a count of failures."""

    def plan(self, view: View, memory: Memory) -> Plan:
        if (point := _opening(view)) is not None:
            return Plan(point, view.phase, memory)
        rng, rows, knobs = _generator(view), working_rows(view.evidence), len(view.problem.knobs)
        setbacks = _setbacks(view, memory)
        ground = Ground.survey(view, rows, setbacks)
        objective, *headrooms = surfaces = _fit(view, rows, memory)
        best = ground.anchors[_ranking(ground, objective, ground.anchors)[0]]
        noise_bounds = np.array([guard.signal.noise_bound for guard in view.problem.guards])
        outlook = Outlook(ground, objective, tuple(headrooms), noise_bounds, best, view.remaining or 1)
        earlier = _recall(memory, "target", knobs)
        target, anchors = outlook.target(best if earlier is None else ground.snap(earlier[None])[0], rng)
        options = outlook.first_steps(target, anchors, rng)

        point = next((p for p in _askable(view, options, ground) if not _exhausted(view, p)), None)
        memory = {f"shape{i}": surface.shape.tolist() for i, surface in enumerate(surfaces)}
        memory["target"] = target.tolist()
        memory["setbacks"] = [float(count) for count in (view.remaining or 0, len(view.given_up) - setbacks)]
        return Plan(point, _phase(view, point, arrived=bool((options == target).all(axis=1).any())), memory)

    def recommend(self, view: View) -> tuple[Point, float] | None:
        evidence, problem = view.evidence, view.problem
        if (measured := best_measured(view)) is None:
            return None
        rows = working_rows(evidence)
        ground = Ground.survey(view, rows)
        objective = Surface.fit(problem, problem.objective, evidence.x[rows], evidence.scores[rows])
        options = _summit(ground, objective, _generator(view))
        point = next(filter(view.allows, map(problem.snap, options)), measured[0])
        return point, float(objective.mean(np.array([point]))[0])


def _generator(view: View) -> np.random.Generator:
    """Fresh draws for each decision, and the same ones when it is made again."""
    return np.random.default_rng([len(view.evidence.x), len(view.given_up)])


def _recall(memory: Memory, key: str, size: int) -> Array | None:
    """A remembered list of numbers. One from another release or an edited file may be anything, and is dropped."""
    value = memory.get(key)
    usable = isinstance(value, list) and len(value) == size and all(isinstance(v, float) for v in value)
    return np.array(value) if usable and np.isfinite(np.array(value)).all() else None


def _setbacks(view: View, memory: Memory) -> int:
    """How many settings were given up in a row: the memory has the total as it was at the last measurement."""
    then = _recall(memory, "setbacks", 2)
    return max(len(view.given_up) - int(then[1]), 0) if then is not None and then[0] == view.remaining else 0


def _opening(view: View) -> Point | None:
    """The next safe point to measure. Counting measurements ends this even if the rig reads back other settings."""
    evidence, budget = view.evidence, view.problem.budget or 1
    used = budget - (view.remaining or 0)
    points = [point for point in view.problem.safe_points if point not in view.given_up]
    whole = evidence.x[~np.isnan(evidence.values).any(axis=1)]
    share = points[used : max(int(OPENING * budget), 1)]
    return next((point for point in share if not (whole == point).all(axis=1).any()), None)


def _fit(view: View, rows: Rows, memory: Memory) -> list[Surface]:
    """Models of the score and of each guard's headroom."""
    evidence, problem = view.evidence, view.problem
    x, size = evidence.x[rows], len(problem.knobs) + 2
    surfaces = [Surface.fit(problem, problem.objective, x, evidence.scores[rows], _recall(memory, "shape0", size))]
    for g, guard in enumerate(problem.guards):
        if guard.column == 0:
            surfaces.append(surfaces[0].shifted(-guard.sign * guard.level - 2 * guard.signal.noise_bound))
        else:
            start = _recall(memory, f"shape{g + 1}", size)
            surfaces.append(Surface.fit(problem, guard.signal, x, evidence.headroom[rows, g], start))
    return surfaces


def _ranking(ground: Ground, objective: Surface, options: Array) -> Rows:
    order: Rows = np.lexsort((-objective.mean(options), ground.works(options) < RELIABLE))
    return order


def _summit(ground: Ground, objective: Surface, rng: np.random.Generator) -> Array:
    """Certified settings with a high estimate, measured or not, the best first."""
    # A linear function peaks at a corner of an anchor's room, where one knob has moved as far as it can.
    moves = np.diag(ground.widths)
    leaders = _ranking(ground, objective, ground.anchors)[:LEADERS]
    ends = (ground.anchors[leaders, None] + np.vstack([moves, -moves])).reshape(-1, len(moves))
    options = np.vstack([ground.anchors, ground.reach(leaders.repeat(2 * len(moves)), ground.snap(ends))])
    for _ in range(ROUNDS):
        options = options[_ranking(ground, objective, options)[:TRIALS]]
        trials = ground.scatter(options[0], np.geomspace(0.003, 0.3, TRIALS), rng)
        options = np.vstack([options, ground.reach(ground.nearest(trials), trials)])
    return options[_ranking(ground, objective, options)]


def _askable(view: View, options: Array, ground: Ground) -> Iterator[Point]:
    """The options that pass the exact certificate, and after them anything else that does."""
    yield from filter(view.allows, map(view.problem.snap, dict.fromkeys(map(tuple, options.tolist()))))
    rng = _generator(view)
    anchors = np.arange(len(ground.anchors)).repeat(4)
    others = ground.reach(anchors, ground.snap(rng.uniform(ground.low, ground.high, (len(anchors), len(ground.low)))))
    others = np.vstack([others, ground.anchors])
    others = others[np.argsort(-ground.works(others), kind="stable")]
    yield from filter(view.allows, map(view.problem.snap, dict.fromkeys(map(tuple, others.tolist()))))


def _exhausted(view: View, point: Point) -> bool:
    """Whether one more reading here would tell nothing new."""
    evidence = view.evidence
    here = (np.abs(evidence.x - point) < np.divide(evidence.least_steps, 2)).all(axis=1)
    noisy = any(signal.noise_bound for signal in view.problem.signals)
    return int((~np.isnan(evidence.values[here])).sum(axis=0).min()) >= (REPEATS if noisy else 1)


def _phase(view: View, point: Point | None, arrived: bool) -> Phase:
    """Maximizing begins when the best target needs no new ground, or when the budget runs low."""
    if view.phase != Expanding():
        return view.phase
    informed = len(view.evidence.x) > 2 * len(view.problem.knobs)
    closing = point is None or (view.remaining or 0) <= max(CLOSING * (view.problem.budget or 0), 1)
    if not (closing or (arrived and informed)):
        return view.phase
    away = point is not None and stuck.is_away(view.evidence, point)
    return Maximizing() if away or not stuck.is_stuck(view.evidence) else view.phase
