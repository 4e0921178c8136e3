"""The borders of the certified set, and what pushing each would bring per measurement.

A reading certifies furthest when it is taken on the border itself, so the only choice is which border.
"""

from __future__ import annotations

import math
from collections.abc import Collection
from functools import cached_property

import numpy as np
from attrs import frozen
from numpy.typing import NDArray

from deltasafe.core import intervals
from deltasafe.core.problem import Array
from deltasafe.strategies.landscape import Landscape
from deltasafe.strategies.regression import NORMAL_NODES, NORMAL_WEIGHTS, VARIANCES, Curve

MOST = 16  # borders weighed at once; only scattered earlier data give more
DETOURS = 3  # settings given up at a border before it stops stepping back; after twice as many it closes
LOOKOUTS = (np.arange(1, 9) / 8) ** 3  # the places judged beyond a border, as shares of its horizon
HOPE = 1.3  # standard deviations added to a guard's margin on the way there, as a walk turns back if it goes badly
SURPRISE = 1.5  # widens the fit beyond the data, where real curves stray more often than a Gaussian does
CHANCES = 3.5  # further chances of a better value for each length scale walked
ECONOMY = 0.85  # a walk is charged its measurements to this power, since the budget is spent either way
NECK = 0.2  # the chance, per full stride walked, that a border turns out to be a neck with more ground behind it

# The noise in units of δ, and its weights for each of the regression's variances.
_NOISES = np.linspace(-1, 1, 21)
_WEIGHTS = np.array([np.exp(-(_NOISES**2) / (2 * v) * (v < 1 / 3)) for v in VARIANCES])
_WEIGHTS[:, [0, -1]] /= 2
_WEIGHTS /= _WEIGHTS.sum(axis=1, keepdims=True)


@frozen(slots=False)
class Frontier:
    """The arrays have an entry for each open border."""

    land: Landscape
    edge: Array
    site: Array
    """Where to measure: the edge itself, unless that gives no reading."""
    outward: Array
    room: Array
    """The way to the next piece, or to the knob's end."""

    @classmethod
    def of(cls, land: Landscape, stalled: Collection[float]) -> Frontier:
        (first, last), (low, high) = land.view.problem.knobs[0].ends, land.pieces.T
        edge, outward = np.concatenate([low, high]), np.repeat([-1.0, 1.0], len(low))
        gaps = np.append(low, last) - np.append(first, high)
        room = np.concatenate([gaps[:-1], gaps[1:]])
        rows = np.flatnonzero(room > 0)
        if len(rows) > MOST:
            rows = rows[np.isin(edge[rows], list(stalled), invert=True)]
            rows = _shortlist(land, edge, room, rows)
        sites = {
            row: site
            for row in rows.tolist()
            if edge[row] not in stalled and (site := _site(land, edge[row], outward[row])) is not None
        }
        kept = list(sites)
        return cls(land, edge[kept], np.array(list(sites.values())), outward[kept], room[kept])

    @cached_property
    def steps(self) -> Array:
        """How far the next measurement is expected to move each border."""
        setback = np.abs(self.edge - self.site)[:, None]
        steps: Array = np.minimum(self._strides(-setback, NORMAL_NODES, setback) @ NORMAL_WEIGHTS, self.room)
        return steps

    @cached_property
    def full_stride(self) -> float:
        """About the longest step that a reading has allowed."""
        evidence = self.land.view.evidence
        margins = zip(self.land.margins, evidence.problem.guards, strict=True)
        strides = [max(c.best, g.signal.noise_bound) / g.signal.slopes[0] for c, g in margins if c]
        return max(min(strides, default=0.0), evidence.least_steps[0])

    def coverage(self) -> Array:
        """The share of the certified set that a measurement adds, with a credit for what may lie behind a neck."""
        certified = self.land.certified + self.land.view.evidence.least_steps[0]
        behind = self.room / (self.room + certified)
        shares: Array = self.steps * (1 / certified + NECK * behind / self.full_stride)
        return shares

    def creep(self, curve: Curve) -> Array:
        """What the next step alone adds to the best value. It matters when the optimum lies on a limit."""
        mean, _ = curve.predict(np.concatenate([self.edge, self.edge + self.outward * self.steps]))
        here, there = mean.reshape(2, -1)
        gains: Array = there - np.maximum(here, curve.best)
        return gains

    def promise(self, curve: Curve, remaining: int) -> Array:
        """The improvement to expect per measurement, on the best walk outward that the budget allows."""
        horizon = np.minimum(self.room, remaining * np.maximum(2 * self.steps, self.full_stride / 2))
        way = horizon[:, None] * LOOKOUTS
        strides = np.column_stack([self.steps, self._strides(way, np.array([HOPE]), 0.0)])
        legs = np.diff(way, prepend=0.0)
        # In measurements. The floors keep a blocked leg finite and an empty one positive.
        costs = legs / np.maximum((strides[:, 1:] + strides[:, :-1]) / 2, self.full_stride * 1e-9) + 1e-9
        spent = np.cumsum(costs, axis=1)
        reached = np.clip((remaining - spent) / costs + 1, 0, 1)
        mean, deviation = self._look(curve, way)
        gains = _improvement(mean - curve.best, SURPRISE * deviation) * reached * (1 + CHANCES * way / curve.length)
        rates: Array = (gains / np.maximum(spent, 1) ** ECONOMY).max(axis=1)
        return np.where(self.steps > 0, rates, 0.0)

    def _look(self, curve: Curve, way: Array) -> tuple[Array, Array]:
        mean, deviation = curve.predict((self.edge[:, None] + self.outward[:, None] * way).ravel())
        return mean.reshape(way.shape), deviation.reshape(way.shape)

    def _strides(self, way: Array, deviations: Array, setback: Array | float) -> Array:
        """The mean progress from measuring this far out, if the margins are so many deviations above their fit."""
        evidence, problem = self.land.view.evidence, self.land.view.problem
        grid = problem.knobs[0].resolution
        least = np.minimum(max(problem.accuracy or 0, grid or 0), self.room)[:, None, None] * (1 - 1e-9)
        strides = np.full(np.broadcast_shapes(way.shape, deviations.shape), np.inf)
        for curve, guard, covered in zip(self.land.margins, problem.guards, evidence.covered, strict=True):
            if curve is None:
                continue
            mean, deviation = self._look(curve, way)
            bound = guard.signal.noise_bound
            reach = ((mean + deviations * deviation)[..., None] + bound * (_NOISES - 2)) / guard.signal.slopes[0]
            reach -= np.asarray(setback)[..., None]
            if len(problem.guards) > 1:
                # A guard that is already proven further out holds nothing back until there.
                reach = np.maximum(reach, (self._slack(covered)[:, None] - np.maximum(way, 0))[..., None])
            progress = np.where(reach >= least, reach, 0.0)
            if grid is not None:
                progress = np.floor(progress / grid + 1e-6) * grid
            strides = np.minimum(strides, progress @ _WEIGHTS[curve.shape.noise])
        return np.where(np.isinf(strides), self.room[:, None], strides)

    def _slack(self, covered: intervals.Intervals) -> Array:
        borders = zip(self.edge.tolist(), (self.outward > 0).tolist(), strict=True)
        return np.array([abs((intervals.around(covered, x) or (x, x))[side] - x) for x, side in borders])


