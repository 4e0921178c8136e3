"""Where the rig is, and every leg that it has travelled.

A leg is the box that two stops span: within it, the knobs may move in any order. The path only records legs. The
planner decides which of them to retrace.

A sweeping rig's route is stored with its ask. Other moves are stored only by where they end: a jump to an ask, or a
move that the user reports with `start`. Their legs are taken to be the certified route of that time, which is looked
for only if a way back is ever needed.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from functools import cached_property
from itertools import pairwise

from attrs import Factory, evolve, frozen

from deltasafe.core.log import Log
from deltasafe.core.problem.geometry import Box, Point, between


@frozen(eq=False, slots=False)
class Trip:
    """One move of the rig."""

    find: Callable[[], Sequence[Point]]
    """Gives its start and then its stops, or nothing if the way is unknown."""

    @cached_property
    def stops(self) -> list[Point]:
        return list(self.find())

    def as_far_as(self, point: Point) -> list[Point]:
        """The start and the stops up to a setting on the way. Empty if the trip does not pass it."""
        for count, leg in enumerate(pairwise(self.stops), 1):
            if between(leg, point):
                return [*self.stops[:count], point]
        return []

    def starting(self, wrong: Point, right: Point) -> Trip:
        """The same trip, but from the right setting if it was taken to start at the wrong one."""
        return Trip(lambda: [right, *self.stops[1:]] if self.stops[:1] == [wrong] else self.stops)


@frozen(eq=False)
class Landing:
    """How a trip to an ask ended. It is kept because the setting that was reported may be corrected later."""

    place: int
    """That of the trip, among the path's trips."""
    asked: Point
    landed: Point
    planned: Trip
    sweeps: bool
    reading: int | None = None
    """The index of the reading that reported it."""

    @property
    def missed(self) -> Point | None:
        on_course = self.landed == self.asked or not self.sweeps or self.planned.as_far_as(self.landed)
        return None if on_course else self.asked

    @property
    def trip(self) -> Trip:
        if self.landed == self.asked:
            return self.planned
        if self.sweeps and not self.missed:
            return Trip(lambda: self.planned.as_far_as(self.landed))
        return Trip(lambda: [*self.planned.stops, self.landed])


@frozen(eq=False)
class Path:
    position: Point
    """Where the rig is: the last setting that was told, failed or moved to, or else the first safe point."""
    trips: Log[Trip] = Factory(Log)
    planned: Trip = Trip(list)
    """The trip to the latest ask. It is not known to have been made until that ask is answered."""
    missed: Point | None = None
    """Where a sweeping rig was sent, if it landed somewhere that its route did not pass."""
    landings: Log[Landing] = Factory(Log)

    def answered(self, asked: Point, landed: Point, *, sweeps: bool, reading: int | None = None) -> Path:
        """The rig has set out for the ask, and has ended up at `landed`, as the reading with this index may report."""
        landing = Landing(len(self.trips), asked, landed, self.planned, sweeps, reading)
        trips, landings = self.trips.extended([landing.trip]), self.landings.extended([landing])
        return Path(landed, trips, self.planned, landing.missed, landings)

    def landing_of(self, reading: int) -> Landing | None:
        return next((landing for landing in reversed(self.landings) if landing.reading == reading), None)

    def relanded(self, wrong: Landing, landed: Point) -> Path:
        """The path as it would be had the right setting been reported. The next trip then starts from there."""
        right, trips, landings = evolve(wrong, landed=landed), list(self.trips), []
        trips[wrong.place] = right.trip
        for landing in self.landings:
            if landing.place == wrong.place + 1:
                landing = evolve(landing, planned=landing.planned.starting(wrong.landed, landed))
            landings.append(right if landing is wrong else landing)
        if wrong.place + 1 == len(trips):
            return Path(landed, Log(trips), wrong.planned, right.missed, Log(landings))
        trips[wrong.place + 1] = trips[wrong.place + 1].starting(wrong.landed, landed)
        return evolve(self, trips=Log(trips), landings=Log(landings))

    def moved(self, point: Point, find: Callable[[], Sequence[Point]]) -> Path:
        """The user has put the rig here: along the planned trip if that passes it, or else as `find` says."""
        planned = self.planned
        trip = Trip(lambda: planned.as_far_as(point) or find())
        return evolve(self, position=point, trips=self.trips.extended([trip]), missed=None)

    def has_passed(self, point: Point, ignoring: Collection[int]) -> bool:
        """Whether the point lies in a travelled leg, but for the knobs at these places."""
        free = [k for k in range(len(point)) if k not in ignoring]
        return any(all(min(a[k], b[k]) <= point[k] <= max(a[k], b[k]) for k in free) for a, b in self.legs())

    def legs(self) -> list[Box]:
        """Each distinct leg, from where it started to where it ended, the oldest first."""
        return list(dict.fromkeys(leg for trip in self.trips for leg in pairwise(trip.stops)))
