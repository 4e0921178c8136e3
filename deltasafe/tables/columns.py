"""Read the wanted columns of a table: exactly what it holds, or a refusal that names the row."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import compress, pairwise
from pathlib import Path

from attrs import evolve, frozen

from deltasafe.core import checks
from deltasafe.core.errors import InputError
from deltasafe.tables import headers, numerals, scans, selection, text
from deltasafe.tables.headers import Column, Header
from deltasafe.tables.scans import Scan
from deltasafe.tables.text import SPACES, Line
from deltasafe.text import words


@frozen
class Table:
    path: Path
    columns: Sequence[Column]
    titles: list[str | None]
    """What the file calls each column: empty if it has no header, and None if it lacks the column."""
    header: list[str]
    rows: list[int]
    """The number of each row in the file."""
    cells: list[list[str]]
    """By column, then by row."""
    delimiter: str
    notes: list[str]
    """What the user should be warned of."""

    def numbers(self, decimal: str | None) -> list[list[float | None]]:
        """The numeric columns. None stands for an empty cell or a column that the file lacks."""
        wanted = [k for k, column in enumerate(self.columns) if column.numeric]
        tidied = [["" if numerals.is_absent(cell) else numerals.tidy(cell) for cell in self.cells[k]] for k in wanted]
        mark = decimal or numerals.decimal_mark(tidied, self.delimiter)
        values: list[list[float | None]] = [[] for _ in wanted]
        for at, row in enumerate(zip(*tidied, strict=True)):
            for k, cell, parsed in zip(wanted, row, values, strict=True):
                if not cell:
                    parsed.append(None)
                    continue
                try:
                    parsed.append(value := numerals.parse(cell, mark, stated=decimal is not None))
                    if abs(value) >= checks.OVERLOAD:
                        raise ValueError("is 9.9e37 or more in size, an instrument's overload code")
                except ValueError as error:
                    raise self.bad_cell(at, [k], str(error)) from None
        return values

    def only(self, keep: Sequence[bool]) -> Table:
        rows, cells = list(compress(self.rows, keep)), [list(compress(column, keep)) for column in self.cells]
        return evolve(self, rows=rows, cells=cells)

    def bad_cell(self, at: int, wanted: Sequence[int], fault: str) -> InputError:
        title = self.titles[wanted[0]]
        name = repr(title) if title else self.columns[wanted[0]].names[0]
        value = text.shortened(" ".join(self.cells[k][at] for k in wanted))
        return InputError(f"{self.path}, row {self.rows[at]}, column {name}: {value!r} {fault}.{self.header_note}")

    @property
    def header_note(self) -> str:
        return f" The header is {text.listed(self.header)}." if any(self.header) else ""


def read(path: Path, columns: Sequence[Column], decimal: str | None, scan: int | None = None) -> Table:
    if decimal not in (None, ".", ","):
        raise checks.refuse("decimal", decimal, "'.' or ','")
    number = None if scan is None else checks.whole("scan", scan, 1)
    lines = _decoded(path, columns)
    if not any(map(str.strip, lines)):
        raise InputError(f"{path} is empty.")
    likely = text.delimiters(lines)
    # Only names can show that a less likely delimiter is the right one.
    named = all(column.by_name for column in columns if column.required)
    refusals: list[tuple[bool, InputError]] = []
    for delimiter in dict.fromkeys([*likely, *text.DELIMITERS]) if named else likely[:1]:
        if delimiter not in likely and not all(lacking for lacking, _ in refusals):
            break
        found = None
        try:
            found = scans.Cutter(path, delimiter, columns).cut(list(text.split(path, lines, delimiter)))
            table = _table(path, selection.select(path, found, columns, number), columns, delimiter, decimal)
        except InputError as refusal:
            refusals.append((found is not None and all(scan.header.lacks(columns) for scan in found), refusal))
            if "ambiguous" in str(refusal) and not refusals[-1][0]:
                break  # another delimiter could only hide the doubt
        else:
            if not table.rows:
                raise InputError(f"{path} has no row with both a setting and a value.{table.header_note}")
            return table
    raise refusals[0][1]


def _decoded(path: Path, columns: Sequence[Column]) -> list[str]:
    """The lines, in the encoding that spells most of the wanted names."""
    foreign = [name.casefold() for column in columns for name in column.names if not name.isascii()]
    if not foreign:
        return next(text.decodings(path))

    def spelt(lines: list[str]) -> int:
        head = headers.fold.__wrapped__("\n".join(lines[:2000]))
        return sum(headers.fold(name) in head for name in foreign)

    return max(text.decodings(path), key=spelt)


def _table(path: Path, chosen: list[Scan], columns: Sequence[Column], delimiter: str, decimal: str | None) -> Table:
    count = sum(len(scan.rows) for scan in chosen)
    if count > text.MAX_ROWS:
        raise text.too_long(path)
    if not count:
        raise InputError(f"{path} has a header but no rows of data.")
    empty = []
    for scan in chosen:
        _settle_first_column(path, scan, columns, delimiter)
        empty += _drop_rows_without_reading(scan, columns, delimiter)
    rows = [line.number for scan in chosen for line in scan.rows]
    cells: list[list[str]] = [[] for _ in columns]
    notes, skipped = list(_digit_notes(chosen[0], columns)), []
    for scan in chosen:
        if scan.rows:
            _require_widths(path, scan, delimiter)
            _require_data(path, scan, columns, decimal)
        places = _places(path, scan, columns)
        for column, place in zip(cells, places, strict=True):
            column += [_cell(line, place) for line in scan.rows]
        numeric = [place for place, c in zip(places, columns, strict=True) if c.required and c.numeric]
        skipped += scans.commented_rows(scan, delimiter, numeric)
        notes += scan.notes
    notes = notes[:10]
    if skipped:
        notes.append(f"rows {skipped[:10]} hold numbers but start like a comment, and are skipped")
    if empty:
        notes.append(f"skipped {words.count(len(empty), 'row')} with no reading, the first at row {empty[0]}")
    header = chosen[0].header
    titles = [None if place is None else header.cells[place] for place in header.places(columns)]
    return Table(path, columns, titles, header.cells, rows, cells, delimiter, [f"{path}: {note}." for note in notes])


def _cell(line: Line, place: int | None) -> str:
    return line.cells[place] if place is not None and place < len(line.cells) else ""


def _settle_first_column(path: Path, scan: Scan, columns: Sequence[Column], delimiter: str) -> None:
    """Decide whether a lone "#" before the names is a comment's mark, or the name of a column of row numbers.

    Each name belongs to another column in the two cases. The first row cannot tell if its last cells are empty.
    """
    source = next((line for line in scan.above if line.number == scan.header.row), None)
    cells = text.cells_of(source.text, delimiter) if source else []
    if not (cells and headers.is_bare_mark(cells[0])) or headers.filled(cells) <= scan.header.width:
        return
    numbered = Header(scan.header.row, cells, delimiter, scan.header.mark)
    firsts = [line.cells[0] for line in scan.rows if numerals.is_number(line.cells[0])]
    is_dated = not firsts and any(numerals.is_value(line.cells[0]) for line in scan.rows)
    if is_dated or numbered.lacks(columns) or not all(re.fullmatch(r"\d+([.,]0*)?", cell) for cell in firsts):
        return
    longest = max(len(line.cells) for line in scan.rows)
    fullest = max(headers.filled(line.cells) for line in scan.rows)
    places = numbered.places(columns)
    matters = places != scan.header.places(columns)
    spaced = delimiter in (SPACES, " ")
    if not spaced and (longest >= len(cells) or fullest >= numbered.width):
        scan.header = numbered
        # The rows may only end in a delimiter.
        if matters and fullest == numbered.width - 1:
            scan.notes.append(f"took {cells[0]!r} in row {numbered.row} for the first column's name, not for a mark")
        return
    could_fit = longest >= numbered.needed or not spaced
    wanted = [place for place, column in zip(places, columns, strict=True) if column.required and column.numeric]
    has_readings = any(all(_is_entry(_cell(line, place)) for place in wanted) for line in scan.rows)
    fits_without = not has_readings and fullest >= scan.header.needed
    if fits_without or not (matters and could_fit):
        return
    numbers = [int(re.split("[.,]", cell)[0]) for cell in firsts]
    if spaced or all(after in (before + 1, numbers[0]) for before, after in pairwise(numbers)):
        raise InputError(
            f"{path}, row {numbered.row} is ambiguous: {cells[0]!r} may mark the header, or name a column of row "
            "numbers. Remove it, or give that column another name."
        )
    scan.notes.append(f"took {cells[0]!r} in row {numbered.row} for a mark, not for the first column's name")


def _is_entry(cell: str) -> bool:
    """Whether it is a number, or a mark in place of one."""
    return numerals.is_value(cell) or (bool(cell) and numerals.is_absent(cell))


def _drop_rows_without_reading(scan: Scan, columns: Sequence[Column], delimiter: str) -> list[int]:
    """Take out events, failed trials and other rows that lack a setting or any value, and return their numbers."""
    places = list(zip(columns, scan.header.places(columns), strict=True))
    settings = [place for column, place in places if column.numeric and column.required and not column.measured]
    values = [place for column, place in places if column.measured]

    def is_empty(line: Line) -> bool:
        lacks_setting = any(numerals.is_absent(_cell(line, place)) for place in settings)
        if not (lacks_setting or all(numerals.is_absent(_cell(line, place)) for place in values)):
            return False
        # Between spaces nothing marks an empty cell, so the numbers of a short row may be a reading that slipped.
        if delimiter in (SPACES, " ") and len(line.cells) < scan.header.needed:
            return sum(map(numerals.is_number, line.cells)) <= len(settings) and not is_damaged(line)
        return scan.header.has_room_for(line.cells) and not is_damaged(line)

    def is_damaged(line: Line) -> bool:
        return any(numerals.is_damaged(_cell(line, place)) for place in (*settings, *values))

    empty = {line.number for line in scan.rows if is_empty(line)}
    scan.rows = [line for line in scan.rows if line.number not in empty]
    return sorted(empty)


def _places(path: Path, scan: Scan, columns: Sequence[Column]) -> list[int | None]:
    for column, found in zip(columns, scan.header.matches(columns), strict=True):
        # LabVIEW and SPEC repeat a column whole.
        if found[1:] and any(len({_cell(line, place) for place in found}) > 1 for line in scan.rows):
            names = " and ".join(repr(scan.header.cells[i]) for i in found)
            raise InputError(
                f"{path} is ambiguous: {names} could each be the column {column.names[0]!r}. "
                f"Rename one, or give its position: {' or '.join(str(i + 1) for i in found)}."
            )
    places = scan.header.places(columns)
    taken = [place for place, column in zip(places, columns, strict=True) if column.required and column.numeric]
    if twice := [place for place in taken if place is not None and taken.count(place) > 1]:
        raise InputError(f"{path}: column {twice[0] + 1} is picked twice. The header is {scan.header}.")
    return places


def _digit_notes(scan: Scan, columns: Sequence[Column]) -> Iterator[str]:
    """A digit can be a column's name and another's position."""
    digits = {c.names[0]: place for c, place in zip(columns, scan.header.places(columns), strict=True)}
    digits = {
        name: place for name, place in digits.items() if name.isdecimal() and not isinstance(name, headers.Position)
    }
    for name, place in digits.items():
        if place is not None and place != int(name) - 1 and int(name) <= scan.header.width:
            other = scan.header.cells[int(name) - 1]
            yield f"read the column named {name!r}; position {name} is another column, {other!r}"
    if digits and not scan.header.is_named(columns):
        for line in scan.above:
            if headers.filled(line.cells) == scan.header.width and set(digits) <= set(line.cells):
                yield f"read {' and '.join(digits)} as positions, though row {line.number} may have them as names"


def _require_widths(path: Path, scan: Scan, delimiter: str) -> None:
    """Refuse a row whose cells could have slipped into other columns.

    A row may stop short of columns in which no row has a number, and of those that many rows leave out: a logger
    that fills its last column only now and then does that, where damage strikes a single row.
    """
    header = scan.header
    width, least = header.width, header.needed
    usual: set[int] = set()
    if delimiter not in (SPACES, " ") and any(header.cells):
        while least > 1 and not any(numerals.is_value(_cell(line, least - 1)) for line in scan.rows):
            least -= 1
        lengths = Counter(len(line.cells) for line in scan.rows)
        if all(header.names):
            usual = {length for length, count in lengths.items() if count >= max(2, len(scan.rows) / 4)}
    for line in scan.rows:
        is_short = len(line.cells) < least and len(line.cells) not in usual
        if is_short or not header.has_room_for(line.cells):
            commas = delimiter == "," and len(line.cells) > width and all(c.lstrip("-").isdecimal() for c in line.cells)
            under = (
                f"the header {header} of row {header.row}"
                if any(header.cells)
                else f"the {width} cells of row {header.row}"
            )
            advice = "Decimal commas between commas are ambiguous." if commas else "If it is not data, put # before it."
            raise InputError(f"{path}, row {line.number}: {text.listed(line.cells)} does not fit {under}. {advice}")


def _require_data(path: Path, scan: Scan, columns: Sequence[Column], decimal: str | None) -> None:
    """Refuse first and last rows that would read as numbers, but may be a header, a setting or a total."""
    first, named = scan.rows[0], scan.header.is_named(columns)
    if not any(scan.header.cells):
        if (cells := [cell for cell in first.cells if cell]) == [str(i) for i in range(len(cells))] and not scan.above:
            raise InputError(
                f"{path}, row {first.number} is ambiguous: {cells} may be data, or the header that pandas writes. "
                "Give the table a header with names."
            )
        title = next((line for line in reversed(scan.above) if line.cells), None)
        narrow = title and 1 < len(title.cells) < len(first.cells) and not any(map(numerals.is_value, title.cells))
        if narrow and scan.header.delimiter == "," and decimal != "." and not any("." in r.text for r in scan.rows):
            raise InputError(
                f"{path}, row {first.number} has more cells than the line above it. Decimal commas between commas "
                "are ambiguous; if these are whole numbers, say so with --decimal ."
            )
    if 0 not in scan.header.places(columns) and (line := _odd_row(scan, named)):
        raise InputError(
            f"{path}, row {line.number} is ambiguous: it starts with {text.shortened(line.cells[0])!r} "
            "where other rows have a number, so it may be a total or a setting. If it is not data, put # before it."
        )


def _odd_row(scan: Scan, named: bool) -> Line | None:
    """A row that starts with a word, if the others start with a number and no such row stands between two of them."""
    worded = [line for line in scan.rows if re.fullmatch(r"\D+", line.cells[0])]
    counted = {line.number for line in scan.rows if numerals.is_value(line.cells[0])} if worded else set()
    if not counted or any({line.number - 1, line.number + 1} <= counted for line in worded):
        return None
    return next((line for line in worded if not named or line.number > min(counted)), None)
