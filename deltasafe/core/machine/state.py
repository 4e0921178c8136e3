"""The whole state of a search, as one frozen value: the history, what follows from it, and the next plan.

`State.after` takes events, and updates the evidence, the open ask, the rig's path,
the setbacks and the clock from them. Loading a saved search replays its events through the same code, and so arrives at
the same state. Only the strategy's `Draft` is stored apart from the events.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence

from attrs import Factory, evolve, frozen

from deltasafe.core.errors import DeltaSafeError, UnprovenError
from deltasafe.core.learning import glitches, trust, working
from deltasafe.core.log import Log
from deltasafe.core.machine import phases
from deltasafe.core.machine.history import Asked, Corrected, Event, Failed, Learnt, Moved, Stated, SteppedBack
from deltasafe.core.machine.phases import Done, Expanding, ExpandingLeft, Phase, Surveying, Transition
from deltasafe.core.machine.setbacks import Setbacks
from deltasafe.core.motion.path import Path, Trip
from deltasafe.core.motion.routes import Routes
from deltasafe.core.problem.clock import Clock
from deltasafe.core.problem.definition import Problem
from deltasafe.core.problem.geometry import Point
from deltasafe.core.problem.reading import Expectation, Forecasts, Reading
from deltasafe.core.proof.evidence import Evidence
from deltasafe.core.strategy import Strategy


@frozen
class Draft:
    """The strategy's part of the state. It is stored, and trusted for nothing."""

    point: Point | None = None
    """None if there is no draft. The next ask then plans."""
    memory: str = "{}"
    """JSON text, so that it is the same before and after a save."""
    readings: int = 0
    """How many readings the plan knew of."""
    forecasts: Forecasts = Factory(dict)
    """At the point."""
    converged: bool = False
    """Whether the strategy has no point because none would pay. It is not stored."""
    fault: str = ""
    """What the strategy raised in place of a plan. It is not stored."""

    def withdrawn(self) -> Draft:
        """Only the memory is kept."""
        return Draft(None, self.memory, self.readings)


@frozen(eq=False)
class Pending:
    """What is known of the open ask."""

    ask: Asked
    """Its latest proof."""
    first: Asked
    """The earliest of the proofs that have covered it without a break. Its reading is no older than that."""
    since: float
    """The moment of the earliest ask that is still unanswered, which this one may have replaced."""
    problem: Problem
    """With the working values that it was proven under."""
    position: Point
    """Where the rig was."""
    readings: int
    """How many readings there were."""

    def evidence(self, latest: Evidence) -> Evidence:
        """The evidence under the working values and for the span of the open ask's proof."""
        return evolve(latest, problem=self.problem, span=self.ask.span)


