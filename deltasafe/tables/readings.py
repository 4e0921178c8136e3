"""Readings in from a table, and out to one."""

from __future__ import annotations

import csv
import io
import warnings
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from attrs import evolve

from deltasafe.core import checks, steps
from deltasafe.core.errors import DeltaSafeWarning, InputError, StorageError
from deltasafe.core.history import Failed, Reading
from deltasafe.core.problem import OBJECTIVE, Problem
from deltasafe.core.state import State
from deltasafe.search.base import Search, require_search, state_of
from deltasafe.storage import database
from deltasafe.storage.database import FilePath
from deltasafe.storage.run import Run, stored_times
from deltasafe.tables import columns, text
from deltasafe.tables.headers import Column
from deltasafe.text import words

MAX_SCATTERED = 20_000
Picked = str | Sequence[str] | None


def import_csv(
    opt: Search[Any, Any],
    path: FilePath,
    *,
    x: Picked = None,
    y: str | None = None,
    signals: Mapping[str, str] | None = None,
    decimal: str | None = None,
    scan: int | None = None,
) -> int:
    """Add a table's rows as earlier data, all or none, and return how many were new.

    `x`, `y` and `signals` name other columns for the knobs (in the order of `bounds`), the objective and the limits.
    `decimal` is "." or ",", for a file that leaves it open. `scan` picks one of a file's scans, counted from 1.
    Rows that the search already holds are skipped, with a warning.
    """
    problem, file = state_of(opt).problem, database.checked_path(path)
    knobs, limits = problem.naming.names or ("x",), [limit.name for limit in problem.limits]
    picked = knobs if x is None else picked_names(x)
    if len(picked) != len(knobs):
        raise checks.refuse("x", x, f"one column for each knob, in the order {', '.join(knobs)}")
    renamed = checks.keyed("signals", signals or {}, "signal", limits, complete=False)
    titles = [checks.label("A column in signals", renamed.get(name, name)) for name in limits]
    wanted = [
        *setting_columns(picked, y, titles),
        *(Column((title,), required=False) for title in titles),
        Column((_unused("discarded", problem),), required=False, numeric=False),
    ]
    table = columns.read(file, wanted, decimal, scan)
    absent = [name for name, title in zip(limits, table.titles[len(knobs) + 1 :], strict=False) if title is None]
    if misnamed := [renamed[name] for name in absent if name in renamed]:
        raise InputError(f"{file} has no column {misnamed[0]!r}; its header has {table.header[:40]}.")
    if not problem.one_knob:
        require_few(file, len(table.rows), 0)
    found = []
    for row, values in enumerate(zip(*table.numbers(decimal), strict=True)):
        at, (objective, *others) = values[: len(knobs)], values[len(knobs) :]
        held = {name: value for name, value in zip(limits, others, strict=True) if value is not None}
        if None in at or (objective is None and not held):
            raise table.empty_cell(row, values.index(None))
        setting = at[0] if problem.one_knob else dict(zip(knobs, at, strict=True))
        reading = Reading.checked(problem, 0, "added", setting, objective, held)
        discarded = table.cells[-1][row].lower() in ("yes", "true", "1")
        found.append(evolve(reading, discarded=True) if discarded else reading)
    new: list[Reading] = []

    def step(state: State) -> State:
        new[:] = _unseen(found, state.evidence.readings)
        if new and not problem.one_knob:
            require_few(file, len(new), len(state.evidence.readings))
        return steps.add(state, new)

    opt._halt_on(opt._change(step), new=len(new))
    notes = table.notes + [
        f"{file} has no column {name!r}, so its rows prove nothing about that limit." for name in absent
    ]
    if skipped := len(found) - len(new):
        notes.append(f"Skipped {words.count(skipped, 'row')} of {file}: already imported.")
    if outside := sum(not problem.contains(reading.point) for reading in new):
        notes.append(f"{file} has {words.count(outside, 'row')} outside the bounds: kept, but proving nothing.")
    for note in notes:
        warnings.warn(note, DeltaSafeWarning, stacklevel=2)
    return len(new)


