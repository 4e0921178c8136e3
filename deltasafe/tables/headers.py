"""Which of the lines above some rows is their header, and where the wanted columns are in it."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterator, Sequence
from functools import lru_cache
from pathlib import Path

from attrs import frozen

from deltasafe.tables import text
from deltasafe.tables.numerals import is_value
from deltasafe.tables.text import SPACES, AmbiguousTableError, Line

_LABEL = re.compile(r"\s*[^\W\d][\w ]*:[\s,;]+")  # as in "Data:  y  x"
_REMARKS = re.compile(r"(comment|note|remark)s?", re.IGNORECASE)


class Position(str):
    """A column's position that was given as an integer, and so cannot be meant as a name."""


@frozen
class Column:
    names: tuple[str, ...]
    """What it may be called, in order of preference. A whole number is a position, counted from 1."""
    required: bool = True
    numeric: bool = True
    measured: bool = False
    """It holds the objective or a limit's signal. A row with no value in any such column is no reading."""
    may_fail: bool = False
    """It holds a model's signal. A row with no finite value is then kept, since it says where the model breaks down."""

    @property
    def is_setting(self) -> bool:
        return self.numeric and self.required and not self.measured

    @property
    def by_name(self) -> bool:
        """Whether the header must hold its name."""
        return self.required and not self.names[0].isdecimal()


@frozen
class Header:
    row: int
    cells: list[str]
    """All empty if the rows have no header."""
    delimiter: str
    mark: str = ""

    @property
    def width(self) -> int:
        # A header that ends in a delimiter has no room for the overflow of a decimal comma.
        return filled(self.cells) or len(self.cells)

    @property
    def needed(self) -> int:
        """Its width without a last column of remarks, which rows may leave out."""
        ends_in_remarks = self.cells and _REMARKS.fullmatch(self.cells[self.width - 1])
        return self.width - 1 if ends_in_remarks else self.width

    @property
    def names(self) -> list[str]:
        return [fold(cell) for cell in self.cells[: self.width]]

    def has_room_for(self, cells: list[str]) -> bool:
        """Whether the row ends within it. A remark may run on, unless a number in it could have slipped there."""
        runs_on = self.needed < self.width and not any(map(is_value, cells[self.needed :]))
        return runs_on or not any(cells[self.width :])

    def matches(self, columns: Sequence[Column]) -> list[list[int]]:
        """The cells that each column's name fits. An exact match wins over one in another letter case."""
        claimed = {spelling for column in columns for name in column.names for spelling in _spellings(name)}
        # Among positions alone, nothing shows that a digit is a name and not part of a title.
        digits_are_names = any(column.by_name for column in columns)
        names = self.names

        def find(name: str) -> list[int]:
            spellings = _spellings(name)
            alike = [i for i, cell in enumerate(names) if cell in map(fold, spellings)]
            found = [i for i in alike if self.cells[i] in spellings or self.cells[i] not in claimed]
            if isinstance(name, Position) or (name.isdecimal() and not (found and digits_are_names)):
                return [int(name) - 1] if 0 < int(name) <= len(self.cells) else []
            return found

        return [next(filter(None, map(find, column.names)), []) for column in columns]

    def places(self, columns: Sequence[Column]) -> list[int | None]:
        """Where each column is, counted from 0. None if it is not there."""
        return [found[0] if found else None for found in self.matches(columns)]

    def number_places(self, columns: Sequence[Column]) -> list[int | None]:
        """The places of the columns that must be there, and hold numbers."""
        pairs = zip(columns, self.places(columns), strict=True)
        return [place for column, place in pairs if column.required and column.numeric]

    def lacks(self, columns: Sequence[Column]) -> list[Column]:
        return [c for c, found in zip(columns, self.matches(columns), strict=True) if c.required and not found]

    def is_named(self, columns: Sequence[Column]) -> bool:
        """Whether it shows itself to be the header, by holding every name that was asked for."""
        return any(column.by_name for column in columns) and not self.lacks(columns)

    def __str__(self) -> str:
        return text.listed(self.cells[: self.width]) if any(self.cells) else "no header"


@lru_cache(maxsize=1024)
def fold(name: str) -> str:
    """A name without its letter case and spacing, for comparing."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


@lru_cache(maxsize=1024)
def _spellings(name: str) -> tuple[str, str]:
    """The name as given, and as an export writes it."""
    return name, text.as_text(name)


def filled(cells: list[str]) -> int:
    """How many cells there are, up to the last that is not empty."""
    count = len(cells)
    while count and not cells[count - 1]:
        count -= 1
    return count


def is_bare_mark(cell: str) -> bool:
    """Whether it is only a comment's mark or a label, such as "#" or "No:"."""
    return bool(text.COMMENT.fullmatch(cell) or _LABEL.fullmatch(f"{cell} "))


