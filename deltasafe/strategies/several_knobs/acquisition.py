"""Cost-aware expected improvement: what a setting promises, what the way there costs, and the best first step."""

from __future__ import annotations

import numpy as np
from attrs import evolve, frozen

from deltasafe.core.problem.geometry import Array
from deltasafe.strategies.improvement import expected_improvement, normal_cdf
from deltasafe.strategies.several_knobs.certified_set import CertifiedSet
from deltasafe.strategies.several_knobs.model import Model, Rows

FAR, NEAR, SHORTLIST, STEPS, LEGS = 96, 56, 24, 64, 5  # how many settings each stage looks at; more gained little
EXPLORATION = 2.2  # widens the doubt about a target, because the climb that follows arrival finds more than is there
CLIMB = 0.5  # the measurements per knob that such a climb takes
OPTIMISM = 1.0  # deviations added to the headroom on the way: a good target tends to have good ground before it
AVERAGING = 0.4  # the share of the spare measurements that would go to beating down the noise at a target
SWERVE = 1.0  # how far a quarter of the first steps stray from the way, in search of headroom
LATENESS = 4  # the power by which worth fades past the budget's end, so that ground out of reach does not lure
RENEWAL = 3  # measurements before its proof lapses that a setting stops being the one to beat, and so is measured again


