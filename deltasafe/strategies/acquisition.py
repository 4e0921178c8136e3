"""Cost-aware expected improvement: what a setting promises, what the way there costs, and the best first step.

A target need not be certified. It is worth its expected improvement, times the probability that the way there is
open, less for the measurements that the way takes. Those follow from the pace: the margin that a reading proves, which
is small near a limit. So a search keeps its distance from a limit while it has far to go, as a barrier would make it.
"""

from __future__ import annotations

import numpy as np
from attrs import evolve, frozen

from deltasafe.core import glitches
from deltasafe.core.problem.geometry import Array
from deltasafe.core.proof.envelope import ceiling
from deltasafe.strategies import estimates
from deltasafe.strategies.improvement import expected_improvement
from deltasafe.strategies.model import Model, Rows
from deltasafe.strategies.safe_set import SafeSet

SAMPLES, SHORTLIST, ROUNDS, LEGS = 40, 12, 2, 4  # how many settings each stage looks at; more gained little

EXPLORATION = 2.0  # scales a target's standard deviation, because the climb that follows arrival finds more
CLIMB_COST = 0.5  # the measurements per knob that such a climb takes
LATENESS_PENALTY = 4  # the power by which worth fades past the budget's end
MYOPIC_WEIGHT = 0.5  # of a first step's own expected improvement, beside its target's
EXPLORATION_STEPS = 10  # with several knobs, uncertainty counts in full only this many steps from the incumbent,
EXPLORATION_RADIUS = 0.15  # and if the search `stays_near`, only within this share of the ranges
EDGE_DISCOUNT = 0.4  # taken off the worth of a lone knob's bounds, as people set them around the expected best
HORIZON = 25  # the measurements that a plan looks ahead if there is no budget, or if drift can undo it
RENEWAL = 3  # measurements before its proof expires that a setting stops being the incumbent, and so is measured again


