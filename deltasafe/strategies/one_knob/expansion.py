"""The borders of the certified set, and what pushing each would bring per measurement.

A reading certifies furthest when it is taken on the border itself, so the only choice is which border.
"""

from __future__ import annotations

import math
from collections.abc import Collection

import numpy as np
from attrs import frozen
from numpy.typing import NDArray

from deltasafe.core import intervals
from deltasafe.core.problem import Array
from deltasafe.strategies.one_knob.model import Landscape
from deltasafe.strategies.one_knob.regression import NORMAL_NODES, NORMAL_WEIGHTS, VARIANCES, Curve

MOST = 16  # borders weighed at once; only scattered earlier data give more
DETOURS = 3  # settings given up at a border before it stops stepping back; after twice as many it closes
PACE = 0.45  # a walk's horizon, as a share of the way that full strides would go on the budget
LOOKOUTS = (np.arange(1, 9) / 8) ** 3  # the places judged beyond a border, as shares of its horizon
HOPE = 1.7  # standard deviations added to a guard's margin on the way there, as a walk turns back if it goes badly
SURPRISE = 1.5  # widens the fit beyond the data, where real curves stray more often than a Gaussian does
CHANCES = 3.5  # further chances of a better value for each length scale walked
ECONOMY = 0.7  # a walk is charged its measurements to this power, since the budget is spent either way
FRINGE = 0.65  # what an improvement at the knob's end counts for, as people set bounds around the expected best
# The stated slope is probably reached somewhere. The gentler the curve so far, the likelier that is in unseen ground.
UNSEEN = 0.004  # the gain from that, as a share of the rise that L allows on the way, times the fit's relative length
UNSEEN_ROOM = 10  # the room that such a feature needs, in the shortest length scales that L allows
NECK = 0.2  # the chance, per full stride walked, that a border turns out to be a neck with more ground behind it

_LEGS = np.diff(LOOKOUTS, prepend=0.0)
# The noise in units of δ, and its weights for each of the regression's variances.
_NOISES = np.linspace(-1, 1, 21)
_WEIGHTS = np.array([np.exp(-(_NOISES**2) / (2 * v) * (v < 1 / 3)) for v in VARIANCES])
_WEIGHTS[:, [0, -1]] /= 2
_WEIGHTS /= _WEIGHTS.sum(axis=1, keepdims=True)