@frozen(eq=False)
class State:
    problem: Problem
    """As stated. That of the evidence has the working values."""
    strategy: Strategy
    evidence: Evidence
    phase: Phase
    path: Path
    history: Log[Event] = Factory(Log)
    transitions: tuple[Transition, ...] = ()
    measurements: int = 0
    revised_at: int = 0
    """How many readings there were at the last statement of the problem."""
    pending: Pending | None = None
    fixed: tuple[tuple[int, float], ...] = ()
    """The knobs, by their place, and the values that the last ask was given."""
    setbacks: Setbacks = Factory(Setbacks)
    clock: Clock = Factory(Clock)
    draft: Draft = Draft()

    @classmethod
    def blank(cls, problem: Problem, strategy: Strategy, declared: Problem | None = None) -> State:
        surveys = any(signal.assumptions.learns_noise for signal in problem.signals)
        evidence = Evidence.empty(working.unknown(problem), declared or problem)
        return cls(
            problem,
            strategy,
            evidence,
            Surveying() if surveys else first_expansion(problem),
            Path(problem.safe_points[0]),
        )

    @property
    def open_ask(self) -> Asked | None:
        return self.pending.ask if self.pending else None

    @property
    def expires(self) -> float | None:
        """With drift, when the open ask's proof ends, on the caller's clock."""
        return self.open_ask.span[1] - self.clock.lag if self.open_ask and self.problem.drifts else None

    @property
    def position(self) -> Point:
        """Where the rig is."""
        return self.path.position

    @property
    def stop_reason(self) -> str | None:
        return self.phase.reason if isinstance(self.phase, Done) else None

    @property
    def remaining(self) -> int | None:
        """The measurements left in the budget."""
        return None if self.problem.budget is None else max(self.problem.budget - self.measurements, 0)

    @property
    def ask_predates_the_rule(self) -> bool:
        """Whether the open ask is a learnt step that an earlier release took, and may be too long for the rule."""
        learns = any(guard.signal.assumptions.learns_slopes for guard in self.problem.guards)
        return learns and (ask := self.open_ask) is not None and bool(ask.witnesses) and not ask.estimates

    @property
    def ask_rests_on_a_glitch(self) -> bool:
        """Whether a repeat has since disproved a reading that proves the open ask or its route."""
        if (ask := self.open_ask) is None or not self.problem.learns:
            return False
        glitchy = glitches.find(self.evidence)
        for witnesses in (ask.witnesses, *(leg.witnesses for leg in ask.route)):
            for guard, index in zip(self.problem.guards, witnesses, strict=False):
                if glitchy[self.evidence.row_of(index), guard.column]:
                    return True
        return False

    def evidence_for(self, now: float, until: float) -> Evidence:
        """The evidence for claims that must hold from one moment to another."""
        return _evidence_for(self.evidence, now, until)

    def after(self, events: Iterable[Event]) -> State:
        """The state once these events have happened. Live calls and loading both go through here."""
        events = tuple(events)
        if not events:
            return self
        state, transitions = self, list[Transition]()
        readings: list[Reading] = []
        for event in events:
            if readings and isinstance(event, Asked | Moved):  # their trips depend on what was known by then
                state, readings = evolve(state, evidence=state.evidence.extended(readings)), []
            match event:
                case Stated() | Corrected():
                    # Earlier readings are certified afresh, along with any that follow.
                    discard = set(event.discard) if isinstance(event, Stated) else {event.index}
                    kept = (*state.evidence.readings, *readings)
                    readings = [evolve(r, discarded=True) if r.index in discard else r for r in kept]
                    state, transitions = state._restarted(event, len(readings)), []
                case Transition():
                    phases.check(state.phase, event)
                    state = evolve(state, phase=event.target)
                    transitions.append(event)
                case Reading():
                    if (ask := state.open_ask) and event.source in ("told", "failed"):
                        event = evolve(event, expectation=Expectation(ask.point, ask.forecasts))
                    readings.append(event)
                    if event.source == "told":
                        state = state._answered(event)
                    elif event.source == "corrected":
                        state = state._corrected(event, readings)
                    if (clock := state.clock.passing(event.taken[1])) is not state.clock:
                        state = evolve(state, clock=clock)
                case Asked():
                    state = state._asked(event)
                case Failed():
                    state = state._failed(event, len(state.evidence.readings) + len(readings))
                case Learnt():
                    problem = working.with_values(state.problem, event.values)
                    state = evolve(state, evidence=evolve(state.evidence, problem=problem))
                case Moved():
                    state = state._moved(event.point)
                case SteppedBack():
                    state = evolve(state, clock=state.clock.stepped_back(event.lag))
        evidence, history = state.evidence.extended(readings), self.history.extended(events)
        return evolve(state, evidence=evidence, history=history, transitions=state.transitions + tuple(transitions))

    def _restarted(self, event: Stated | Corrected, readings: int) -> State:
        if isinstance(event, Stated):
            blank = State.blank(event.problem, event.strategy, None if event.declares_safe else self.evidence.declared)
            blank = evolve(blank, revised_at=readings)
        else:
            blank = State.blank(self.problem, self.strategy, self.evidence.declared)
            blank = evolve(blank, revised_at=self.revised_at, setbacks=self.setbacks, fixed=self.fixed)
        # A rig that has never been placed is taken to be at the first safe point, also if that is a new one.
        path = self.path if self.path.trips else blank.path
        return evolve(blank, measurements=self.measurements, path=path, clock=self.clock)

    def _asked(self, ask: Asked) -> State:
        if self.stop_reason:
            raise DeltaSafeError("An ask was made after the end.")
        old, setbacks = self.pending, self.setbacks
        same = old is not None and old.ask.point == ask.point
        # Asking again renews the open ask, unless it had expired in between.
        renews = old is not None and same and (ask.span[0] <= old.ask.span[1] or not self.problem.drifts)
        first = old.first if old and renews else ask
        since = old.since if old else ask.span[0]
        pending = Pending(ask, first, since, self.evidence.problem, self.position, len(self.evidence.readings))
        fixed = tuple((k, ask.point[k]) for k in ask.fixed)
        if not same:
            setbacks = setbacks.at_new_setting()
        asked = evolve(self, pending=pending, fixed=fixed, setbacks=setbacks, clock=self.clock.passing(ask.span[0]))
        if ask.start:
            trip = Trip(lambda: [ask.start or ask.point, *(leg.stop for leg in ask.route)])
        else:
            route, jump = asked._route_finder(ask.point), [self.position, ask.point]
            trip = Trip(lambda: route() or jump)
        return evolve(asked, path=evolve(self.path, planned=trip))

    def _moved(self, point: Point) -> State:
        """The user says only where the rig is now, so the way that it took is inferred."""
        if point == self.position:  # a correction has put it here already
            return self
        fixed, path = dict(self.fixed), self.path
        changed = {k for k, (old, new) in enumerate(zip(self.position, point, strict=True)) if old != new}
        before_the_context_changed = tuple(fixed.get(k, x) for k, x in enumerate(point))
        if changed <= fixed.keys():  # a context variable has changed, and the rig with it
            path = path.moved(point, lambda: [self.position, point])
        elif self.problem.declares_safe(point, point):  # it may have retreated, and needs no way back from here
            path = path.moved(point, lambda: [])
        elif self.open_ask and self._has_arrived(self.open_ask, before_the_context_changed):
            path = path.answered(self.open_ask.point, before_the_context_changed, sweeps=self.problem.sweeps)
            if point != before_the_context_changed:
                path = path.moved(point, lambda: [before_the_context_changed, point])
        elif self.stop_reason == "violation":  # nothing is certified, so no route can have been followed
            path = path.moved(point, lambda: [])
        else:
            path = path.moved(point, self._route_finder(point))
        return evolve(self, path=path, draft=self.draft.withdrawn())

    def _has_arrived(self, ask: Asked, point: Point) -> bool:
        """Whether the rig has gone to the ask. It has not if it only passes by, going back to the route's start."""
        if point == ask.point or not self.problem.is_near(ask.point, point):
            return point == ask.point
        return ask.start in (None, self.position) or not self.path.has_passed(point, dict(self.fixed))

    def _route_finder(self, end: Point) -> Callable[[], list[Point]]:
        """For later: a search for the rig's position and the certified stops from there, by what is known now."""
        evidence = evolve(self.evidence)  # a copy without the cached arrays, which would fill the memory
        start, now, held = self.position, self.clock.moment(None), tuple((k, end[k]) for k, _ in self.fixed)

        def find() -> list[Point]:
            try:
                stops = Routes(_evidence_for(evidence, now, now + evidence.problem.valid_for), start, held).to(end)
            except UnprovenError:  # too long to have been handed out, so the rig took some other way
                return []
            return [start, *stops] if stops else []

        return find

    def _answered(self, reading: Reading) -> State:
        if (ask := self.open_ask) is None:
            raise DeltaSafeError("A reading answers no ask.")
        landed = self._stands_for(ask.point, reading.point)
        path = self.path.answered(ask.point, landed, sweeps=self.problem.sweeps, reading=reading.index)
        setbacks = self.setbacks.after_reading(self.problem, ask.point, reading)
        return evolve(self, pending=None, measurements=self.measurements + 1, path=path, setbacks=setbacks)

    def _stands_for(self, asked: Point, read_back: Point) -> Point:
        return asked if self.problem.lands(asked, read_back) else read_back

    def _corrected(self, reading: Reading, readings: Sequence[Reading]) -> State:
        """If a measurement's setting was mistyped, so was the way that the rig took. `readings` are all there are."""
        origin = reading
        while origin.replaces is not None:
            origin = readings[origin.replaces]
        landing = None if origin.source == "added" else self.path.landing_of(origin.index)
        if landing is None or reading.replaces is None or reading.point == readings[reading.replaces].point:
            return self
        return evolve(self, path=self.path.relanded(landing, self._stands_for(landing.asked, reading.point)))

    def _failed(self, failure: Failed, reading: int) -> State:
        """`reading` is the index of the next reading, which holds whatever came back."""
        if (ask := self.open_ask) is None:
            raise DeltaSafeError("A failure answers no ask.")
        setbacks = self.setbacks.after_failure(ask.point, give_up=failure.give_up)
        clock = self.clock if failure.time is None else self.clock.passing(failure.time + self.clock.lag)
        pending = self.pending if setbacks.attempts else None
        path = self.path.answered(ask.point, failure.point or ask.point, sweeps=self.problem.sweeps, reading=reading)
        return evolve(self, pending=pending, path=path, setbacks=setbacks, clock=clock)


def _evidence_for(evidence: Evidence, now: float, until: float) -> Evidence:
    evidence = trust.assess(evidence)[0]
    return evolve(evidence, span=(now, until)) if evidence.problem.drifts else evidence


def first_expansion(problem: Problem) -> Phase:
    return ExpandingLeft() if problem.one_knob else Expanding()
