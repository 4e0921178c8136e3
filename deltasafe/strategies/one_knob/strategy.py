"""The default strategy for one knob: spend each measurement where a regression expects it to pay most.

The memory holds the regression's shapes, a few counts, the border last asked for, and the tries at borders
that have not moved. The constants here and in the modules used were tuned on random families of curves.
"""

from __future__ import annotations

import math
from bisect import bisect_left

import numpy as np
from attrs import frozen

from deltasafe.core import intervals
from deltasafe.core.phases import ExpandingLeft, ExpandingRight, Maximizing, Phase
from deltasafe.core.problem import Array, Point
from deltasafe.core.recommendation import best_measured
from deltasafe.core.strategy import Memory, Plan, View
from deltasafe.strategies.one_knob import refinement as summit
from deltasafe.strategies.one_knob.expansion import Frontier
from deltasafe.strategies.one_knob.model import Landscape

# Without a budget, a measurement must be expected to add one of these. Both are for the 80th and lower before it,
# as a short search can afford to make sure; the first goes on rising, as a long crawl rarely ends well.
GROUND_PRICE = 5e-4  # a share of the certified set
VALUE_PRICE = 6e-5  # a share of the objective's height
# With a budget:
ENDGAME = 2.7  # refining counts in full with this × √budget left; earlier, a better peak may yet make it a waste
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
        learn = count - memory.get("learnt", 0) > count // 8
        land = Landscape.of(view, memory.get("shapes", {}), learn=learn)
        tries = _tries(view, memory.get("tries", []), pushed)
        stalled = _stalled(view, tries)
        if land is None:
            move = _first_reading(view, tries, stalled)
        elif view.remaining is None:
            move = _safe_point(view, tries) or _while_it_pays(Frontier.of(land, stalled), spent, polished)
        else:
            # Many safe points must not use up a small budget.
            move = _safe_point(view, tries) if 2 * spent < view.remaining else None
            move = move or _within_budget(Frontier.of(land, stalled), view.remaining, spent + view.remaining)
        memory = {
            "seen": count,
            "spent": spent,
            "polished": polished,
            "learnt": count if learn else memory.get("learnt", 0),
            "shapes": land.shapes if land else {},
            "edge": move.edge if move else None,
            "tries": list(tries.values()),
        }
        return Plan(view.problem.snap([move.site]) if move else None, _phase(view, move), memory)

    def recommend(self, view: View) -> tuple[Point, float] | None:
        land, problem = Landscape.of(view, {}, learn=True), view.problem
        if land is None or (choice := summit.best(land)) is None:
            return best_measured(view)
        threshold = next((guard.level for guard in problem.guards if guard.column == 0), 0.0)
        return problem.snap(choice[:1]), choice[1] + problem.sign * threshold


def _tries(view: View, remembered: list[list[float]], pushed: float | None) -> Tries:
    """For each border that has been tried: where it stood then, and the tries since. A least step clears them."""
    edges, least = [x for piece in view.intervals for x in piece], view.evidence.least_steps[0]
    tries: Tries = {}
    for anchor, count in remembered if pushed is None else [*remembered, [pushed, 1]]:
        place = bisect_left(edges, anchor)
        _, edge = min((abs(x - anchor), x) for x in edges[max(place - 1, 0) : place + 1])
        if abs(edge - anchor) < least:
            first, earlier = tries.get(edge, (anchor, 0))
            tries[edge] = first, earlier + int(count)
    return tries


def _stalled(view: View, tries: Tries) -> set[float]:
    patience = PATIENCE if any(guard.signal.noise_bound for guard in view.problem.guards) else NOISELESS_PATIENCE
    return {edge for edge, (_, count) in tries.items() if count >= patience}


def _safe_point(view: View, tries: Tries) -> Move | None:
    """A safe point that stands alone and has no whole reading yet."""
    evidence = view.evidence
    for (x,) in view.problem.safe_points:
        untried = intervals.around(view.intervals, x) == (x, x) and x not in tries
        if untried and np.isnan(evidence.values[evidence.x[:, 0] == x]).any(axis=1).all() and view.allows((x,)):
            return Move(x, x)
    return None


def _first_reading(view: View, tries: Tries, stalled: set[float]) -> Move | None:
    """Anywhere that may give one. Earlier data can certify ground and yet lack a signal."""
    edges = (x for piece in view.intervals for x in piece)
    usable = (Move(x, x) for x in edges if x not in stalled and view.allows((x,)))
    return _safe_point(view, tries) or next(usable, None)


def _while_it_pays(frontier: Frontier, spent: int, polished: int) -> Move | None:
    """Ground first, then value."""
    steps = frontier.steps()
    move, share = _push(frontier, frontier.coverage(steps))
    if share > GROUND_PRICE * math.sqrt((spent + 20) / 100):
        return move
    move, gain = _push(frontier, frontier.creep(steps))
    inner = summit.refinement(frontier.land, POLISH) if polished < POLISH else None
    if inner and inner[1] > gain:
        move, gain = Move(inner[0]), inner[1]
    return move if gain > VALUE_PRICE * min(spent / 80, 1) * frontier.land.objective.height else None


def _within_budget(frontier: Frontier, remaining: int, budget: int) -> Move | None:
    """Only the final value counts, so borders and the interior compete on that."""
    move, gain = _push(frontier, frontier.promise(remaining))
    height = frontier.land.objective.height
    weight, least = (ENDGAME * math.sqrt(budget) / remaining) ** 2.5, NEGLIGIBLE * height
    if gain > max(weight * height / 50, least):  # more than refining brings, so that need not be worked out
        return move
    inner = summit.refinement(frontier.land, remaining)
    if inner and inner[1] > least and (weight * inner[1] >= gain or gain <= least):
        return Move(inner[0])
    if gain > least:
        return move
    # The fit expects nothing more, so what is left goes on the chance that it is wrong.
    move, share = _push(frontier, frontier.coverage(frontier.steps()))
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
