"""The default strategy for one knob: spend each measurement where a regression expects it to pay most.

The memory holds the regression's hyperparameters, a few counts, the border last asked for, and the tries at borders
that have not moved. The constants here and in the modules used were tuned on `benchmark.families`.
"""

from __future__ import annotations

import math
from bisect import bisect_left

import numpy as np
from attrs import frozen

from deltasafe.core import intervals
from deltasafe.core.machine.phases import ExpandingLeft, ExpandingRight, Maximizing, Phase
from deltasafe.core.problem.geometry import Array, Point, between
from deltasafe.core.recommendation import best_measured
from deltasafe.core.strategy import Memory, Plan, View
from deltasafe.strategies.one_knob import refinement
from deltasafe.strategies.one_knob.candidates import Candidates
from deltasafe.strategies.one_knob.expansion import Expanders
from deltasafe.strategies.one_knob.model import Model

# Without a budget, a measurement must be expected to add one of these. Both are for the 80th and lower before it,
# as a short search can afford to make sure; the first goes on rising, as a long crawl rarely ends well.
GROUND_PRICE = 8e-4  # a share of the certified set
VALUE_PRICE = 6e-5  # a share of the objective's height
# With a budget:
ENDGAME = 2.7  # refining counts in full with this × √budget left; earlier, a better peak may yet make it a waste
NEGLIGIBLE = 2e-5  # a gain below this share of the objective's height does not pay for a measurement
WEARINESS = 2  # at a border, that price is multiplied by (1 + its tries without moving) to this power
HORIZON = 25  # under drift the answer may be needed at any time, so plans look only this many measurements ahead
# Limits that hold whatever the regression believes, so that every search ends:
PATIENCE, CREEP_PATIENCE = 20, 5  # tries at a border that does not move; the same if it is the best setting
POLISH = 30  # measurements inside the certified set, when there is no budget

Tries = dict[float, tuple[float, float, int]]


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
        spent = memory.get("spent", 0) + answered
        polished = memory.get("polished", 0) + (answered and not memory.get("pushing"))
        tries = _tries(view, memory.get("borders", []) + answered * memory.get("pushing", []))
        candidates, model = Candidates.of(view), Model.of(view, memory.get("hyper", {}))
        # Many safe points must not use up a small budget.
        move = _safe_point(view, tries) if model is None or 2 * spent < (view.remaining or math.inf) else None
        if model is None:
            # Earlier data can certify ground and yet lack a signal, which any setting may then give.
            edges = (x for x in candidates.pieces.ravel().tolist() if _count(tries, x) < PATIENCE)
            move = move or next((Move(x, x) for x in edges if view.allows((x,))), None)
        elif move is None:
            move = _choose(candidates, model, tries, spent, polished)
        # On the way to a border that is beyond max_step, there is no try yet.
        pushing = [(move.edge, move.outward, between(view.window, (move.site,)))] if move else []
        memory = {"seen": count, "spent": spent, "polished": polished, "hyper": model.hyper if model else {}}
        memory |= {"pushing": [push for push in pushing if push[0] is not None], "borders": list(tries.values())}
        return Plan(view.problem.snap([move.site]) if move else None, _phase(view, move), memory)

    def recommend(self, view: View) -> tuple[Point, float] | None:
        model, problem = Model.of(view, {}) if view.intervals else None, view.problem
        if model is None or (choice := refinement.best(Candidates.of(view), model.objective)) is None:
            return best_measured(view)
        threshold = next((guard.level for guard in problem.guards if guard.column == 0), 0.0)
        return problem.snap(choice[:1]), choice[1] + problem.sign * threshold


def _tries(view: View, remembered: list[list[float]]) -> Tries:
    """By border: how far it had come, which way it faces, and the tries since. A least step further clears them."""
    edges, least = [x for piece in view.intervals for x in piece], view.evidence.least_steps[0]
    tries: Tries = {}
    for anchor, outward, count in remembered:
        place = bisect_left(edges, goal := anchor + outward * least) - (outward > 0)
        if 0 <= place < len(edges) and not intervals.around(view.intervals, goal):
            first, facing, earlier = tries.get(edges[place], (anchor, outward, 0))
            tries[edges[place]] = first, facing, earlier + int(count)
    return tries


def _count(tries: Tries, edge: float) -> int:
    return tries[edge][2] if edge in tries else 0


def _safe_point(view: View, tries: Tries) -> Move | None:
    """The nearest safe point that stands alone and has no whole reading yet."""
    evidence = view.evidence
    for (x,) in sorted(view.starts, key=lambda start: not between(view.window, start)):
        untried = intervals.around(view.intervals, x) == (x, x) and not _count(tries, x)
        if untried and np.isnan(evidence.values[evidence.x[:, 0] == x]).any(axis=1).all():
            return Move(x, x)
    return None


