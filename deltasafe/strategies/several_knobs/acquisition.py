"""Where to walk: what a setting promises, what the way there costs, and the best first step."""

from __future__ import annotations

import numpy as np
from attrs import frozen

from deltasafe.core.problem import Array
from deltasafe.strategies.several_knobs.certified_set import TINY, Ground, Rows
from deltasafe.strategies.several_knobs.model import Surface

# How many settings each stage looks at. More cost time and gained little.
FAR, NEAR, SHORTLIST, STEPS = 96, 56, 24, 64
LEGS = 5  # the pieces that a way is cut into

# Tuned on random surfaces of 2 to 10 knobs.
CURIOSITY = 2.2  # widens the doubt about a target, because the climb that follows arrival finds more than is there
CLIMB = 0.5  # the measurements per knob that such a climb takes
OPTIMISM = 1.0  # deviations added to the headroom on the way: a target that is good tends to have good ground before it
LUCK = 0.7  # noise bounds that repeats can add to the headroom
CRAWL = 0.3  # noise bounds that a step covers on ground with no headroom to speak of
EN_ROUTE = 0.25  # the weight of a step's own promise beside that of its target
AVERAGING = 0.4  # the share of the spare measurements that would go to beating down the noise at a target
LATENESS = 4  # the power by which worth fades past the budget's end; not at once, since the steps are a guess
LEAST_SPARE = 0.2  # for the same reason, no target is taken to leave no measurement at all