def _shortlist(land: Landscape, edge: Array, room: Array, rows: NDArray[np.intp]) -> NDArray[np.intp]:
    """The borders with the most room behind them, and those nearest the best readings."""
    roomy = rows[np.argsort(-room[rows], kind="stable")[: MOST // 2]]
    if (curve := land.objective) is None:
        return roomy
    level = np.interp(edge[rows], curve.pools.x, curve.pools.y)
    return np.union1d(roomy, rows[np.argsort(-level, kind="stable")[: MOST // 2]])


def _site(land: Landscape, edge: float, outward: float) -> float | None:
    """The edge, or, if that was given up, a setting further in whose reading may certify ground past it."""
    if not len(land.dead):
        return float(edge)
    view = land.view
    inner = (intervals.around(view.evidence.askable_intervals, edge) or (edge, edge))[int(outward < 0)]
    # Distances inward from the edge, within its piece.
    live, dead = outward * (edge - land.live), outward * (edge - land.dead)
    foothold = live[live >= 0].min(initial=abs(edge - inner))
    dead = dead[(dead >= 0) & (dead <= foothold)]
    if 0 not in dead:
        return float(edge) if len(dead) < 2 * DETOURS else None
    if len(dead) > DETOURS:
        return None
    site = view.problem.knobs[0].snap(edge - outward * (foothold + dead.max()) / 2)
    return site if view.allows((site,)) else None


def _improvement(lead: Array, deviation: Array) -> Array:
    """The mean of max(value, 0) for a normal value."""
    z = np.clip(lead / deviation, -30, 30)
    chance = np.reshape([math.erfc(-value / math.sqrt(2)) / 2 for value in z.ravel().tolist()], z.shape)
    gains: Array = lead * chance + deviation * np.exp(-z * z / 2) / math.sqrt(2 * math.pi)
    return np.maximum(gains, 0)
