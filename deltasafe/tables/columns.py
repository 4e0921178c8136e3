"""Which columns a caller asks for, and those columns as read from a file."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator, Sequence
from itertools import compress
from numbers import Integral
from pathlib import Path

from attrs import evolve, field, frozen

from deltasafe.core import checks
from deltasafe.core.errors import InputError
from deltasafe.core.message import Argument, message_of
from deltasafe.core.problem.definition import OBJECTIVE
from deltasafe.tables import headers, numerals, scans, selection, text
from deltasafe.tables.headers import Column, Position
from deltasafe.tables.rows import RowChecker
from deltasafe.tables.scans import Scan
from deltasafe.text import words

MAX_SCATTERED = 20_000
Name = str | int
"""A column's name, or its position from 1."""
Picked = Name | Sequence[Name] | None


def column_name(argument: str, given: object) -> str:
    if isinstance(given, Integral):
        return Position(checks.whole(argument, given, 1))
    return checks.label(argument, given)


def picked_names(argument: str, given: object) -> tuple[str, ...]:
    if isinstance(given, str | Integral):
        given = [given]
    names = checks.sequence(argument, given, "a column's name or position, or a list of them")
    return tuple(column_name(argument, name) for name in names)


def setting_columns(knobs: Sequence[str], y: Name | None, others: Collection[str] = ()) -> list[Column]:
    """The knobs' columns, then the objective's. That may be called y, unless something else is."""
    taken = {name.casefold() for name in (*knobs, *others)}
    objective: tuple[str, ...] = (OBJECTIVE,) if "y" in taken else (OBJECTIVE, "y")
    if y is not None:
        objective = (column_name("y", y),)
    if len({*knobs, objective[0]}) <= len(knobs):
        raise checks.refuse("x and y", [*knobs, objective[0]], "different columns")
    return [*(Column((name,)) for name in knobs), Column(objective, measured=True)]


def time_columns(time: Picked, form: str | None, zone: str | None) -> list[Column]:
    """One column, or several that hold the parts of a time."""
    names = () if time is None else picked_names("time", time)
    if not names and (time is not None or form is not None or zone is not None):
        raise InputError("No column of times is given: name it with " + Argument("time") + ".")
    return [Column((name,), numeric=False) for name in names]


def is_yes(cell: str) -> bool:
    return cell.lower() in ("yes", "true", "1", "1.0")


def require_few(origin: Path | str, rows: int, held: int = 0) -> None:
    """With several knobs, checking every pair of readings takes time that grows with the square of their number."""
    if rows + held > MAX_SCATTERED:
        besides = f", and the search holds {held:,} more" if held else ""
        raise InputError(
            f"{origin} brings {rows:,} rows{besides}. With several knobs the most is {MAX_SCATTERED:,} in all, "
            "since every pair is checked. Thin it out first."
        )


@frozen
class Table:
    """The wanted columns of a file or a frame, still as text."""

    origin: str
    """What messages call it."""
    columns: Sequence[Column]
    titles: list[str | None]
    """What the file calls each column: empty if it has no header, and None if it lacks the column."""
    header: list[str]
    rows: list[int]
    """The number of each row in the file."""
    cells: list[list[str]]
    """By column, then by row."""
    delimiter: str
    decimal: str | None
    """The decimal mark, if the caller has stated it."""
    notes: list[str]
    """What the user should be warned of."""

    def numbers(self) -> list[list[float | None]]:
        """The numeric columns. None stands for an empty cell or a column that the file lacks.

        In a column that may fail, infinity stands for any value that has blown up.
        """
        wanted = [k for k, column in enumerate(self.columns) if column.numeric]
        tidied = [["" if numerals.is_absent(cell) else numerals.tidy(cell) for cell in self.cells[k]] for k in wanted]
        mark = self.decimal or numerals.decimal_mark(tidied, self.delimiter)
        values: list[list[float | None]] = [[] for _ in wanted]
        for at, row in enumerate(zip(*tidied, strict=True)):
            for k, cell, parsed in zip(wanted, row, values, strict=True):
                if not cell:
                    parsed.append(None)
                    continue
                if self.columns[k].may_fail and numerals.has_blown_up(cell):
                    parsed.append(math.inf)
                    continue
                try:
                    parsed.append(value := numerals.parse(cell, mark, stated=self.decimal is not None))
                    if abs(value) >= checks.OVERLOAD:
                        raise ValueError("is 9.9e37 or more in size, an instrument's overload code")
                except ValueError as error:
                    raise self.bad_cell(at, [k], message_of(error)) from None
        return values

    def only(self, keep: Sequence[bool]) -> Table:
        cells = [list(compress(column, keep)) for column in self.cells]
        return evolve(self, rows=list(compress(self.rows, keep)), cells=cells)

    def not_empty(self) -> Table:
        if not self.rows:
            raise InputError(f"{self.origin} has no row with both a setting and a value.{self.header_note}")
        return self

    def bad_cell(self, at: int, wanted: Sequence[int], fault: str) -> InputError:
        """The refusal of row `at`, which counts the table's rows from 0. `fault` is the rest of a sentence."""
        title = self.titles[wanted[0]]
        name = repr(title) if title else self.columns[wanted[0]].names[0]
        value = text.quoted(" ".join(self.cells[k][at] for k in wanted))
        where = f"{self.origin}, row {self.rows[at]}, column {name}"
        return InputError(f"{where}: {value} " + fault + f".{self.header_note}")

    @property
    def header_note(self) -> str:
        return f" The header is {text.listed(self.header)}." if any(self.header) else ""


