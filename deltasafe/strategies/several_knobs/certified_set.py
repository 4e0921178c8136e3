"""The certified set of several knobs, in floating point: fast, slightly too small, and checked again before an ask."""

from __future__ import annotations

import numpy as np
from attrs import frozen
from numpy.typing import NDArray

from deltasafe.core.envelope import distances, lowest_cone
from deltasafe.core.evidence import Evidence
from deltasafe.core.exact import ROUNDING
from deltasafe.core.problem import Array
from deltasafe.core.strategy import View

Rows = NDArray[np.intp]

# A step costs the cube of the readings that it looks at, so a long run is summarized by this many.
WORKING_SET = 200
NEWEST, BEST, POOL = 80, 40, 2000
TINY = 1e-300  # keeps 0 / 0 at 0


def working_rows(evidence: Evidence) -> Rows:
    """All rows if they are few. Otherwise the newest, the best, and others spread as widely as possible."""
    count = len(evidence.x)
    if count <= WORKING_SET:
        return np.arange(count)
    roomy = (evidence.headroom >= 0).all(axis=1)
    merits = np.column_stack([evidence.scores, np.where(roomy, evidence.scores, np.nan), evidence.headroom])
    best = np.argsort(-merits, axis=0, kind="stable")[: max(BEST // merits.shape[1], 1)]
    rows = np.union1d(best, np.arange(count - NEWEST, count)).tolist()

    u = (evidence.x - evidence.x[0]) / [knob.width for knob in evidence.problem.knobs]
    pool = np.arange(0, count, 1 + count // POOL)
    others = u[pool]
    squares = (others * others).sum(axis=1)
    gaps = np.full(len(pool), np.inf)
    for place in range(WORKING_SET):
        if place == len(rows):
            rows.append(int(pool[gaps.argmax()]))
        newest = u[rows[place]]
        gaps = np.minimum(gaps, squares - 2 * (others @ newest) + newest @ newest)
    return np.unique(np.array(rows, np.intp))


@frozen(eq=False)
class Ground:
    """Anchors are certified settings. So is any setting whose distance from one fits its room for every guard."""

    anchors: Array
    rooms: Array
    """Anchors by guards."""
    slopes: Array
    """Guards by knobs."""
    low: Array
    high: Array
    """The ends of the range that can be asked for."""
    widths: Array
    steps: Array
    """Each knob's resolution, or 0."""
    dead: Array
    """Settings that were given up."""
    alive: Array
    """Settings that gave a whole reading."""
    setbacks: int
    """How many settings were given up since the last measurement."""

    @classmethod
    def survey(cls, view: View, rows: Rows, setbacks: int = 0) -> Ground:
        evidence, problem = view.evidence, view.problem
        x, headroom = evidence.x[rows], evidence.headroom[rows]
        low, high = np.array([knob.ends for knob in problem.knobs]).T
        widths, steps = np.array([(knob.width, knob.resolution or 0.0) for knob in problem.knobs]).T
        slopes = np.array([guard.signal.slopes for guard in problem.guards])

        safe = dict.fromkeys(problem.safe_points[:WORKING_SET])
        places = np.array(list(safe | dict.fromkeys(map(tuple, x.tolist()))))
        rooms = np.empty((len(places), len(slopes)))
        for g, known in enumerate(~np.isnan(headroom.T)):
            rooms[:, g] = -lowest_cone(x[known], -headroom[known, g], slopes[g], places)
        certified = (rooms >= 0).all(axis=1) | (np.arange(len(places)) < len(safe))

        # Leave enough for the rounding of a setting, and of the headroom itself.
        levels = np.array([abs(guard.level) + 2 * guard.signal.noise_bound for guard in problem.guards])
        rounding = ROUNDING * (slopes @ np.maximum(np.abs(low), np.abs(high)) / 8 + levels)
        rooms = np.maximum(rooms[certified] * (1 - 4 * ROUNDING) - rounding, 0)
        least = slopes * np.maximum(evidence.least_steps, steps / 2)
        rooms[~(least <= rooms[:, :, None]).all(axis=1).any(axis=1)] = 0  # no knob can make a step that counts

        dead = np.reshape(view.given_up[-WORKING_SET:], (-1, len(low)))
        alive = x[~np.isnan(evidence.values[rows]).any(axis=1)]
        return cls(places[certified], rooms, slopes, low, high, widths, steps, dead, alive, setbacks)

    def scatter(self, centre: Array, sizes: Array, rng: np.random.Generator) -> Array:
        """A random setting near `centre` for each size, which is a share of the ranges."""
        ways = rng.normal(size=(len(sizes), len(centre))) / np.sqrt(len(centre))
        return self.snap(centre + ways * sizes[:, None] * self.widths)

    def snap(self, x: Array) -> Array:
        """The closest settings within the bounds and, to rounding, on the grid."""
        if (stepped := self.steps > 0).any():
            x = x.copy()
            x[:, stepped] = np.round(x[:, stepped] / self.steps[stepped]) * self.steps[stepped]
        return np.clip(x, self.low, self.high)

    def beyond(self, x: Array) -> Array:
        """Guards by settings by anchors: how far each setting lies outside each anchor's room."""
        return np.array([distances(x, self.anchors, s) - r for s, r in zip(self.slopes, self.rooms.T, strict=True)])

    def nearest(self, x: Array) -> Rows:
        """For each setting, the anchor that comes closest to certifying it."""
        spans = self.slopes @ self.widths + self.rooms.max(axis=0) + TINY
        anchors: Rows = (self.beyond(x) / spans[:, None, None]).max(axis=0).argmin(axis=1)
        return anchors

    def towards(self, anchors: Rows, x: Array) -> Array:
        """The furthest certified setting on the straight way from each anchor to each x, ignoring the grid."""
        start = self.anchors[anchors]
        share = _share(x - start, self.slopes, self.rooms[anchors])
        return np.where(share < 1, start + share * (x - start), x)

    def reach(self, anchors: Rows, x: Array) -> Array:
        """The same on the grid. Stepped knobs round towards the anchor, and the others take up the room left."""
        edge = self.towards(anchors, x)
        if not (stepped := self.steps > 0).any():
            return edge
        start, rooms = self.anchors[anchors], self.rooms[anchors]
        rounded = self.snap(edge)
        past = (rounded - edge) * (edge - start) > 0
        inward = self.snap(rounded - past * np.sign(edge - start) * self.steps)
        fits = (np.abs(rounded - start) * stepped @ self.slopes.T <= rooms).all(axis=1, keepdims=True)
        rounded = np.where(stepped, np.where(fits, rounded, inward), start)
        left = rooms - np.abs(rounded - start) @ self.slopes.T
        rest = np.where(stepped, 0, x - start)
        # From an anchor that is itself off the grid, even the inward setting may be out of reach.
        return np.where((left >= 0).all(axis=1, keepdims=True), rounded + _share(rest, self.slopes, left) * rest, start)

    def works(self, x: Array) -> Array:
        """A rough chance that the rig answers at x: low where failures lie closer than readings."""
        if not len(self.dead) or not len(self.alive):
            return np.ones(len(x))
        weights = 1 / self.widths
        to_alive = distances(x, self.alive, weights).min(axis=1, keepdims=True)
        ratios = (to_alive + 1e-9) / (distances(x, self.dead, weights) + 1e-10)
        # Failures cost no budget, but enough of them in a row end the search, so each one doubles the caution.
        chance: Array = (1 + (ratios**4).sum(axis=1)) ** -(2.0 ** min(1 + self.setbacks, 8))
        return chance


def _share(ways: Array, slopes: Array, rooms: Array) -> Array:
    """A column: the share of each way, at most all of it, that fits every guard's room."""
    lengths, rooms = np.abs(ways) @ slopes.T, np.maximum(rooms, 0)
    shares = np.divide(rooms, lengths, out=np.ones_like(lengths), where=lengths > rooms)
    least: Array = shares.min(axis=1, keepdims=True)
    return least
