"""The ask/tell calls that SafeOptimizer, SafeTuner and a run file share."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Generic, Self, TypeVar, cast

from attrs import evolve

from deltasafe.core import certificate, checks, consistency, steps
from deltasafe.core.errors import DeltaSafeWarning, InputError
from deltasafe.core.history import Asked, Reading, Stated
from deltasafe.core.phases import Phase, Transition
from deltasafe.core.problem import Point, Problem
from deltasafe.core.state import State
from deltasafe.search import arguments, saved
from deltasafe.search.result import Result, TunerResult
from deltasafe.text import words
from deltasafe.text.explanation import Explanation, explain

S = TypeVar("S")
R = TypeVar("R")
Step = Callable[[State], State]
Signals = Mapping[str, float] | None


class Search(Generic[S, R]):
    """Holds one frozen state. A call computes the next one in full and then swaps it in, or changes nothing."""

    _state: State
    _HALTED = "Every reading is kept, and the search has stopped."

    @classmethod
    def _holding(cls, state: State) -> Self:
        search = cls.__new__(cls)
        search._state = state
        return search

    def _current(self) -> State:
        return self._state

    def _change(self, step: Step) -> State:
        self._state = step(self._state)
        return self._state

    def _record(self, step: Step) -> State:
        """A change that must count exactly once."""
        return self._change(step)

    def _lost_ask(self, state: State) -> Asked | None:
        """The ask that this object handed out, if someone else has closed it since."""
        return None

    @property
    def done(self) -> bool:
        return self._current().stop_reason is not None

    @property
    def phase(self) -> Phase:
        return self._current().phase

    @property
    def transitions(self) -> tuple[Transition, ...]:
        """Each change of phase since the start, or since the last revision."""
        return self._current().transitions

    @property
    def readings(self) -> tuple[Reading, ...]:
        return self._current().evidence.readings

    def ask(self) -> S:
        """The next setting to measure, proven safe. It stays the same until it is answered."""
        state = self._change(steps.ask)
        if state.stop_reason or state.open_ask is None:
            raise steps.finished(state)
        return cast("S", state.problem.naming.setting(state.open_ask.point))

    def tell(self, x: S, y: float, signals: Signals = None) -> None:
        """Answer the open ask with the reading y, and each limit's signal, at the x where the rig really was."""
        note = ""

        def step(state: State) -> State:
            nonlocal note
            reading = Reading.checked(state.problem, len(state.evidence.readings), "told", x, y, signals)
            if self._lost_ask(state):
                note = "This ask was already answered or withdrawn in the run file. The reading is kept as extra data."
                return steps.add(state, [evolve(reading, source="added")])
            asked = steps.open_ask(state, "tell").point
            if reading.point != asked and certificate.prove(state.evidence, reading.point) is None:
                note = _astray(state.problem, reading, asked)
            return steps.tell(state, reading)

        state = self._record(step)
        if state.stop_reason == "violation":
            raise consistency.violation(state.evidence, self._HALTED)
        if note:
            warnings.warn(note, DeltaSafeWarning, stacklevel=2)

    def tell_failed(
        self, reason: str | BaseException = "", *, x: S | None = None, y: float | None = None, signals: Signals = None
    ) -> None:
        """The measurement failed. Whatever came back is kept. The third failure in a row gives the setting up."""
        if not isinstance(reason, str | BaseException):
            raise checks.refuse("reason", reason, "text or an exception")
        partial = y is not None or not (signals is None or (isinstance(signals, Mapping) and not signals))

        def step(state: State) -> State:
            problem, lost = state.problem, self._lost_ask(state)
            asked = lost or steps.open_ask(state, "tell_failed")
            at = problem.naming.setting(asked.point if x is None else problem.naming.point("x", x))
            index = len(state.evidence.readings)
            readings = [Reading.checked(problem, index, "failed", at, y, signals)] if partial else []
            return steps.add(state, readings) if lost else steps.fail(state, str(reason), readings)

        self._halt_on(self._record(step), new=int(partial))

    def add_reading(self, x: S, y: float | None, signals: Signals = None) -> None:
        """Earlier or extra data. It uses no budget, answers no ask, and proves nothing about a signal that it lacks."""

        def step(state: State) -> State:
            index = len(state.evidence.readings)
            return steps.add(state, [Reading.checked(state.problem, index, "added", x, y, signals)])

        self._halt_on(self._record(step), new=1)

    def _halt_on(self, state: State, *, new: int) -> None:
        """Raise if any of the last `new` readings is part of a contradiction."""
        evidence = state.evidence
        if state.stop_reason == "violation" and consistency.contradicted(evidence, len(evidence.readings) - new):
            raise consistency.violation(evidence, self._HALTED)

    def explain(self) -> Explanation:
        """Why the open ask is safe."""
        state = self._current()
        if state.open_ask is None or state.stop_reason:
            raise InputError("explain() describes the open ask, but no ask is open. Call ask() first.")
        return explain(state.evidence, state.open_ask)

    def result(self) -> R:
        """A frozen snapshot of what is known now."""
        state = self._current()
        return cast("R", Result._of(state) if state.problem.one_knob else TunerResult._of(state))

    def to_dict(self) -> dict[str, Any]:
        """The whole state as strict JSON data, for `deltasafe.from_dict`."""
        return saved.to_dict(self._current())

    def __reduce__(self) -> tuple[Any, ...]:
        from deltasafe import from_dict

        return from_dict, (self.to_dict(),)

    def __repr__(self) -> str:
        state = self._state
        return f"<{type(self).__name__}: {state.phase}, {words.count(len(state.evidence.readings), 'reading')}>"


