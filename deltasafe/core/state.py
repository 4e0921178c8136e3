"""The whole state of a search, as one frozen value: the history, what follows from it, and the next plan."""

from __future__ import annotations

from collections.abc import Iterable

from attrs import evolve, frozen

from deltasafe.core import phases
from deltasafe.core.errors import DeltaSafeError
from deltasafe.core.evidence import Evidence
from deltasafe.core.history import Asked, Event, Failed, Reading, Stated
from deltasafe.core.phases import Done, Expanding, ExpandingLeft, Phase, Transition
from deltasafe.core.problem import Point, Problem
from deltasafe.core.strategy import View

ATTEMPTS = 3  # failures in a row before a setting is given up


@frozen
class Draft:
    """The strategy's part of the state. It is stored, and trusted for nothing."""

    point: Point | None = None
    memory: str = "{}"
    """JSON text, so that it is the same before and after a save."""
    readings: int = 0
    """How many readings the plan knew of."""


@frozen(eq=False)
class State:
    evidence: Evidence
    phase: Phase
    history: tuple[Event, ...] = ()
    transitions: tuple[Transition, ...] = ()
    measurements: int = 0
    open_ask: Asked | None = None
    failures: int = 0
    """Failures since the last answered ask."""
    given_up: tuple[Point, ...] = ()
    draft: Draft = Draft()

    @classmethod
    def blank(cls, problem: Problem, vouched: Problem | None = None) -> State:
        return cls(
            Evidence.empty(problem, vouched or problem),
            ExpandingLeft() if problem.one_knob else Expanding(),
        )

    @property
    def problem(self) -> Problem:
        return self.evidence.problem

    @property
    def stop_reason(self) -> str | None:
        return self.phase.reason if isinstance(self.phase, Done) else None

    @property
    def view(self) -> View:
        budget = self.problem.budget
        remaining = None if budget is None else max(budget - self.measurements, 0)
        return View(self.evidence, self.phase, remaining, self.given_up)

    def after(self, events: Iterable[Event]) -> State:
        """The state once these events have happened. Live calls and loading both go through here."""
        events = tuple(events)
        if not events:
            return self
        state, transitions = self, list(self.transitions)
        readings: list[Reading] = []
        for event in events:
            match event:
                case Stated():
                    # Earlier readings are certified afresh, along with any that follow.
                    discard = set(event.discard)
                    kept = (*state.evidence.readings, *readings)
                    readings = [evolve(r, discarded=True) if r.index in discard else r for r in kept]
                    blank = State.blank(event.problem, None if event.vouched else state.evidence.vouched)
                    state, transitions = evolve(blank, measurements=state.measurements), []
                case Transition():
                    phases.check(state.phase, event)
                    state = evolve(state, phase=event.target)
                    transitions.append(event)
                case Reading():
                    readings.append(event)
                    state = state._answered(event) if event.source == "told" else state
                case Asked():
                    state = state._asked(event)
                case Failed():
                    state = state._failed()
        evidence = state.evidence.extended(readings)
        return evolve(state, evidence=evidence, history=self.history + events, transitions=tuple(transitions))

    def _asked(self, ask: Asked) -> State:
        if self.open_ask or self.stop_reason:
            raise DeltaSafeError("An ask was made while another was open, or after the end.")
        return evolve(self, open_ask=ask)

    def _answered(self, reading: Reading) -> State:
        if self.open_ask is None:
            raise DeltaSafeError("A reading answers no ask.")
        # Past a limit, at a setting other than the proven one, refutes nothing. But it must not happen twice.
        astray = reading.point != self.open_ask.point and reading.crossed(self.problem)
        given_up = (*self.given_up, self.open_ask.point) if astray else self.given_up
        return evolve(self, open_ask=None, measurements=self.measurements + 1, failures=0, given_up=given_up)

    def _failed(self) -> State:
        if self.open_ask is None:
            raise DeltaSafeError("A failure answers no ask.")
        if (self.failures + 1) % ATTEMPTS:
            return evolve(self, failures=self.failures + 1)
        return evolve(self, failures=self.failures + 1, open_ask=None, given_up=(*self.given_up, self.open_ask.point))
