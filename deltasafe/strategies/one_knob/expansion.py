"""The expanders, as SafeOpt calls them: the borders of the certified set, and what pushing each would bring.

A reading certifies furthest when it is taken on the border itself, so the only choice is which border.
"""

from __future__ import annotations

from collections.abc import Collection

import numpy as np
from attrs import frozen

from deltasafe.core import intervals
from deltasafe.core.problem.geometry import Array
from deltasafe.strategies.improvement import expected_improvement
from deltasafe.strategies.one_knob.candidates import Candidates
from deltasafe.strategies.one_knob.model import NORMAL_NODES, NORMAL_WEIGHTS, Fit, Model

MOST = 16  # borders weighed at once; only scattered earlier data give more
PACE = 0.45  # a walk's horizon, as a share of the way that full strides would go on the budget
LOOKOUTS = (np.arange(1, 9) / 8) ** 3  # the places judged beyond a border, as shares of its horizon
HOPE = 1.7  # standard deviations added to a guard's margin on the way there, as a walk turns back if it goes badly
ECONOMY = 0.7  # a walk is charged its measurements to this power, since the budget is spent either way
FRINGE = 0.35  # taken off an improvement at the knob's end, as people set bounds around the expected best
# The stated slope is probably reached somewhere. The gentler the curve so far, the likelier that is in unseen ground.
UNSEEN = 0.004  # the gain from that, as a share of the rise that L allows on the way, times the fit's relative length
UNSEEN_ROOM = 10  # the room that such a feature needs, in the shortest length scales that L allows
DETOUR = 2  # the further charge for each step of travel past the nearest border, as the rig may have to come back
NECK = 0.2  # the chance, per full stride walked, that a border turns out to be a neck with more ground behind it

_LEGS = np.diff(LOOKOUTS, prepend=0.0)
_NOISES = np.linspace(-15 / 16, 15 / 16, 16)  # in units of δ