def splits(line: Line, delimiter: str) -> Iterator[Header]:
    """Each way to read a line as a header, the rows' own delimiter first. numpy lets the two differ."""
    whole = line.text.lstrip()[len(line.mark) :] if line.mark else line.text
    bare = whole.lstrip(" ") if line.mark else whole
    texts = [bare, bare[label.end() :]] if (label := _LABEL.match(bare)) else [bare]
    if line.cells:
        yield Header(line.number, line.cells, delimiter)
    elif not text.is_spaces(delimiter) and bare.startswith(delimiter):  # a lone "#" may name the row numbers
        yield Header(line.number, text.cells_of(line.text, delimiter), delimiter, line.mark)
        texts.insert(0, bare[1:])
    for words in texts:
        for between in dict.fromkeys([delimiter, *text.DELIMITERS]):
            if between == SPACES or between in words:
                yield Header(line.number, text.cells_of(words, between), between, line.mark)
        # Names with a space in them: SPEC puts two between names, and a unit in brackets belongs to its name.
        for gap in (r"\s{2,}", r"\s+(?![\s(\[])"):
            yield Header(line.number, re.split(gap, words.strip()), SPACES, line.mark)


def candidates(above: Sequence[Line], row: Line, delimiter: str, columns: Sequence[Column]) -> list[Header]:
    """The lines above a row that could name its cells or their units, each split in the way that suits best."""
    found = []
    spec_headers = [line for line in above if line.mark == "#L"]
    for line in spec_headers[-1:] or above:
        ways = list(splits(line, delimiter))
        if text.is_spaces(delimiter) and line.mark and row.cells[0].isdecimal():
            ways += _numbered_between_spaces(line, delimiter, columns)
        fitting = [way for way in ways if _fits(way, row, delimiter) and not _is_prose(way, line, delimiter, columns)]
        if fitting:
            found.append(max(fitting, key=lambda header: _rank(header, row, columns)))
    return found


def _fits(header: Header, row: Line, delimiter: str) -> bool:
    """Whether it has as many names as the row has cells, or more where the row may stop short."""
    if not (any(header.cells) and header.width > 1 and header.has_room_for(row.cells)):
        return False
    may_stop_short = header.needed <= len(row.cells) or not text.is_spaces(delimiter)
    return header.width <= len(row.cells) or (may_stop_short and header.delimiter == delimiter and all(header.names))


def _is_prose(header: Header, line: Line, delimiter: str, columns: Sequence[Column]) -> bool:
    """Whether it reads like a title or a sentence, and nothing shows it to be a header."""
    if line.mark == "#L" or header.is_named(columns):
        return False
    is_split_otherwise = header.delimiter != delimiter and not (text.is_spaces(delimiter) or line.mark)
    return is_split_otherwise or any(map(is_value, header.cells)) or line.text.endswith(".")


def _rank(header: Header, row: Line, columns: Sequence[Column]) -> tuple[bool, int, bool]:
    """The best way to split a header has the wanted names, and then the fewest names over empty cells."""
    spare = max(header.needed - filled(row.cells), 0)
    return header.is_named(columns), -spare, header.width <= len(row.cells)


def _numbered_between_spaces(line: Line, delimiter: str, columns: Sequence[Column]) -> list[Header]:
    """The comment as a header whose "#" names the row numbers.

    Between spaces that is too unsure to find a column by its name, but it shows where a new scan starts.
    """
    header = Header(line.number, line.text.split(), delimiter, line.mark)
    signals = [column for column in columns if column.measured and not column.names[0].isdecimal()]
    if header.cells[0] != line.mark or any(column.by_name for column in columns) or any(header.matches(signals)):
        return []
    return [header]


def choose(path: Path, found: list[Header], columns: Sequence[Column]) -> Header:
    """The header, among titles, remarks and units that fit the rows too."""
    named = [header for header in found if header.is_named(columns)]
    options = named or found
    plain = [header for header in options if not header.mark]
    if not named:
        return max(reversed(plain or options), key=lambda header: sum(map(bool, header.matches(columns))))
    if certain := [header for header in plain if not text.is_spaces(header.delimiter)]:
        return certain[-1]
    if options[-1].mark and any(header.places(columns) != options[0].places(columns) for header in options):
        numbers = " and ".join(str(header.row) for header in options)
        raise AmbiguousTableError(f"{path} is ambiguous: rows {numbers} could each be the header. Remove the others.")
    return options[-1]
