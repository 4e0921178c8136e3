"""The one planner of moves. The search, the command and the adapters only follow it.

A rig normally travels by certified legs, which `routes` finds. But the setting where it stands can lose its proof: the
readings age, a learnt value rises, a context variable changes, or an alarm withdraws every proof. All that is then
known is that the rig survived the way that it came. The planner keeps these promises:

1. A rig at a safe point, or within its tolerance of one, never leaves by an unproven leg.
2. An unproven leg only leads back, by the shortest part of the way that the rig came, to the nearest stop from which
   a proven way goes on.
3. Once a fixed knob is at its value, no stop changes it. The one exception is a retreat to a safe point that does not
   hold that value.
"""

from __future__ import annotations

import heapq
import itertools
from collections.abc import Callable, Mapping, Sequence
from fractions import Fraction

import numpy as np
from attrs import frozen

from deltasafe.core import exact
from deltasafe.core.motion.path import Path
from deltasafe.core.motion.routes import Routes, Stops, stepped
from deltasafe.core.problem.definition import Problem
from deltasafe.core.problem.geometry import Array, Box, Point, between, clipped
from deltasafe.core.proof import certificate
from deltasafe.core.proof.evidence import Evidence

Fixed = Mapping[int, float]
"""Values for some knobs, by their place in a point."""
_PER_STOP = 1e-9  # added to the length of each leg, so that of two equally long ways the one with fewer stops wins
_WITNESSES = 4  # for each guard, the readings towards which a certified setting is looked for


@frozen
class Way:
    stops: Stops
    unproven: int = 0
    """How many of the first stops only retrace the way that the rig came."""


