"""Find the wanted columns of a table and read their numbers."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence
from itertools import islice
from pathlib import Path

from attrs import frozen

from deltasafe.core import checks
from deltasafe.core.errors import InputError
from deltasafe.storage import numerals, text

_HEAD = 1000  # lines searched for the header
_ABSENT = ("", "nan", "na", "n/a", "#n/a")
_VALUE = re.compile(r"(?!1/)[^[(a-z]*\d|.*\d[.,]\d|[-+]?(nan|inf)$|#", re.IGNORECASE)
_Row = tuple[int, list[str]]


@frozen
class Column:
    names: tuple[str, ...]
    """What it may be called, in order of preference. A whole number is a position, counted from 1."""
    required: bool = True
    flag: bool = False
    """It holds yes or no, which read as 1 and 0."""


@frozen
class Table:
    path: Path
    found: tuple[bool, ...]
    """Whether the file has each column."""
    rows: tuple[tuple[int, tuple[float | None, ...]], ...]
    """Each row's number and values. None stands for an empty cell or a column that the file lacks."""

    def empty_cell(self, row: int, column: Column) -> InputError:
        return InputError(f"{self.path}, row {row}: the cell for {column.names[0]!r} is empty.")


@frozen
class _Header:
    start: int
    """The first line after it."""
    cells: list[str]
    delimiter: str
    places: list[int | None]


def read(path: Path, columns: Sequence[Column], decimal: str | None) -> Table:
    if decimal not in (None, ".", ","):
        raise checks.refuse("decimal", decimal, "'.' or ','")
    first, options = None, []
    for lines in text.decodings(path):
        first = first or lines
        if headers := _headers(path, lines, columns):
            options.append((headers[0].places.count(None), headers, lines))
            if None not in headers[0].places or all(n.isascii() for column in columns for n in column.names):
                break
    if not options:
        raise _no_header(path, first or [], columns)
    _, headers, lines = min(options, key=lambda option: option[0])
    header, delimiter = _delimiter(path, lines, headers)
    rows = [row for row in text.rows(path, lines, header.start, delimiter) if row[1] != header.cells]
    if rows and not any(_VALUE.match(cell) for cell in rows[0][1]):
        del rows[0]  # a row of units
    if len(rows) > text.MAX_ROWS:
        raise text.too_long(path)
    if not rows:
        raise InputError(f"{path} has a header but no rows of data.")
    for row in rows:
        _require_width(path, row, header, delimiter)
    values = _numbers(path, rows, header, columns, delimiter, decimal)
    return Table(path, tuple(place is not None for place in header.places), values)