@frozen(eq=False)
class Acquisition:
    model: Model
    certified: CertifiedSet
    """The part within `max_step`, so the whole way from the rig is paid for."""
    incumbent: Array
    """The measured setting to beat. Were it a predicted peak, measuring that peak would seem to gain nothing."""
    targets: Array

    @classmethod
    def of(cls, model: Model, whole: CertifiedSet, earlier: Array, rng: np.random.Generator) -> Acquisition:
        """The targets lie anywhere, near the incumbent, and near the earlier target if there is one."""
        view, evidence, lasting = model.view, model.view.evidence, whole.anchors
        if view.problem.drifts and len(gaps := np.diff(np.unique(evidence.taken[-5:, 1].clip(-1e30, 1e30)))):
            later = evolve(evidence, span=(evidence.span[0], evidence.span[1] + RENEWAL * float(np.median(gaps))))
            lasting = CertifiedSet.of(evolve(view, evidence=later), model.rows).anchors
        incumbent = model.ranked(lasting if len(lasting) else whole.anchors)[0]
        near = [whole.scatter(x, np.append(0, np.geomspace(0.02, 0.6, NEAR)), rng) for x in (incumbent, *earlier)]
        targets = np.vstack([*near, whole.sample(FAR, rng)])
        differs = view.problem.limits_steps or view.problem.safe_ranges
        nearby = CertifiedSet.of(view, model.rows, targets) if differs else whole
        return cls(model, nearby if len(nearby.anchors) else whole, incumbent, targets)

    def best_target(self) -> tuple[Array, Rows, float]:
        """The one most worth reaching, certified or not; anchors to set out from, the best first; and its promise."""
        certified, targets, answers = self.certified, self.targets, self.model.answers(self.targets)
        lead, doubt = self.model.objective.lead(targets, self.incumbent)
        # A first estimate of the steps from each anchor, from the headroom at the two ends alone.
        pace, chance, crawl = self._outlook(targets)
        pace = np.sqrt(pace + crawl)[:, :, None] * np.sqrt(certified.rooms.T + crawl)[:, None, :]
        steps = (np.maximum(certified.beyond(targets), 0) / pace).max(axis=0)
        kept = np.argsort(-self._worth(lead, doubt, steps.min(axis=1)) * chance * answers, kind="stable")[:SHORTLIST]
        # Then follow the way to each of the best.
        needed, chance = self._travel(certified.reach(steps[kept].argmin(axis=1), targets[kept]), targets[kept])
        worth, free = (self._worth(lead[kept], doubt[kept], n) * chance * answers[kept] for n in (needed, 0 * needed))
        best = worth.argmax()
        return targets[kept[best]], np.argsort(steps[kept[best]], kind="stable")[:3], float(free[best])

    def first_steps(self, target: Array, anchors: Rows, rng: np.random.Generator) -> Array:
        """Certified settings on the way to the target, the best first."""
        certified, starts = self.certified, rng.choice(anchors, STEPS)
        # Distances add up knob by knob, so every staircase to the target is as short as the straight way, and
        # the one with the most headroom is quickest. High powers leave a move of one knob.
        ways = (target - certified.anchors[starts]) / certified.widths
        ways *= rng.random(ways.shape) ** rng.choice([1, 4, 16], (STEPS, 1))
        ways[::4] += SWERVE * rng.normal(size=ways[::4].shape) * np.abs(ways[::4]).mean(axis=1, keepdims=True)
        ends = certified.anchors[starts] + ways / (np.abs(ways).max(axis=1, keepdims=True) + 1e-300) * certified.widths
        options = certified.reach(np.append(anchors[0], starts), certified.snap(np.vstack([target, ends])))
        needed, chance = self._travel(options, np.broadcast_to(target, options.shape))
        lead, doubt = self.model.objective.lead(target[None], self.incumbent)
        chance *= np.minimum(self.model.answers(options), self.model.answers(target[None]))
        return options[np.argsort(-self._worth(lead, doubt, needed) * chance, kind="stable")]

    def _worth(self, lead: Array, doubt: Array, steps: Array) -> Array:
        """The expected improvement at a setting, less for the steps that it takes to get there."""
        remaining = self.model.view.remaining or 1
        # As in the knowledge gradient, doubt is worth only as much as the measurements left on arrival can resolve.
        spare = np.maximum(remaining - steps, 0) + 0.2
        resolved = doubt / np.sqrt(1 + (self.model.objective.noise / doubt) ** 2 / (1 + AVERAGING * spare))
        hope = EXPLORATION * np.sqrt(spare / (spare + CLIMB * len(self.incumbent))) * resolved
        cost: Array = (1 + steps / remaining) * np.maximum(steps / remaining, 1) ** LATENESS
        return expected_improvement(lead, hope) / cost

    def _travel(self, starts: Array, ends: Array) -> tuple[Array, Array]:
        """The measurements that each straight way takes, and the chance that it is open."""
        certified, ways = self.certified, ends - starts
        stops = (starts[:, None] + ways[:, None] * np.linspace(0, 1, LEGS + 1)[:, None]).reshape(-1, ways.shape[1])
        pace, chance, _ = self._outlook(stops)
        pace = pace.reshape(-1, len(ways), LEGS + 1)[:, :, :-1]
        steps = ((certified.slopes @ np.abs(ways).T)[:, :, None] / pace).max(axis=0)
        hops = (np.abs(ways) / [knob.max_step or np.inf for knob in certified.problem.knobs]).max(axis=1)
        return np.maximum(steps, hops[:, None]).mean(axis=1), chance.reshape(len(ways), -1).min(axis=1)

    def _outlook(self, x: Array) -> tuple[Array, Array, Array]:
        """The headroom to hope for, guards by settings; the probability of feasibility; and the least pace."""
        evidence, guards = self.model.view.evidence, self.certified.problem.guards
        fits, age = [self.model.fits[g.column, g.sign] for g in guards], np.diff(evidence.span)
        mean, deviation = np.array([fit.predict(x) for fit in fits]).swapaxes(0, 1)
        mean -= [
            g.sign * g.level + 2 * evidence.reading_error(g.signal) + g.signal.assumptions.drifted(age) for g in guards
        ]
        crawl = np.array([[fit.noise / 2 + 1e-4 * fit.amplitude] for fit in fits])  # lucky readings give some anywhere
        return np.maximum(mean + OPTIMISM * deviation, crawl), normal_cdf(mean / deviation).prod(0), crawl