@frozen(eq=False)
class Planner:
    evidence: Evidence
    """For the span of time in which the moves will be made."""
    path: Path
    fixed: Fixed

    @property
    def problem(self) -> Problem:
        return self.evidence.problem

    def locate(self, read_back: Point, *known: Point) -> Point:
        """The setting that a read-back stands for: the rig's position, one of `known`, a safe point, or else itself.

        Of those that it is within the tolerance of, a certified one comes first. That keeps the first promise. A fixed
        knob may have taken a new value since, as a context variable does, while the others stayed where they were.
        """
        present = {k: read_back[k] for k in self.fixed} | dict(self._reached(read_back, self.fixed))
        places = [self.path.position, *known]
        safe = [clipped(_with(read_back, present), box) for box in self.problem.safe_boxes]
        matches = [point for point in (*places, *safe) if self.problem.lands(point, read_back)]
        matches = matches or [_with(p, present) for p in places if self.problem.lands(_with(p, present), read_back)]
        if len(set(matches)) < 2:
            return matches[0] if matches else read_back
        return min(matches, key=lambda point: (not self._proves(point, point), point != read_back))

    def certified_near(self, read_back: Point, *likely: Point) -> Point | None:
        """A certified setting that the read-back is within the tolerance of: one of `likely`, or one further in."""
        problem, evidence = self.problem, self.evidence
        ends = []
        for knob, x in zip(problem.knobs, read_back, strict=True):
            low, high = exact.cone(x, Fraction(knob.tolerance), knob.low, knob.high)
            ends.append((knob.ceil(low), knob.floor(high)))
        lows, highs = zip(*ends, strict=True)
        # Further in is towards the readings that come closest to proving it, or down a slope whose sign is known.
        inward = list(problem.safe_points)
        for g, guard in enumerate(problem.guards):
            margins = evidence.margins[:, g] - guard.approach(read_back - evidence.x)
            inward += evidence.x[np.argsort(-margins)[:_WITNESSES]].tolist()
            inward.append(np.where(sum(guard.rates) > 0, lows, highs).tolist())
        reached = self._reached(read_back, self.fixed)
        for point in [*likely, *(_with(clipped(target, (lows, highs)), reached) for target in inward)]:
            if problem.lands(point, read_back) and problem.takes(point) and self._proves(point, point):
                return point
        return None

    def departure(self) -> Point | None:
        """Where a sweeping rig's next certified route can begin: where it is, or the nearest such stop behind it."""
        here = self.locate(self.path.position)

        def can_depart(point: Point) -> bool:
            return self._proves(point, self.problem.snap(point))  # off the grid, the leg onto it counts too

        if can_depart(here):
            return here
        back = self._way_back(here, self._reached(here, self.fixed), self.problem.safe_boxes, can_depart)
        return back[-1] if back else None

    def route(self, end: Point, *, off_course: bool = False) -> Way | None:
        """The stops to a certified setting. With `off_course`, a rig that missed its path may first rejoin it."""
        here = self.locate(self.path.position)
        held = {k: end[k] for k in self.fixed}

        def route_from(start: Point) -> Stops | None:
            return Routes(self.evidence, start, tuple(held.items())).uncut(end)

        if stops := route_from(here):
            return Way(stepped(self.problem, here, stops))
        if not self.problem.sweeps or not self._proves(end, end) or (self.path.missed and not off_course):
            return None
        # Legs hold both ways, and one search from the end rules out most stops at little cost.
        from_end = Routes(self.evidence, end, tuple(held.items()))

        def leads_on(stop: Point) -> bool:
            return bool(from_end.uncut(stop) and route_from(stop))

        back = self._way_back(here, self._reached(here, held), self.problem.safe_boxes, leads_on, rejoin=off_course)
        if not back:
            return None
        onward = [] if back[-1] == end else route_from(back[-1]) or []
        return Way(stepped(self.problem, here, back + onward), len(stepped(self.problem, here, back)))

    def retreat(self, homes: Sequence[Box]) -> Stops | None:
        """The way back to the nearest of these safe boxes, which needs no proof. None if the rig came by none.

        It begins with its start, and is not cut to `max_step`, so that its end is known however long it is.
        """
        here = self.path.position
        for home in homes:
            if self.problem.lands(inside := clipped(here, home), here):
                return [inside, self.setting_in(home)]
        # A knob that has one value in every safe box was moved to get here, and must be moved back.
        kept = {k: self._present(k) for k in self.fixed}
        kept = {k: x for k, x in kept.items() if any(low[k] < high[k] or low[k] == x for low, high in homes)}
        for values in (kept, {}):
            # Should a kept value lie outside a box, that knob comes in last of all.
            boxes = [(_with(low, values), _with(high, values)) for low, high in homes]
            if (back := self._way_back(here, values, boxes, None)) is not None:
                reached = [home for home, box in zip(homes, boxes, strict=True) if between(box, [here, *back][-1])]
                return [here, *dict.fromkeys([*back, self.setting_in(self.best(reached))])]
        return None

    def best(self, homes: Sequence[Box]) -> Box:
        """The first safe box that holds the fixed knobs' present values, or else the first."""
        return min(homes, key=lambda box: not all(box[0][k] <= self._present(k) <= box[1][k] for k in self.fixed))

    def setting_in(self, home: Box) -> Point:
        """The safe point of a safe box, with the fixed knobs as near to their present values as the box allows."""
        point = self.problem.safe_points[self.problem.safe_boxes.index(home)]
        present = clipped(_with(point, {k: self._present(k) for k in self.fixed}), home)
        return present if certificate.permitted(self.problem, present, present) else point

    def _present(self, k: int) -> float:
        """The value that a fixed knob has now: the one that it was given, if it is there."""
        x = self.path.position[k]
        return self.fixed[k] if self.problem.knobs[k].lands(self.fixed[k], x) else x

    def _reached(self, here: Point, values: Fixed) -> Fixed:
        """Those of the values that their knobs are at."""
        return {k: value for k, value in values.items() if self.problem.knobs[k].lands(value, here[k])}

    def _proves(self, a: Point, b: Point) -> bool:
        return certificate.prove(self.evidence, a, b) is not None

    def _way_back(
        self,
        here: Point,
        kept: Fixed,
        homes: Sequence[Box],
        accepts: Callable[[Point], bool] | None,
        *,
        rejoin: bool = True,
    ) -> Stops | None:
        """The shortest way back to a stop that `accepts` accepts, or without it to any setting in `homes`.

        This is Dijkstra's search over the travelled legs, with the `kept` knobs at their present values throughout.
        It never goes on from one of the `homes`. With `rejoin`, a rig that is a little off those legs may join them.
        """
        legs = [(_with(start, kept), _with(end, kept)) for start, end in self.path.legs()]
        corners = np.sort(np.reshape(legs, (-1, 2, len(here))), axis=1)
        widths = np.array([knob.width or 1.0 for knob in self.problem.knobs])
        first = _with(here, kept)
        order = itertools.count()  # breaks ties in the queue
        queue: list[tuple[float, int, Point, Stops]] = [(0.0, next(order), first, [])]
        visited: set[Point] = set()
        while queue:
            length, _, point, way = heapq.heappop(queue)
            if point in visited:
                continue
            visited.add(point)
            at_home = any(between(box, point) for box in homes)
            if accepts(point) if accepts else at_home:
                return way or [point]
            if at_home:
                continue
            for stop in self._stops_back(point, legs, corners, homes, rejoin and point == first):
                if stop not in visited and (not kept or self._keeps_constraints(point, stop)):
                    further = length + float((np.abs(np.subtract(stop, point)) / widths).sum()) + _PER_STOP
                    heapq.heappush(queue, (further, next(order), stop, [*way, stop]))
        return None

    def _stops_back(self, point: Point, legs: list[Box], corners: Array, homes: Sequence[Box], rejoin: bool) -> Stops:
        """Where the rig can go within a travelled leg that holds the point: to its start, or to a safe box in it."""
        off = np.abs(np.clip(point, corners[:, 0], corners[:, 1]) - point)
        holding, stops = np.flatnonzero(~off.any(axis=1)), []
        if rejoin and not len(holding):
            misses = [knob.plausible_miss_at(x) for knob, x in zip(self.problem.knobs, point, strict=True)]
            holding = np.flatnonzero((off <= misses).all(axis=1))
            stops = [legs[i][1] for i in holding if self.problem.is_near(legs[i][1], point)]
        for leg in (legs[i] for i in holding):
            doors = (self._door(clipped(point, leg), box) for box in homes)
            stops += [leg[0], *(door for door in doors if between(leg, door))]
        return stops

    def _door(self, point: Point, box: Box) -> Point:
        """The nearest setting in a safe box, on the grid."""
        door = []
        for knob, x, low, high in zip(self.problem.knobs, point, *box, strict=True):
            door.append(low if low == high else min(max(knob.nearest(x), knob.ceil(low)), knob.floor(high)))
        return tuple(door)

    def _keeps_constraints(self, a: Point, b: Point) -> bool:
        """A leg met the constraints when it was travelled, but may not with a knob at another value."""
        return not self.problem.constraints or certificate.permitted(self.problem, a, b)


def _with(point: Point, values: Fixed) -> Point:
    return tuple(values.get(k, x) for k, x in enumerate(point))
