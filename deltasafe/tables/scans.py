"""Cut a file into scans: stretches of rows, each under its own header. Titles and settings fall away."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from itertools import groupby, islice
from pathlib import Path

from attrs import Factory, define

from deltasafe.tables import headers, text
from deltasafe.tables.headers import Column, Header
from deltasafe.tables.numerals import is_absent, is_number, is_value
from deltasafe.tables.text import AmbiguousTableError, Line

_HEAD = 1000  # lines above the rows that are searched for a header
_NEAR = 20  # the same, above rows that may be only an instrument's settings
# A cell with digits that is no unit, such as "about 1.5", but not "1/s" or "cm2".
_NO_UNIT = re.compile(r"(?!1/)[^[(a-z]*\d|.*\d[.,]\d", re.IGNORECASE)


@define
class Scan:
    header: Header
    labels: list[Header]
    """The header, and the lines like it around it, such as a row of units."""
    rows: list[Line]
    above: list[Line]
    """The titles, settings and header that lead up to the rows."""
    comments: list[Line] = Factory(list)
    """Those among the rows."""
    notes: list[str] = Factory(list)


def is_labelled(line: Line) -> bool:
    """Whether it starts with a word, as a line of settings does."""
    return not is_value(next((cell for cell in line.cells if not is_absent(cell)), ""))


def is_plain_row(line: Line) -> bool:
    """Whether it is surely data: it starts with a value, and has a second one."""
    pair = list(islice(filter(is_value, line.cells), 2))
    return len(pair) == 2 and not is_labelled(line) and any(map(is_number, line.cells))


@define
class Cutter:
    """Goes through the runs of lines that hold values. The lines between two runs may hold a header."""

    path: Path
    delimiter: str
    columns: Sequence[Column]

    def cut(self, lines: list[Line]) -> list[Scan]:
        """The scans. Rows that start with a word count only under a header that was named, or if there is no other."""
        found = self._cut(lines, labelled=False)
        if not found and not self._by_name:
            found = self._cut(lines, labelled=True)
        if any(not scan.header.lacks(self.columns) for scan in found):
            return found
        return self._misfit(lines, found) or found

    @property
    def _by_name(self) -> bool:
        return any(column.by_name for column in self.columns)

    def _cut(self, lines: list[Line], *, labelled: bool) -> list[Scan]:
        scans: list[Scan] = []
        above: list[Line] = []
        for has_values, group in groupby(lines, self._has_values):
            run = list(group)
            start = self._start(scans, above, run, labelled) if has_values else None
            above += run[:start]
            if start is not None:
                self._take(scans, above, run[start:])
                above = []
        if scans:
            last = scans[-1]
            self._require_one_delimiter(above, last.header.width)
            last.comments += [line for line in above if line.mark]
            # A closing line such as "End" is no row.
            last.rows += [
                line
                for line in above
                if line.cells != last.header.cells
                and (headers.filled(line.cells) == last.header.width or any(map(is_value, line.cells)))
            ]
        return scans

    def _has_values(self, line: Line) -> bool:
        wanted = (column.names for column in self.columns if column.required)
        # A header can have digits for names.
        is_header = self._by_name and all(any(name in line.cells for name in names) for names in wanted)
        is_header = is_header and (is_labelled(line) or sum(column.by_name for column in self.columns) > 1)
        return not is_header and any(map(is_value, line.cells))

    def _start(self, scans: list[Scan], above: list[Line], run: list[Line], labelled: bool) -> int | None:
        """Where the rows start in a run of lines that hold values. None if they are all titles or settings."""
        near = above[-_NEAR:]
        if scans and not any(line.cells for line in near) and self._is_reading(run[0], scans[-1].header):
            return 0
        if self._by_name:
            start = next((i for i, line in enumerate(run) if is_plain_row(line)), None)
            if start is not None:
                return start
            for i in range(min(len(run), _NEAR)):
                found = headers.candidates([*near, *run[:i]], run[i], self.delimiter, self.columns)
                # A scan in which every trial failed is still a scan, lest its header be taken for the next one's.
                failed = not is_labelled(run[i]) and any(header.is_named(self.columns) for header in found)
                if failed or any(self._is_reading(run[i], header) for header in found):
                    return i
            return None
        rows = (i for i, line in enumerate(run) if labelled or is_plain_row(line))
        return next((i for i in rows if scans or self._could_be_first(run[i])), None)

    def _could_be_first(self, row: Line) -> bool:
        """Whether it has a number, or the mark of a failed one, at each wanted position."""
        header = self._no_header(row)
        cells = self._wanted(row, header)
        return (
            not header.lacks(self.columns)
            and any(map(is_number, cells))
            and all(is_number(c) or is_absent(c) for c in cells)
        )

    def _no_header(self, row: Line) -> Header:
        return Header(row.number, [""] * len(row.cells), self.delimiter)

    def _wanted(self, line: Line, header: Header) -> list[str]:
        """Its cells in the columns that must hold numbers."""
        return [line.cell(place) for place in header.number_places(self.columns)]

    def _is_reading(self, line: Line, header: Header) -> bool:
        return header.has_room_for(line.cells) and all(map(is_number, self._wanted(line, header)))

    def _take(self, scans: list[Scan], above: list[Line], run: list[Line]) -> None:
        """Add the rows to the last scan, or start a new one if a header stands above them."""
        found = headers.candidates(above[-_HEAD:], run[0], self.delimiter, self.columns)
        if scans and not scans[-1].header.lacks(self.columns):
            found = [header for header in found if not self._is_remark(header, scans[-1], above)]
        if scans and not found:
            scans[-1].comments += [line for line in above if line.mark]
            scans[-1].rows += [*(line for line in above if line.cells), *run]
            return
        header = headers.choose(self.path, found, self.columns) if found else self._no_header(run[0])
        named = (at for at, line in enumerate(above[:_HEAD]) if self._names_columns(line))
        # Above the first line that names the columns, anything may stand.
        start = next(named, len(above)) if self._by_name and not scans else 0
        self._require_one_delimiter(above[start:], header.width)
        labels = [h for h in found if h.delimiter in (header.delimiter, self.delimiter) or h.mark]
        # A header that comes twice has had rows of its own since the first time.
        first = min((h.row for h in labels if h.cells == header.cells), default=0)
        below = [line for line in above if line.number > first and line.cells != header.cells]
        scan = Scan(header, labels, [], above, [line for line in below if line.mark and found])
        for line in below:
            if line.cells and self._is_row(line, header):
                scan.rows.append(line)
            elif line is above[-1] and not self._by_name and any(map(is_number, self._wanted(line, header))):
                scan.notes.append(f"row {line.number}, {text.quoted(line.text)}, is taken for a title")
        scan.rows += run
        scans.append(scan)

    def _names_columns(self, line: Line) -> bool:
        return any(header.is_named(self.columns) for header in headers.splits(line, self.delimiter))

    def _require_one_delimiter(self, skipped: list[Line], width: int) -> None:
        """Rows of another file that was pasted in would pass for titles."""
        for line in skipped:
            if len(line.cells) != 1 or is_value(line.cells[0]):
                continue
            for other in text.DELIMITERS:
                if len(cells := text.cells_of(line.text, other)) == width and all(map(is_number, cells)):
                    raise AmbiguousTableError(
                        f"{self.path}, row {line.number} is ambiguous: {text.quoted(line.text)} looks like "
                        "data, but has another delimiter than other rows. Use one throughout, or put # before it."
                    )

    def _is_row(self, line: Line, header: Header) -> bool:
        """Whether a line between a header and its first plain row is data, good or bad, and not units or a title."""
        cells = self._wanted(line, header)
        if header.is_named(self.columns):
            if all(map(is_absent, cells)):
                return not is_labelled(line)
            return any(is_value(cell) or _NO_UNIT.match(cell) for cell in cells)
        fits = headers.filled(line.cells) <= header.width and (any(header.cells) or header.width <= len(line.cells))
        numeric = [is_number(cell) or _NO_UNIT.match(cell) for cell in cells]
        if not (fits and is_labelled(line)):
            return fits and any(numeric)
        # A line of settings has a word in a wanted column. A trial that failed may still hold a limit's signal.
        has_no_word = all(number or is_value(c) or is_absent(c) for number, c in zip(numeric, cells, strict=True))
        has_setting = len(line.cells) >= header.width and bool(numeric[0])
        is_surely_row = has_setting and (any(header.cells) or sum(map(is_number, line.cells)) > 1)
        return (has_no_word and any(numeric)) or is_surely_row

    def _is_remark(self, header: Header, scan: Scan, above: list[Line]) -> bool:
        """Whether a comment among the rows, with as many words as they have cells, is no new header."""
        if not header.mark and self._is_event(header, scan):
            return True
        alike = any(
            (header.mark, header.delimiter) in {(h.mark, h.delimiter), (h.mark, self.delimiter)} for h in scan.labels
        )
        if alike or header.mark in ("", "#L") or header.is_named(self.columns):
            return False
        if scan.header.mark == "#L":
            return True
        line = next(line for line in above[::-1] if line.number == header.row)
        listed = not text.is_spaces(header.delimiter) and ", " not in line.text
        if listed or any(set(header.names) & set(label.names) for label in scan.labels):
            return False
        if header.delimiter == self.delimiter:
            scan.notes.append(f"row {header.row}, {text.quoted(line.text)}, is taken for a remark, not a header")
        return True

    def _is_event(self, header: Header, scan: Scan) -> bool:
        """Whether a line of words has nothing in the wanted columns, as a note beside the readings has."""
        line = Line(header.row, "", header.cells)
        return header.delimiter == self.delimiter and all(map(is_absent, self._wanted(line, scan.header)))

    def _misfit(self, lines: list[Line], others: list[Scan]) -> list[Scan]:
        """With no readable scan, the likeliest one, so that the refusal can name a row."""
        if not self._by_name:
            rows = [line for line in lines if is_plain_row(line)] or [line for line in lines if self._has_values(line)]
            if not rows:
                return []
            row = max(rows, key=lambda line: len(line.cells))
            found = headers.candidates(lines[: lines.index(row)][-_NEAR:], row, self.delimiter, ())
            return [Scan(found[-1] if found else self._no_header(row), found, rows, [])]
        for at, line in enumerate(lines[:_HEAD]):
            for header in headers.splits(line, self.delimiter):
                if header.delimiter == self.delimiter and header.is_named(self.columns):
                    later = [scan for scan in others if scan.header.row > header.row and any(scan.header.cells)]
                    end = later[0].header.row if later else math.inf
                    rows = [row for row in lines[at + 1 :] if row.cells and row.number < end]
                    return [Scan(header, [header], rows, lines[: at + 1]), *later]
        return []