def _fold(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def _places(cells: list[str], columns: Sequence[Column]) -> list[list[int]]:
    """The cells that each column's name fits. An exact match wins over one in another letter case."""
    claimed = {spelling for column in columns for name in column.names for spelling in (name, text.as_text(name))}
    folded, places = [_fold(cell) for cell in cells], []
    for column in columns:
        found: list[int] = []
        for name in column.names:
            spellings = (name, text.as_text(name))
            alike = [i for i, cell in enumerate(folded) if cell in map(_fold, spellings)]
            found = [i for i in alike if cells[i] in spellings or cells[i] not in claimed]
            if not found and name.isdecimal() and 0 < int(name) <= len(cells):
                found = [int(name) - 1]
            if found:
                break
        places.append(found)
    return places


def _is_number(cell: str) -> bool:
    return re.fullmatch(r"[-+]?[.,]?\d[\d.,]*(?:[ed][-+]?\d+)?", numerals.tidy(cell)) is not None


def _headers(path: Path, lines: list[str], columns: Sequence[Column]) -> list[_Header]:
    """The ways to split the last line before the data that names every required column."""
    by_position = all(column.names[0].isdecimal() for column in columns if column.required)
    headers: list[_Header] = []
    for number, line in enumerate(lines[:_HEAD]):
        splits = {delimiter: text.cells_of(line, delimiter) for delimiter in text.DELIMITERS}
        if not text.COMMENT.match(line):
            if any(_holds_data(splits[header.delimiter], header) for header in headers):
                break
            for delimiter, cells in splits.items() if by_position else ():
                places = [found[0] if found else None for found in _places([""] * len(cells), columns)]
                bare = _Header(number, [""] * len(cells), delimiter, places)
                wanted = [place for place, column in zip(places, columns, strict=True) if column.required]
                if all(place is not None and _is_number(cells[place]) for place in wanted):
                    return [header for header in headers if len(header.cells) == len(cells)] or [bare]
        here = []
        for delimiter, cells in splits.items():
            matches = _places(cells, columns)
            if all(found or not column.required for found, column in zip(matches, columns, strict=True)):
                here.append((_Header(number + 1, cells, delimiter, [m[0] if m else None for m in matches]), matches))
        if here:
            headers, chosen = [header for header, _ in here], here[0][1]
    for column, found in zip(columns, chosen, strict=True) if headers else ():
        if len(found) > 1:
            names = " and ".join(repr(headers[0].cells[i]) for i in found)
            raise InputError(f"{path} is ambiguous: {names} could each be the column {column.names[0]!r}. Rename one.")
    return headers


def _holds_data(cells: list[str], header: _Header) -> bool:
    return any(place is not None and place < len(cells) and _is_number(cells[place]) for place in header.places)


def _no_header(path: Path, lines: list[str], columns: Sequence[Column]) -> InputError:
    filled = [line for line in lines[:_HEAD] if line.strip()]
    if not filled:
        return InputError(f"{path} is empty.")
    splits = [text.cells_of(line, delimiter) for line in filled for delimiter in text.DELIMITERS]
    named = [cells for cells in splits if len(cells) > 1 and not any(map(_is_number, cells))]
    if not named or all(_is_number(part) for part in re.split(r"[\s;,|]+", filled[0].strip())):
        return InputError(
            f"{path} has no header row, so it is ambiguous which column is which. "
            "Add one, or give the columns by position, as in --x 1 --y 2."
        )
    cells = max(named, key=lambda cells: sum(map(bool, _places(cells, columns))))
    lacking = [c for c, found in zip(columns, _places(cells, columns), strict=True) if c.required and not found]
    wanted = ", nor ".join(" or ".join(map(repr, column.names)) for column in lacking or columns)
    return InputError(f"{path} has no column {wanted}; its header has {cells[:20]}. Pick columns with --x and --y.")


def _delimiter(path: Path, lines: list[str], headers: list[_Header]) -> tuple[_Header, str]:
    """The header's own delimiter, unless only another fits: numpy lets the header and the rows differ."""
    own = [(header, header.delimiter) for header in headers]
    for header, delimiter in own + [(headers[0], delimiter) for delimiter in text.DELIMITERS]:
        for _, cells in islice(text.rows(path, lines, header.start, delimiter), 1):
            if _fits(cells, header, delimiter) and (delimiter == header.delimiter or all(map(_is_number, cells))):
                return header, delimiter
    return own[0]


def _fits(cells: list[str], header: _Header, delimiter: str) -> bool:
    if delimiter == text.SPACES:
        return len(cells) == len(header.cells)
    # A header that ends in a delimiter has no room for the overflow of a decimal comma.
    width = max((i + 1 for i, cell in enumerate(header.cells) if cell), default=len(header.cells))
    return max(place or 0 for place in header.places) < len(cells) and not any(cells[width:])


def _require_width(path: Path, row: _Row, header: _Header, delimiter: str) -> None:
    number, cells = row
    if not _fits(cells, header, delimiter):
        doubt = " Decimal commas between commas are ambiguous." * (delimiter == "," and len(cells) > len(header.cells))
        raise InputError(
            f"{path}, row {number}: {[cell[:40] for cell in cells[:20]]} does not fit the table's "
            f"{len(header.cells)} columns.{doubt} If it is not data, put # before it."
        )


def _numbers(
    path: Path, rows: list[_Row], header: _Header, columns: Sequence[Column], delimiter: str, decimal: str | None
) -> tuple[tuple[int, tuple[float | None, ...]], ...]:
    tidied = [[""] * len(rows) if p is None else [numerals.tidy(cells[p]) for _, cells in rows] for p in header.places]
    mark = decimal or numerals.decimal_mark(tidied, delimiter)
    parsed = []
    for (number, cells), row in zip(rows, zip(*tidied, strict=True), strict=True):
        values: list[float | None] = []
        for column, place, cell in zip(columns, header.places, row, strict=True):
            if column.flag:
                values.append(float(cell in ("yes", "true", "1")))
            elif place is None or not cell or (cell in _ABSENT and not column.required):
                values.append(None)
            else:
                try:
                    values.append(value := numerals.parse(cell, mark, stated=decimal is not None))
                    if abs(value) >= checks.OVERLOAD:
                        raise ValueError("is 9.9e37 or more in size, an instrument's overload code")
                except ValueError as error:
                    where = f"row {number}, column {header.cells[place] or place + 1!r}"
                    raise InputError(f"{path}, {where}: {cells[place][:80]!r} {error}.") from None
        parsed.append((number, tuple(values)))
    return tuple(parsed)
