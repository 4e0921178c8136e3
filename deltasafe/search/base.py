"""The calls that SafeOptimizer, SafeTuner and a run file share."""

from __future__ import annotations

import time as clock
import warnings
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from datetime import datetime
from typing import Any, Generic, Self, TypeVar, cast

from attrs import evolve

from deltasafe.core import checks
from deltasafe.core.errors import DeltaSafeWarning, InputError
from deltasafe.core.machine import protocol, steps
from deltasafe.core.machine.history import Asked, Failed, Moved
from deltasafe.core.machine.phases import Phase, Transition
from deltasafe.core.machine.state import State
from deltasafe.core.problem.definition import Problem
from deltasafe.core.problem.geometry import Point
from deltasafe.core.problem.model import Model
from deltasafe.core.problem.reading import Reading
from deltasafe.search import models, revisions, saved, settings, travel
from deltasafe.search.export import Export
from deltasafe.search.lock import Lock
from deltasafe.search.models import ModelSource
from deltasafe.search.result import snapshot
from deltasafe.text import advice, alarm, moves, words
from deltasafe.text.explanation import Explanation, explain

S = TypeVar("S")
R = TypeVar("R")
T = TypeVar("T")
Step = Callable[[State], State]
Signals = Mapping[str, float] | None
Fixed = Mapping[str, float] | None
Time = float | datetime | None


def seconds(time: Time) -> float:
    """The only place where a search reads the clock."""
    return clock.time() if time is None else checks.moment("time", time)


