"""A search that lives in a file. The file is the truth, and memory a cache of it.

Each call takes the write lock, catches up with the file, computes the next state and commits the difference.
"""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, Self, overload

from deltasafe.core import checks
from deltasafe.core.errors import DeltaSafeWarning, InputError, StorageError
from deltasafe.core.machine.history import Asked, Event, Failed, Stated
from deltasafe.core.machine.state import State
from deltasafe.core.problem.reading import Reading
from deltasafe.search import arguments, base, plain, records, revisions, saved
from deltasafe.search.base import Fixed, R, S, Search, Step, Time, state_of
from deltasafe.search.optimizers import SafeOptimizer, SafeTuner, wrap
from deltasafe.search.result import Result, TunerResult
from deltasafe.storage import database
from deltasafe.storage.database import Database, FilePath
from deltasafe.text import advice


class Run(Search[S, R]):
    """The calls of `SafeOptimizer` or `SafeTuner`, each on disk before it returns. `open_run` makes one.

    A call that returns, or raises AssumptionError, has stored its reading. One that fails or is interrupted may be
    repeated: the reading is stored exactly once. If it was in already, the repeat does nothing or finds no open ask.

    - Processes take turns. If two measured the same ask, the second reading is kept as extra data, with a warning.
      Each `deltasafe tell` is a process of its own, so there the second is refused, or answers the next ask.
    - If another program has the file locked, a call waits up to 60 s.
    - If the file is read-only or missing, a call raises StorageError. Mend it, or put a current copy in its place, and
      repeat the call. A copy that lacks readings is refused until it is opened again.
    - If another tool sets WAL mode, the next write sets it back. While that tool stays open, each write is copied into
      the file itself. If a reader prevents that, a warning says to copy the -wal file too.
    - A forked child can use the same run. If another thread's call on the file outlasts the fork's wait of 2 s, the
      child gets StorageError for that file alone.
    - A pickled run, as a process pool makes, lives in memory, with a warning. Send the path, and call `open_run` there.
    - If a limit has no drift, the first ask after a pause warns once. A pause is over an hour, and over 20 times the
      usual gap between readings.
    """

    _REVISE = "revise"

    def __init__(self, path: Path) -> None:
        self._database = Database(path)
        self._asked: Asked | None = None  # the first proof of the ask that this object handed out
        self._last: object = None  # the setting and values of the last reading that this object stored
        self._rested_since: float | None = None  # the start of the last pause that was warned of
        # The states before and after a call that was cut short, and may or may not have been committed.
        self._unconfirmed: tuple[State, State] | None = None
        try:
            super().__init__(self._database.transact(lambda: self._read(None), write=False))
        except BaseException:
            self._database.close()
            raise

    def close(self) -> None:
        """Release the file. `result()` and the properties go on showing the last state."""
        with self._lock():
            self._database.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def ask(self, *, time: Time = None, fixed: Fixed = None, start: S | None = None) -> S:
        with self._lock():
            before = self._current()
            x = super().ask(time=time, fixed=fixed, start=start)
            self._asked, self._unconfirmed = _first_proof(self._state), None
            pause = advice.long_pause(before, base.seconds(time)) if before.clock.now != self._rested_since else ""
            self._rested_since = before.clock.now if pause else self._rested_since
        self._warn(pause)
        return x

    def revise(self, *, discard: Iterable[int] = (), **changes: Any) -> None:
        """Make the `changes` and the `discard` of `SafeOptimizer.revised` in place. The file keeps what was before."""
        sampled = revisions.with_samples(self._current(), changes)
        with self._lock():
            old = self._current()
            new = self._change(lambda state: revisions.revised(state, discard, sampled, self._REVISE))
            self._asked = self._unconfirmed = None
        self._warn(*revisions.warnings_of(old, new, changes, self._REVISE))

    def revised(self, *, discard: Iterable[int] = (), **changes: Any) -> SafeOptimizer | SafeTuner:
        """A copy in memory, with these `changes` and this `discard`. The file stays as it is; `revise` changes it."""
        old = self._current()
        new = revisions.revised(old, discard, changes)
        self._warn(
            f"revised() makes a copy in memory, whose readings do not reach {self._database.path}. Use revise().",
            *revisions.warnings_of(old, new, changes, "revised"),
        )
        return wrap(new)

    def __reduce__(self) -> tuple[Any, ...]:
        self._warn(
            f"A pickled or copied run lives in memory: its readings do not reach {self._database.path}. "
            "In another process, call open_run() with the path."
        )
        return wrap(self._current()).__reduce__()

    def _copy(self, state: State) -> Any:
        return wrap(state)

    def _read(self, state: State | None) -> State:
        events, plan = self._database.read(len(state.history) if state else 0)
        if state and not events and plan == saved.encode_draft(state):
            return state
        with saved.damage(self._database.title):
            return saved.load(state, (record for _, record in events), plan, checked=True)

    def _current(self) -> State:
        with self._lock():
            if not self._database.closed:
                self._state = self._database.transact(lambda: self._read(self._state), write=False)
            return self._state

    def _change(self, step: Step) -> State:
        def work() -> State:
            before = self._state = self._read(self._state)
            after = step(before)
            if after is not before:
                events = records.encode(after.history[len(before.history) :], before.problem)
                self._database.append(events, saved.encode_draft(after))
            return after

        with self._lock():
            self._state = self._database.transact(work, write=True)
            return self._state

    def _record(self, step: Step) -> State:
        def once(state: State) -> State:
            if self._unconfirmed:
                before, after = self._unconfirmed
                known, told = len(before.history), _told(after.history[len(before.history) :])
                with suppress(InputError):
                    if _told(state.history[known : len(after.history)]) == told == _told(step(before).history[known:]):
                        return state
            after = step(state)
            if after.measurements > state.measurements and not self._asked and _newest(after) == self._last:
                raise InputError(advice.STORED_ALREADY)
            self._unconfirmed = state, after
            return after

        with self._lock():
            state = self._change(once)
            self._last = _newest(state)
            if _first_proof(state) is not self._asked:
                self._asked = None
            self._unconfirmed = None
            return state

    def _lost_ask(self, state: State) -> Asked | None:
        return self._asked if self._asked is not _first_proof(state) else None

    def _stored_times(self) -> list[str]:
        """They are all that format 1 knows of time. Empty once closed."""
        with self._lock():
            if self._database.closed:
                return []
            return [time for time, _ in self._database.transact(lambda: self._database.read(0), write=False)[0]]