def _astray(problem: Problem, reading: Reading, asked: Point) -> str:
    text = (
        f"The rig measured at {words.setting(reading.x)}, which was not certified; the ask was "
        f"{words.setting(problem.naming.setting(asked))}. The reading is kept"
    )
    text += "." if problem.contains(reading.point) else ", but proves nothing, because it is outside the bounds."
    if crossed := reading.crossed(problem):
        text += f" IT CROSSED THE LIMIT {' and '.join(map(str, crossed))}, so that ask is not made again."
    return text + " If the knob moves in steps, state its resolution; if it misses, allow for that in the limits."


def revision(state: State, discard: Iterable[int], changes: Mapping[str, Any]) -> State:
    """The state under other arguments."""
    old, count = state.problem.naming.names, len(state.evidence.readings)
    bounds = changes.get("bounds")
    if old is not None and "bounds" in changes:
        checks.keyed("bounds", bounds, "knob", old, complete=True)
    problem = arguments.to_problem({**arguments.from_problem(state.problem), **changes}, several=old is not None)
    listed = checks.sequence("discard", discard, "a list of reading indices")
    indices = sorted({checks.whole("An index in discard", index, 0) for index in listed})
    if indices and indices[-1] >= count:
        raise checks.refuse("An index in discard", indices[-1], f"below {count}, the number of readings")
    return steps.revise(state, Stated(problem, tuple(indices), "safe_points" in changes))


def warn_of_dropped_limits(old: Problem, new: Problem) -> None:
    """`limits` replaces them all, which someone who passes only the one to change does not expect."""
    if new.limits and (dropped := {s.name for s in old.limits} - {s.name for s in new.limits}):
        text = f"The limits {sorted(dropped)} are no longer guarded: limits replaces all of them."
        warnings.warn(text, DeltaSafeWarning, stacklevel=3)


class InMemory(Search[S, R]):
    def revised(self, *, discard: Iterable[int] = (), **changes: Any) -> Self:
        """A new search over the same readings, with other arguments. This one is left as it is.

        `discard` flags readings as glitches: they are kept, and prove nothing. The open ask is withdrawn and the
        phases start again. Raises AssumptionError if the data contradict the new arguments too.
        """
        state = revision(self._state, discard, changes)
        warn_of_dropped_limits(self._state.problem, state.problem)
        return self._holding(state)


def state_of(opt: object) -> State:
    """The frozen state of a search or an open run, as it is now. The other rooms read a search through this alone."""
    return require_search(opt)._current()


def require_search(opt: object) -> Search[Any, Any]:
    if not isinstance(opt, Search):
        raise checks.refuse("opt", opt, "a SafeOptimizer, a SafeTuner or an open run")
    return opt
