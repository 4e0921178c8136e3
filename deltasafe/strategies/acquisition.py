"""Cost-aware expected improvement: which target is worth most, and the best first step towards it.

A target need not pass the gate. It is worth its expected improvement, times the chance that the way there is open, less
for the measurements that the way takes.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from attrs import evolve, frozen

from deltasafe.core.problem import distance
from deltasafe.core.problem.geometry import Array, Indices
from deltasafe.core.proof.envelope import ceiling
from deltasafe.strategies import estimates, failures
from deltasafe.strategies.candidates import FINEST, ROUNDS, Candidates
from deltasafe.strategies.constants import (
    CANDIDATES,
    CLIMB_COST,
    EXPLORATION,
    EXPLORATION_STEPS,
    HORIZON,
    LATENESS_PENALTY,
    MYOPIC_WEIGHT,
    PATIENCE,
    RISK_AVERSION,
)
from deltasafe.strategies.improvement import expected_improvement, normal_cdf
from deltasafe.strategies.pace import Pace
from deltasafe.strategies.safe_set import SafeSet


class Choice(NamedTuple):
    target: Array
    promise: float
    """The most that any target is expected to gain, however far away it is."""
    sure_gain: float
    """The most that any target gains beyond doubt, even if measuring there may fail."""


@frozen(eq=False)
class Acquisition:
    pace: Pace
    candidates: Candidates
    safe: SafeSet
    """The part within `max_step`, so that the whole way from the rig is paid for."""
    hopeful: SafeSet
    """The same, with the margins that repeats would give where those pay."""
    incumbent: Array
    """The measured setting to beat. Were it a predicted peak, measuring that peak would seem to gain nothing."""
    remaining: int

    @classmethod
    def of(cls, candidates: Candidates, seeds: Array) -> Acquisition:
        whole = candidates.safe
        view, evidence, forecaster = whole.view, whole.view.evidence, whole.forecaster
        lasting, safe, remaining = whole.anchors, whole, view.remaining or HORIZON
        if view.problem.drifts:
            # A setting stops being the incumbent a few measurements before it is too old to recommend, to be renewed.
            remaining, moments = min(remaining, HORIZON), evidence.taken[-2 * PATIENCE :, 1]
            if len(gaps := np.diff(np.unique(moments[np.isfinite(moments)]))):
                longer = view.problem.valid_for + PATIENCE * float(np.median(gaps))
                later = evolve(evidence, span=(evidence.span[0], evidence.span[1] + longer))
                lasting = SafeSet.of(evolve(view, evidence=later), forecaster).anchors
        incumbent = estimates.ranked(whole, lasting if len(lasting) else whole.anchors)[0]
        if view.problem.limits_steps or view.problem.safe_ranges:
            nearby = SafeSet.of(view, forecaster, np.vstack([incumbent, seeds]))
            safe = nearby if len(nearby.anchors) else whole
        pace = Pace(safe, incumbent)
        return cls(pace, candidates, safe, evolve(safe, margins=pace.prospects()), incumbent, remaining)

    def best_target(self, seeds: Array) -> Choice:
        """A random search: first around the incumbent, and then with several knobs around the best target so far."""
        view, centre = self.safe.view, self.incumbent
        targets = np.vstack([seeds, self.candidates.around(centre)])
        if len(centre) == 1 and view.problem.objective.assumptions.states_slopes:
            # On a line, the readings soon prove that whole stretches hold nothing better.
            tops = ceiling(view.evidence, targets, view.problem.sign)
            targets = targets[tops > self.safe.forecaster.objective.mean(centre[None])]
        targets = np.vstack([centre, targets])
        merits = self._merits(targets)
        for _ in range(ROUNDS if len(centre) > 1 else 0):
            leader = targets[merits[0].argmax()]
            more = self.candidates.around(leader, float(distance.length(view.problem, centre, leader)) + FINEST)
            targets, merits = np.vstack([targets, more]), np.hstack([merits, self._merits(more)])
        return Choice(targets[merits[0].argmax()], float(merits[1].max()), float(merits[2].max()))

    def first_steps(self, target: Array) -> Array:
        """Settings that pass the gate on the way to the target, the best first."""
        safe, view, rng = self.safe, self.safe.view, self.candidates.rng
        anchors = self._departures(target[None])[0]
        starts, ends = anchors, np.tile(target, (len(anchors), 1))
        if len(target) > 1:
            others = rng.choice(anchors, CANDIDATES)
            starts = np.append(anchors, others)
            ends = np.vstack([ends, self.candidates.towards(safe.anchors[others], target)])
        options = safe.reach(starts, safe.snap(ends))
        if safe.places.any():
            # A coarse knob's first move may pass only where the margins are widest.
            widest = safe.forecaster.margins(safe.anchors)[0].argmax(axis=1)
            coarse = self.candidates.one_place(safe.anchors[np.union1d(anchors, widest)], target)
            options = np.vstack([options, coarse[safe.passes(coarse)]])
        if view.problem.model:  # a step may be longest where it ends on a sample
            samples = self.candidates.samples()
            options = np.vstack([options, samples[safe.passes(samples)]])
        if view.given_up:  # half a step may work where a whole one has failed
            options = np.vstack(
                [options, safe.reach(starts, safe.snap((safe.anchors[starts] + options[: len(starts)]) / 2))]
            )

        steps, chance = self.pace.travel(options, np.broadcast_to(target, options.shape), all_the_way=True)
        gain, deviation = safe.forecaster.objective.gain(np.vstack([target, options]), self.incumbent)
        worth = self._worth(target[None], steps, gain[:1], deviation[:1]) * chance
        worth += MYOPIC_WEIGHT * self._worth(options, np.zeros(len(options)), gain[1:], deviation[1:])
        # A step gains nothing by being less likely to fail than its target.
        worth *= np.minimum(failures.willingness(view, options), failures.willingness(view, target[None]))
        options = options[np.argsort(-worth, kind="stable")]
        latest = view.evidence.x[-PATIENCE:]
        is_repeat = (distance.length(view.problem, latest, options[0]) < FINEST).all()
        # Under a short `max_step`, a walk stays that close for several steps, and is no repeat.
        longest = np.array([knob.max_step or np.inf for knob in view.problem.knobs])
        is_repeat &= (np.ptp([*latest, options[0]], axis=0) < longest / 2).all()
        if view.problem.drifts and not view.given_up and is_repeat:
            options = np.vstack([self._flank(), options])
        pays_to_repeat = (self.hopeful.margins[:, anchors[0]] > safe.margins[:, anchors[0]]).any()
        if pays_to_repeat and (options[0] != target).any():
            return np.vstack([safe.anchors[anchors[0]], options])
        return options

    def _flank(self) -> Array:
        """The setting nearby that is least known beside the incumbent.

        Under drift a peak moves, and measuring its top again and again would not show where to.
        """
        safe, objective = self.safe, self.safe.forecaster.objective
        x = self.candidates.around(self.incumbent, float(objective.posterior.lengths.min()) / 2)
        x = safe.reach(safe.nearest(x), x)
        return np.asarray(x[objective.gain(x, self.incumbent)[1].argmax()])

    def _departures(self, targets: Array) -> Indices:
        """For each target, a few anchors to set out from: two from which the way looks quickest, and the nearest."""
        safe, starts, ends = self.hopeful, self.hopeful.anchors, targets[:, None]
        apart = distance.table(safe.view.problem, targets, starts)
        steps = apart / self.pace.radius
        if len(self.incumbent) > 1:  # the way from an anchor further off may have wider margins
            here, there = self.pace.at_anchors[:, None], self.pace.at(targets)[0][:, :, None]
            steps = np.maximum(steps, (self.pace.needed(starts, ends) / ((here + there) / 2)).max(axis=0))
        uncovered = 1 - safe.covered(np.arange(len(starts))[None], starts, ends)
        return np.column_stack([np.argsort(uncovered * steps, axis=1, kind="stable")[:, :2], apart.argmin(axis=1)])

    def _merits(self, targets: Array) -> Array:
        """For each target its worth, its promise and its sure gain."""
        safe, anchors = self.hopeful, self._departures(targets)[:, 0]
        starts = safe.anchors[anchors]
        starts = starts + safe.covered_way(anchors, starts, targets)
        steps, chance = self.pace.travel(starts, targets)
        gain, deviation = safe.forecaster.objective.gain(targets, self.incumbent)
        worth = self._worth(targets, steps, gain, deviation)
        promise = expected_improvement(gain, self._usable(deviation, np.array(max(self.remaining, HORIZON))))
        willing = failures.willingness(safe.view, targets)
        sure_gain = (gain - RISK_AVERSION * deviation) * (chance > normal_cdf(np.array(RISK_AVERSION)))
        return np.array([worth * willing * chance, promise * willing * chance, sure_gain])

    def _worth(self, targets: Array, steps: Array, gain: Array, deviation: Array) -> Array:
        """Each target's expected improvement, less for the steps to it."""
        if len(self.incumbent) > 1:
            # With several knobs there is always more that is unknown, and curiosity about it would use up the budget.
            needed = self.pace.needed(self.incumbent, targets) / self.pace.at_anchors.max(axis=1, keepdims=True)
            hops = distance.length(self.safe.view.problem, self.incumbent, targets) / self.pace.radius
            deviation = deviation / np.maximum(np.maximum(needed.max(axis=0), hops) / EXPLORATION_STEPS, 1)
        share, usable = steps / self.remaining, self._usable(deviation, np.maximum(self.remaining - steps, 0))
        return np.asarray(expected_improvement(gain, usable) / (1 + share) / np.maximum(share, 1) ** LATENESS_PENALTY)

    def _usable(self, deviation: Array, spare: Array) -> Array:
        """As in the knowledge gradient, uncertainty is worth only as much as the measurements left can resolve."""
        count, noise = spare + 0.2, self.safe.forecaster.objective.posterior.noise  # even the last one tells something
        resolved = deviation / np.sqrt(1 + (noise / deviation) ** 2 / (1 + CLIMB_COST * count))
        return np.asarray(EXPLORATION * np.sqrt(count / (count + CLIMB_COST * len(self.incumbent))) * resolved)