def path_of(run: Run[Any, Any]) -> Path:
    return run._database.path


def require_room(run: Run[Any, Any]) -> None:
    """Fail now if the next reading could not be stored."""
    with run._lock():
        run._database.require_room()


def _first_proof(state: State) -> Asked | None:
    return state.pending.first if state.pending else None


def _told(events: Iterable[Event]) -> list[Event]:
    """What a caller told, which compares equal whenever it was told."""
    return [event for event in events if isinstance(event, Reading | Failed)]


def _newest(state: State) -> object:
    return [(reading.point, reading.values) for reading in state.evidence.readings[-1:]]


@overload
def open_run(path: FilePath, opt: SafeOptimizer) -> Run[float, Result]: ...
@overload
def open_run(path: FilePath, opt: SafeTuner) -> Run[dict[str, float], TunerResult]: ...
@overload
def open_run(path: FilePath, opt: None = None) -> Run[Any, Any]: ...
def open_run(path: FilePath, opt: SafeOptimizer | SafeTuner | None = None) -> Run[Any, Any]:
    """Create a run file at `path` from `opt`, or resume it if it is for the same problem. Without `opt`, only resume.

    Use it in a `with` block. `opt` itself is never changed. If it states an earlier revision of the file's problem,
    the latest one is resumed, with a warning. No new file is made beside a -journal or -wal file of its name.
    """
    file = database.checked_path(path)
    if opt is not None and not isinstance(opt, SafeOptimizer | SafeTuner):
        raise checks.refuse("opt", opt, "a SafeOptimizer or a SafeTuner")
    if opt is not None and not os.path.lexists(file):
        create(file, state_of(opt))
    run: Run[Any, Any] = Run(file)
    try:
        for note in _compare(run._state, state_of(opt), file) if opt else ():
            warnings.warn(note, DeltaSafeWarning, stacklevel=2)
    except BaseException:
        run.close()
        raise
    return run


def create(path: Path, state: State) -> bool:
    """Write a new run file. False if the name is taken."""
    return database.create(path, records.encode(state.history, state.problem), saved.encode_draft(state))


def _compare(stored: State, given: State, path: Path) -> list[str]:
    """Refuse a file for another problem, and say where the script and the file have parted."""
    notes = []
    if differences := _differences(stored, given):
        if all(_differences(event, given) for event in stored.history if isinstance(event, Stated)):
            raise StorageError(
                f"The run file {path} was made for another problem: {differences}. To go on from its readings, "
                "state the problem as it was, and call run.revise(...) once it is open. Otherwise use another file."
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


def _differences(stored: State | Stated, given: State) -> str:
    old, new = plain.encode_problem(stored), plain.encode_problem(given)
    for name in ("model", "model_calls"):  # the file keeps its own samples
        old.pop(name, None)
    if sorted(stored.problem.safe_boxes) == sorted(given.problem.safe_boxes):
        new["safe_points"] = old["safe_points"]
    omitted = {name: arguments.ALL[name].default for name in old | new if arguments.ALL[name].omits_default}
    old, new = omitted | old, omitted | new
    return "; ".join(phrase for name in old for phrase in _changed(name, old[name], new.get(name)))


def _changed(name: str, old: Any, new: Any) -> Iterator[str]:
    """A phrase for each part of an argument that differs."""
    if isinstance(old, dict) and isinstance(new, dict) and old.keys() == new.keys():
        for key in old:
            yield from _changed(f"{name}[{key!r}]", old[key], new[key])
    elif old != new:
        yield f"{name} is {old} in the file and {new} here"
