"""The certified set in floating point: fast, slightly too small, and checked again before an ask."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from attrs import evolve, frozen

from deltasafe.core import learning
from deltasafe.core.exact import ROUNDING
from deltasafe.core.problem import constraints
from deltasafe.core.problem.geometry import Array, Point
from deltasafe.core.strategy import View
from deltasafe.strategies.model import SUBSET, Rows


@frozen(eq=False)
class SafeSet:
    """Anchors are certified settings. So is any setting that an anchor's margins cover the way to."""

    view: View
    low: Array
    high: Array
    """The ends of what can be asked for."""
    widths: Array
    steps: Array
    """Each knob's resolution, or 0."""
    anchors: Array
    margins: Array
    """Guards by anchors."""
    radii: Array | None = None
    """Anchors by knobs: the trust regions that a search keeps to if it learns a guard's slopes."""
    step_limits: Array | None = None
    """For such a search, how far each knob may move from an anchor."""

    @classmethod
    def of(cls, view: View, rows: Rows, targets: Array | None = None) -> SafeSet:
        """The anchors lie closest to these rows. With targets, safe ranges add some, and `max_step` holds."""
        evidence, problem = view.evidence, view.problem
        low, high, steps = np.array([(*knob.ends, knob.resolution or 0.0) for knob in problem.knobs]).T
        if targets is not None:
            low, high = np.clip(view.window, low, high)
        empty = cls(view, low, high, learning.widths(problem), steps, np.empty(0), np.empty(0))

        starts = np.reshape(view.starts[:SUBSET], (-1, len(low)))
        ranges = [targets.clip(*box) for box in problem.safe_ranges[:8] if targets is not None]
        measured = evidence.x[rows if problem.one_knob else rows[view.reachable[rows]]]
        places = empty.snap(np.vstack([starts, measured, *ranges]))
        places = np.array(list(dict.fromkeys(map(tuple, places.tolist())))).reshape(-1, len(low))
        left = evidence.margins[rows].T[:, None] - empty.approach(places[:, None] - evidence.x[rows])
        margins = np.fmax.reduce(left, axis=2, initial=-np.inf)
        if problem.one_knob:
            first, last = np.reshape(view.intervals, (-1, 2)).T
            kept = np.searchsorted(first, places[:, 0], "right") > np.searchsorted(last, places[:, 0])
        else:
            kept = (margins >= 0).all(axis=0)
            kept[~kept] = [problem.declares_safe(p, p) for p in map(tuple, places[~kept].tolist())]
        # Leave enough for the rounding of a setting, and of the margin itself.
        hair = ROUNDING * np.maximum(-low, high) / 8
        if problem.constraints:
            hair = hair + 9 * constraints.HAIR * empty.widths
        slopes = np.array([guard.signal.assumptions.slopes for guard in problem.guards])
        spare = np.fmax.reduce(evidence.rounding[rows], initial=0) + slopes @ hair
        found = evolve(empty, anchors=places[kept], margins=np.maximum(margins[:, kept] - spare[:, None], 0))
        if (radii := learning.trust_radii(evidence, rows, found.anchors)) is None:
            return found
        return evolve(found, radii=radii, step_limits=learning.step_limits(evidence) * found.widths)

    def approach(self, ways: Array) -> Array:
        """For each guard, the most of its margin that each way can use up."""
        return np.array([guard.approach(ways) for guard in self.view.problem.guards])

    def lengths(self, ways: Array) -> Array:
        """Euclidean, in shares of the ranges."""
        return np.asarray(np.linalg.norm(ways / self.widths, axis=-1))

    def scatter(self, centre: Array, sizes: Array, rng: np.random.Generator) -> Array:
        """A random setting near `centre` for each size, which is a share of the ranges. Many move only a few knobs."""
        ways = rng.normal(size=(len(sizes), len(self.low)))
        ways[::3] *= np.square(ways[::3])
        ways[1::3] *= np.square(ways[1::3]) ** 3
        return self.along(centre, ways, sizes)

    def along(self, centre: Array, directions: Array, sizes: Array) -> Array:
        """The settings at these distances from the centre. Both arguments are in shares of the ranges."""
        directions = directions * (self.low < self.high)
        scales = sizes / (np.linalg.norm(directions, axis=1) + 1e-300)
        return self.snap(centre + directions * scales[:, None] * self.widths)

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        return self.snap(rng.uniform(self.low, self.high, (count, len(self.low))))

    def snap(self, x: Array) -> Array:
        """Close settings within the ends and, to rounding, on the grid and within the constraints."""
        x, problem = np.clip(x, self.low, self.high), self.view.problem
        if problem.constraints:
            x = constraints.project(problem, x, self.low, self.high, self.widths)
        if (stepped := self.steps > 0).any():
            x[:, stepped] = np.round(x[:, stepped] / self.steps[stepped]) * self.steps[stepped]
            x = constraints.project(problem, x, self.low, self.high, self.widths * ~stepped)
        return x

    def nearest(self, x: Array) -> Rows:
        """For each setting, the anchor that leaves the least of the way there uncovered."""
        ways = x[:, None] - self.anchors
        covered = self._share(ways, np.arange(len(self.anchors))[None])
        return np.asarray(((1 - covered) * (np.abs(ways) @ (1 / self.widths))).argmin(axis=1))

    def reach(self, anchors: Rows, x: Array) -> Array:
        """The furthest certified setting on the way from each anchor to each x."""
        start, used = self.anchors[anchors], np.zeros(1)
        if self.step_limits is not None:
            ways = self._share(x - start, anchors)[:, None] * (x - start)
            x = self.snap(start + np.clip(ways, -self.step_limits, self.step_limits))
        elif self.view.problem.one_knob:  # its certified set is known to the last digit
            first, last = np.array(self.view.intervals).T
            piece = np.searchsorted(last, start)
            return np.clip(x, np.maximum(first[piece], self.low), np.minimum(last[piece], self.high))
        if (stepped := self.steps > 0).any():
            # Stepped knobs round towards the anchor, and the others take up the margin that is left.
            counts = self._share(x - start, anchors)[:, None] * (x - start) / np.where(stepped, self.steps, np.inf)
            moves = np.trunc(counts * (1 + 1e-9)) * self.steps
            start, used = start + moves, self.approach(moves)
            x = self.snap(np.where(stepped, start, x))
        share = self._share(x - start, anchors, used)[:, None]
        return np.where(share < 1, start + share * (x - start), x)

    def _share(self, ways: Array, anchors: Rows, used: Array | float = 0.0) -> Array:
        """The share of each way, at most all of it, that its anchor covers."""
        needed, margins = self.approach(ways), np.maximum(self.margins[:, anchors] - used, 0)
        share = np.divide(margins, needed, out=np.ones_like(needed), where=needed > margins).min(axis=0)
        if self.radii is not None:
            share = np.minimum(share, 1 / np.maximum(np.linalg.norm(ways / self.radii[anchors], axis=-1), 1))
        return np.asarray(share)

    def allowed(self, options: Array) -> Iterator[Point]:
        """The options that pass the exact certificate."""
        problem = self.view.problem
        points = map(problem.snap, dict.fromkeys(map(tuple, options.tolist())))
        return filter(self.view.allows, (constraints.in_decimals(problem, point) for point in points))
