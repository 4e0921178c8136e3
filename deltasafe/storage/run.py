"""A search that lives in a file. The file is the truth, and memory a cache of it.

Each call takes the write lock, catches up with the file, computes the next state and commits the difference.
"""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any, Self, overload

from deltasafe.core import checks
from deltasafe.core.errors import DeltaSafeWarning, InputError, StorageError
from deltasafe.core.history import Asked, Stated
from deltasafe.core.problem import Problem
from deltasafe.core.state import State
from deltasafe.search import restore, saved
from deltasafe.search.base import R, S, Search, Step, revision, warn_of_dropped_limits
from deltasafe.search.optimizer import SafeOptimizer
from deltasafe.search.result import Result, TunerResult
from deltasafe.search.tuner import SafeTuner
from deltasafe.storage import database
from deltasafe.storage.database import Database, FilePath


class Run(Search[S, R]):
    """The calls of `SafeOptimizer` or `SafeTuner`, each on disk before it returns. `open_run` makes one."""

    _HALTED = f"{Search._HALTED} To revise the run file itself, call revise in place of revised."

    def __init__(self, path: Path) -> None:
        self._database = Database(path)
        self._asked: Asked | None = None
        self._last: object = None  # the setting and values of the last reading that this object stored
        # The states before and after a call that was cut short, and may or may not have been committed.
        self._unconfirmed: tuple[State, State] | None = None
        try:
            self._state = self._database.transact(lambda: self._read(None), write=False)
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        """Release the file. `result()` and the properties go on showing the last state."""
        self._database.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def ask(self) -> S:
        """The next setting to measure, proven safe. It stays the same until it is answered."""
        x = super().ask()
        self._asked, self._unconfirmed = self._state.open_ask, None
        return x

    def revise(self, *, discard: Iterable[int] = (), **changes: Any) -> None:
        """Like `revised`, but in place: the file keeps every earlier statement of the problem."""
        old = self._current().problem
        state = self._change(lambda state: revision(state, discard, changes))
        self._asked = self._unconfirmed = None
        warn_of_dropped_limits(old, state.problem)

    def revised(self, *, discard: Iterable[int] = (), **changes: Any) -> SafeOptimizer | SafeTuner:
        """A revised copy in memory. The file is left as it is; `revise` changes it."""
        copy = restore.wrap(revision(self._current(), discard, changes))
        text = f"revised() makes a copy in memory, whose readings do not reach {self._database.path}. Use revise()."
        warnings.warn(text, DeltaSafeWarning, stacklevel=2)
        return copy

    def _read(self, state: State | None) -> State:
        events, plan = self._database.read(len(state.history) if state else 0)
        if state and not events and plan == saved.encode_draft(state):
            return state
        with saved.damage(self._database.title):
            return saved.load(state, (record for _, record in events), plan)

    def _current(self) -> State:
        if not self._database.closed:
            self._state = self._database.transact(lambda: self._read(self._state), write=False)
        return self._state

    def _change(self, step: Step) -> State:
        def work() -> State:
            before = self._state = self._read(self._state)
            after = step(before)
            if after is not before:
                events = saved.encode(after.history[len(before.history) :], before.problem)
                self._database.append(events, saved.encode_draft(after))
            return after

        self._state = self._database.transact(work, write=True)
        return self._state

    def _record(self, step: Step) -> State:
        def once(state: State) -> State:
            if self._unconfirmed:
                before, after = self._unconfirmed
                span = slice(len(before.history), len(after.history))
                with suppress(InputError):
                    if state.history[span] == after.history[span] == step(before).history[span.start :]:
                        return state
            after = step(state)
            if after.measurements > state.measurements and not self._asked and _newest(after) == self._last:
                raise InputError("This reading is stored already, and the open ask is another process's. Call ask().")
            self._unconfirmed = state, after
            return after

        state = self._change(once)
        self._last = _newest(state)
        if state.open_ask is not self._asked:
            self._asked = None
        self._unconfirmed = None
        return state

    def _lost_ask(self, state: State) -> Asked | None:
        return self._asked if self._asked is not state.open_ask else None

    def _reading_times(self) -> list[str]:
        if self._database.closed:
            return []
        events, _ = self._database.transact(lambda: self._database.read(0), write=False)
        return [time for time, record in events if record["event"] == "reading"]


def _newest(state: State) -> object:
    return [(reading.point, reading.values) for reading in state.evidence.readings[-1:]]


@overload
def open_run(path: FilePath, opt: SafeOptimizer) -> Run[float, Result]: ...
@overload
def open_run(path: FilePath, opt: SafeTuner) -> Run[dict[str, float], TunerResult]: ...
@overload
def open_run(path: FilePath, opt: None = None) -> Run[Any, Any]: ...
def open_run(path: FilePath, opt: SafeOptimizer | SafeTuner | None = None) -> Run[Any, Any]:
    """Create a run file from `opt`, or resume it if it exists for the same problem. Without `opt`, only resume.

    Use it in a `with` block. `opt` itself is never changed.
    """
    file = database.checked_path(path)
    if opt is not None and not isinstance(opt, SafeOptimizer | SafeTuner):
        raise checks.refuse("opt", opt, "a SafeOptimizer or a SafeTuner")
    if opt is not None and not os.path.lexists(file):
        create(file, opt._state)
    run: Run[Any, Any] = Run(file)
    try:
        for note in _compare(run._state, opt._state, file) if opt else ():
            warnings.warn(note, DeltaSafeWarning, stacklevel=2)
    except BaseException:
        run.close()
        raise
    return run


def create(path: Path, state: State) -> bool:
    """Write a new run file. False if the name is taken."""
    return database.create(path, saved.encode(state.history, state.problem), saved.encode_draft(state))


def _compare(stored: State, given: State, path: Path) -> list[str]:
    """Refuse a file for another problem, and say where the script and the file have parted."""
    notes = []
    if differences := _differences(stored.problem, given.problem):
        if all(_differences(event.problem, given.problem) for event in stored.history if isinstance(event, Stated)):
            raise StorageError(
                f"The run file {path} was made for another problem: {differences}. Use another file, "
                "or open it with open_run(path) alone and change it with run.revise(...)."
            )
        notes.append(f"The run file {path} has been revised, and its latest problem is used: {differences}.")
    glitches = {(r.point, r.values) for r in given.evidence.readings if r.discarded}
    glitches -= {(r.point, r.values) for r in stored.evidence.readings if r.discarded}
    if trusted := [r.index for r in stored.evidence.readings if (r.point, r.values) in glitches]:
        raise StorageError(
            f"The run file {path} still relies on readings that opt discards. "
            f"Open it with open_run(path) alone and call run.revise(discard={trusted})."
        )
    held = {(reading.point, reading.values) for reading in stored.evidence.readings}
    if lacking := sum((reading.point, reading.values) not in held for reading in given.evidence.readings):
        notes.append(f"The run file {path} lacks {lacking} of opt's readings. Add them with run.add_reading(...).")
    return notes


def _differences(stored: Problem, given: Problem) -> str:
    old, new = saved.encode_problem(stored), saved.encode_problem(given)
    if sorted(stored.safe_points) == sorted(given.safe_points):
        new["safe_points"] = old["safe_points"]
    return "; ".join(
        f"{name} is {old[name]} in the file and {new.get(name)} here" for name in old if old[name] != new.get(name)
    )