@frozen
class Expanders:
    """The arrays have a row for each open border."""

    candidates: Candidates
    model: Model
    edge: Array
    site: Array
    """Where to measure: the edge itself, unless that gives no reading."""
    outward: Array
    room: Array
    """The way to the next piece, or to the knob's end."""

    @classmethod
    def of(cls, candidates: Candidates, model: Model, stalled: Collection[float]) -> Expanders:
        (first, last), (low, high) = candidates.view.problem.knobs[0].ends, candidates.pieces.T
        edge, outward = candidates.pieces.T.ravel(), np.repeat([-1.0, 1.0], len(low))
        gaps = np.concatenate([low, [last]]) - np.concatenate([[first], high])
        room = np.concatenate([gaps[:-1], gaps[1:]])
        (rows,) = ((room > 0) & [x not in stalled for x in edge.tolist()]).nonzero()
        if len(rows) > MOST:
            merits = room[rows], model.objective.posterior.mean(edge[rows, None])
            rows = np.unique([rows[np.argsort(-merit, kind="stable")[: MOST // 2]] for merit in merits])
        sites = np.array([candidates.site(edge[row], outward[row]) for row in rows], float)
        rows, sites = rows[~np.isnan(sites)], sites[~np.isnan(sites)]
        return cls(candidates, model, edge[rows], sites, outward[rows], room[rows])

    @property
    def full_stride(self) -> float:
        """About the longest step that a reading has allowed."""
        view = self.candidates.view
        stride = min(max(fit.top, fit.posterior.noise) / fit.slope for fit in self.model.margins)
        return max(min(stride, view.problem.knobs[0].max_step or np.inf), view.evidence.least_steps[0])

    def coverage(self) -> Array:
        """The share of the certified set that a measurement adds, with a credit for what may lie behind a neck."""
        certified = self.candidates.length + self.candidates.view.evidence.least_steps[0]
        steps, behind = self._survey(np.empty((len(self.edge), 0)))[0][:, 0], self.room / (self.room + certified)
        return np.asarray(steps * (1 / certified + NECK * behind / self.full_stride))

    def improvement(self, best: float, remaining: int) -> Array:
        """Expected improvement per unit cost (Snoek et al.), on the best walk outward that the budget allows."""
        posterior, slope, full_stride = self.model.objective.posterior, self.model.objective.slope, self.full_stride
        horizon = np.minimum(self.room, remaining * PACE * full_stride)[:, None]
        way = horizon * LOOKOUTS
        strides, mean, deviation = self._survey(way)
        # In measurements. The floors keep a blocked leg finite and an empty one positive.
        costs = horizon * _LEGS / np.maximum((strides[:, 1:] + strides[:, :-1]) / 2, full_stride * 1e-9) + 1e-9
        travel = self.candidates.travel(self.site)[:, None]
        spent = travel + costs.cumsum(axis=1)
        gains = expected_improvement(mean[:, 1:] - best, deviation[:, 1:])
        shortest, room, length = posterior.amplitude / slope, self.room[:, None], posterior.lengths[0]
        past = self.outward[:, None] * (posterior.x.T - self.edge[:, None])  # drift takes back ground that was seen
        unseen = np.maximum(way - (past * (past < room)).max(axis=1, initial=0, keepdims=True), 0)
        gains += UNSEEN * slope * unseen * length / shortest * room / (room + UNSEEN_ROOM * shortest)
        # No gain is larger than the slope allows.
        gains = np.minimum(gains, np.maximum(mean[:, :1] + 3 * deviation[:, :1] + slope * way - best, 0))
        gains *= ((remaining - spent) / costs + 1).clip(0, 1)
        knob = self.candidates.view.problem.knobs[0]
        off_centre = 2 * (self.edge[:, None] - knob.low + self.outward[:, None] * way) / knob.width - 1
        gains *= 1 - FRINGE * off_centre**2
        rates = gains / (np.maximum(spent, 1) ** ECONOMY + DETOUR * (travel - travel.min(initial=np.inf)))
        return np.where(strides[:, 0] > 0, rates.max(axis=1), 0.0)

    def creep(self, best: float) -> Array:
        """What the next step alone adds to the best value. It matters when the optimum lies on a limit."""
        steps = self._survey(np.empty((len(self.edge), 0)))[0][:, 0]
        here, there = self.model.objective.predict(np.array([self.edge, self.edge + self.outward * steps]))[0]
        return np.asarray(there - np.maximum(here, best))

    def _survey(self, way: Array) -> tuple[Array, Array, Array]:
        """At the site and at each distance outward: the stride to expect, and the objective's mean and deviation."""
        model, nodes = self.model, len(NORMAL_NODES)
        at = np.concatenate([self.site[:, None], self.edge[:, None] + self.outward[:, None] * way], axis=1)
        fits = {fit: fit.predict(at) for fit in {model.objective, *model.margins}}
        # The cases: each node of the posterior at the site, then a hopeful margin at each place further out.
        place = np.concatenate([np.zeros(nodes, np.intp), np.arange(1, at.shape[1])])
        deviations = np.concatenate([NORMAL_NODES, np.full(way.shape[1], HOPE)])
        past_edge = (self.outward[:, None] * (at - self.edge[:, None]))[:, place]
        strides = np.full(past_edge.shape, self.candidates.view.problem.knobs[0].max_step or np.inf)
        for guard, margin in enumerate(model.margins):
            mean, deviation = fits[margin][:, :, place]
            strides = np.minimum(strides, self._progress(guard, margin, mean + deviations * deviation, past_edge))
        strides[:, nodes - 1] = np.minimum(strides[:, :nodes] @ NORMAL_WEIGHTS, self.room)
        return strides[:, nodes - 1 :], fits[model.objective][0], fits[model.objective][1]

    def _progress(self, guard: int, fit: Fit, margins: Array, past_edge: Array) -> Array:
        """The new ground that one guard's reading certifies, on average over the noise, given its true margins."""
        view, problem = self.candidates.view, self.candidates.view.problem
        signal, grid = problem.guards[guard].signal, problem.knobs[0].resolution
        toll = 2 * view.evidence.reading_error(signal) + signal.assumptions.drifted(np.array(problem.valid_for))
        reach = (margins[..., None] + (signal.assumptions.noise_bound * _NOISES - toll)) / fit.slope
        reach += np.minimum(past_edge, 0)[..., None]
        if len(problem.guards) > 1:
            # A guard that is already proven further out holds nothing back until there.
            borders = zip(self.edge.tolist(), (self.outward > 0).tolist(), strict=True)
            slack = [abs((intervals.around(view.covered[guard], x) or (x, x))[side] - x) for x, side in borders]
            reach = np.maximum(reach, (np.array(slack)[:, None] - np.maximum(past_edge, 0))[..., None])
        if problem.accuracy is not None:
            reach *= reach >= np.minimum(problem.accuracy, self.room)[:, None, None]
        if grid is not None:
            reach = np.floor(reach / grid + 1e-6) * grid
        return np.asarray(np.maximum(reach, 0).sum(axis=-1) / len(_NOISES))
