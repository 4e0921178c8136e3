"""What a picture shows: one state, at one time."""

from __future__ import annotations

from functools import cached_property
from typing import Any

from attrs import frozen

from deltasafe.core.learning import working
from deltasafe.core.machine import steps
from deltasafe.core.machine.history import Asked, Failed, Moved
from deltasafe.core.machine.state import State
from deltasafe.core.problem.definition import Problem
from deltasafe.core.problem.geometry import Point
from deltasafe.core.problem.reading import Reading
from deltasafe.core.proof import certificate
from deltasafe.core.proof.consistency import Conflict
from deltasafe.core.proof.evidence import Evidence
from deltasafe.plot import style
from deltasafe.search.result import snapshot


@frozen(eq=False, slots=False)
class Scene:
    state: State
    time: float

    @property
    def problem(self) -> Problem:
        return self.state.problem

    @cached_property
    def result(self) -> Any:
        return snapshot(self.state, self.time, None, None, "revise")

    @cached_property
    def evidence(self) -> Evidence:
        now = self.state.clock.moment(self.time)
        return self.state.evidence_for(now, now)

    @property
    def halted(self) -> bool:
        return self.state.stop_reason == "violation"

    @property
    def has_bounds(self) -> bool:
        """Whether the readings say anything of other settings."""
        return not self.halted and working.is_known(self.evidence.problem)

    @property
    def safe(self) -> str:
        """The legend's name for the safe set."""
        return "estimated safe" if self.problem.learns else "certified safe"

    @cached_property
    def conflicts(self) -> list[Conflict]:
        return list(steps.conflicts(self.state)) if self.halted else []

    def conflicting(self, column: int | None = None) -> list[Reading]:
        """The readings that raised the alarm on one signal, or on any."""
        conflicts = (conflict for conflict in self.conflicts if column in (None, conflict.column))
        return list({reading.index: reading for conflict in conflicts for reading in conflict.readings}.values())

    @property
    def choice(self) -> tuple[Point, style.Style] | None:
        """Where to put the rig, and its mark."""
        if self.result.x is None:
            return None
        return self.problem.naming.point("x", self.result.x), style.FALLBACK if self.halted else style.RECOMMENDED

    @property
    def open_ask(self) -> Point | None:
        """The setting that waits for a reading. None also if its proof has expired."""
        ask = self.state.open_ask
        expired = ask and self.problem.drifts and self.state.clock.moment(self.time) > ask.span[1]
        return ask.point if ask and not expired and not self.state.stop_reason else None

    @property
    def by_forecast(self) -> list[Point]:
        """The open ask and the recommendation, if the rule for learnt steps has taken them beyond the shaded set."""
        if self.problem.all_certified or self.halted:
            return []
        points = filter(None, [self.open_ask, self.choice and self.choice[0]])
        return [point for point in points if certificate.prove(self.evidence, point) is None]

    @cached_property
    def marked(self) -> list[Point]:
        """The settings besides the readings' that must be in view."""
        corners = (corner for box in self.problem.safe_boxes for corner in box)
        return [*corners, *self.failures, *filter(None, [self.open_ask, self.choice and self.choice[0]])]

    @cached_property
    def held(self) -> dict[int, float]:
        """The knobs that the search cannot turn, by their place, and their values."""
        return {k: knob.low for k, knob in enumerate(self.problem.knobs) if not knob.width} | dict(self.state.fixed)

    @cached_property
    def turning(self) -> list[int]:
        """The places of the knobs that have a range, in the user's order."""
        places = {knob.name: k for k, knob in enumerate(self.problem.knobs) if knob.width}
        return [places[name] for name in self.problem.naming.names or "x" if name in places]

    @cached_property
    def plane(self) -> tuple[int, int] | None:
        """The two knobs that a map can show, if all others are held."""
        free = self.turning if len(self.turning) == 2 else [k for k in self.turning if k not in self.held]
        return (free[0], free[1]) if len(free) == 2 else None

    @cached_property
    def places(self) -> list[int]:
        """For each reading, its place in the order of measuring: a correction takes that of the reading it mends."""
        places: list[int] = []
        for reading in self.evidence.readings:
            places.append(reading.index if reading.replaces is None else places[reading.replaces])
        return places

    @cached_property
    def failures(self) -> list[Point]:
        points, asked = [], self.problem.safe_points[0]
        for event in self.state.history:
            if isinstance(event, Asked):
                asked = event.point
            elif isinstance(event, Failed):
                points.append(event.point or asked)
        return list(dict.fromkeys(points))

    @cached_property
    def path(self) -> list[Point | None]:
        """Where the rig has stopped, in order. None stands where the user moved it by a way that is not known."""
        mended = dict(zip(self.places, self.evidence.readings, strict=True))
        path: list[Point | None] = []
        way: list[Point] = []
        for event in self.state.history:
            if isinstance(event, Asked):
                way = [*([event.start] if event.start else []), *(leg.stop for leg in event.route[:-1]), event.point]
            elif isinstance(event, Moved):
                if path[-1:] != [event.point]:
                    path += [None, event.point]
            elif isinstance(event, Failed):
                path += way
                way = []
            elif isinstance(event, Reading) and event.source == "told":
                path += [*way[:-1], mended[event.index].point]
        return path