class Search(ModelSource, Generic[S, R]):
    """The calls that `SafeOptimizer`, `SafeTuner` and a run file share.

    A setting is a number for one knob, and a dict by knob name for several. A call takes effect whole or not at all,
    and threads can share a search.

    A number must be finite, below 9.9e37 in size, and without units. One that no float holds, such as 10**17 + 9, is
    rounded to the safe side if it is a limit, a bound or a reading. As a safe point or in a constraint it is refused.
    """

    _REVISE = "revised"
    _held_warnings: list[str] | None = None

    def __init__(self, state: State) -> None:
        # A call computes the next frozen state in full under the lock, and then swaps it in with one assignment.
        self._state, self._lock = state, Lock()

    @classmethod
    def _holding(cls, state: State) -> Self:
        search = cls.__new__(cls)
        Search.__init__(search, state)
        return search

    # A run file overrides the next six methods. Its state lives on disk, where another process may change it.

    def _copy(self, state: State) -> Search[S, R]:
        """A search in memory."""
        return self._holding(state)

    def _current(self) -> State:
        return self._state

    def _change(self, step: Step) -> State:
        with self._lock():
            self._state = step(self._state)
            return self._state

    def _record(self, step: Step) -> State:
        """A change that must count exactly once."""
        return self._change(step)

    def _lost_ask(self, state: State) -> Asked | None:
        """The ask that this object handed out, if someone else has closed it since."""
        return None

    def _stored_times(self) -> list[str]:
        """When each event of the history was written to disk."""
        return []

    def _as_model(self, problem: Problem) -> Model:
        return models.of_a_search(self._current(), problem)

    def _warn(self, *notes: str, depth: int = 3) -> None:
        """`depth` counts the calls from here up to the user's own."""
        for note in filter(None, notes):
            if self._held_warnings is None:
                warnings.warn(note, DeltaSafeWarning, stacklevel=depth)
            else:
                self._held_warnings.append(note)

    @property
    def done(self) -> bool:
        """Whether the search has ended. `result().stop_reason` says why."""
        return self._current().stop_reason is not None

    @property
    def phase(self) -> Phase:
        """How far the strategy has come: surveying the noise, expanding the safe set, maximizing, or done."""
        return self._current().phase

    @property
    def transitions(self) -> tuple[Transition, ...]:
        """Each change of phase since the start, or since the last revision."""
        return self._current().transitions

    @property
    def readings(self) -> tuple[Reading, ...]:
        """Every `Reading`, in the order in which it came, also those that were discarded."""
        return tuple(self._current().evidence.readings)

    @property
    def expires(self) -> float | None:
        """With drift, when the open ask's proof ends, in POSIX seconds. Otherwise None."""
        return self._current().expires

    def ask(self, *, time: Time = None, fixed: Fixed = None, start: S | None = None) -> S:
        """The next setting to measure, certified. It stays the same until it is answered, or its proof fails.

        Under drift, its reading counts as taken at the worst moment between the ask and the tell. Asking again after
        the ask has expired starts that window anew. Other `fixed` values replace the open ask.

        Args:
            time: POSIX seconds, or a datetime with a time zone. By default, now.
            fixed: Values for some knobs, by name. The search chooses the others.
            start: Where the rig is, if you have moved it yourself.

        Raises:
            FinishedError: The search is done.
            UnprovenError: Nothing is certified under `fixed`, or within `max_step` of the rig.
        """

        def step(state: State) -> State:
            now, held = seconds(time), settings.fixed_values(state.problem, fixed)
            read_back = None if start is None else state.problem.naming.point("start", start)
            if not protocol.allows(state, "ask"):
                raise advice.finished(state)
            if read_back is not None:
                state = steps.locate(state, read_back, now, held)
            if (asked := steps.ask(state, now, None if fixed is None else held)) is None:
                raise moves.nothing_to_ask(state, held)
            return asked

        state = self._change(step)
        assert state.open_ask is not None
        return cast("S", state.problem.naming.setting(state.open_ask.point))

    def route(self, start: S | None = None, end: S | None = None, *, time: Time = None) -> list[S]:
        """The stops from one setting to another, each leg certified. It records nothing.

        If a sweeping rig's setting has lost its proof, the first legs retrace the way that it came, with a warning.
        With several knobs, a route runs through the newest 1,200 readings and 400 others near the rig.

        Args:
            start: By default, where the rig is. It is not among the stops. A read-back within the `tolerance` of a
                certified setting counts as that setting.
            end: By default the open ask, or the recommendation when the search is done.
            time: POSIX seconds, or a datetime with a time zone. By default, now.

        Raises:
            UnprovenError: There is no such route.
        """
        state = self._current()
        move = travel.route(state, start, end, seconds(time))
        self._warn(move.warning)
        return cast("list[S]", [state.problem.naming.setting(stop) for stop in move.stops])

    def retreat(self, start: S | None = None) -> list[S]:
        """The stops back to a safe point, along the way that the rig came. They are not certified.

        It ends at the nearest safe point that still stands. It keeps to `max_step`, though the next ask may be further
        than that from where the rig stood. It changes a fixed knob only if it must, to reach that safe point.

        Args:
            start: By default, where the rig is.

        Raises:
            UnprovenError: No safe point still stands, or a sweeping rig did not come by one.
        """
        state = self._current()
        return cast("list[S]", [state.problem.naming.setting(stop) for stop in travel.retreat(state, start)])

    def tell(self, x: S, y: float, signals: Signals = None, *, time: Time = None) -> None:
        """Answer the open ask. It warns if `x` was not certified, is beyond the tolerance, or comes too late.

        Args:
            x: The setting at which the rig really measured: the ask, or its read-back. A read-back outside the bounds
                proves nothing unless a `tolerance` covers it, and later asks keep further from that bound.
            y: The objective's reading.
            signals: The reading of each limit's signal, by name.
            time: POSIX seconds, or a datetime with a time zone. By default, now.

        Raises:
            InputError: No ask is open, or a value is not a finite number. Nothing has changed.
            AssumptionError: This reading or an earlier one contradicts the assumptions. It is kept.
        """
        notes: list[str] = []

        def step(state: State) -> State:
            now, lost = seconds(time), self._lost_ask(state)
            reading = Reading.checked(state.problem, len(state.evidence.readings), "told", x, y, signals)
            if lost:
                notes[:] = [advice.LOST_ASK]
                state = steps.tick(state, now)
                return steps.add(state, [steps.answering(state, evolve(reading, source="added"), now, lost)])
            _require_open_ask(state, "tell")
            notes[:] = advice.astray(state, reading), advice.late(state, now)
            state = steps.tick(state, now, answering=True)
            return steps.tell(state, steps.answering(state, reading, now))

        state = self._record(step)
        if state.stop_reason == "violation" and any(steps.conflicts(state)):
            raise alarm.error(state, alarm.HALTED, self._REVISE)
        self._warn(*notes, advice.strategy_fault(state))

    def tell_failed(
        self,
        reason: str | BaseException = "",
        *,
        x: S | None = None,
        y: float | None = None,
        signals: Signals = None,
        give_up: bool = False,
        time: Time = None,
    ) -> None:
        """The measurement failed. This uses no budget, and the ask stays open until its third failure in a row.

        That setting is then given up. The search ends with "failures" after ten such settings in a row, if they leave
        nothing else to try, or before the attempts lost at them reach the budget.

        Args:
            reason: Text or an exception, for the record.
            x: Where the rig was, if not at the ask.
            y: The objective's reading, if it did come back. It is kept and checked, as are any `signals`.
            signals: The limits' readings that did come back, by name.
            give_up: Give this setting up at once.
            time: POSIX seconds, or a datetime with a time zone. By default, now.
        """
        if not isinstance(reason, str | BaseException):
            raise checks.refuse("reason", reason, "text or an exception")
        partial = y is not None or not (signals is None or (isinstance(signals, Mapping) and not signals))

        def step(state: State) -> State:
            problem, now, lost = state.problem, seconds(time), self._lost_ask(state)
            asked = (lost or _require_open_ask(state, "tell_failed")).point
            at = asked if x is None else problem.naming.point("x", x)
            failure = Failed(
                str(reason), now, None if problem.lands(asked, at) else at, checks.flag("give_up", give_up)
            )
            state, readings = steps.tick(state, now, answering=not lost), []
            if partial:
                index, setting = len(state.evidence.readings), problem.naming.setting(at)
                reading = Reading.checked(problem, index, "failed", setting, y, signals)
                readings.append(steps.answering(state, reading, now, lost))
            return steps.add(state, readings) if lost else steps.fail(state, failure, readings)

        state = self._record(step)
        self._halt_on(state, new=int(partial))
        self._warn(advice.strategy_fault(state))

    def add_reading(self, x: S, y: float | None, signals: Signals = None, *, time: Time = None) -> None:
        """Add earlier or extra data. This uses no budget and answers no ask.

        Args:
            x: The setting.
            y: The objective's reading, or None if there are `signals`.
            signals: Readings of some or all of the limits' signals, by name.
            time: When it was measured, as POSIX seconds or a datetime with a time zone. By default, now.

        Raises:
            AssumptionError: The reading contradicts the assumptions. It is kept, and the search has stopped.
        """

        def step(state: State) -> State:
            now = seconds(time)
            reading = Reading.checked(state.problem, len(state.evidence.readings), "added", x, y, signals)
            return steps.add(state, [steps.dated(state, reading, now)])

        self._halt_on(self._record(step), new=1)

    def correct(self, index: int, *, x: S | None = None, y: float | None = None, signals: Signals = None) -> None:
        """Mend the mistyped reading with this index. Of `x`, `y` and `signals`, what is not given carries over.

        The old reading is kept and proves nothing. The open ask is withdrawn, and a halt by the typo is lifted.
        """
        state = self._record(lambda state: revisions.corrected(state, index, x, y, signals))
        if state.stop_reason == "violation":
            raise alarm.error(state, "The correction is kept, and the search has stopped.", self._REVISE)
        self._warn(advice.strategy_fault(state))

    def _halt_on(self, state: State, *, new: int) -> None:
        """Raise if any of the last `new` readings is part of a contradiction."""
        if state.stop_reason == "violation" and any(steps.conflicts(state, len(state.evidence.readings) - new)):
            raise alarm.error(state, alarm.HALTED, self._REVISE)

    def explain(self) -> Explanation:
        """Why the open ask is safe: a sentence, with `.x`, `.expires` and the `.proofs` that it rests on."""
        state = self._current()
        if state.open_ask is None or state.stop_reason:
            raise InputError("explain() describes the open ask, but no ask is open. Call ask() first.")
        return explain(state)

    def result(self, *, time: Time = None, fixed: Fixed = None) -> R:
        """The setting to use and all else that is known, as a frozen snapshot. Print it for a summary.

        Under drift, its `x` stays certified for twice `valid_for` if any setting does, so that you can go there.

        Args:
            time: POSIX seconds, or a datetime with a time zone. By default, now.
            fixed: Values for some knobs, by name. By default those of the last ask; {} frees them.
        """
        state = self._current()
        return cast("R", snapshot(state, seconds(time), fixed, self._copy(state), self._REVISE))

    def to_dict(self) -> dict[str, Any]:
        """The whole state as strict JSON data, for `deltasafe.from_dict`."""
        return saved.to_dict(self._current())

    def to_frame(self) -> Any:
        """Every reading as a pandas DataFrame, with the rows and columns of `export_csv`. Its times are in UTC."""
        return export_of(self).to_frame()

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self.result()))

    def __repr__(self) -> str:
        state = self._state
        return f"<{type(self).__name__}: {state.phase}, {words.count(len(state.evidence.readings), 'reading')}>"


