"""Find a table's header among its titles and comments, and the wanted columns in it."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterator, Sequence
from pathlib import Path

from attrs import frozen

from deltasafe.core.errors import InputError
from deltasafe.tables import numerals, text

_HEAD = 1000  # lines searched for the header
_VALUE = re.compile(r"(?!1/)[^[(a-z]*\d|.*\d[.,]\d|[-+]?(nan|inf)$|#", re.IGNORECASE)
Row = tuple[int, list[str]]


@frozen
class Column:
    names: tuple[str, ...]
    """What it may be called, in order of preference. A whole number is a position, counted from 1."""
    required: bool = True
    flag: bool = False
    """It holds yes or no, which read as 1 and 0."""


@frozen
class Header:
    start: int
    """The first line after it."""
    cells: list[str]
    delimiter: str
    matches: list[list[int]]
    """For each wanted column, the cells that its name fits."""
    commented: bool

    @property
    def places(self) -> list[int | None]:
        return [found[0] if found else None for found in self.matches]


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


def candidates(path: Path, lines: list[str], columns: Sequence[Column]) -> list[Header]:
    """Every way in which a line before the data can be split so that it names each required column."""
    by_position = all(column.names[0].isdecimal() for column in columns if column.required)
    headers: list[Header] = []
    for number, line in enumerate(lines[:_HEAD]):
        splits = {delimiter: text.cells_of(line, delimiter) for delimiter in text.DELIMITERS}
        commented = text.COMMENT.match(line) is not None
        if not (commented or by_position) and any(holds_data(splits[h.delimiter], h) for h in headers):
            break
        for delimiter, cells in splits.items():
            matches = _places(cells, columns)
            if all(found or not column.required for found, column in zip(matches, columns, strict=True)):
                headers.append(Header(number + 1, cells, delimiter, matches, commented))
                places = [found[0] for found, column in zip(matches, columns, strict=True) if column.required]
                if by_position and not commented and all(_is_number(cells[place]) for place in places):
                    return _by_position(path, headers, columns)
    return headers


def _by_position(path: Path, headers: list[Header], columns: Sequence[Column]) -> list[Header]:
    """The last of these lines holds numbers. It is data, and so is any line like it above that has a bad cell."""
    first = headers[-1]
    alike = [
        header for header in headers if (header.delimiter, len(header.cells)) == (first.delimiter, len(first.cells))
    ]
    while alike and not alike[-1].commented and holds_data(alike[-1].cells, first):
        first = alike.pop()
    if (named := [cell for cell in first.cells if cell]) == [str(i) for i in range(len(named))]:
        raise InputError(
            f"{path}, row {first.start} is ambiguous: {named} may be data, or the header that pandas writes. "
            "Give the table a header with names."
        )
    cells = alike[-1].cells if alike else [""] * len(first.cells)
    return [Header(first.start - 1, cells, first.delimiter, _places(cells, columns), commented=False)]


def holds_data(cells: list[str], header: Header) -> bool:
    return any(place is not None and place < len(cells) and _is_number(cells[place]) for place in header.places)


def not_found(path: Path, lines: list[str], columns: Sequence[Column]) -> InputError:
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


def choose(path: Path, lines: list[str], headers: list[Header]) -> tuple[Header, str]:
    """The header among titles and comments that also name the columns, and the delimiter of the rows below."""
    fitting: dict[int, tuple[Header, str]] = {}
    start, delimiters = headers[-1].start, text.DELIMITERS
    first = {d: next((cells for _, cells in data_rows(path, lines, start, d)), []) for d in delimiters}
    # numpy lets the header's delimiter differ from that of the rows.
    for header, delimiter in [(h, h.delimiter) for h in headers] + [(h, d) for h in headers for d in delimiters]:
        cells = first[delimiter]
        if fits(cells, header) and (delimiter == header.delimiter or all(map(_is_number, cells))):
            fitting.setdefault(header.start, (header, delimiter))
    options = [fitting[line] for line in sorted(fitting)] or [(h, h.delimiter) for h in headers[::-1]]
    plain = [option for option in options if not option[0].commented]
    if certain := [option for option in plain if option[0].delimiter not in (text.SPACES, " ")]:
        return certain[-1]
    if fitting and options[-1][0].commented and any(h.places != options[0][0].places for h, _ in options):
        numbers = " and ".join(str(header.start) for header, _ in options)
        raise InputError(f"{path} is ambiguous: rows {numbers} could each be the header. Remove the others.")
    return options[-1]


def data_rows(path: Path, lines: list[str], start: int, delimiter: str) -> Iterator[Row]:
    """The rows below a header, less a row of units."""
    for count, row in enumerate(text.rows(path, lines, start, delimiter)):
        if count or any(_VALUE.match(cell) for cell in row[1]):
            yield row


def fits(cells: list[str], header: Header) -> bool:
    # A header that ends in a delimiter has no room for the overflow of a decimal comma.
    width = max((i + 1 for i, cell in enumerate(header.cells) if cell), default=len(header.cells))
    return max(width - 1, *(place or 0 for place in header.places)) < len(cells) and not any(cells[width:])
