"""The default strategy for one knob: spend each measurement where a regression expects it to pay most.

The memory holds the regression's shapes, the border last asked for, and the tries at borders that have not moved.
"""

from __future__ import annotations

import math

import numpy as np
from attrs import frozen

from deltasafe.core.phases import ExpandingLeft, ExpandingRight, Maximizing, Phase
from deltasafe.core.problem import Array, Point
from deltasafe.core.strategy import Memory, Plan, View
from deltasafe.strategies import summit
from deltasafe.strategies.best import best_measured
from deltasafe.strategies.frontier import Frontier
from deltasafe.strategies.landscape import Landscape
from deltasafe.strategies.regression import Curve

# Without a budget, what one measurement must be expected to bring:
GROUND_PRICE = 5e-4  # as a share of the certified set,
VALUE_PRICE = 1e-4  # or as a share of the objective's spread, after a hundred readings; it rises with their root.
# Limits that hold whatever the regression believes, so that every search ends:
PATIENCE = 20  # tries at a border that does not move,
POLISH = 100  # and measurements inside the certified set when there is no budget.
# With a budget:
ENDGAME = 14  # measurements left when refining counts in full. Earlier, a better peak may yet make it a waste.
NEGLIGIBLE = 1e-7  # a gain below this share of the objective's spread is none


@frozen
class Move:
    site: float
    edge: float | None = None
    """The border that it pushes, if any."""
    outward: float = 0


@frozen
class Guided:
    """Pushes the borders that promise most per measurement, then pins down the best setting."""

    def plan(self, view: View, memory: Memory) -> Plan:
        count = len(view.evidence.readings)
        answered = any(reading.source == "told" for reading in view.evidence.readings[memory.get("seen", count) :])
        # Shapes change slowly once there are data, and learning them is half the cost of a step.
        learn = count - memory.get("learnt", 0) > count // 12
        land = Landscape.of(view, memory.get("shapes", {}), learn=learn)
        tries = _tries(land, memory.get("tries", []), memory.get("edge") if answered else None)
        polished = memory.get("polished", 0) + (answered and memory["edge"] is None)
        move = _start(land, tries) or _choose(land, tries, polished)
        memory = {
            "seen": count,
            "learnt": count if learn else memory.get("learnt", 0),
            "shapes": land.shapes,
            "edge": move.edge if move else None,
            "tries": list(tries.values()),
            "polished": polished,
        }
        return Plan(view.problem.snap([move.site]) if move else None, _phase(view, move), memory)

    def recommend(self, view: View) -> tuple[Point, float] | None:
        land, problem = Landscape.of(view, {}, learn=True), view.problem
        if land.objective is None or (choice := summit.best(land, land.objective)) is None:
            return best_measured(view)
        threshold = next((guard.level for guard in problem.guards if guard.column == 0), 0.0)
        return problem.snap(choice[:1]), choice[1] + problem.sign * threshold


Tries = dict[float, tuple[float, int]]


def _tries(land: Landscape, remembered: list[list[float]], pushed: float | None) -> Tries:
    """For each border that has been tried: where it stood then, and the tries since. Moving on clears them."""
    edges, least = land.pieces.ravel(), land.view.evidence.least_steps[0]
    tries: Tries = {}
    for anchor, count in [*remembered, *([] if pushed is None else [[pushed, 1]])]:
        distances = np.abs(edges - anchor)
        if distances.min() < least or distances.min() == 0:
            edge = float(edges[distances.argmin()])
            first, earlier = tries.get(edge, (anchor, 0))
            tries[edge] = first, earlier + int(count)
    return tries


def _start(land: Landscape, tries: Tries) -> Move | None:
    """A safe point that nothing is known about yet. Many of them must not use up a small budget."""
    view, budget = land.view, land.view.problem.budget
    known = land.objective is not None and None not in land.margins
    if known and budget is not None and view.remaining is not None and 3 * view.remaining < 2 * budget:
        return None
    low, high = land.pieces.T
    for x in np.intersect1d(low[low == high], view.problem.safe_points).tolist() if (low == high).any() else ():
        complete = ~np.isnan(view.evidence.values[view.evidence.x[:, 0] == x]).any(axis=1)
        if x not in tries and (x,) not in view.given_up and not complete.any():
            return Move(x, x, -1)
    if known:
        return None
    # Earlier data certify ground, but say nothing of the objective.
    settings = [*(x for (x,) in view.problem.safe_points), *land.pieces.ravel().tolist()]
    return next((Move(x, x, -1) for x in settings if x not in tries and view.allows((x,))), None)


def _choose(land: Landscape, tries: Tries, polished: int) -> Move | None:
    if (curve := land.objective) is None:
        return None
    frontier = Frontier.of(land, {edge: count >= PATIENCE for edge, (_, count) in tries.items()})
    if land.view.remaining is not None:
        return _within_budget(land, frontier, curve, land.view.remaining)
    move, share = _push(frontier, frontier.coverage())
    if share > GROUND_PRICE:
        return move
    move, gain = _push(frontier, frontier.creep(curve))
    inner = summit.refinement(land, curve, POLISH) if polished < POLISH else None
    if inner and inner[1] > gain:
        move, gain = Move(inner[0]), inner[1]
    price = VALUE_PRICE * math.sqrt(min(len(land.view.evidence.x), 1000) / 100)
    return move if gain > price * _spread(curve) else None


def _within_budget(land: Landscape, frontier: Frontier, curve: Curve, remaining: int) -> Move | None:
    move, gain = _push(frontier, frontier.promise(curve, remaining))
    weight = (ENDGAME / remaining) ** 3
    if gain > weight * curve.height / 50:  # more than refining ever brings, so that need not be worked out
        return move
    inner = summit.refinement(land, curve, remaining)
    least = NEGLIGIBLE * _spread(curve)
    if inner and inner[1] > least and (weight * inner[1] >= gain or gain <= least):
        return Move(inner[0])
    if gain > least:
        return move
    # The fit expects nothing more, so what is left goes on the chance that it is wrong.
    move, share = _push(frontier, frontier.coverage())
    if share > GROUND_PRICE / 10:
        return move
    site = summit.hiding_place(land)
    return None if site is None else Move(site)


def _push(frontier: Frontier, rates: Array) -> tuple[Move | None, float]:
    if not len(frontier.edge):
        return None, 0.0
    row = rates.argmax()
    return Move(float(frontier.site[row]), float(frontier.edge[row]), frontier.outward[row]), float(rates[row])


def _spread(curve: Curve) -> float:
    return max(float(np.ptp(curve.pools.y)), curve.noise, curve.height / 100)


def _phase(view: View, move: Move | None) -> Phase:
    """Expanding until the first measurement inside, or the budget's last."""
    last = view.remaining == 1 and len(view.evidence.x) > 0
    if move is None or move.edge is None or last or isinstance(view.phase, Maximizing):
        return Maximizing()
    return ExpandingRight() if move.outward > 0 else ExpandingLeft()
