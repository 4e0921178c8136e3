"""Which of a file's scans are read. Scans of different things are never merged."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

from deltasafe.core.errors import InputError
from deltasafe.tables.headers import Column
from deltasafe.tables.scans import Scan, is_plain_row

_LISTED = 30


def select(path: Path, scans: list[Scan], columns: Sequence[Column], number: int | None) -> list[Scan]:
    """The scan with this number, or else all that have the columns, provided that their headers agree."""
    if number is not None and number > len(scans):
        raise InputError(f"{path} has no scan {number}. {_listing(scans)}")
    pool = scans if number is None else [scans[number - 1]]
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
            others += [scan] if sum(map(is_plain_row, scan.rows)) > 1 or scan.header.width == first.header.width else []
        if clash:
            remark = " If that row is only a remark, start it with # and end it with a full stop."
            raise InputError(
                f"{path} is ambiguous: the header changes at row {scan.header.row}. {_listing(scans)} "
                f"Pick one with --scan N, or by names that it alone has.{remark * (scan.header.mark != '#L')}"
            )
    if others:
        rows = ", ".join(str(scan.header.row) for scan in others[:_LISTED])
        first.notes.append(f"left out the scans that lack these columns, which start at row {rows}")
    return chosen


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
    listed = [f"{number} (row {scan.header.row}) {shown(scan)}" for number, scan in enumerate(scans[:_LISTED], 1)]
    return f"Its scans are: {'; '.join(listed)}{f'; and so on to {len(scans)}' * (len(scans) > _LISTED)}."


def _not_found(path: Path, scans: list[Scan], columns: Sequence[Column]) -> InputError:
    if not scans:
        return InputError(f"{path} has no rows of numbers in two or more columns.")
    scan = min(scans, key=lambda scan: (len(scan.header.lacks(columns)), -len(scan.rows)))
    lacking = scan.header.lacks(columns)
    wanted = ", nor ".join(" or ".join(map(repr, column.names)) for column in lacking)
    if any(scan.header.cells):
        more = f" {_listing(scans)}" * (len(scans) > 1)
        return InputError(
            f"{path} has no column {wanted}; its header has {shown(scan)}.{more} Pick columns with --x and --y."
        )
    if any(column.by_name for column in lacking):
        return InputError(
            f"{path} has no header row that fits the {scan.header.width} cells of row {scan.header.row}, so it is "
            "ambiguous which column is which. Add one, or give the columns by position, as in --x 1 --y 2."
        )
    return InputError(f"{path} has no column {wanted}; its rows have {scan.header.width} cells, and no header.")
