"""Readings in from a table, and out to one."""

from __future__ import annotations

import csv
import io
import math
import warnings
from collections import Counter
from collections.abc import Collection, Hashable, Iterator, Mapping, Sequence
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

from attrs import Factory, define, evolve

from deltasafe.core import checks
from deltasafe.core.errors import DeltaSafeWarning, InputError, StorageError
from deltasafe.core.machine import steps
from deltasafe.core.machine.history import Failed
from deltasafe.core.machine.state import State
from deltasafe.core.message import Argument
from deltasafe.core.problem.definition import OBJECTIVE, Problem
from deltasafe.core.problem.reading import Reading
from deltasafe.search import revisions
from deltasafe.search.base import Search, seconds, state_of, take_step
from deltasafe.search.copies import Held
from deltasafe.storage import database
from deltasafe.storage.database import FilePath
from deltasafe.storage.run import Run, stored_times
from deltasafe.tables import columns, text
from deltasafe.tables.columns import (
    Name,
    Picked,
    Table,
    column_name,
    is_yes,
    picked_names,
    require_few,
    setting_columns,
    time_columns,
)
from deltasafe.tables.headers import Column
from deltasafe.tables.times import Times
from deltasafe.text import words

_BOOKKEEPING = ("index", "source", "discarded", "time", "note", "taken_from", "taken_until", "replaces")
_STAMPS = ("time", "taken_from", "taken_until")
_Books = dict[str, int]  # the place among a table's wanted columns of each column of bookkeeping that it has


def import_csv(
    opt: Search[Any, Any],
    path: FilePath,
    *,
    x: Picked = None,
    y: Name | None = None,
    signals: Mapping[str, Name] | None = None,
    decimal: str | None = None,
    scan: int | None = None,
    time: Picked = None,
    time_format: str | None = None,
    time_zone: str | None = None,
) -> int:
    """Add the rows of the table at `path` to `opt` as earlier data, all or none, and return how many were new.

    Rows that hold no reading, and rows that the search holds already, are skipped with a warning. A file may have up
    to 100,000 rows and 50 MB. With several knobs the most is 20,000 rows, counting the search's readings.

    Args:
        x: The knobs' columns, in the order of `bounds`, if they have other names. A column is a name, or a position
            from 1. Digits in a string are a position too, unless other columns are named and one has that name.
        y: The objective's column. By default it is "objective", or else "y" if no knob or limit has that name.
        signals: By limit, its column, if that has another name.
        decimal: "." or ",", for a file that leaves it open.
        scan: Which of a file's scans to read: the number in its title, as in "#S 5", or else its place from 1.
        time: The column of times, or those of the date and the time of day. Without it, rows are of unknown age.
            An export brings its own times.
        time_format: "day-first", "month-first", "year-first", "posix", "posix-ms", "excel", "labview", a unit and a
            start such as "minutes since 2025-03-14T15:00Z", or a pattern for `strptime`.
        time_zone: "local", "UTC", an offset such as "+01:00", or a name such as "Europe/Berlin".
    """
    state, file = state_of(opt), database.checked_path(path)
    problem = state.problem
    knobs, limits = problem.naming.names or ("x",), [limit.name for limit in problem.limits]
    picked = knobs if x is None else picked_names("x", x)
    if len(picked) != len(knobs):
        raise checks.refuse("x", x, f"one column for each knob, in the order {', '.join(knobs)}")
    renamed = checks.keyed("signals", signals or {}, "signal", limits, complete=False)
    titles = [column_name("A column in signals", renamed.get(name, name)) for name in limits]
    measured = [
        *setting_columns(picked, y, titles),
        *(Column((title,), required=False, measured=True) for title in titles),
    ]
    kept = [Column((_unused(name, problem),), required=False, numeric=False) for name in _BOOKKEEPING]
    table = columns.read(file, [*measured, *kept, *time_columns(time, time_format, time_zone)], decimal, scan)
    absent = [name for name, title in zip(limits, table.titles[len(knobs) + 1 :], strict=False) if title is None]
    if misnamed := [renamed[name] for name in absent if name in renamed]:
        raise InputError(f"{file} has no column {misnamed[0]!r}; its header has {text.listed(table.header)}.")
    if not problem.one_knob:
        require_few(file, len(table.rows))
    books = {name: k for k, name in enumerate(_BOOKKEEPING, len(measured)) if table.titles[k] is not None}
    now = max(seconds(None), state.clock.now - state.clock.lag)
    times = Times(
        table, list(range(len(measured) + len(kept), len(table.columns))), time_format, time_zone, decimal, now
    )
    merge = Merge(file, _dated(list(_rows(table, problem, books, decimal)), times, books))
    take_step(opt, merge.step)

    notes = [*table.notes, *times.notes]
    notes += [f"{file} has no column {name!r}, so its rows prove nothing about that limit." for name in absent]
    for note in [*notes, *_merge_notes(merge, problem, timed=time is not None or "taken_from" in books)]:
        warnings.warn(note, DeltaSafeWarning, stacklevel=2)
    return len(merge.new)