@frozen
class TextFile:
    """A file's bytes, as they were when it was read. Which line is its header depends on the wanted columns."""

    path: Path
    data: bytes = field(repr=False)
    decimal: str | None
    scan: int | None

    @classmethod
    def read(cls, path: Path, decimal: str | None, scan: int | None) -> TextFile:
        if decimal not in (None, ".", ","):
            raise checks.refuse("decimal", decimal, "'.' or ','")
        number = None if scan is None else checks.whole("scan", scan, 1)
        return cls(path, text.read(path), decimal, number)

    def table(self, columns: Sequence[Column]) -> Table:
        return _parsed(self.path, _decoded(self, columns), columns, self.decimal, self.scan)


def _parsed(path: Path, lines: list[str], columns: Sequence[Column], decimal: str | None, scan: int | None) -> Table:
    """The table under the likeliest delimiter that fits. If none does, the likeliest one's refusal is raised."""
    if not any(map(str.strip, lines)):
        raise InputError(f"{path} is empty.")
    likely = text.delimiters(lines)
    # Only names can show that a less likely delimiter is the right one.
    named = all(column.by_name for column in columns if column.required)
    refusals: list[InputError] = []
    lacks_columns = True  # under every delimiter so far
    for delimiter in dict.fromkeys([*likely, *text.DELIMITERS]) if named else likely[:1]:
        if delimiter not in likely and not lacks_columns:
            break
        found = None
        try:
            found = scans.Cutter(path, delimiter, columns).cut(list(text.split(path, lines, delimiter)))
            table = _table(path, selection.select(path, found, columns, scan), columns, delimiter, decimal)
        except InputError as refusal:
            refusals.append(refusal)
            if found is None or any(not each.header.lacks(columns) for each in found):
                lacks_columns = False
                if isinstance(refusal, text.AmbiguousTableError):
                    break
        else:
            return table.not_empty()
    raise refusals[0]


def _decoded(file: TextFile, columns: Sequence[Column]) -> list[str]:
    """The lines, in the encoding that spells most of the wanted names."""
    foreign = [name.casefold() for column in columns for name in column.names if not name.isascii()]
    if not foreign:
        return next(text.decodings(file.path, file.data))

    def spelt(lines: list[str]) -> int:
        head = headers.fold.__wrapped__("\n".join(lines[:2000]))
        return sum(headers.fold(name) in head for name in foreign)

    return max(text.decodings(file.path, file.data), key=spelt)


def _table(path: Path, chosen: list[Scan], columns: Sequence[Column], delimiter: str, decimal: str | None) -> Table:
    count = sum(len(scan.rows) for scan in chosen)
    if count > text.MAX_ROWS:
        raise text.too_long(path)
    if not count:
        raise InputError(f"{path} has a header but no rows of data.")
    cells: list[list[str]] = [[] for _ in columns]
    empty, commented = [], []
    for scan in chosen:
        checker = RowChecker(path, scan, columns, delimiter, decimal)
        empty += checker.check()
        commented += checker.commented_rows()
        for column, place in zip(cells, scan.header.places(columns), strict=True):
            column += [line.cell(place) for line in scan.rows]
    notes = [*_digit_notes(chosen[0], columns), *(note for scan in chosen for note in scan.notes)][:10]
    if commented:
        notes.append(f"rows {commented[:10]} hold numbers but start like a comment, and are skipped")
    if empty:
        notes.append(f"skipped {words.count(len(empty), 'row')} with no reading, the first at row {empty[0]}")
    header = chosen[0].header
    titles = [None if place is None else header.cells[place] for place in header.places(columns)]
    rows = [line.number for scan in chosen for line in scan.rows]
    notes = [f"{path}: {note}." for note in notes]
    return Table(str(path), columns, titles, header.cells, rows, cells, delimiter, decimal, notes)


def _digit_notes(scan: Scan, columns: Sequence[Column]) -> Iterator[str]:
    """A digit can be one column's name and another's position. Say which was meant."""
    places = {column.names[0]: place for column, place in zip(columns, scan.header.places(columns), strict=True)}
    digits = [name for name in places if name.isdecimal() and not isinstance(name, Position)]
    for name in digits:
        if places[name] not in (None, int(name) - 1) and int(name) <= scan.header.width:
            other = scan.header.cells[int(name) - 1]
            yield f"read the column named {name!r}; position {name} is another column, {other!r}"
    if digits and not scan.header.is_named(columns):
        for line in scan.above:
            if headers.filled(line.cells) == scan.header.width and set(digits) <= set(line.cells):
                yield f"read {' and '.join(digits)} as positions, though row {line.number} may have them as names"
