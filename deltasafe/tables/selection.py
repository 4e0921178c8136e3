"""Which of a file's scans are read. Scans of different things are never merged."""

from __future__ import annotations

import re
from bisect import bisect
from collections.abc import Sequence
from itertools import groupby
from pathlib import Path

from attrs import evolve

from deltasafe.core.errors import InputError
from deltasafe.core.message import Argument
from deltasafe.tables.headers import Column
from deltasafe.tables.scans import Scan, is_plain_row
from deltasafe.tables.text import AmbiguousTableError

_LISTED = 30
_TITLE = re.compile(r"#S\s+(\d{1,9})\b|(?i:\W*scan\W*(\d{1,9})\W*$)")  # "#S 5 ascan ..." or "# Scan 5"


def select(path: Path, scans: list[Scan], columns: Sequence[Column], number: int | None) -> list[Scan]:
    """The scan with this number, or else all that have the columns, provided that their headers agree."""
    pool = scans if number is None else [_numbered(path, scans, number)]
    chosen = [scan for scan in pool if not scan.header.lacks(columns)]
    if not chosen:
        raise _not_found(path, pool, columns)
    first, others = chosen[0], []
    for scan in pool:
        if not scan.header.lacks(columns):
            clash = scan is not first and not _agree(first, scan, columns)
        else:
            # Rows under a line that may be only a remark, or a bad row, must not be dropped.
            clash = scan.header.row > first.header.row and not _is_surely_another(first, scan)
            if sum(map(is_plain_row, scan.rows)) > 1 or scan.header.width == first.header.width:
                others.append(scan)
        if clash:
            advice = "Pick one with " + Argument("scan", ...) + ", or by names that it alone has."
            if scan.header.mark != "#L":
                advice += " If that row is only a remark, start it with # and end it with a full stop."
            fault = f"{path} is ambiguous: the header changes at row {scan.header.row}."
            raise AmbiguousTableError(f"{fault} {_listing(scans)} " + advice)
    if others:
        rows = ", ".join(str(scan.header.row) for scan in others[:_LISTED])
        first.notes.append(f"left out the scans that lack these columns, which start at row {rows}")
    return chosen


def _titles(scans: list[Scan]) -> dict[int, int]:
    """By line, the numbers that the file itself gives its scans, also those that were aborted before any row."""
    lines = [line for scan in scans for line in (*scan.above, *scan.comments)]
    found = {line.number: _TITLE.match(line.text) for line in lines}
    return {row: int(title[1] or title[2]) for row, title in sorted(found.items()) if title}


def _parts(scans: list[Scan]) -> list[tuple[int | None, Scan]]:
    """The scans, cut at each title among their rows, with the number of the title above each."""
    titles = _titles(scans)
    starts, numbers = list(titles), [None, *titles.values()]
    return [
        (numbers[place], evolve(scan, rows=list(rows)))
        for scan in scans
        for place, rows in groupby(scan.rows, lambda line: bisect(starts, line.number))
    ]


def _numbered(path: Path, scans: list[Scan], number: int) -> Scan:
    """The scan that the file calls by this number, or else the one at this place. A note says if the two differ."""
    parts, known = _parts(scans), list(_titles(scans).values())
    called = [place for place, (title, _) in enumerate(parts, 1) if title == number]
    if number in known and not called:
        raise InputError(f"{path}: scan {number} has no rows of data. {_listing(scans)}")
    if len(called) > 1 and number not in called:
        raise AmbiguousTableError(f"{path}: several scans have the number {number}. Copy yours to a new file.")
    # If the file numbers each scan once, a number that it skips is not a place.
    is_skipped = len(set(known)) == len(known) >= len(parts) and min(known, default=number) < number
    if not called and (is_skipped or number > len(parts)):
        raise InputError(f"{path} has no scan {number}. {_listing(scans)}")
    place = called[0] if len(called) == 1 else number
    title, scan = parts[place - 1]
    if place != number or title not in (None, number) or len(called) > 1 or _follows_empty_scan(parts[:place]):
        name = "the scan" if title is None else f"the file's scan {title},"
        scan.notes.append(f"read {name} from row {scan.rows[0].number}, which is number {place} of those with rows")
    return scan


def _follows_empty_scan(parts: list[tuple[int | None, Scan]]) -> bool:
    """Whether a header comes twice with no rows between, so that someone may count one scan more."""
    return any(sum(label.cells == scan.header.cells for label in scan.labels) > 1 for _, scan in parts)


def _agree(first: Scan, other: Scan, columns: Sequence[Column]) -> bool:
    """Whether both have the same names and units. The order counts where a column is picked by position."""
    if any(column.required and not column.by_name for column in columns):
        one, two = ({tuple(label.names[: label.needed]) for label in scan.labels} for scan in (first, other))
        return bool(one and two) and (one <= two or two <= one)
    units = [
        [
            sorted(zip(scan.header.names, label.cells, strict=False))
            for label in scan.labels
            if label.row > scan.header.row and label.mark in ("", scan.header.mark)
        ]
        for scan in (first, other)
    ]
    names = [sorted(scan.header.names[: scan.header.needed]) for scan in (first, other)]
    return names[0] == names[1] and (units[0] == units[1] or not all(units))


def _is_surely_another(first: Scan, other: Scan) -> bool:
    """Whether the other's header is surely one, and not a remark among the first scan's rows."""
    shared = set(first.header.names) & set(other.header.names) - {""}
    return other.header.mark == "#L" or (bool(shared) and other.header.mark == first.header.mark)


def shown(scan: Scan) -> str:
    """Its header, with the lines like it that stand directly above, since it may be their units."""
    block = [scan.header]
    for label in reversed(scan.labels):
        if label.row == block[0].row - 1 and len(block) < 3:
            block.insert(0, label)
    return " over ".join(map(str, block))


def _listing(scans: list[Scan]) -> str:
    """Each scan, under the number that picks it."""
    parts = _parts(scans)
    titles = [title for title, _ in parts]
    numbers = titles if None not in titles and len(set(titles)) == len(titles) else range(1, len(parts) + 1)
    listed = [f"{n} (row {scan.header.row}) {shown(scan)}" for n, (_, scan) in zip(numbers, parts, strict=True)]
    if len(listed) > _LISTED:
        listed[_LISTED:] = [f"and so on to {numbers[-1]}"]
    return f"Its scans are: {'; '.join(listed)}."


def _not_found(path: Path, scans: list[Scan], columns: Sequence[Column]) -> InputError:
    if not scans:
        return InputError(f"{path} has no rows of numbers in two or more columns.")
    scan = min(scans, key=lambda scan: (len(scan.header.lacks(columns)), -len(scan.rows)))
    lacking = scan.header.lacks(columns)
    wanted = ", nor ".join(" or ".join(map(repr, column.names)) for column in lacking)
    if any(scan.header.cells):
        more = f" {_listing(scans)}" if len(scans) > 1 else ""
        return InputError(
            f"{path} has no column {wanted}; its header has {shown(scan)}.{more} Pick columns with "
            + Argument("x")
            + " and "
            + Argument("y")
            + "."
        )
    if any(column.by_name for column in lacking):
        return InputError(
            f"{path} has no header row that fits the {scan.header.width} cells of row {scan.header.row}, so it is "
            "ambiguous which column is which. Add one, or give the columns by position, as in "
            + Argument("x", 1)
            + " and "
            + Argument("y", 2)
            + "."
        )
    return InputError(f"{path} has no column {wanted}; its rows have {scan.header.width} cells, and no header.")
