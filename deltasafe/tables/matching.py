"""The rows of a file or a frame as readings of one problem, by the names of its knobs and signals."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence

from attrs import evolve, frozen

from deltasafe.core import checks
from deltasafe.core.errors import InputError
from deltasafe.core.problem.definition import Problem
from deltasafe.core.problem.reading import Reading
from deltasafe.search.export import BOOKKEEPING, unused
from deltasafe.tables import text
from deltasafe.tables.columns import (
    Name,
    Picked,
    Table,
    TextFile,
    column_name,
    is_yes,
    picked_names,
    setting_columns,
    time_columns,
)
from deltasafe.tables.frames import Frame
from deltasafe.tables.headers import Column
from deltasafe.tables.times import Times

_STAMPS = ("time", "taken_from", "taken_until")
_Books = dict[str, int]  # the place among a table's wanted columns of each column of bookkeeping that it has
Source = TextFile | Frame


@frozen
class Picks:
    """The column arguments of `import_csv`, as the caller gave them."""

    x: Picked = None
    y: Name | None = None
    signals: Mapping[str, Name] | None = None
    time: Picked = None
    time_format: str | None = None
    time_zone: str | None = None


@frozen
class Matched:
    origin: str
    readings: list[Reading]
    """Each `index` and `replaces` counts these rows, and `taken` is on the caller's clock. Some may be discarded."""
    absent: list[str]
    """The limits that have no column."""
    is_timed: bool
    notes: list[str]
    """What the user should be warned of."""


def match(source: Source, picks: Picks, problem: Problem, now: float) -> Matched:
    """It needs no search, and reads no file. A time later than `now` is refused."""
    knobs, limits = problem.naming.names or ("x",), [limit.name for limit in problem.limits]
    measured = measured_columns(picks, knobs, limits)
    kept = [Column((unused(name, problem),), required=False, numeric=False) for name in BOOKKEEPING]
    table = source.table([*measured, *kept, *time_columns(picks.time, picks.time_format, picks.time_zone)])
    absent = absent_limits(table, picks, knobs, limits)
    books = {name: k for k, name in enumerate(BOOKKEEPING, len(measured)) if table.titles[k] is not None}
    stamps = list(range(len(measured) + len(kept), len(table.columns)))
    times = Times(table, stamps, picks.time_format, picks.time_zone, now)
    readings = _dated(list(_rows(table, problem, books)), times, books)
    return Matched(table.origin, readings, absent, bool(stamps) or "taken_from" in books, [*table.notes, *times.notes])


def measured_columns(picks: Picks, knobs: Sequence[str], limits: Sequence[str]) -> list[Column]:
    """The knobs' columns, the objective's and the limits', in that order."""
    picked = knobs if picks.x is None else picked_names("x", picks.x)
    if len(picked) != len(knobs):
        raise checks.refuse("x", picks.x, f"one column for each knob, in the order {', '.join(knobs)}")
    renamed = checks.keyed("signals", picks.signals or {}, "signal", limits, complete=False)
    titles = [column_name("A column in signals", renamed.get(name, name)) for name in limits]
    return [
        *setting_columns(picked, picks.y, titles),
        *(Column((title,), required=False, measured=True) for title in titles),
    ]


def absent_limits(table: Table, picks: Picks, knobs: Sequence[str], limits: Sequence[str]) -> list[str]:
    """The limits that have no column. One whose column was picked is refused."""
    renamed = picks.signals or {}
    absent = [name for name, title in zip(limits, table.titles[len(knobs) + 1 :], strict=False) if title is None]
    if misnamed := [renamed[name] for name in absent if name in renamed]:
        raise InputError(f"{table.origin} has no column {misnamed[0]!r}; its header has {text.listed(table.header)}.")
    return absent


def _rows(table: Table, problem: Problem, books: _Books) -> Iterator[Reading]:
    """Each row as a reading of unknown age, whose index counts the rows."""
    knobs, limits = problem.naming.names or ("x",), [limit.name for limit in problem.limits]
    blank = [""] * len(table.rows)
    index, flag, replaces = (table.cells[books[k]] if k in books else blank for k in ("index", "discarded", "replaces"))
    discarded: dict[str, int] = {}
    for row, values in enumerate(zip(*table.numbers(), strict=True)):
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
            discarded[index[row].removesuffix(".0")] = row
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
            note = f"{table.origin} says when its readings were stored, not taken, so its times are unused."
            times.notes.append(note)
        return rows
    # These are the times that a search was told, so they are not held against this computer's clock.
    stamps = (evolve(times, wanted=[books[name]], form=None, now=math.inf).spans() for name in _STAMPS)
    return [
        evolve(row, time=told[0], taken=(first[0], last[1])) if told and first and last and first <= last else row
        for row, told, first, last in zip(rows, *stamps, strict=True)
    ]
