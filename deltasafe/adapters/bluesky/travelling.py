"""Take the rig from where it really is to where the search wants it, along the route."""

from __future__ import annotations

import math
import time
import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

from deltasafe.adapters.bluesky import ways
from deltasafe.adapters.bluesky.arguments import Rig
from deltasafe.adapters.bluesky.devices import Interrupted, Plan, T, msg
from deltasafe.core.errors import DeltaSafeWarning, UnprovenError
from deltasafe.core.machine import outlook
from deltasafe.core.machine.state import State
from deltasafe.core.motion.routes import Stops
from deltasafe.core.problem.definition import Point
from deltasafe.core.proof import certificate
from deltasafe.search.base import Search, seconds, state_of
from deltasafe.text import words

LAPSES = 3  # in a row, before the rig counts as too slow for `valid_for`


class Lapsed(Exception):
    """The proof ran out on the way."""


class Traveller:
    def __init__(self, opt: Search[Any, Any], rig: Rig) -> None:
        self._opt, self._rig = opt, rig
        self._positioners, self._pauses, self._held = rig.positioners, rig.devices.pauses, rig.held
        self._problem = state_of(opt).problem
        self._here: Point | None = None  # None where the search's own record may be out of date
        self._context: dict[int, float] = {}
        self._arrival: tuple[Point, dict[str, float]] | None = None
        self._rests: list[float] = []  # when the rig reached each stop since the last measurement
        self._warned: set[str] = set()

    @property
    def route_seconds(self) -> float:
        """The seconds from the first stop since the last measurement to the latest."""
        return self._rests[-1] - self._rests[0] if self._rests else 0.0

    def warn(self, text: str) -> None:
        if text and text not in self._warned:
            self._warned.add(text)
            warnings.warn(text, DeltaSafeWarning, stacklevel=2)

    def to_ask(self, measuring: float) -> Plan[Point]:
        """Ask, and go there. On arrival the proof has `measuring` seconds left, or half of its time."""

        def attempt() -> Plan[Point]:
            located = yield from self._find_footing()
            problem, here = self._problem, self._problem.naming.setting(self._place())
            start = here if located and (problem.sweeps or problem.limits_steps) else None
            point = problem.naming.point("x", self._opt.ask(fixed=self._fixed(), start=start))
            yield from self._follow(None, (self._opt.expires or math.inf) - min(measuring, problem.valid_for / 2))
            return point

        return (yield from self._persist(attempt))

    def to_recommendation(self) -> Plan[None]:
        def attempt() -> Plan[None]:
            yield from self._find_footing()
            x = ways.recommendation(state_of(self._opt), self._place(), self._context, self._held, seconds(None))
            lasts = self._problem.valid_for if self._problem.drifts else math.inf
            yield from self._follow(x or self._safe_point(), seconds(None) + lasts)

        return (yield from self._persist(attempt))

    def to_safe_point(self) -> Plan[str]:
        """After an alarm, returns what there is to say of the retreat."""

        def attempt() -> Plan[str]:
            if (state := state_of(self._opt)).stop_reason != "violation":
                yield from self._find_footing()
                yield from self._follow(self._safe_point(), math.inf)
                return ""
            # After an alarm, a read-back that fails is no reason to stay.
            with suppress(UnprovenError):
                yield from self._locate()
            here = self._here or (self._arrival[0] if self._arrival else state.position)
            stops, note = ways.after_alarm(state, ways.under(self._context, here), self._context, seconds(None))
            yield from self._walk(stops)
            return note

        return (yield from self._persist(attempt))

    def measured(self) -> None:
        """The search has been told where the rig is."""
        self._here, self._arrival, self._rests = state_of(self._opt).position, None, []

    def _persist(self, attempt: Callable[[], Plan[T]]) -> Plan[T]:
        """Start again from where the rig is after each pause, and a few times after a proof has run out."""
        lapses = 0
        while lapses < LAPSES:
            if self._pauses.happened:
                self._here = None
            self._pauses.happened = False
            try:
                return (yield from attempt())
            except Interrupted:
                continue
            except Lapsed:
                self._here, lapses = None, lapses + 1
        yield from self.to_safe_point()
        raise UnprovenError(
            f"The proof ran out {LAPSES} times in a row before the rig was ready, so it was taken to a safe point. "
            f"Raise valid_for from {self._problem.valid_for:g} seconds, to cover a move and a measurement."
        )

    def _locate(self) -> Plan[None]:
        problem, fields = self._problem, self._rig.readbacks
        read, faults = (yield from self._positioners.read(trigger=True)), []
        if self._rig.context:
            context = yield from self._rig.meter.read_context()
            read, faults = read | context.values, context.faults
        if lacking := [field for field in fields if field not in read]:
            if faults or problem.sweeps or problem.limits_steps:
                raise UnprovenError(
                    " ".join([f"There is no usable value for {lacking}, so no move can be certified.", *faults])
                )
            self.warn(f"There is no usable value for {lacking}, so the next move is not certified.")
        state = state_of(self._opt)
        here = tuple(read.get(field, x) for field, x in zip(fields, state.position, strict=True))
        self._context = {k: ways.context_value(state, k, here[k]) for k in self._rig.context}
        # A read-back within the tolerance of where the rig was sent is as good as that setting.
        sent = [*([self._arrival[0]] if self._arrival else []), state.position, *problem.safe_points]
        options = (ways.under(self._context, point) for point in sent)
        self._here = next((point for point in options if problem.lands(point, here)), ways.under(self._context, here))

    def _find_footing(self) -> Plan[bool]:
        """Look where the rig is, unless the search knows. True if it looked."""
        self._problem = state_of(self._opt).problem  # a run file may be revised during a pause
        if self._here is not None and not self._context:
            return False
        yield from self._locate()
        if self._problem.sweeps:
            stops, note = ways.to_certified(state_of(self._opt), self._place(), self._context, seconds(None))
            yield from self._walk(stops)
            self.warn(note)
        return True

    def _follow(self, end: Point | None, until: float) -> Plan[None]:
        stops, note = ways.to(state_of(self._opt), self._place(), end, self._context, seconds(None))
        self.warn(note)
        yield from self._walk(stops, until, certified=not note)

    def _walk(self, stops: Stops, until: float = math.inf, *, certified: bool = False) -> Plan[None]:
        for stop, following in zip(stops, [*stops[1:], None], strict=False):
            if not (yield from self._has_stayed_at(stop)):
                self._arrival = None
                yield from self._positioners.move(stop)
                self._rests.append(time.monotonic())
            self._arrival = stop, (yield from self._positioners.come_to_rest(stop))
            self._here = stop
            self._positioners.check_follow(stop, self._arrival[1])
            if following:
                self._check_landing(stop, following, self._arrival[1], certified)
            yield from self._pauses.send(msg("checkpoint"))
            if seconds(None) > until:
                raise Lapsed

    def _has_stayed_at(self, stop: Point) -> Plan[bool]:
        """So that after a pause, a move that had finished is not made again."""
        if self._arrival is None or self._arrival[0] != stop:
            return False
        read, then = (yield from self._positioners.read(trigger=False)), self._arrival[1]
        return all(read.get(a.field, math.nan) == then.get(a.field) for a in self._positioners.axes)

    def _check_landing(self, stop: Point, following: Point, read: Mapping[str, float], certified: bool) -> None:
        """The next leg starts where the rig has landed, which need not be the stop."""
        problem = self._problem
        here = tuple(read.get(field, x) for field, x in zip(self._rig.readbacks, stop, strict=True))
        if problem.lands(stop, here) or (certified and _proves(state_of(self._opt), here, following)):
            return
        strict = problem.sweeps or problem.limits_steps
        if strict and any(abs(stop[a.index] - here[a.index]) > a.far for a in self._positioners.axes):
            raise UnprovenError(
                f"The rig was sent to {words.point(problem, stop)} but is at {words.point(problem, here)}, "
                "so the rest of its route does not hold. It has not been moved further."
            )
        if certified:
            self.warn("The rig missed a stop on its route, and the next leg was not certified. State a tolerance.")

    def _place(self) -> Point:
        return self._here or state_of(self._opt).position

    def _fixed(self) -> dict[str, float] | None:
        return {self._problem.knobs[k].name: x for k, x in {**self._held, **self._context}.items()} or None

    def _safe_point(self) -> Point:
        """Under the present context, if a safe range allows for it."""
        state = state_of(self._opt)
        points = [outlook.fallback(state) or state.problem.safe_points[0], *state.problem.safe_points]
        points = [ways.under(self._context, point) for point in points]
        return next((point for point in points if state.problem.declares_safe(point, point)), points[0])


def _proves(state: State, a: Point, b: Point) -> bool:
    now = state.clock.moment(seconds(None))
    evidence = state.evidence_for(now, now + state.problem.valid_for)
    return state.problem.step_towards(a, b) == b and certificate.prove(evidence, a, b) is not None
