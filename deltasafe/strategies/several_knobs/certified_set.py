"""The certified set of several knobs, in floating point: fast, slightly too small, and checked again before an ask."""

from __future__ import annotations

import numpy as np
from attrs import evolve, frozen

from deltasafe.core.exact import ROUNDING
from deltasafe.core.problem import constraints
from deltasafe.core.problem.definition import Problem
from deltasafe.core.problem.geometry import Array
from deltasafe.core.proof.envelope import distances
from deltasafe.core.strategy import View
from deltasafe.strategies.several_knobs import model
from deltasafe.strategies.several_knobs.model import Rows


@frozen(eq=False)
class CertifiedSet:
    """Anchors are certified settings. So is any setting whose distance from one fits its room for every guard."""

    problem: Problem
    low: Array
    high: Array
    """The ends of what can be asked for."""
    widths: Array
    steps: Array
    """Each knob's resolution, or 0."""
    slopes: Array
    """Guards by knobs."""
    anchors: Array
    rooms: Array
    """Anchors by guards."""

    @classmethod
    def of(cls, view: View, rows: Rows, targets: Array | None = None) -> CertifiedSet:
        """The anchors lie closest to the readings. With targets, safe ranges add some, and `max_step` holds."""
        evidence, problem = view.evidence, view.problem
        low, high, steps = np.array([(*knob.ends, knob.resolution or 0.0) for knob in problem.knobs]).T
        if targets is not None:
            low, high = np.clip(view.window, low, high)
        slopes = np.array([guard.signal.assumptions.slopes for guard in problem.guards])
        empty = cls(problem, low, high, model.widths(evidence), steps, slopes, slopes[:0], slopes[:0])

        starts = np.reshape(view.starts[: model.SUBSET], (-1, len(low)))
        ranges = [targets.clip(*box) for box in problem.safe_ranges[:8] if targets is not None]
        places = empty.snap(np.vstack([starts, evidence.x[rows[view.reachable[rows]]], *ranges]))
        places = np.array(list(dict.fromkeys(map(tuple, places.tolist())))).reshape(-1, len(low))
        # Leave enough for the rounding of a setting, and of the headroom itself.
        hair = ROUNDING * np.maximum(-low, high) / 8 + 9 * constraints.HAIR * empty.widths * bool(problem.constraints)
        apart = np.array([distances(evidence.x[rows], places, weights) for weights in slopes]).T
        rooms = np.fmax.reduce(evidence.margins[rows] - apart, axis=1, initial=-1)
        kept = (rooms >= 0).all(axis=1) | np.array(
            [problem.declares_safe(p, p) for p in map(tuple, places.tolist())], bool
        )
        rooms = np.maximum(rooms[kept] - np.fmax.reduce(evidence.rounding[rows], initial=0) - slopes @ hair, 0)
        least = slopes * np.maximum(evidence.least_steps, steps / 2)
        rooms[~(least <= rooms[:, :, None]).all(axis=1).any(axis=1)] = 0  # no knob can make a step that counts
        return evolve(empty, anchors=places[kept], rooms=rooms)

    def scatter(self, centre: Array, sizes: Array, rng: np.random.Generator) -> Array:
        """A random setting near `centre` for each size, which is a share of the ranges."""
        ways = rng.normal(size=(len(sizes), len(centre))) / np.sqrt(len(centre))
        return self.snap(centre + ways * sizes[:, None] * self.widths)

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        return self.snap(rng.uniform(self.low, self.high, (count, len(self.low))))

    def snap(self, x: Array) -> Array:
        """Close settings within the ends and, to rounding, on the grid and within the constraints."""
        x = np.clip(x, self.low, self.high)
        if self.problem.constraints:
            x = constraints.project(self.problem, x, self.low, self.high, self.widths)
        if (stepped := self.steps > 0).any():
            x[:, stepped] = np.round(x[:, stepped] / self.steps[stepped]) * self.steps[stepped]
            x = constraints.project(self.problem, x, self.low, self.high, self.widths * ~stepped)
        return x

    def beyond(self, x: Array) -> Array:
        """Guards by settings by anchors: how far each setting lies outside each anchor's room."""
        return np.array([distances(x, self.anchors, s) - r for s, r in zip(self.slopes, self.rooms.T, strict=True)])

    def nearest(self, x: Array) -> Rows:
        """For each setting, the anchor that comes closest to certifying it."""
        anchors: Rows = (self.beyond(x).T / (self.slopes @ self.widths + 1e-300)).max(axis=2).argmin(axis=0)
        return anchors

    def reach(self, anchors: Rows, x: Array) -> Array:
        """The furthest certified setting on the way from each anchor to each x."""
        start, rooms = self.anchors[anchors], self.rooms[anchors]
        if (stepped := self.steps > 0).any():
            # Stepped knobs round towards the anchor, and the others take up the room left.
            counts = self._share(x - start, rooms) * (x - start) / np.where(stepped, self.steps, np.inf)
            moves = np.trunc(counts * (1 + 1e-9)) * self.steps
            start, rooms = start + moves, np.maximum(rooms - np.abs(moves) @ self.slopes.T, 0)
            x = self.snap(np.where(stepped, start, x))
        share = self._share(x - start, rooms)
        return np.where(share < 1, start + share * (x - start), x)

    def _share(self, ways: Array, rooms: Array) -> Array:
        """A column: the share of each way, at most all of it, that fits every guard's room."""
        lengths = np.abs(ways) @ self.slopes.T
        share: Array = np.divide(rooms, lengths, out=np.ones_like(lengths), where=lengths > rooms).min(axis=1)
        return share[:, None]
