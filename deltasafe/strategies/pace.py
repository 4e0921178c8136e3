"""How many measurements a way takes, and how likely it is to be open.

A step uses up margin, and the next reading gives new margin: that is the pace. It is slow near a limit, so a search
that counts its measurements keeps its distance while it has far to go, as a barrier would make it.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from attrs import frozen

from deltasafe.core.learning.constants import DEVIATIONS, ERROR_FACTOR, SHORT_RADIUS
from deltasafe.core.problem import distance
from deltasafe.core.problem.geometry import Array
from deltasafe.core.strategy import View
from deltasafe.strategies.constants import HORIZON, OPTIMISM
from deltasafe.strategies.forecast import Forecaster
from deltasafe.strategies.improvement import expected_improvement, normal_cdf
from deltasafe.strategies.safe_set import SafeSet

_STOPS = np.linspace(0, 1, 3) ** 2  # where a way is looked at; the first legs are short, as a neck may lie just ahead
_SLOWEST = 1e-6  # of a signal's amplitude, so that a closed way is long but not infinite


@frozen(eq=False, slots=False)
class Pace:
    safe: SafeSet
    centre: Array
    """Where the search is at work."""

    @property
    def view(self) -> View:
        return self.safe.view

    @property
    def forecaster(self) -> Forecaster:
        return self.safe.forecaster

    @cached_property
    def at_anchors(self) -> Array:
        return self.at(self.safe.anchors)[0]

    @cached_property
    def radius(self) -> float:
        """The longest step that can be hoped for. Without a trust radius, it is the whole diagonal many times over."""
        return float(np.clip(self.safe.radii.max(), _SLOWEST, 1e3))

    def at(self, x: Array, optimism: float | None = None) -> tuple[Array, Array]:
        """Guards by settings, the margin gained per measurement; and the chance that each setting can pass the gate.

        A setting is taken to be repeated as often as is best for its pace.
        """
        paces, feasible, optimism = [], np.ones(len(x)), OPTIMISM if optimism is None else optimism
        margins = zip(self.view.problem.guards, self._repeats, *self.forecaster.margins(x), strict=True)
        for guard, (counts, errors), mean, deviation in margins:
            posterior = self.forecaster.fits[guard.column].posterior
            noise = posterior.noise / np.sqrt(counts)
            gained = expected_improvement(mean + optimism * deviation - errors, noise)
            paces.append((gained / counts).max(axis=0) + _SLOWEST * posterior.amplitude)
            # It takes only one lucky reading to certify a setting, but luck does not move a forecast.
            luck = OPTIMISM * noise[-1] * self.view.problem.needs_certificate(guard)
            feasible *= normal_cdf((mean + luck - errors[-1]) / np.hypot(deviation, noise[-1]))
        return np.array(paces), feasible

    def travel(self, starts: Array, ends: Array, *, all_the_way: bool = False) -> tuple[Array, Array]:
        """The measurements that each straight way takes, and the chance that it is open.

        Towards a limit the steps shrink by a factor each. That long tail counts only with `all_the_way`, since most of
        a target's gain comes before it. Without it, every start on such a way would seem equally far from the end.
        """
        problem, ways = self.view.problem, ends - starts
        if self.view.trusts:  # as in `SafeSet.covered_way`, learnt steps follow the scale and certified ones do not
            stops = distance.part_way(problem, starts[:, None], ends[:, None], _STOPS[:, None])
        else:
            stops = starts[:, None] + ways[:, None] * _STOPS[:, None]
        paces, feasible = self.at(stops.reshape(-1, ways.shape[1]))
        paces = paces.reshape(-1, len(ways), len(_STOPS))
        first, last = paces[:, :, :-1], paces[:, :, 1:]
        typical = _logarithmic_mean(first, last) if all_the_way else (first + last) / 2
        steps = self.needed(starts, ends)[:, :, None] / typical
        # Whatever the margins, a step is no longer than `max_step`, the radius or the ranges.
        longest = np.array([knob.max_step or np.inf for knob in problem.knobs])
        lengths = distance.length(problem, starts, ends)
        hops = np.maximum((np.abs(ways) / longest).max(axis=1), lengths / self.radius)
        chances = feasible.reshape(len(ways), -1).min(axis=1)
        return np.maximum(steps.max(axis=0), hops[:, None]) @ np.diff(_STOPS), chances

    def needed(self, starts: Array, ends: Array) -> Array:
        """Guards by ways: the margin that each way uses up. Under the rule, it goes by the doubt near the centre."""
        problem, needed = self.view.problem, []
        for guard in problem.guards:
            if problem.needs_certificate(guard):
                needed.append(guard.approach(ends - starts))
            else:
                needed.append(self._doubts[guard.column] * distance.length(problem, starts, ends))
        return np.array(needed)

    @cached_property
    def _doubts(self) -> dict[int, float]:
        """For each signal under the rule: how fast the allowance for error grows with the length of a step."""
        problem, centre, doubts = self.view.problem, self.centre, {}
        nudged = distance.moved(problem, centre, SHORT_RADIUS * np.eye(len(centre)))
        for column, trust in self.view.trusts.items():
            deviation = self.forecaster.fits[column].gain(nudged, centre)[1].mean()
            (error_rate,) = trust.error_rates(distance.table(problem, centre[None], trust.sites.x))
            doubts[column] = float(DEVIATIONS * deviation / SHORT_RADIUS + ERROR_FACTOR * error_rate)
        return doubts

    def prospects(self) -> Array:
        """Like `safe.margins`, or more where repeats would add to a margin faster than going on does."""
        safe, evidence, rows = self.safe, self.view.evidence, self.forecaster.rows
        guards, prospects = evidence.problem.guards, safe.margins.copy()
        gaussian = [g for g, guard in enumerate(guards) if guard.signal.assumptions.sigma]
        if not gaussian:
            return prospects
        means, paces = self.forecaster.margins(safe.anchors)[0], self.at(safe.anchors, optimism=0)[0]
        least = evidence.least_steps(evidence.x[rows])
        is_there = (np.abs(safe.anchors[:, None] - evidence.x[rows]) <= least).all(axis=2)
        for g in gaussian:
            taken = (is_there * evidence.repeats[rows, guards[g].column]).max(axis=1, initial=0)
            more = self._repeats[g][0]
            repeated = (means[g] - self._errors(g, taken + more) - more * paces[g]).max(axis=0)
            pays = repeated > means[g] - self._errors(g, np.maximum(taken, 1))
            prospects[g] = np.where(pays, np.maximum(prospects[g], repeated), prospects[g])
        return prospects

    @cached_property
    def _repeats(self) -> list[tuple[Array, Array]]:
        """For each guard, two columns: the numbers of readings that a setting could get, and their `_errors`."""
        most = self.view.remaining or 4 * HORIZON
        several, one = np.unique(np.geomspace(1, most, 10).round())[:, None], np.ones((1, 1))
        # Repeats do not shrink a hard bound.
        counts = [several if guard.signal.assumptions.sigma else one for guard in self.view.problem.guards]
        return [(each, self._errors(g, each)) for g, each in enumerate(counts)]

    def _errors(self, g: int, counts: Array) -> Array:
        """What the gate takes off the g-th guard's margin at a setting with so many fresh readings."""
        problem, guard = self.view.problem, self.view.problem.guards[g]
        stated = guard.signal.assumptions
        # A recommendation must last twice as long as an ask.
        other = 2 * stated.miss(problem.tolerances) + stated.drifted(np.array(2 * problem.valid_for))
        if not problem.needs_certificate(guard):
            noise = max(self.forecaster.fits[guard.column].posterior.noise, self.view.trusts[guard.column].noise)
            return np.asarray(DEVIATIONS * noise * np.maximum(counts**-0.5, 1 / 2) + other)
        distinct, places = np.unique(counts, return_inverse=True)
        errors = np.array([stated.error(int(count), len(self.view.evidence.x)) for count in distinct])
        return np.asarray(errors[places].reshape(counts.shape) + stated.next_error + other)


def _logarithmic_mean(first: Array, last: Array) -> Array:
    """The steady pace that takes as long as one which changes evenly from the first to the last."""
    ratio = first / last
    return np.asarray(np.divide(first - last, np.log(ratio), out=first.copy(), where=~np.isclose(ratio, 1)))