@frozen(eq=False)
class Acquisition:
    model: Model
    whole: SafeSet
    safe: SafeSet
    """The part within `max_step`, so that the whole way from the rig is paid for."""
    incumbent: Array
    """The measured setting to beat. Were it a predicted peak, measuring that peak would seem to gain nothing."""
    remaining: int
    paces: Array
    prospects: Array
    """Like the paces, guards by anchors: the margin, or more if repeats would add to it faster than going on does."""

    @classmethod
    def of(cls, model: Model, whole: SafeSet, seeds: Array) -> Acquisition:
        view, evidence, problem = model.view, model.view.evidence, model.view.problem
        lasting, safe, remaining = whole.anchors, whole, view.remaining or HORIZON
        if problem.drifts:
            remaining = min(remaining, HORIZON)
            if len(gaps := np.diff(np.unique(evidence.taken[-5:, 1].clip(-1e30, 1e30)))):
                later = evolve(evidence, span=(evidence.span[0], evidence.span[1] + RENEWAL * float(np.median(gaps))))
                lasting = SafeSet.of(evolve(view, evidence=later), model.rows).anchors
        incumbent = estimates.ranked(model, lasting if len(lasting) else whole.anchors)[0]
        if problem.limits_steps or problem.safe_ranges:
            nearby = SafeSet.of(view, model.rows, np.vstack([incumbent, seeds]))
            safe = nearby if len(nearby.anchors) else whole
        return cls(model, whole, safe, incumbent, remaining, model.outlook(safe.anchors)[0], _prospects(model, safe))

    def best_target(self, seeds: Array, rng: np.random.Generator) -> tuple[Array, Rows, float]:
        """The setting most worth reaching; anchors to set out from, the best first; and what is left to gain."""
        targets = self._shortlist(seeds, rng)
        anchors = evolve(self.safe, margins=self.prospects).nearest(targets)[:, None]
        if targets.shape[1] > 1:  # the way from an anchor further off may have wider margins
            anchors = np.hstack([np.argsort(self._rough_steps(targets)[0], kind="stable")[:, :2], anchors])
        steps, chance = self._travel(self.safe.reach(anchors[:, 0], targets), targets)
        chance *= self.model.answers(targets)
        worth, promise = self._worth(targets, steps)
        best = (worth * chance).argmax()
        return targets[best], anchors[best], float((promise * chance).max())

    def first_steps(self, target: Array, anchors: Rows, rng: np.random.Generator) -> Array:
        """Certified settings on the way to the target, the best first."""
        safe, starts, ends = self.safe, anchors, np.tile(target, (len(anchors), 1))
        if len(target) > 1:
            # Margins are used up knob by knob, so every staircase to the target is as short as the straight way, and
            # the one that keeps furthest from the limits is quickest. High powers leave a move of one knob.
            others = rng.choice(anchors, SAMPLES)
            ways = (target - safe.anchors[others]) / safe.widths
            stairs = ways * rng.random(ways.shape) ** rng.choice([1, 4, 16], (SAMPLES, 1))
            stairs[::4] += rng.normal(size=stairs[::4].shape) * np.abs(stairs[::4]).mean(axis=1, keepdims=True)
            starts = np.append(anchors, others)
            ends = np.vstack([ends, safe.along(safe.anchors[others], stairs, np.linalg.norm(ways, axis=1))])
        options = safe.reach(starts, safe.snap(ends))
        for _ in range(4):
            if (prudent := estimates.is_prudent(self.model, options)).all():
                break
            shorter = safe.snap(options + 0.4 * (safe.anchors[starts] - options))
            options = np.where(prudent[:, None], options, safe.reach(starts, shorter))
        if len(options := options[prudent]) > 1:
            steps, chance = self._travel(options, np.broadcast_to(target, options.shape))
            worth = self._worth(target[None], steps)[0] * chance + MYOPIC_WEIGHT * self._worth(options, 0 * steps)[0]
            # A step gains nothing by being less likely to fail than its target.
            worth *= np.minimum(self.model.answers(options), self.model.answers(target[None]))
            options = options[np.argsort(-worth, kind="stable")]
        elif len(target) == 1 and (options == target).any():
            options = np.vstack([self._most_telling(target), options])
        pays_to_repeat = (self.prospects[:, anchors[0]] > safe.margins[:, anchors[0]]).any()
        if pays_to_repeat and not (options[:1] == target).all():
            return np.vstack([safe.anchors[anchors[0]], options])
        return options

    def _most_telling(self, target: Array) -> Array:
        """The setting whose reading says most on whether a certified target beats the incumbent (c-optimal design).

        Near a peak, with noise, that is on its flank: there a shift of the peak changes the reading most.
        """
        safe, objective, centre = self.safe, self.model.objective, self.incumbent
        if objective.gain(target[None], centre)[1] > objective.noise or (target == centre).all():
            return target
        x = safe.snap(centre + np.linspace(-0.5, 0.5, SAMPLES)[:, None] * objective.lengths)
        x = safe.reach(safe.nearest(x), x)
        x = np.vstack([target, centre, x[estimates.is_prudent(self.model, x) & (self.model.answers(x) > 0.99)]])
        parts = objective.predict(x), objective.gain(x, centre), objective.gain(x, target)
        own, from_centre, from_target = (np.square(deviation / objective.noise) for _, deviation in parts)
        covariance = (from_centre - from_target + own[0] - own[1]) / 2
        return np.asarray(x[(covariance**2 / (own + 1)).argmax()])

    def _shortlist(self, seeds: Array, rng: np.random.Generator) -> Array:
        """The best targets by a rough count of the steps, and a few that promise most however far they are."""

        def judge(targets: Array) -> Array:
            steps, chance = self._rough_steps(targets)
            merits = np.array(self._worth(targets, np.maximum(steps.min(axis=1), 0)))
            return np.asarray(merits * chance * self.model.answers(targets))

        whole, centre, sizes = self.whole, self.incumbent, np.geomspace(0.003, 0.6, SAMPLES)
        targets, several = np.vstack([seeds, centre, whole.scatter(centre, sizes, rng)]), len(centre) > 1
        if several:
            targets = np.vstack([targets, estimates.uphill(self.model, whole, centre, sizes, rng)])
        else:  # on a line, the readings soon prove that whole stretches hold nothing better
            tops = ceiling(whole.view.evidence, targets, whole.view.problem.sign)
            targets = np.vstack([centre, targets[tops > self.model.objective.mean(centre[None])]])
        merits = judge(targets)
        for _ in range(ROUNDS if several else 0):  # an evolution strategy refines the best
            elite = targets[np.argsort(-merits[0], kind="stable")[:4]]
            parents = centre + (rng.choice(elite, SAMPLES) - centre) * np.exp(rng.normal(0, 0.2, (SAMPLES, 1)))
            distance = whole.lengths(elite[0] - centre) + sizes[0]
            children = whole.scatter(parents, distance * np.geomspace(0.05, 1, SAMPLES), rng)
            targets, merits = np.vstack([targets, children]), np.hstack([merits, judge(children)])
        by_worth, by_promise = np.argsort(-merits, kind="stable")
        kept: Rows = np.append(by_worth[: SHORTLIST if several else 4 * SHORTLIST], by_promise[:4])
        return targets[kept]

    def _worth(self, targets: Array, steps: Array) -> tuple[Array, Array]:
        """Each target's expected improvement, less for the steps to it; and what it promises to an ample budget."""
        gain, deviation = self.model.objective.gain(targets, self.incumbent)
        promise = expected_improvement(gain, self._usable(deviation, np.array(max(self.remaining, HORIZON))))
        if len(self.incumbent) > 1:
            # With several knobs there is always more that is unknown, and curiosity about it would use up the budget.
            ways = targets - self.incumbent
            away = (self.safe.approach(ways) / self.paces.max(axis=1, keepdims=True)).max(axis=0) / EXPLORATION_STEPS
            if self.model.stays_near:
                away = np.maximum(away, self.safe.lengths(ways) / EXPLORATION_RADIUS)
            deviation = deviation / np.maximum(away, 1)
        share, usable = steps / self.remaining, self._usable(deviation, np.maximum(self.remaining - steps, 0))
        worth = expected_improvement(gain, usable)
        if len(self.incumbent) == 1:  # where the fit cannot choose between two borders, the inner one goes first
            knob = self.safe.view.problem.knobs[0]
            worth *= 1 - EDGE_DISCOUNT * (2 * (targets[:, 0] - knob.low) / self.safe.widths[0] - 1) ** 2
        return worth / (1 + share) / np.maximum(share, 1) ** LATENESS_PENALTY, promise

    def _usable(self, deviation: Array, spare: Array) -> Array:
        """As in the knowledge gradient, uncertainty is worth only as much as the measurements left can resolve."""
        count = spare + 0.2  # even the last measurement tells something
        resolved = deviation / np.sqrt(1 + (self.model.objective.noise / deviation) ** 2 / (1 + CLIMB_COST * count))
        return np.asarray(EXPLORATION * np.sqrt(count / (count + CLIMB_COST * len(self.incumbent))) * resolved)

    def _rough_steps(self, targets: Array) -> tuple[Array, Array]:
        """Targets by anchors: the measurements on the way, judged by its two ends. Then each target's feasibility."""
        safe, (paces, feasible) = self.safe, self.model.outlook(targets)
        ways, here, there = targets[:, None] - safe.anchors, self.paces[:, None], paces[:, :, None]
        # Close to the logarithmic mean, which is exact if the pace changes evenly.
        pace = np.sqrt(here) * np.sqrt(there) * 2 / 3 + (here + there) / 6
        steps = ((safe.approach(ways) - self.prospects[:, None]) / pace).max(axis=0)
        if safe.radii is not None:
            steps = np.maximum(steps, np.linalg.norm(ways / safe.radii, axis=2) - 1)
        return steps, feasible

    def _travel(self, starts: Array, ends: Array) -> tuple[Array, Array]:
        """The measurements that each straight way takes, and the probability that it is open."""
        ways, safe = ends - starts, self.safe
        shares = np.linspace(0, 1, LEGS + 1) ** 2  # the first legs are short, as a neck may lie just ahead
        stops = starts[:, None] + ways[:, None] * shares[:, None]
        paces, feasible = self.model.outlook(stops.reshape(-1, ways.shape[1]))
        paces = paces.reshape(-1, len(ways), LEGS + 1)
        steps = (safe.approach(ways)[:, :, None] / ((paces[:, :, :-1] + paces[:, :, 1:]) / 2)).max(axis=0)
        # A way that uses no margin at all still has a length, so that the shorter of two wins.
        longest = np.array([knob.max_step or np.inf for knob in safe.view.problem.knobs])
        hops = np.maximum((np.abs(ways) / longest).max(axis=1), 1e-3 * safe.lengths(ways))
        if safe.radii is not None:
            hops = np.maximum(hops, np.linalg.norm(ways / safe.radii.max(axis=0), axis=1))
        return np.maximum(steps, hops[:, None]) @ np.diff(shares), feasible.reshape(len(ways), -1).min(axis=1)


def _prospects(model: Model, safe: SafeSet) -> Array:
    """Guards by anchors: the margin after the best number of repeats, less what those would gain by going on."""
    evidence, prospects = model.view.evidence, safe.margins.copy()
    gaussian = [(g, guard) for g, guard in enumerate(evidence.problem.guards) if guard.signal.assumptions.sigma]
    if not gaussian:
        return prospects
    means, paces = model.margins(safe.anchors)[0], model.outlook(safe.anchors, optimistic=False)[0]
    is_there = glitches.is_repeat(evidence, safe.anchors[:, None] - evidence.x[model.rows])
    for g, guard in gaussian:
        taken = (is_there * evidence.repeats[model.rows, guard.column]).max(axis=1, initial=0)
        more = model.repeats[g][0]
        repeated = (means[g] - model.error_bounds(g, taken + more) - more * paces[g]).max(axis=0)
        pays = repeated > means[g] - model.error_bounds(g, np.maximum(taken, 1))
        prospects[g] = np.where(pays, np.maximum(prospects[g], repeated), prospects[g])
    return prospects
