"""Readings in from a table, and out to one."""

from __future__ import annotations

import csv
import io
import warnings
from collections import Counter
from collections.abc import Hashable, Iterator, Mapping, Sequence
from datetime import timedelta
from pathlib import Path
from typing import Any

from attrs import Factory, define, evolve

from deltasafe.core.errors import DeltaSafeWarning, StorageError
from deltasafe.core.machine import steps
from deltasafe.core.machine.state import State
from deltasafe.core.message import Argument
from deltasafe.core.problem.definition import Problem
from deltasafe.core.problem.reading import Reading
from deltasafe.search import revisions
from deltasafe.search.base import Search, export_of, require_search, seconds, state_of, take_step
from deltasafe.search.copies import Held
from deltasafe.storage import database
from deltasafe.storage.database import FilePath
from deltasafe.tables import text
from deltasafe.tables.columns import Name, Picked, TextFile, require_few
from deltasafe.tables.frames import Frame
from deltasafe.tables.matching import Picks, Source, match
from deltasafe.text import words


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

    The delimiter is a comma, a semicolon, a tab, a bar or spaces. A table that is framed by bars needs columns by name.
    Empty cells, NaN, NA, None, PENDING and the like hold no reading. An overload, a damaged number, a row whose cells
    may have slipped and a row of totals are refused. Each further header starts a new scan, and scans with the same
    names and units are read together. End a comment among the rows with a full stop, or it may pass for a header.

    An imprecise time counts as any moment that it could be, and one in the future is refused. If a logger stamps a
    reading long after measuring it, the reading seems too young.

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
    require_search(opt)
    source = TextFile.read(database.checked_path(path), decimal, scan)
    return _import(opt, source, Picks(x, y, signals, time, time_format, time_zone))


def import_frame(
    opt: Search[Any, Any],
    frame: Any,
    *,
    x: Picked = None,
    y: Name | None = None,
    signals: Mapping[str, Name] | None = None,
    time: Picked = None,
    time_format: str | None = None,
    time_zone: str | None = None,
) -> int:
    """Add the rows of a pandas `frame` to `opt` as earlier data, all or none, and return how many were new.

    `x`, `y`, `signals`, `time`, `time_format` and `time_zone` are as for `import_csv`, and so are the rows that are
    skipped. Text picks a column by its label, as "0" does the label 0, and an integer by its position from 1. The index
    is picked by its name, or as "index" if it has none. Messages count the rows from 0, as `iloc` does.

    An integer is refused if another column has it as its label. So are text, booleans and infinities in place of
    numbers, and a row of totals such as `frame.loc["mean"]`.
    """
    require_search(opt)
    return _import(opt, Frame.of(frame), Picks(x, y, signals, time, time_format, time_zone))


def _import(opt: Search[Any, Any], source: Source, picks: Picks) -> int:
    state = state_of(opt)
    problem, now = state.problem, max(seconds(None), state.clock.now - state.clock.lag)
    found = match(source, picks, problem, now)
    if not problem.one_knob:
        require_few(found.origin, len(found.readings))
    merge = Merge(found.origin, found.readings)
    take_step(opt, merge.step)

    notes = list(found.notes)
    for name in found.absent:
        notes.append(f"{found.origin} has no column {name!r}, so its rows prove nothing about that limit.")
    for note in [*notes, *_merge_notes(merge, problem, timed=found.is_timed)]:
        warnings.warn(note, DeltaSafeWarning, stacklevel=3)
    return len(merge.new)


@define
class Merge:
    """The step that adds a table's rows to a search, without adding any twice.

    Each row's `index` and `replaces` count the table's rows, and its `taken` is on the caller's clock.
    """

    origin: str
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
            require_few(self.origin, len(unseen), len(state.evidence.readings))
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
        yield f"Skipped {words.count(skipped, 'row')} of {merge.origin}: already imported."
    if outside := sum(not problem.covers(reading.point) for reading in merge.new):
        yield f"{merge.origin} has {words.count(outside, 'row')} outside the bounds: kept, but proving nothing."
    if problem.drifts and (ageless := sum(reading.time is None for reading in merge.new)):
        advice = "" if timed else " Name the column of times with " + Argument("time") + "."
        yield f"{merge.origin} has {words.count(ageless, 'row')} without a time: kept, but as old as can be." + advice
    if merge.undiscarded:
        yield (
            f"{merge.origin} has the readings {merge.undiscarded} of this search as discarded, but they still count "
            "here. If they were glitches, discard them in a revision."
        )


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
    export, out = export_of(opt), io.StringIO()
    csv.writer(out, lineterminator="\n").writerows(map(_cell, row) for row in [export.header, *export.rows])
    return out.getvalue()


def _cell(value: object) -> object:
    if isinstance(value, bool):
        return "yes" if value else "no"
    return text.as_text(value) if isinstance(value, str) else value