@frozen(eq=False)
class Outlook:
    """The models and the budget that one decision rests on."""

    ground: Ground
    objective: Surface
    headrooms: tuple[Surface, ...]
    """One for each guard."""
    noise_bounds: Array
    """One for each guard."""
    best: Array
    """The anchor to beat. Were it a predicted peak, measuring that peak would seem to gain nothing."""
    remaining: int

    def target(self, earlier: Array, rng: np.random.Generator) -> tuple[Array, Rows]:
        """The setting most worth walking to, certified or not, and anchors to set out from, the best one first."""
        ground, sizes = self.ground, np.geomspace(0.02, 0.6, NEAR)
        anywhere = ground.snap(rng.uniform(ground.low, ground.high, (FAR, len(earlier))))
        targets = np.vstack([earlier, anywhere, *(ground.scatter(x, sizes, rng) for x in (self.best, earlier))])
        gain, doubt = self.objective.gain(targets, self.best)

        # A first estimate of the steps from each anchor, from the headroom at the two ends alone.
        mean, deviation = self._headroom(targets)
        crawl = self._crawl()[:, None]
        there = np.sqrt(np.maximum(mean + OPTIMISM * deviation, 0) + self.noise_bounds[:, None] + crawl)
        pace = there[:, :, None] * np.sqrt(ground.rooms.T + crawl)[:, None, :]
        steps = (np.maximum(ground.beyond(targets), 0) / pace).max(axis=0)
        chance = self._clears(mean, deviation, 0.0).prod(axis=0) * ground.works(targets)
        kept = np.argsort(-self._worth(gain, doubt, steps.min(axis=1)) * chance, kind="stable")[:SHORTLIST]

        # Then follow two ways to each of the best: the one that looks quickest, and the shortest.
        starts = np.concatenate([steps[kept].argmin(axis=1), ground.nearest(targets[kept])])
        kept = np.tile(kept, 2)
        needed, chance = self._travel(ground.towards(starts, targets[kept]), targets[kept])
        way = (self._worth(gain[kept], doubt[kept], needed) * chance).argmax()
        return targets[kept[way]], np.append(starts[way], np.argsort(steps[kept[way]], kind="stable")[:3])

    def first_steps(self, target: Array, anchors: Rows, rng: np.random.Generator) -> Array:
        """Certified settings on the way to the target, the best first."""
        ground = self.ground
        starts = np.append(anchors[0], rng.choice(anchors, STEPS))
        origins = ground.anchors[starts]
        # Distances add up knob by knob, so every staircase to the target is as short as the straight way, and
        # the one with the most headroom is quickest. High powers leave a move of one knob; some steps swerve.
        ways = (target - origins) / ground.widths
        ways *= rng.random(ways.shape) ** rng.choice([1, 4, 16], (len(ways), 1))
        swerving = ways[-STEPS // 4 :]
        swerving += rng.normal(size=swerving.shape) * np.abs(swerving).mean(axis=1, keepdims=True)
        ways /= np.abs(ways).max(axis=1, keepdims=True) + TINY
        ends = ground.snap(ground.towards(starts, origins + ways * ground.widths))
        ends[0] = target
        options = ground.reach(starts, ends)

        needed, chance = self._travel(options, np.broadcast_to(target, options.shape))
        gain, doubt = self.objective.gain(np.vstack([target, options]), self.best)
        onward = self._worth(gain[:1], doubt[:1], needed) * chance
        own = self._worth(gain[1:], doubt[1:], np.zeros(1)) * ground.works(options)
        return options[np.argsort(-(onward + EN_ROUTE * own), kind="stable")]

    def _worth(self, gain: Array, doubt: Array, steps: Array) -> Array:
        """The expected improvement at a setting, less for the steps that it takes to get there."""
        # Doubt is worth only as much as the measurements left on arrival can resolve.
        spare = np.maximum(self.remaining - steps, 0) + LEAST_SPARE
        noise = (self.objective.noise / self.objective.amplitude) ** 2 / (1 + AVERAGING * spare)
        resolved = doubt**2 / np.sqrt(doubt**2 + noise)
        hope = CURIOSITY * np.sqrt(spare / (spare + CLIMB * len(self.best))) * resolved
        in_time = (self.remaining / np.maximum(steps, self.remaining)) ** LATENESS
        worth: Array = _improvement(gain, hope) * in_time / (1 + steps / self.remaining)
        return worth

    def _travel(self, starts: Array, ends: Array) -> tuple[Array, Array]:
        """The measurements that each straight way takes, and the chance that it can be walked at all."""
        ground, ways = self.ground, ends - starts
        stops = (starts[:, None] + ways[:, None] * np.linspace(0, 1, LEGS + 1)[:, None]).reshape(-1, ways.shape[1])
        mean, deviation = (part.reshape(-1, len(ways), LEGS + 1) for part in self._headroom(stops))
        pace = np.maximum(mean + OPTIMISM * deviation, self._crawl()[:, None, None])[:, :, :-1]
        steps = ((ground.slopes @ np.abs(ways).T)[:, :, None] / pace).max(axis=0).mean(axis=1)
        chance = self._clears(mean, deviation, 0.0).min(axis=2)
        if ground.steps.any():
            # Of the knobs that move, the headroom has to span the finest step all the way, and the coarsest once.
            hops, moving = ground.slopes[:, None] * ground.steps, np.abs(ways) > ground.steps / 1e6
            coarsest = (hops * moving).max(axis=2, keepdims=True)
            finest = np.where(moving, hops, coarsest).min(axis=2, keepdims=True)
            onward = (mean[:, :, :-1], deviation[:, :, :-1])
            chance = np.minimum(chance, self._clears(*onward, finest).min(axis=2))
            chance = np.minimum(chance, self._clears(*onward, coarsest).max(axis=2))
        return steps, chance.prod(axis=0) * ground.works(stops).reshape(len(ways), -1).min(axis=1)

    def _headroom(self, x: Array) -> tuple[Array, Array]:
        """The mean and the deviation, guards by settings."""
        both = np.array([surface.predict(x) for surface in self.headrooms])
        return both[:, 0], both[:, 1]

    def _clears(self, mean: Array, deviation: Array, needed: Array | float) -> Array:
        """The chance that a lucky reading shows more headroom than is needed."""
        return _normal_cdf(((mean.T + LUCK * self.noise_bounds).T - needed) / deviation)

    def _crawl(self) -> Array:
        """The least pace, which is positive even without noise."""
        return CRAWL * self.noise_bounds + [1e-4 * surface.amplitude for surface in self.headrooms]


def _normal_cdf(z: Array) -> Array:
    """A logistic approximation, within 0.0002. It never quite reaches 0, so poor options still have an order."""
    z = np.clip(z, -8, 8)
    chance: Array = 1 / (1 + np.exp(-z * (1.5976 + 0.070566 * z * z)))
    return chance


def _improvement(mean: Array, deviation: Array) -> Array:
    """E max(0, N(mean, deviation²)). The usual formula cancels in the lower tail, where its asymptote takes over."""
    z = np.maximum(mean / deviation, -12)
    density = np.exp(-z * z / 2) / np.sqrt(2 * np.pi)
    expected: Array = deviation * np.where(z > -2, z * _normal_cdf(z) + density, density / (z * z + 2.3))
    return expected
