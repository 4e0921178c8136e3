"""Read the numbers in the wanted columns of a table."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from pathlib import Path

from attrs import frozen

from deltasafe.core import checks
from deltasafe.core.errors import DeltaSafeWarning, InputError
from deltasafe.tables import numerals, text
from deltasafe.tables.headers import Column, Header, Row, candidates, choose, data_rows, fits, holds_data, not_found

_ABSENT = ("", "nan", "na", "n/a", "#n/a")


@frozen
class Table:
    path: Path
    found: tuple[bool, ...]
    """Whether the file has each column."""
    rows: tuple[tuple[int, tuple[float | None, ...]], ...]
    """Each row's number and values. None stands for an empty cell or a column that the file lacks."""

    def empty_cell(self, row: int, column: Column) -> InputError:
        return InputError(f"{self.path}, row {row}: the cell for {column.names[0]!r} is empty.")


def read(path: Path, columns: Sequence[Column], decimal: str | None) -> Table:
    if decimal not in (None, ".", ","):
        raise checks.refuse("decimal", decimal, "'.' or ','")
    first, options = None, []
    for lines in text.decodings(path):
        first = first or lines
        if headers := candidates(path, lines, columns):
            options.append((min(header.places.count(None) for header in headers), headers, lines))
            if not options[-1][0] or all(n.isascii() for column in columns for n in column.names):
                break
    if not options:
        raise not_found(path, first or [], columns)
    _, headers, lines = min(options, key=lambda option: option[0])
    header, delimiter = choose(path, lines, headers)
    for column, found in zip(columns, header.matches, strict=True):
        if len(found) > 1:
            names = " and ".join(repr(header.cells[i]) for i in found)
            raise InputError(f"{path} is ambiguous: {names} could each be the column {column.names[0]!r}. Rename one.")
    rows = [row for row in data_rows(path, lines, headers[-1].start, delimiter) if row[1] != header.cells]
    if len(rows) > text.MAX_ROWS:
        raise text.too_long(path)
    if not rows:
        raise InputError(f"{path} has a header but no rows of data.")
    for row in rows:
        _require_width(path, row, header, delimiter)
    values = _numbers(path, rows, header, columns, delimiter, decimal)
    _warn_of_commented_rows(path, lines, header, delimiter)
    return Table(path, tuple(place is not None for place in header.places), values)


def _warn_of_commented_rows(path: Path, lines: list[str], header: Header, delimiter: str) -> None:
    """A row whose first cell is a note such as "#2" cannot be told from one that was commented out."""
    below = enumerate(lines[header.start :], header.start + 1)
    # An odd quote marks the last line of a cell that spans several.
    comments = ((number, line) for number, line in below if text.COMMENT.match(line) and not line.count('"') % 2)
    splits = ((number, text.cells_of(line, delimiter)) for number, line in comments)
    if rows := [number for number, cells in splits if fits(cells, header) and holds_data(cells, header)]:
        note = f"{path}: rows {rows[:10]} hold numbers but start like a comment, and are skipped."
        warnings.warn(note, DeltaSafeWarning, stacklevel=4)


def _require_width(path: Path, row: Row, header: Header, delimiter: str) -> None:
    number, cells = row
    if not fits(cells, header):
        doubt = " Decimal commas between commas are ambiguous." * (delimiter == "," and len(cells) > len(header.cells))
        raise InputError(
            f"{path}, row {number}: {[cell[:40] for cell in cells[:20]]} does not fit the table's "
            f"{len(header.cells)} columns.{doubt} If it is not data, put # before it."
        )


def _numbers(
    path: Path, rows: list[Row], header: Header, columns: Sequence[Column], delimiter: str, decimal: str | None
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