def _rows(table: Table, problem: Problem, books: _Books, decimal: str | None) -> Iterator[Reading]:
    """Each row as a reading of unknown age, whose index counts the rows."""
    knobs, limits = problem.naming.names or ("x",), [limit.name for limit in problem.limits]
    blank = [""] * len(table.rows)
    index, flag, replaces = (table.cells[books[k]] if k in books else blank for k in ("index", "discarded", "replaces"))
    discarded: dict[str, int] = {}
    for row, values in enumerate(zip(*table.numbers(decimal), strict=True)):
        at = values[: len(knobs)]
        objective, *others = values[len(knobs) :]
        held = {name: value for name, value in zip(limits, others, strict=True) if value is not None}
        setting = at[0] if problem.one_knob else dict(zip(knobs, at, strict=True))
        reading = Reading.checked(problem, row, "added", setting, objective, held)
        # pandas saves whole numbers as 3.0 in a column with gaps.
        if replaces[row] and (old := discarded.get(replaces[row].removesuffix(".0"))) is not None:
            reading = evolve(reading, replaces=old)
        if is_yes(flag[row]):
            reading = evolve(reading, discarded=True)
            discarded[index[row]] = row
        yield reading


def _dated(rows: list[Reading], times: Times, books: _Books) -> list[Reading]:
    """The rows with the spans in which they were taken: from the column that was named, or else from an export's."""
    table = times.table
    is_export = {"index", "source", "discarded", "time"} <= set(books)
    if times.wanted and not (is_export and table.titles[times.wanted[0]] == table.titles[books["time"]]):
        # Nothing in a table was measured later than now, and a later moment would put the search's clock forward.
        spans = [span and (min(span[0], times.now), min(span[1], times.now)) for span in times.spans()]
        return [evolve(row, time=span[0], taken=span) if span else row for row, span in zip(rows, spans, strict=True)]
    if not (is_export and set(_STAMPS) <= set(books)):
        if times.wanted:
            times.notes.append(f"{table.path} says when its readings were stored, not taken, so its times are unused.")
        return rows
    # These are the times that a search was told, so they are not held against this computer's clock.
    stamps = (evolve(times, wanted=[books[name]], form=None, now=math.inf).spans() for name in _STAMPS)
    return [
        evolve(row, time=told[0], taken=(first[0], last[1])) if told and first and last and first <= last else row
        for row, told, first, last in zip(rows, *stamps, strict=True)
    ]


@define
class Merge:
    """The step that adds a table's rows to a search, without adding any twice.

    Each row's `index` and `replaces` count the table's rows, and its `taken` is on the caller's clock.
    """

    file: Path
    rows: Sequence[Reading]
    new: Sequence[Reading] = ()
    undiscarded: list[int] = Factory(list)
    """The readings that the search counts, though the table has them as discarded."""

    def step(self, state: State) -> State:
        known = len(state.evidence.readings)
        # The search may hold a typo from an earlier export, which must not go on proving anything.
        counted = self._still_counted(state)
        for row in self.rows:
            if row.replaces is not None and (typos := counted.get(_content(self.rows[row.replaces], state))):
                state = revisions.corrected(state, typos.pop(), row.x, row.y, row.signals)
                counted = self._still_counted(state)
        unseen = self._unseen(state)
        if unseen and not state.problem.one_knob:
            require_few(self.file, len(unseen), len(state.evidence.readings))
        state = steps.add(state, unseen)
        self.new = tuple(state.evidence.readings)[known:]
        self.undiscarded = sorted(index for indices in counted.values() for index in indices)
        return state

    def _still_counted(self, state: State) -> dict[Hashable, list[int]]:
        """The search's readings that equal a discarded row, beyond those that other rows account for."""
        found: dict[Hashable, list[int]] = {_content(row, state): [] for row in self.rows if row.discarded}
        if found:
            spare = Counter(_content(row, state) for row in self.rows if not row.discarded)
            for reading in state.evidence.readings:
                if not reading.discarded and (key := _content(reading, state)) in found:
                    spare[key] -= 1
                    if spare[key] < 0:
                        found[key].append(reading.index)
        return found

    def _unseen(self, state: State) -> list[Reading]:
        """The new rows, as readings, without any value that the search holds already."""
        known, clock = state.evidence.readings, state.clock
        held = Held(state.problem, known)
        unseen: dict[int | None, Reading] = {}
        for row in self.rows:
            if values := held.new_values(row):
                taken = clock.dated(row.taken[0])[0], clock.dated(row.taken[1])[1]
                replaces = unseen[row.replaces].index if row.replaces in unseen else None
                index = len(known) + len(unseen)
                unseen[row.index] = evolve(row, index=index, values=values, taken=taken, replaces=replaces)
        return list(unseen.values())