def _choose(candidates: Candidates, model: Model, tries: Tries, spent: int, polished: int) -> Move | None:
    view, posterior = candidates.view, model.objective.posterior
    means = posterior.mean(candidates.nearest(posterior.x[:, 0])[:, None])
    best = float(means.max())  # the incumbent: where there are readings, or as near as is still certified
    for end, outward in zip(view.problem.knobs[0].ends, (-1, 1), strict=True):
        # A bound that would be recommended is measured, since the fit can only extrapolate to it.
        untried = end in candidates.pieces and end not in candidates.live and not _count(tries, end)
        if untried and posterior.mean(np.array([[end]])) > best and candidates.site(end, outward) == end:
            return Move(end, end, outward)
    if view.problem.drifts:
        # Borders recede and reopen, so none is given up. With no budget, it ends once it only retraces its steps.
        x, ahead = view.evidence.x[:, 0], min(view.remaining or HORIZON, HORIZON)
        mature = not view.remaining and min(spent, len(x)) > HORIZON
        near, half = view.problem.knobs[0].width / 30, HORIZON // 2
        retraces = mature and np.abs(x[-HORIZON:, None] - x[:-HORIZON]).min(axis=1).max() <= near
        # A climb back after a pause retraces earlier steps too, but it keeps leaving its own latest ones behind.
        if retraces and np.abs(x[-half:, None] - x[-HORIZON:-half]).min(axis=1).max() <= near:
            return None
        return _within_budget(Expanders.of(candidates, model, ()), best, {}, ahead, spent + ahead)
    # Where the optimum lies on a limit, a lucky reading gains a sliver. Elsewhere it may open a neck.
    stalled = [edge for edge in tries if _count(tries, edge) >= CREEP_PATIENCE]
    summit = best - posterior.noise if view.problem.limits and np.ptp(means) > 2 * posterior.noise else math.inf
    stalled = [x for x in stalled if _count(tries, x) >= PATIENCE or posterior.mean(np.array([[x]])) >= summit]
    expanders = Expanders.of(candidates, model, stalled)
    if view.remaining:
        return _within_budget(expanders, best, tries, view.remaining, spent + view.remaining)
    return _while_it_pays(expanders, best, spent, polished)


def _while_it_pays(expanders: Expanders, best: float, spent: int, polished: int) -> Move | None:
    """Ground first, then value. The nearest border that pays is finished first, so that the rig does not shuttle."""
    candidates, fit = expanders.candidates, expanders.model.objective
    shares, travel = expanders.coverage(), candidates.travel(expanders.site)
    pays = shares > GROUND_PRICE * math.sqrt((spent + 20) / 100)
    if pays.any():
        return _push(expanders, shares * (travel == travel[pays].min()))[0]
    move, gain = _push(expanders, expanders.creep(best) / (1 + travel))
    price = VALUE_PRICE * min(spent / 80, 1) * fit.height
    inner = refinement.knowledge_gradient(candidates, fit, POLISH - polished) if polished < POLISH else None
    if inner and inner[1] > max(gain, price):
        return Move(inner[0])
    return move if gain > price else _last_resort(expanders) if polished < POLISH else None


def _within_budget(expanders: Expanders, best: float, tries: Tries, remaining: int, budget: int) -> Move | None:
    """Only the final value counts, so borders and the interior compete on that."""
    candidates, fit = expanders.candidates, expanders.model.objective
    gains, price = expanders.improvement(best, remaining), NEGLIGIBLE * fit.height
    tried = np.array([_count(tries, edge) for edge in expanders.edge.tolist()])
    move, gain = _push(expanders, gains * (gains > price * (1 + tried) ** WEARINESS))
    weight = (ENDGAME * math.sqrt(budget) / remaining) ** 2.5
    if gain > weight * fit.height / 50:  # more than refining brings, so that need not be worked out
        return move
    inner = refinement.knowledge_gradient(candidates, fit, remaining)
    if inner and inner[1] > max(price, gain / weight):
        return Move(inner[0])
    return move or _last_resort(expanders)


def _last_resort(expanders: Expanders) -> Move | None:
    """The fit expects nothing more, but it may be wrong. An unmet goal is sought behind every border that moves."""
    if expanders.candidates.view.problem.goal is not None:
        move, share = _push(expanders, expanders.coverage())
        if share > GROUND_PRICE:
            return move
    site = refinement.hiding_place(expanders.candidates, expanders.model.objective)
    return None if site is None else Move(site)


def _push(expanders: Expanders, rates: Array) -> tuple[Move | None, float]:
    """The border with the highest rate, if that is above 0, and the rate."""
    if not (rates > 0).any():
        return None, 0.0
    row = rates.argmax()
    site, edge, outward = (float(column[row]) for column in (expanders.site, expanders.edge, expanders.outward))
    return Move(site, edge, outward), float(rates[row])


def _phase(view: View, move: Move | None) -> Phase:
    """Expanding until the first measurement inside, or the budget's last."""
    last = view.remaining == 1 and len(view.evidence.x) > 0
    if move is None or move.edge is None or last or isinstance(view.phase, Maximizing):
        return Maximizing()
    return ExpandingRight() if move.outward > 0 else ExpandingLeft()
