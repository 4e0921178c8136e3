"""Take the rig where the search wants it. The core's planner chooses every stop; this file reads the rig and obeys."""

from __future__ import annotations

import math
import time
import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

from attrs import evolve

from deltasafe.adapters.bluesky.arguments import Rig
from deltasafe.adapters.bluesky.devices import Interrupted, Plan, T, msg
from deltasafe.core.errors import DeltaSafeWarning, UnprovenError
from deltasafe.core.motion.routes import Stops
from deltasafe.core.problem.definition import Problem
from deltasafe.core.problem.geometry import Point
from deltasafe.search import travel
from deltasafe.search.base import Search, note_move, seconds, state_of
from deltasafe.text import words

MAX_EXPIRIES = 3  # in a row, before the rig counts as too slow for `valid_for`


class Expired(Exception):
    """The proof ran out on the way."""


class Traveller:
    def __init__(self, opt: Search[Any, Any], rig: Rig) -> None:
        self._opt, self._rig = opt, rig
        self._position_known = False  # whether the search's record of the rig's position is up to date
        self._fixed = dict(rig.held)  # with the context variables, as last read
        self._arrivals: list[float] = []  # when the rig reached each stop since the last measurement
        self._finished_move: tuple[Point, dict[str, float]] | None = None  # its stop, and the read-backs there
        self._warned: set[str] = set()

    @property
    def route_seconds(self) -> float:
        """The time from the first stop since the last measurement to the latest."""
        return self._arrivals[-1] - self._arrivals[0] if self._arrivals else 0.0

    @property
    def _problem(self) -> Problem:
        return state_of(self._opt).problem  # a run file may be revised during a pause

    @property
    def _way_matters(self) -> bool:
        return self._problem.sweeps or self._problem.limits_steps

    def warn(self, text: str) -> None:
        if text and text not in self._warned:
            self._warned.add(text)
            warnings.warn(text, DeltaSafeWarning, stacklevel=2)

    def measured(self) -> None:
        """The search has been told where the rig is."""
        self._position_known = True
        self._arrivals = []
        self._finished_move = None

    def to_ask(self, measuring_seconds: float) -> Plan[Point]:
        """Ask, and go there. On arrival the proof has time left for a measurement, or else half of `valid_for`."""

        def attempt() -> Plan[Point]:
            start, problem = (yield from self._locate()), self._problem
            try:
                travel.require_way_on(state_of(self._opt), start, seconds(None), self._fixed)
            except UnprovenError as error:
                raise UnprovenError(f"{error} If it is not there, name its position's field with readback.") from None
            fixed = {problem.knobs[k].name: value for k, value in self._fixed.items()}
            asked = self._opt.ask(fixed=fixed or None, start=start if self._way_matters else None)
            deadline = (self._opt.expires or math.inf) - min(measuring_seconds, problem.valid_for / 2)
            move = travel.way(state_of(self._opt), start, None, seconds(None), self._fixed)
            yield from self._follow(move, deadline)
            return problem.naming.point("x", asked)

        return (yield from self._retry(attempt))

    def to_recommendation(self) -> Plan[None]:
        """Go to the best setting that the rig can get to, or without one to a safe point."""

        def attempt() -> Plan[None]:
            start = yield from self._locate()
            state, now = state_of(self._opt), seconds(None)
            try:
                move = travel.way(state, start, None, now, self._fixed)
            except UnprovenError as error:
                move = travel.way_home(state, start, now, self._fixed)
                if self._opt.result().x is not None:
                    warning = f"The rig goes to a safe point, and not to the recommendation. {error} {move.warning}"
                    move = evolve(move, warning=warning.strip())
            deadline = now + state.problem.valid_for if state.problem.drifts else math.inf
            yield from self._follow(move, deadline)

        return (yield from self._retry(attempt))

    def to_safe_point(self) -> Plan[str]:
        """After an alarm this is the retreat, and returns what to say of it."""

        def attempt() -> Plan[str]:
            if state_of(self._opt).stop_reason != "violation":
                start = yield from self._locate()
                move = travel.way_home(state_of(self._opt), start, seconds(None), self._fixed)
                yield from self._follow(move, math.inf)
                return ""
            start = None
            with suppress(UnprovenError):  # after an alarm, a read-back that fails is no reason to stay
                start = yield from self._locate()
            move = travel.way(state_of(self._opt), start, None, seconds(None), self._fixed)
            yield from self._walk(move.stops, math.inf, certified=False)
            return move.warning

        return (yield from self._retry(attempt))

    def _retry(self, attempt: Callable[[], Plan[T]]) -> Plan[T]:
        """Start again from where the rig is after each pause, and a few times after a proof has run out."""
        pauses, expiries = self._rig.devices.pauses, 0
        while expiries < MAX_EXPIRIES:
            if pauses.happened:
                self._position_known = pauses.happened = False
            try:
                return (yield from attempt())
            except Interrupted:
                continue
            except Expired:
                expiries += 1
        yield from self.to_safe_point()
        raise UnprovenError(
            f"The proof ran out {MAX_EXPIRIES} times in a row before the rig was ready, so it was taken to a safe "
            f"point. Raise valid_for from {self._problem.valid_for:g} seconds, to cover a move and a measurement."
        )

    def _locate(self) -> Plan[Any]:
        """Read the rig, and return its setting as a `start` for the planner. None if the search knows it already."""
        rig = self._rig
        if self._position_known and not rig.context and state_of(self._opt).stop_reason != "violation":
            return None
        values, faults = (yield from rig.positioners.read(trigger=True)), []
        if rig.context:
            context = yield from rig.meter.read_context()
            values, faults = values | context.values, context.faults
        if lacking := [field for field in rig.readbacks if field not in values]:
            if faults or self._way_matters:
                reason = f"There is no usable value for {lacking}, so no move can be certified."
                raise UnprovenError(" ".join([reason, *faults]))
            if state_of(self._opt).stop_reason != "violation":
                self.warn(f"There is no usable value for {lacking}, so the next move is not certified.")
        here = list(self._point(values, state_of(self._opt).position))
        for k in rig.context:
            here[k] = self._fixed[k] = self._context_value(k, here[k])
        return self._problem.naming.setting(here)

    def _context_value(self, k: int, read: float) -> float:
        """The value to fix a context variable at. The last is kept while half the tolerance covers the change."""
        knob, last = self._problem.knobs[k], dict(state_of(self._opt).fixed).get(k)
        if last is not None and abs(read - last) <= knob.tolerance / 2:
            return last
        return knob.snap(read) if knob.lands(knob.snap(read), read) else read

    def _point(self, values: Mapping[str, float], default: Point) -> Point:
        return tuple(values.get(field, x) for field, x in zip(self._rig.readbacks, default, strict=True))

    def _follow(self, move: travel.Move, deadline: float) -> Plan[None]:
        # The planner may route a fixed knob to its value, but this plan cannot set a context variable.
        if any(stop[k] != self._fixed[k] for stop in move.stops for k in self._rig.context):
            raise UnprovenError("There is no certified route under the present values of the context variables.")
        self.warn(move.warning)
        yield from self._walk(move.stops, deadline, certified=move.certified)

    def _walk(self, stops: Stops, deadline: float, *, certified: bool) -> Plan[None]:
        """Go to each stop in turn, and tell the search of each, so that it knows the way back."""
        positioners = self._rig.positioners
        self._position_known = False
        for stop, following in zip(stops, [*stops[1:], None], strict=False):
            # After a pause, a move that had finished is not made again.
            if self._finished_move != (stop, (yield from positioners.read(trigger=False))):
                self._finished_move = None
                yield from positioners.move(stop)
                self._arrivals.append(time.monotonic())
            values = yield from positioners.come_to_rest(stop)
            self._finished_move = stop, values
            positioners.check_follow(stop, values)
            if following:
                self._check_landing(stop, following, values, certified)
            note_move(self._opt, stop)
            yield from self._rig.devices.pauses.send(msg("checkpoint"))
            if seconds(None) > deadline:
                raise Expired

    def _check_landing(self, stop: Point, following: Point, values: Mapping[str, float], certified: bool) -> None:
        """The next leg starts where the rig has landed, which need not be the stop."""
        problem, axes, here = self._problem, self._rig.positioners.axes, self._point(values, stop)
        if certified and self._way_matters and (lacking := [axis.field for axis in axes if axis.field not in values]):
            raise UnprovenError(
                f"There is no usable value for {lacking} at {words.point(problem, stop)}, so the rig has not been "
                "moved further. If the read-back is slow, raise fresh_within."
            )
        if problem.lands(stop, here) or (certified and self._is_certified_leg(here, following)):
            return
        if self._way_matters and any(abs(stop[axis.index] - here[axis.index]) > axis.far for axis in axes):
            raise UnprovenError(
                f"The rig was sent to {words.point(problem, stop)} but is at {words.point(problem, here)}, "
                "so the rest of its route does not hold. It has not been moved further."
            )
        if certified:
            self.warn("The rig missed a stop on its route, and the next leg was not certified. State a tolerance.")

    def _is_certified_leg(self, start: Point, end: Point) -> bool:
        setting = self._problem.naming.setting
        try:
            return travel.route(state_of(self._opt), setting(start), setting(end), seconds(None)) == travel.Move([end])
        except UnprovenError:
            return False