def _moment(reading: Reading, state: State) -> timedelta | None:
    """With drift, equal values at different times are different readings. Tables keep times to the microsecond."""
    known = state.problem.drifts and reading.time is not None and abs(reading.time) < 1e13
    return timedelta(seconds=reading.time or 0) if known else None


def _content(reading: Reading, state: State) -> Hashable:
    guarded = [signal.name for signal in state.problem.signals]
    return reading.point, tuple(value for value in reading.values if value[0] in guarded), _moment(reading, state)


def _merge_notes(merge: Merge, problem: Problem, *, timed: bool) -> Iterator[str]:
    if skipped := len(merge.rows) - len(merge.new):
        yield f"Skipped {words.count(skipped, 'row')} of {merge.file}: already imported."
    if outside := sum(not problem.covers(reading.point) for reading in merge.new):
        yield f"{merge.file} has {words.count(outside, 'row')} outside the bounds: kept, but proving nothing."
    if problem.drifts and (ageless := sum(reading.time is None for reading in merge.new)):
        advice = "" if timed else " Name the column of times with " + Argument("time") + "."
        yield f"{merge.file} has {words.count(ageless, 'row')} without a time: kept, but as old as can be." + advice
    if merge.undiscarded:
        yield (
            f"{merge.file} has the readings {merge.undiscarded} of this search as discarded, but they still count "
            "here. If they were glitches, discard them in a revision."
        )


def _unused(name: str, problem: Problem, others: Collection[str] = ()) -> str:
    """A name for a column of bookkeeping that no knob or signal has."""
    used = [*(knob.name for knob in problem.knobs), *(signal.name for signal in problem.signals), *others]
    taken = set(map(str.casefold, used))
    while name in taken:
        name += "_"
    return name


def export_csv(opt: Search[Any, Any], path: FilePath) -> None:
    """Write every reading of `opt` to `path`, as a table that `import_csv` reads back exactly.

    Beside the fields of a `Reading`, it has the columns `time` (when the reading was told, in UTC), `taken_from` and
    `taken_until` (the span in which it was measured), `note` (why it failed in part) and `replaces` (the index of the
    reading that it corrects). Such a column gets a trailing _ if a knob or a signal has its name. Text that a
    spreadsheet could take for a formula gets a leading apostrophe.
    """
    content, file = to_csv(opt), database.checked_path(path)
    try:
        require_no_database(file)
        # Excel needs the byte-order mark to see UTF-8.
        file.write_bytes(content.encode("ascii" if content.isascii() else "utf-8-sig", "backslashreplace"))
    except OSError as error:
        raise StorageError(f"Cannot write {file}: {error.strerror}.") from error


def require_no_database(path: Path) -> None:
    """Refuse a file that is about to be overwritten, if it may be a run file."""
    if path.is_file() and database.header(path).startswith(database.MAGIC):
        raise StorageError(f"{path} is a run file or another database, and is not overwritten. Choose another name.")


def to_csv(opt: Search[Any, Any]) -> str:
    state = state_of(opt)
    problem, readings = state.problem, state.evidence.readings
    written = zip(state.history, stored_times(opt) if isinstance(opt, Run) else (), strict=False)
    stored = {event.index: time for event, time in written if isinstance(event, Reading)}
    reasons = {
        reading.index: event.reason
        for event, reading in zip(state.history, state.history[1:], strict=False)
        if isinstance(event, Failed) and isinstance(reading, Reading) and reading.source == "failed"
    }
    signals = sorted({limit.name for limit in problem.limits}.union(*(reading.signals for reading in readings)))
    index, *rest = (_unused(name, problem, signals) for name in _BOOKKEEPING)
    out = io.StringIO()
    writer = csv.writer(out, lineterminator="\n")
    writer.writerow(map(text.as_text, [index, *(problem.naming.names or "x"), OBJECTIVE, *signals, *rest]))
    for reading in readings:
        setting = problem.naming.setting(reading.point)
        at = setting.values() if isinstance(setting, dict) else [setting]
        note = text.as_text(text.printable(reasons.get(reading.index, "")))
        time = stored.get(reading.index) if reading.time is None and reading.source != "added" else _iso(reading.time)
        # On the caller's clock as it runs now, so that its steps back make no reading younger.
        taken = [_iso(moment - state.clock.lag) for moment in reading.taken]
        kept = [reading.source, "yes" if reading.discarded else "no", time, note[:1000], *taken, reading.replaces]
        writer.writerow([reading.index, *at, reading.y, *map(reading.signals.get, signals), *kept])
    return out.getvalue()


def _iso(moment: float | None) -> str:
    if moment is None or not -2e9 < moment < 3e10:
        return ""
    return (datetime(1970, 1, 1, tzinfo=UTC) + timedelta(seconds=moment)).isoformat()
