"""The settings that the strategy chooses among: certified, on the grid, and likely to give a reading."""

from __future__ import annotations

import numpy as np
from attrs import frozen
from numpy.typing import NDArray

from deltasafe.core import intervals
from deltasafe.core.machine.setbacks import ATTEMPTS
from deltasafe.core.problem.geometry import Array
from deltasafe.core.strategy import View

DETOURS = 3  # settings given up at one border; one more closes it


@frozen
class Candidates:
    view: View
    pieces: Array
    """The certified set: a row (low, high) for each interval."""
    live: Array
    """The settings that gave a reading, sorted."""
    dead: Array
    """The settings that were given up, sorted."""

    @classmethod
    def of(cls, view: View) -> Candidates:
        dead = np.sort([x for (x,) in view.given_up])
        live = np.setdiff1d(view.evidence.x, dead) if len(dead) else np.sort(view.evidence.x[:, 0])
        return cls(view, np.array(view.intervals), live, dead)

    @property
    def length(self) -> float:
        return float((self.pieces[:, 1] - self.pieces[:, 0]).sum())

    @property
    def daring(self) -> bool:
        """Whether to risk more failures. Those that are risked stay within about half the budget."""
        spare, budget = self.view.spare_attempts, self.view.problem.budget or 0
        return len(self.dead) < 2 * DETOURS and (spare is None or spare > max(budget / 2 - 2, ATTEMPTS))

    def travel(self, at: Array) -> Array:
        """The measurements that `max_step` demands on the way to each setting, before the one there."""
        steps = np.abs(at - self.view.position[0]) / (self.view.problem.knobs[0].max_step or np.inf)
        return np.asarray(np.maximum(np.ceil(steps - 1e-9) - 1, 0))

    def grid(self, count: int) -> Array:
        """Settings at equal steps, then at most about as many of the pieces' ends and of those measured."""
        marks = [places[:: len(places) // count + 1] for places in (self.pieces.ravel(), self.live)]
        return self.nearest(np.concatenate([spread(self.pieces, count), *marks, self.pieces[-1, 1:]]))

    def nearest(self, at: Array) -> Array:
        """Nearby settings that are certified and on the grid."""
        knob, (low, high) = self.view.problem.knobs[0], self.pieces.T
        if knob.step is not None:
            at = np.rint(at / float(knob.step)) * float(knob.step)
        piece = np.searchsorted((high[:-1] + low[1:]) / 2, at)
        at = np.minimum(np.maximum(at, low[piece]), high[piece])
        # Exactly, if a given-up setting has to be recognized.
        return np.array([knob.nearest(x) for x in at.tolist()]) if knob.step and len(self.dead) else at

    def responsive(self, at: Array, *, venture: bool) -> NDArray[np.bool_]:
        """Once settings have failed: which lie between two that worked, or, to `venture`, nearer to one that did."""
        if not len(self.dead):
            return np.ones(len(at), bool)
        live, dead = _distances(self.live, at), _distances(self.dead, at)
        nearer = live.min(axis=0) < dead.min(axis=0)
        return np.asarray((live < dead).all(axis=0) | (nearer & (venture and self.daring)))

    def site(self, edge: float, outward: float) -> float | None:
        """Where to measure to push a border: on it, or if that failed, further in, in the hope of proving past it."""
        if not len(self.dead):
            return edge
        inner = (intervals.around(self.view.intervals, edge) or (edge, edge))[int(outward < 0)]
        # Distances inward from the edge, within its piece.
        live, dead = outward * (edge - self.live), outward * (edge - self.dead)
        foothold = live[live >= 0].min(initial=abs(edge - inner))
        dead = dead[(dead >= 0) & (dead <= foothold)]
        if len(dead) and (len(dead) > DETOURS or not self.daring):
            return None
        if 0 not in dead:
            return edge
        site = self.view.problem.knobs[0].snap(edge - outward * (foothold + dead.max()) / 2)
        return site if self.view.allows((site,)) else None


def spread(pieces: Array, count: int) -> Array:
    """Settings at equal steps through the intervals, as if these were laid end to end."""
    ends = np.cumsum(pieces[:, 1] - pieces[:, 0])
    way = (np.arange(count) + 0.5) / count * ends[-1]
    piece = np.searchsorted(ends, way)
    return np.asarray(np.maximum(pieces[piece, 1] - (ends[piece] - way), pieces[piece, 0]))


def _distances(marks: Array, at: Array) -> Array:
    """Two rows: to the nearest mark on the left and on the right. Infinite where there is none."""
    padded = np.concatenate([[-np.inf], marks, [np.inf]])
    return np.array([at - padded[np.searchsorted(padded, at, "right") - 1], padded[np.searchsorted(padded, at)] - at])