def require_few(file: Path, rows: int, held: int) -> None:
    """With several knobs, checking every pair of readings takes time that grows with the square of their number."""
    if rows + held > MAX_SCATTERED:
        besides = f", and the search holds {held:,} readings" * bool(held)
        raise InputError(
            f"{file} would add {rows:,} rows{besides}. With several knobs the most is {MAX_SCATTERED:,} in all, "
            "since every pair is checked. Thin it out first."
        )


def _unseen(found: Sequence[Reading], known: Sequence[Reading]) -> Iterator[Reading]:
    """The rows that are new, numbered. Of a row that was imported before a limit was added, only that signal is."""
    held, index = Counter((r.point, value) for r in known for value in r.values), len(known)
    for reading in found:
        values = reading.values
        if reading.y is None or held[reading.point, (OBJECTIVE, reading.y)] > 0:
            values = tuple(value for value in values if held[reading.point, value] <= 0)
            held.subtract((reading.point, value) for value in reading.values)
        if values:
            yield evolve(reading, index=index, values=values)
            index += 1


def picked_names(x: str | Sequence[str]) -> tuple[str, ...]:
    names = [x] if isinstance(x, str) else checks.sequence("x", x, "a column's name, or a list of them")
    return tuple(checks.label("x", name) for name in names)


def setting_columns(knobs: Sequence[str], y: str | None, others: Collection[str] = ()) -> list[Column]:
    """The knobs' columns, then the objective's. That may be called y, unless something else is."""
    taken = {name.casefold() for name in (*knobs, *others)}
    objective = (checks.label("y", y),) if y is not None else (OBJECTIVE,) if "y" in taken else (OBJECTIVE, "y")
    if len({*knobs, objective[0]}) <= len(knobs):
        raise checks.refuse("x and y", [*knobs, objective[0]], "different columns")
    return [*(Column((name,)) for name in knobs), Column(objective)]


def _unused(name: str, problem: Problem, others: Collection[str] = ()) -> str:
    """A name for a column of bookkeeping that no knob or signal has."""
    used = [*(knob.name for knob in problem.knobs), *(signal.name for signal in problem.signals), *others]
    taken = set(map(str.casefold, used))
    while name in taken:
        name += "_"
    return name


def export_csv(opt: Search[Any, Any], path: FilePath) -> None:
    """Write every reading as a table that `import_csv` reads back exactly."""
    content, file = to_csv(require_search(opt)), database.checked_path(path)
    try:
        require_no_database(file)
        # Excel needs the byte-order mark to see UTF-8.
        file.write_bytes(content.encode("ascii" if content.isascii() else "utf-8-sig", "backslashreplace"))
    except OSError as error:
        raise StorageError(f"Cannot write {file}: {error.strerror}.") from error


def require_no_database(path: Path) -> None:
    if path.is_file() and database.header(path).startswith(database.MAGIC):
        raise StorageError(f"{path} is a run file or another database, and is not overwritten. Choose another name.")


def to_csv(opt: Search[Any, Any]) -> str:
    state = opt._current()
    problem, readings = state.problem, state.evidence.readings
    written = zip(state.history, stored_times(opt) if isinstance(opt, Run) else (), strict=False)
    times = {event.index: time for event, time in written if isinstance(event, Reading)}
    reasons = {
        reading.index: event.reason
        for event, reading in zip(state.history, state.history[1:], strict=False)
        if isinstance(event, Failed) and isinstance(reading, Reading) and reading.source == "failed"
    }
    signals = sorted({limit.name for limit in problem.limits}.union(*(reading.signals for reading in readings)))
    index, *rest = (_unused(name, problem, signals) for name in ("index", "source", "discarded", "time", "note"))
    out = io.StringIO()
    writer = csv.writer(out, lineterminator="\n")
    writer.writerow(map(text.as_text, [index, *(problem.naming.names or "x"), OBJECTIVE, *signals, *rest]))
    for reading in readings:
        setting = problem.naming.setting(reading.point)
        at = setting.values() if isinstance(setting, dict) else [setting]
        note = text.as_text(" ".join(reasons.get(reading.index, "").replace("\0", " ").split()))
        kept = [reading.source, "yes" if reading.discarded else "no", times.get(reading.index), note[:1000]]
        writer.writerow([reading.index, *at, reading.y, *map(reading.signals.get, signals), *kept])
    return out.getvalue()
