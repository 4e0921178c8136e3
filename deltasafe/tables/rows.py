"""Check a scan's rows against its header, so that no number is read from the wrong column or from a row of totals."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path

from attrs import frozen

from deltasafe.core.errors import InputError
from deltasafe.core.message import Argument
from deltasafe.tables import headers, text, totals
from deltasafe.tables.headers import Column, Header
from deltasafe.tables.numerals import is_absent, is_damaged, is_number, is_value
from deltasafe.tables.scans import Scan
from deltasafe.tables.text import AmbiguousTableError, Line

_COMMENT_IT_OUT = "If it is not data, put # before it."
_BARS = frozenset("|│┃║┆¦")


@frozen
class RowChecker:
    """It changes its scan in place: the header, the rows and the notes."""

    path: Path
    scan: Scan
    columns: Sequence[Column]
    delimiter: str
    decimal: str | None

    def check(self) -> list[int]:
        """Run every check, and return the numbers of the rows that were dropped because they hold no reading."""
        if numbered := self._header_with_row_numbers():
            self._settle_first_column(numbered)
        self._require_no_frame()
        dropped = self._drop_rows_without_reading()
        if self.scan.rows:
            self._require_widths()
            self._require_first_row_is_data()
            self._require_no_totals()
        self._require_distinct_columns()
        return dropped

    def _header_with_row_numbers(self) -> Header | None:
        """The header as it reads if a lone "#" before the names is itself a name, where the rows allow that."""
        header, rows = self.scan.header, self.scan.rows
        source = next((line.text for line in self.scan.above if line.number == header.row), "")
        numbered = Header(header.row, text.cells_of(source, self.delimiter), self.delimiter, header.mark)
        if numbered.width <= header.width or not headers.is_bare_mark(numbered.cells[0]):
            return None
        # Fractions and dates are no row numbers.
        firsts = [line.cells[0] for line in rows if is_value(line.cells[0])]
        numbers = [cell for cell in firsts if is_number(cell)] or firsts
        could_count = all(re.fullmatch(r"\d+([.,]0*)?", cell) for cell in numbers)
        return numbered if rows and could_count and not numbered.lacks(self.columns) else None

    def _settle_first_column(self, numbered: Header) -> None:
        """Decide whether that "#" marks a comment or names the first column. Every other name moves with the answer.

        The first row alone cannot tell, if its last cells are empty.
        """
        scan, spaced = self.scan, text.is_spaces(self.delimiter)
        mark = f"{numbered.cells[0]!r} in row {numbered.row}"
        longest = max(len(line.cells) for line in scan.rows)
        fullest = max(headers.filled(line.cells) for line in scan.rows)
        matters = numbered.places(self.columns) != scan.header.places(self.columns)
        if not spaced and (longest >= len(numbered.cells) or fullest >= numbered.width):
            scan.header = numbered
            if matters and fullest == numbered.width - 1:  # the rows may only end in a delimiter
                scan.notes.append(f"took {mark} for the first column's name, not for a mark")
            return
        # The rows are too short for that name, unless they leave out their empty last cells.
        places = numbered.number_places(self.columns)
        has_readings = any(all(_is_entry(line.cell(place)) for place in places) for line in scan.rows)
        is_surely_mark = (spaced and longest < numbered.needed) or (not has_readings and fullest >= scan.header.needed)
        if is_surely_mark or not matters:
            return
        counts = [int(re.split("[.,]", line.cells[0])[0]) for line in scan.rows if is_number(line.cells[0])]
        if spaced or all(after in (before + 1, counts[0]) for before, after in pairwise(counts)):
            raise AmbiguousTableError(
                f"{self.path}, row {numbered.row} is ambiguous: {numbered.cells[0]!r} may mark the header, or name a "
                "column of row numbers. Remove it, or give that column another name."
            )
        scan.notes.append(f"took {mark} for a mark, not for the first column's name")

    def _require_no_frame(self) -> None:
        """Positions are ambiguous where bars frame the cells: one person counts those, and another does not."""
        rows = [line for line in self.scan.rows if any(map(is_number, line.cells))]
        if not rows or not any(column.names[0].isdecimal() for column in self.columns):
            return
        starts_with_bar = self.delimiter == "|" and not any(line.cells[0] for line in rows)
        if starts_with_bar or all(_BARS.intersection(line.cells) for line in rows):
            raise AmbiguousTableError(
                f"{self.path}, row {rows[0].number} is framed by bars, so a column's position is ambiguous. "
                "Pick the columns by name, or remove the frame."
            )

    def _drop_rows_without_reading(self) -> list[int]:
        """Take out events, failed trials and other rows that lack a setting, or every value."""
        header = self.scan.header
        places = list(zip(self.columns, header.places(self.columns), strict=True))
        settings = [place for column, place in places if column.is_setting]
        values = [place for column, place in places if column.measured]
        needs_value = not any(column.may_fail for column in self.columns)

        def holds_no_reading(line: Line) -> bool:
            lacks_setting = any(is_absent(line.cell(place)) for place in settings)
            if not (lacks_setting or (needs_value and all(is_absent(line.cell(place)) for place in values))):
                return False
            if any(is_damaged(line.cell(place)) for place in (*settings, *values)):
                return False
            # Between spaces nothing marks an empty cell, so the numbers of a short row may be a reading that slipped.
            if text.is_spaces(self.delimiter) and len(line.cells) < header.needed:
                return sum(map(is_number, line.cells)) <= len(settings)
            return header.has_room_for(line.cells)

        dropped = {line.number for line in self.scan.rows if holds_no_reading(line)}
        self.scan.rows = [line for line in self.scan.rows if line.number not in dropped]
        return sorted(dropped)

    def _require_widths(self) -> None:
        """Refuse a row whose cells could have slipped into other columns.

        A row may stop short of columns in which no row has a number, and of those that many rows leave out: a logger
        that fills its last column only now and then does that, where damage strikes a single row.
        """
        header, rows = self.scan.header, self.scan.rows
        least, usual = header.needed, set[int]()
        if any(header.cells) and not text.is_spaces(self.delimiter):
            while least > 1 and not any(is_value(line.cell(least - 1)) for line in rows):
                least -= 1
            if all(header.names):
                lengths = Counter(len(line.cells) for line in rows)
                usual = {length for length, count in lengths.items() if count >= max(2, len(rows) / 4)}
        for line in rows:
            is_short = len(line.cells) < least and len(line.cells) not in usual
            if is_short or not header.has_room_for(line.cells):
                raise self._misfit(line)

    def _misfit(self, line: Line) -> InputError:
        header = self.scan.header
        above = f"the header {header}" if any(header.cells) else f"the {header.width} cells"
        fault = f"{self.path}, row {line.number}: {text.listed(line.cells)} does not fit {above} of row {header.row}."
        all_whole = all(cell.lstrip("-").isdecimal() for cell in line.cells)
        if self.delimiter == "," and len(line.cells) > header.width and all_whole:
            return AmbiguousTableError(f"{fault} Decimal commas between commas are ambiguous.")
        return InputError(f"{fault} {_COMMENT_IT_OUT}")

    def _require_first_row_is_data(self) -> None:
        """With no header, the first row may be one itself, or may show that the cells were split wrongly."""
        scan, first = self.scan, self.scan.rows[0]
        if any(scan.header.cells):
            return
        cells = [cell for cell in first.cells if cell]
        if cells == [str(i) for i in range(len(cells))] and not scan.above:
            raise AmbiguousTableError(
                f"{self.path}, row {first.number} is ambiguous: {cells} may be data, or the header that pandas writes. "
                "Give the table a header with names."
            )
        title = next((line.cells for line in reversed(scan.above) if line.cells), [])
        is_narrow_header = 1 < len(title) < len(first.cells) and not any(map(is_value, title))
        has_points = self.decimal == "." or any("." in line.text for line in scan.rows)
        if is_narrow_header and scan.header.delimiter == "," and not has_points:
            raise AmbiguousTableError(
                f"{self.path}, row {first.number} has more cells than the line above it. Decimal commas between commas "
                "are ambiguous; if these are whole numbers, say so with " + Argument("decimal", ".")
            )

    def _require_no_totals(self) -> None:
        header = self.scan.header
        places = list(zip(self.columns, header.places(self.columns), strict=True))
        # Settings stand above a header, so under one that is known by its names the first rows are data.
        if total := totals.find(self.scan.rows, header.width, places, starts_with_data=header.is_named(self.columns)):
            line, place = total
            raise AmbiguousTableError(
                f"{self.path}, row {line.number} is ambiguous: it {'has' if place else 'starts with'} "
                f"{text.quoted(line.cell(place))}, so it may be a total or a setting. {_COMMENT_IT_OUT} "
                "Otherwise label it as the other rows are."
            )

    def _require_distinct_columns(self) -> None:
        """Each name must mean one column, and no two names the same."""
        header = self.scan.header
        for column, found in zip(self.columns, header.matches(self.columns), strict=True):
            # LabVIEW and SPEC repeat a column whole, which does no harm.
            if len(found) > 1 and any(len(set(map(line.cell, found))) > 1 for line in self.scan.rows):
                names = " and ".join(repr(header.cells[i]) for i in found)
                raise AmbiguousTableError(
                    f"{self.path} is ambiguous: {names} could each be the column {column.names[0]!r}. "
                    f"Rename one, or give its position: {' or '.join(str(i + 1) for i in found)}."
                )
        taken = header.number_places(self.columns)
        for place in taken:
            if place is not None and taken.count(place) > 1:
                raise InputError(f"{self.path}: column {place + 1} is picked twice. The header is {header}.")

    def commented_rows(self) -> list[int]:
        """A row whose first cell is a note such as "#2" cannot be told from one that was commented out."""
        header, found = self.scan.header, []
        places = [place for place in header.number_places(self.columns) if place is not None]
        for line in self.scan.comments if header.mark != "#L" else ():
            cells = text.cells_of(line.text.lstrip()[len(line.mark) :], self.delimiter)
            if headers.filled(cells) <= header.width <= len(cells) and all(is_number(cells[p]) for p in places):
                found.append(line.number)
        return found


def _is_entry(cell: str) -> bool:
    """Whether it is a number, or a mark in place of one."""
    return is_value(cell) or (bool(cell) and is_absent(cell))
