"""The default strategy for one knob: spend each measurement where a regression expects it to pay most.

The memory holds the regression's shapes, a few counts, the border last asked for, and the tries at borders
that have not moved. The constants here and in the modules used were tuned on random families of curves.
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

# Without a budget, a measurement must be expected to add one of these:
GROUND_PRICE = 5e-4  # a share of the certified set; this is after 80 measurements, and it rises with their root
VALUE_PRICE = 6e-5  # a share of the objective's height
# With a budget:
ENDGAME = 20  # measurements left when refining counts in full; earlier, a better peak may yet make it a waste
NEGLIGIBLE = 1e-7  # a gain below this share of the objective's height is none
# Limits that hold whatever the regression believes, so that every search ends:
PATIENCE, NOISELESS_PATIENCE = 20, 3  # tries at a border that does not move
POLISH = 30  # measurements inside the certified set, when there is no budget

Tries = dict[float, tuple[float, int]]


@frozen
class Move:
    site: float
    edge: float | None = None
    """The border that it pushes, if any."""
    outward: float = -1


@frozen
class Guided:
    """Pushes the borders that promise most per measurement, then pins down the best setting."""

    def plan(self, view: View, memory: Memory) -> Plan:
        count = len(view.evidence.readings)
        answered = any(reading.source == "told" for reading in view.evidence.readings[memory.get("seen", count) :])
        pushed = memory["edge"] if answered else None
        spent = memory.get("spent", 0) + answered
        polished = memory.get("polished", 0) + (answered and pushed is None)
        # Shapes change slowly once there are data, and learning them is half the cost of a step.
        learn = count - memory.get("learnt", 0) > count // 12
        land = Landscape.of(view, memory.get("shapes", {}), learn=learn)
        tries = _tries(land, memory.get("tries", []), pushed)
        move = _start(land, tries)
        if move is None and (curve := land.objective):
            frontier = Frontier.of(land, _stalled(view, tries))
            if view.remaining is None:
                move = _while_it_pays(frontier, curve, spent, polished)
            else:
                move = _within_budget(frontier, curve, view.remaining)
        memory = {
            "seen": count,
            "spent": spent,
            "polished": polished,
            "learnt": count if learn else memory.get("learnt", 0),
            "shapes": land.shapes,
            "edge": move.edge if move else None,
            "tries": list(tries.values()),
        }
        return Plan(view.problem.snap([move.site]) if move else None, _phase(view, move), memory)

    def recommend(self, view: View) -> tuple[Point, float] | None:
        land, problem = Landscape.of(view, {}, learn=True), view.problem
        if land.objective is None or (choice := summit.best(land, land.objective)) is None:
            return best_measured(view)
        threshold = next((guard.level for guard in problem.guards if guard.column == 0), 0.0)
        return problem.snap(choice[:1]), choice[1] + problem.sign * threshold


def _tries(land: Landscape, remembered: list[list[float]], pushed: float | None) -> Tries:
    """For each border that has been tried: where it stood then, and the tries since. A least step clears them."""
    edges, least = land.pieces.ravel(), land.view.evidence.least_steps[0]
    tries: Tries = {}
    for anchor, count in remembered if pushed is None else [*remembered, [pushed, 1]]:
        edge = float(edges[np.abs(edges - anchor).argmin()])
        if abs(edge - anchor) < least:
            first, earlier = tries.get(edge, (anchor, 0))
            tries[edge] = first, earlier + int(count)
    return tries


def _stalled(view: View, tries: Tries) -> set[float]:
    patience = PATIENCE if any(guard.signal.noise_bound for guard in view.problem.guards) else NOISELESS_PATIENCE
    return {edge for edge, (_, count) in tries.items() if count >= patience}


def _start(land: Landscape, tries: Tries) -> Move | None:
    """A safe point that nothing is known about yet, while those have not taken a third of the budget."""
    view, problem = land.view, land.view.problem
    blind = land.objective is None or any(margin is None for margin in land.margins)
    if not blind and problem.budget and 3 * (view.remaining or 0) < 2 * problem.budget:
        return None
    lone = set(land.pieces[land.pieces[:, 0] == land.pieces[:, 1], 0].tolist()) - tries.keys()
    for (x,) in problem.safe_points:
        if x in lone and (x,) not in view.given_up:
            readings = view.evidence.values[view.evidence.x[:, 0] == x]
            if np.isnan(readings).any(axis=1).all():
                return Move(x, x)
    if not blind:
        return None
    # Some signal has no usable reading yet: earlier data lack it, or the rig read back from outside the bounds.
    stalled = _stalled(view, tries)
    return next((Move(x, x) for x in land.pieces.ravel().tolist() if x not in stalled and view.allows((x,))), None)


def _while_it_pays(frontier: Frontier, curve: Curve, spent: int, polished: int) -> Move | None:
    """Ground first, then value. The price of ground rises because a long crawl rarely ends well."""
    move, share = _push(frontier, frontier.coverage())
    if share > GROUND_PRICE * math.sqrt((spent + 20) / 100):
        return move
    move, gain = _push(frontier, frontier.creep(curve))
    inner = summit.refinement(frontier.land, curve, POLISH) if polished < POLISH else None
    if inner and inner[1] > gain:
        move, gain = Move(inner[0]), inner[1]
    return move if gain > VALUE_PRICE * curve.height else None


def _within_budget(frontier: Frontier, curve: Curve, remaining: int) -> Move | None:
    """Only the final value counts, so borders and the interior compete on that."""
    move, gain = _push(frontier, frontier.promise(curve, remaining))
    weight, least = (ENDGAME / remaining) ** 2.5, NEGLIGIBLE * curve.height
    if gain > max(weight * curve.height / 50, least):  # more than refining brings, so that need not be worked out
        return move
    inner = summit.refinement(frontier.land, curve, remaining)
    if inner and inner[1] > least and (weight * inner[1] >= gain or gain <= least):
        return Move(inner[0])
    if gain > least:
        return move
    # The fit expects nothing more, so what is left goes on the chance that it is wrong.
    move, share = _push(frontier, frontier.coverage())
    if share > GROUND_PRICE / 10:
        return move
    site = summit.hiding_place(frontier.land)
    return None if site is None else Move(site)


def _push(frontier: Frontier, rates: Array) -> tuple[Move | None, float]:
    """The border with the highest rate, and that rate."""
    if not len(rates):
        return None, 0.0
    row = rates.argmax()
    return Move(float(frontier.site[row]), float(frontier.edge[row]), frontier.outward[row]), float(rates[row])


def _phase(view: View, move: Move | None) -> Phase:
    """Expanding until the first measurement inside, or the budget's last."""
    last = view.remaining == 1 and len(view.evidence.x) > 0
    if move is None or move.edge is None or last or isinstance(view.phase, Maximizing):
        return Maximizing()
    return ExpandingRight() if move.outward > 0 else ExpandingLeft()
