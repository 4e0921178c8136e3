"""The settings that pass the gate, in floating point: fast, slightly too small, and checked again before an ask."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from attrs import evolve, frozen
from numpy.typing import NDArray

from deltasafe.core.exact import ROUNDING
from deltasafe.core.learning import rule
from deltasafe.core.problem import constraints, distance
from deltasafe.core.problem.geometry import Array, Indices, Point
from deltasafe.core.strategy import View
from deltasafe.strategies.forecast import SUBSET, Forecaster

_SHORTENINGS = np.sqrt(0.5) ** np.arange(10)  # shares of a step that are put before the rule, the longest first
_INSIDE = 0.99  # of a radius, so that rounding does not take a step beyond it


@frozen(eq=False)
class SafeSet:
    """Anchors are settings that pass the gate, mostly measured ones. Every step starts from one of them."""

    view: View
    forecaster: Forecaster
    low: Array
    high: Array
    """The ends of what can be asked for."""
    places: Array
    """Each knob's resolution, or 0."""
    anchors: Array
    margins: Array
    """Guards by anchors: what the certificate has left there. It is infinite where only the rule applies."""
    radii: Array
    """Each anchor's trust radius. It is infinite if no guard's slopes are learnt."""

    @classmethod
    def of(cls, view: View, forecaster: Forecaster, targets: Array | None = None) -> SafeSet:
        """With targets, safe ranges add the anchors that are closest to those, and `max_step` holds."""
        evidence, problem, rows = view.evidence, view.problem, forecaster.rows
        low, high, places = np.array([(*knob.ends, knob.resolution or 0.0) for knob in problem.knobs]).T
        if targets is not None:
            low, high = np.clip(view.window, low, high)
        empty = cls(view, forecaster, low, high, places, np.empty(0), np.empty(0), np.empty(0))

        starts = np.reshape(view.starts[:SUBSET], (-1, len(low)))
        in_ranges = [targets.clip(*box) for box in problem.safe_ranges[:8] if targets is not None]
        measured = evidence.x[rows if problem.one_knob else rows[view.reachable[rows]]]
        # A reading can certify a stretch that does not hold its own setting.
        pieces = np.reshape(view.intervals[:SUBSET] if problem.one_knob and not view.trusts else (), (-1, 2))
        unmeasured = pieces[~((pieces[:, :1] <= measured.T[:1]) & (measured.T[:1] <= pieces[:, 1:])).any(axis=1)]
        x = empty.snap(np.vstack([starts, measured, unmeasured.reshape(-1, len(low)), *in_ranges]))
        x = np.array(list(dict.fromkeys(map(tuple, x.tolist())))).reshape(-1, len(low))
        x = x[empty.passes(x)]

        radii = np.full(len(x), np.inf)
        for trust in view.trusts.values():
            radii = np.minimum(radii, trust.radii[trust.sites.nearest(evidence, x)[0]])
        # Leave enough for the rounding of a setting, and of the margin itself.
        hair = ROUNDING * np.maximum(-low, high) / 8 + bool(problem.constraints) * 9 * constraints.HAIR * problem.widths
        slopes = np.array([guard.signal.assumptions.slopes for guard in problem.guards])
        spare = np.fmax.reduce(evidence.rounding[rows], initial=0) + slopes @ hair
        margins = np.maximum(empty._certified_margins(x) - spare[:, None], 0)
        return evolve(empty, anchors=x, margins=margins, radii=_INSIDE * radii)

    def passes(self, x: Array) -> NDArray[np.bool_]:
        """The gate, for many settings at once."""
        view, problem = self.view, self.view.problem
        declared = np.array([problem.declares_safe(point, point) for point in map(tuple, x.tolist())], bool)
        if problem.one_knob and problem.all_certified:
            first, last = np.reshape(view.intervals, (-1, 2)).T
            certified = np.searchsorted(first, x[:, 0], "right") > np.searchsorted(last, x[:, 0])
        else:
            certified = declared | (self._certified_margins(x) >= 0).all(axis=0)
        return np.asarray(certified & (declared | self._pass_the_rule(x)))

    def allowed(self, options: Array) -> Iterator[Point]:
        """The options that pass the gate itself."""
        problem = self.view.problem
        points = map(problem.snap, dict.fromkeys(map(tuple, options.tolist())))
        return filter(self.view.allows, (constraints.in_decimals(problem, point) for point in points))

    def _certified_margins(self, x: Array) -> Array:
        evidence, rows = self.view.evidence, self.forecaster.rows
        margins = np.full((len(evidence.problem.guards), len(x)), np.inf)
        for g, guard in enumerate(evidence.problem.guards):
            if evidence.problem.needs_certificate(guard):
                falls = guard.signal.assumptions.falls(guard.sign, evidence.x[rows], x)
                margins[g] = np.fmax.reduce(evidence.margins[rows, g, None] - falls, axis=0, initial=-np.inf)
        return margins

    def _pass_the_rule(self, x: Array) -> NDArray[np.bool_]:
        view, passed = self.view, np.ones(len(x), bool)
        for guard in view.problem.guards:
            if guard.signal.assumptions.learns_slopes and passed.any():
                forecasts = self.forecaster.fits[guard.column].forecasts(x[passed])
                passed[passed] = rule.judge(
                    view.evidence, view.trusts[guard.column], guard, x[passed], forecasts
                ).passed
        return passed

    def snap(self, x: Array) -> Array:
        return constraints.snapped(self.view.problem, x, self.low, self.high)

    def nearest(self, x: Array) -> Indices:
        """For each setting, the anchor that leaves the least of the way there uncovered."""
        covered = self.covered(np.arange(len(self.anchors))[None], self.anchors, x[:, None])
        return np.asarray(((1 - covered) * distance.table(self.view.problem, x, self.anchors)).argmin(axis=1))

    def covered(self, anchors: Indices, start: Array, end: Array, used: Array | float = 0.0) -> Array:
        """The share of each way, at most all of it, that its anchor's margins and radius cover."""
        problem, ways = self.view.problem, end - start
        share = np.ones(ways.shape[:-1])
        for guard, margins in zip(problem.guards, np.maximum(self.margins[:, anchors] - used, 0), strict=True):
            if problem.needs_certificate(guard):
                needed = guard.approach(ways)
                share = np.minimum(share, np.divide(margins, needed, out=np.ones_like(needed), where=needed > margins))
        return np.minimum(share, self._trusted(anchors, start, end)) if self.view.trusts else share

    def _trusted(self, anchors: Indices, start: Array, end: Array) -> Array:
        """The share of each way's length that its anchor's radius covers."""
        radii, lengths = self.radii[anchors], distance.length(self.view.problem, start, end)
        return np.asarray(np.divide(radii, lengths, out=np.ones_like(lengths), where=lengths > radii))

    def covered_way(self, anchors: Indices, start: Array, end: Array, used: Array | float = 0.0) -> Array:
        """The part of each way that is `covered`. A radius cuts it along the scale, and a margin in a straight line."""
        problem = self.view.problem
        if problem.log_knobs and self.view.trusts:
            end = distance.part_way(problem, start, end, self._trusted(anchors, start, end)[:, None])
        return np.asarray(self.covered(anchors, start, end, used)[:, None] * (end - start))

    def reach(self, anchors: Indices, x: Array) -> Array:
        """The furthest setting that passes the gate, on the way from each anchor to each x."""
        start, end = self.anchors[anchors], self._within_margins(anchors, x)
        if not self.view.trusts:
            return end
        # The rule has no formula for its longest step, so ever shorter ones are tried, each 71% of the one before.
        # Most pass early, so they go in three batches.
        blocked = np.arange(len(end))
        for shares in np.split(_SHORTENINGS, [1, 4]):
            tries = start[blocked] + shares[:, None, None] * (end - start)[blocked] if shares[0] < 1 else end[None]
            tries = self.snap(tries.reshape(-1, x.shape[1])).reshape(tries.shape)
            passed = self._pass_the_rule(tries.reshape(-1, x.shape[1])).reshape(tries.shape[:2])
            found = passed.any(axis=0)
            end[blocked[found]] = tries[passed.argmax(axis=0), np.arange(len(blocked))][found]
            blocked = blocked[~found]
        end[blocked] = start[blocked]
        return end

    def _within_margins(self, anchors: Indices, x: Array) -> Array:
        problem, start, used = self.view.problem, self.anchors[anchors], np.zeros(1)
        if problem.one_knob and not self.view.trusts:  # its certified set is known to the last digit
            first, last = np.array(self.view.intervals).T
            piece = np.searchsorted(last, start)
            return np.clip(x, np.maximum(first[piece], self.low), np.minimum(last[piece], self.high))
        if (stepped := self.places > 0).any():
            # Stepped knobs round towards the anchor, and the others take up the margin that is left.
            counts = self.covered_way(anchors, start, x) / np.where(stepped, self.places, np.inf)
            moves = np.trunc(counts * (1 + constraints.HAIR)) * self.places
            start, used = start + moves, np.array([guard.approach(moves) for guard in problem.guards])
            x = self.snap(np.where(stepped, start, x))
        way = self.covered_way(anchors, start, x, used)
        return np.where((way == x - start).all(axis=1, keepdims=True), x, start + way)