def _require_open_ask(state: State, call: str) -> Asked:
    if state.open_ask is None or not protocol.allows(state, call):
        raise advice.no_open_ask(call)
    return state.open_ask


# What follows is all that the other subpackages use of a search, beyond its public calls.


def require_search(opt: object) -> Search[Any, Any]:
    if not isinstance(opt, Search):
        raise checks.refuse("opt", opt, "a SafeOptimizer, a SafeTuner or an open run")
    return opt


def state_of(opt: object) -> State:
    """The frozen state of a search or an open run, as it is now."""
    return require_search(opt)._current()


def export_of(opt: Search[Any, Any]) -> Export:
    return Export.of(state_of(opt), opt._stored_times())


def add_readings(opt: Search[Any, Any], new: Callable[[State], Sequence[Reading]]) -> Sequence[Reading]:
    """Add, in one step, the readings that `new` makes for the state of that moment. Returns them."""
    added: list[Reading] = []

    def step(state: State) -> State:
        added[:] = new(state)
        return steps.add(state, added)

    take_step(opt, step)
    return added


def take_step(opt: Search[Any, Any], step: Callable[[State], State]) -> None:
    """Take a step that adds readings, and raise afterwards if any of those is part of a contradiction."""
    known: list[int] = []

    def counted(state: State) -> State:
        known[:] = [len(state.evidence.readings)]
        return step(state)

    state = opt._change(counted)
    opt._halt_on(state, new=len(state.evidence.readings) - known[0])


def note_move(opt: Search[Any, Any], point: Point) -> None:
    """Store that the rig has been put there. Unlike `ask(start=...)`, it also works when the search is done."""
    opt._change(lambda state: state if state.position == point else state.after([Moved(point)]))


def revise(
    opt: Search[Any, Any], discard: Iterable[int], changes: Mapping[str, Any], restated: Collection[str] | None = None
) -> None:
    """`revised`, in place. For `restated`, see `revisions.warnings_of`."""
    changes = revisions.with_samples(opt._current(), changes)
    with opt._lock():
        old = opt._current()
        state = opt._change(lambda state: revisions.revised(state, discard, changes, opt._REVISE))
    opt._warn(*revisions.warnings_of(old, state, changes, opt._REVISE, restated))


def atomically(opt: Search[S, R], work: Callable[[Search[S, R]], T]) -> T:
    """Let `work` make calls on a copy. All of them take effect in one step, or none if it raises."""
    outcome: list[T] = []
    notes: list[str] = []

    def step(state: State) -> State:
        copy = opt._copy(state)
        copy._held_warnings = notes
        outcome[:] = [work(copy)]
        return copy._state

    opt._change(step)
    opt._warn(*notes)
    return outcome[0]