@frozen
class Frontier:
    """The arrays have a row for each open border."""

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
        edge, outward = land.pieces.T.ravel(), np.repeat([-1.0, 1.0], len(low))
        gaps = np.concatenate([low, [last]]) - np.concatenate([[first], high])
        room = np.concatenate([gaps[:-1], gaps[1:]])
        (rows,) = (room > 0).nonzero()
        if len(rows) > MOST:
            rows = _shortlist(land, edge, room, rows[np.isin(edge[rows], list(stalled), invert=True)])
        sites = {
            row: site
            for row in rows.tolist()
            if edge[row] not in stalled and (site := _site(land, edge[row], outward[row])) is not None
        }
        rows = np.array(list(sites), np.intp)
        return cls(land, edge[rows], np.array(list(sites.values())), outward[rows], room[rows])

    def steps(self) -> Array:
        """How far the next measurement is expected to move each border."""
        return self._survey(np.empty((len(self.edge), 0)))[0][:, 0]

    def coverage(self, steps: Array) -> Array:
        """The share of the certified set that a measurement adds, with a credit for what may lie behind a neck."""
        certified = self.land.certified + self.land.view.evidence.least_steps[0]
        behind = self.room / (self.room + certified)
        shares: Array = steps * (1 / certified + NECK * behind / self.land.full_stride)
        return shares

    def creep(self, steps: Array) -> Array:
        """What the next step alone adds to the best value. It matters when the optimum lies on a limit."""
        curve = self.land.objective
        mean, _ = curve.predict(np.concatenate([self.edge, self.edge + self.outward * steps]))
        here, there = mean.reshape(2, -1)
        gains: Array = there - np.maximum(here, curve.best)
        return gains

    def promise(self, remaining: int) -> Array:
        """The improvement to expect per measurement, on the best walk outward that the budget allows."""
        curve, full_stride = self.land.objective, self.land.full_stride
        horizon = np.minimum(self.room, remaining * PACE * full_stride)[:, None]
        way = horizon * LOOKOUTS
        strides, mean, deviation = self._survey(way)
        # In measurements. The floors keep a blocked leg finite and an empty one positive.
        costs = horizon * _LEGS / np.maximum((strides[:, 1:] + strides[:, :-1]) / 2, full_stride * 1e-9) + 1e-9
        spent = costs.cumsum(axis=1)
        reached = ((remaining - spent) / costs + 1).clip(0, 1)
        gains = _improvement(mean - curve.best, SURPRISE * deviation) * (1 + CHANCES / curve.length * way)
        slope = self.land.view.problem.objective.slopes[0]
        shortest, room = curve.amplitude / slope, self.room[:, None]
        gains += UNSEEN * slope * way * curve.length / shortest * room / (room + UNSEEN_ROOM * shortest)
        gains *= reached
        knob = self.land.view.problem.knobs[0]
        off_centre = 2 * (self.edge[:, None] - knob.low + self.outward[:, None] * way) / knob.width - 1
        gains *= 1 - (1 - FRINGE) * off_centre**2
        rates: Array = (gains / np.maximum(spent, 1) ** ECONOMY).max(axis=1) * (strides[:, 0] > 0)
        return rates

    def _survey(self, way: Array) -> tuple[Array, Array, Array]:
        """The strides to expect at the site and at each distance outward, and the objective's fit out there."""
        land, nodes = self.land, len(NORMAL_NODES)
        at = np.concatenate([self.site[:, None], self.edge[:, None] + self.outward[:, None] * way], axis=1)
        fits = {curve: np.array(curve.predict(at.ravel())).reshape(2, *at.shape) for curve in land.curves.values()}
        # The cases: each node of the posterior at the site, then a hopeful margin at each place further out.
        place = np.concatenate([np.zeros(nodes, np.intp), np.arange(1, at.shape[1])])
        deviations = np.concatenate([NORMAL_NODES, np.full(way.shape[1], HOPE)])
        past_edge = (self.outward[:, None] * (at - self.edge[:, None]))[:, place]
        strides = np.full(past_edge.shape, np.inf)
        for guard, margin in enumerate(land.margins):
            mean, deviation = fits[margin][:, :, place]
            strides = np.minimum(strides, self._progress(guard, margin, mean + deviations * deviation, past_edge))
        strides[:, nodes - 1] = np.minimum(strides[:, :nodes] @ NORMAL_WEIGHTS, self.room)
        mean, deviation = fits[land.objective][:, :, 1:]
        return strides[:, nodes - 1 :], mean, deviation

    def _progress(self, guard: int, curve: Curve, margins: Array, past_edge: Array) -> Array:
        """The new ground that one guard's reading certifies, on average over the noise, given its true margins."""
        covered, problem = self.land.view.covered, self.land.view.problem
        signal, grid = problem.guards[guard].signal, problem.knobs[0].resolution
        reach = (margins[..., None] + signal.noise_bound * (_NOISES - 2)) / signal.slopes[0]
        reach += np.minimum(past_edge, 0)[..., None]
        if len(problem.guards) > 1:
            # A guard that is already proven further out holds nothing back until there.
            borders = zip(self.edge.tolist(), (self.outward > 0).tolist(), strict=True)
            slack = [abs((intervals.around(covered[guard], x) or (x, x))[side] - x) for x, side in borders]
            reach = np.maximum(reach, (np.array(slack)[:, None] - np.maximum(past_edge, 0))[..., None])
        if problem.accuracy is not None:
            reach *= reach >= np.minimum(problem.accuracy, self.room)[:, None, None]
        if grid is not None:
            reach = np.floor(reach / grid + 1e-6) * grid
        progress: Array = np.maximum(reach, 0) @ _WEIGHTS[curve.shape.noise]
        return progress


def _shortlist(land: Landscape, edge: Array, room: Array, rows: NDArray[np.intp]) -> NDArray[np.intp]:
    """The borders with the most room behind them, and those nearest the best readings."""
    roomy = rows[np.argsort(-room[rows], kind="stable")[: MOST // 2]]
    level = np.interp(edge[rows], land.objective.pools.x, land.objective.pools.y)
    return np.union1d(roomy, rows[np.argsort(-level, kind="stable")[: MOST // 2]])


def _site(land: Landscape, edge: float, outward: float) -> float | None:
    """The edge, or, if that was given up, a setting further in whose reading may certify ground past it."""
    if not len(land.dead):
        return float(edge)
    view = land.view
    inner = (intervals.around(view.intervals, edge) or (edge, edge))[int(outward < 0)]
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
    z = (lead / deviation).clip(-30, 30)
    chance = np.fromiter(map(math.erfc, (-z / math.sqrt(2)).ravel().tolist()), float).reshape(z.shape) / 2
    gains: Array = lead * chance + deviation * np.exp(-z * z / 2) / math.sqrt(2 * math.pi)
    return np.maximum(gains, 0)
