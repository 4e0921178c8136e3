"""Numbers as tables spell them. A spelling that could mean two values is refused, never guessed."""

from __future__ import annotations

import re
from collections.abc import Sequence

from deltasafe.core.checks import OVERLOAD
from deltasafe.core.message import Argument

# What programs write in place of a value. An overload is not among them: it may be a reading past a limit.
_ABSENT = re.compile(
    r"|[-+]?nan|nat|na|<na>|#?n/a|none|null|missing|[-–—]{1,3}"
    r"|failed|pending|queued|waiting|running|todo|tbd|skipped|pruned|cancell?ed|aborted|abandoned",  # a trial's state
    re.IGNORECASE,
)
_PLAIN = re.compile(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?", re.ASCII)
_SPACED = re.compile(r"[-+]?\d{1,3}(?:[ '’\u00a0\u202f]\d{3})+(?:[.,]\d*)?", re.ASCII)
_GROUPED = {
    group: re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:[{group}]\d{{3}})+(?:[{point}]\d*)?", re.ASCII)
    for group, point in (".,", ",.")
}
_FULL_WIDTH = {code + 0xFEE0: code for code in range(0x21, 0x7F)}
_OTHER = {".": ",", ",": "."}
_NUMBER = re.compile(r"[-+]?[.,]?\d[\d.,]*(?<!,)(?:[ed][-+]?\d+)?", re.IGNORECASE)
_FAULT = re.compile(r"[-+]?(?:nan|inf|infinity|ovld|overload|overflow)|#?n/a|#name\?|#[a-z/0]+!|#{3,}", re.IGNORECASE)
_DATE = re.compile(
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun|jan|feb|ma[ry]|apr|ju[nl]|aug|sep|oct|nov|dec)[a-z]*[-.,/ ]+){0,2}"
    r"(?:\d[^;|\t]{0,30}:\d\d|\d+[-/ ]\w+[-/ ]\d\d|\d{8}t\d|(?<= )\d\d?,? \d{4})[^;|\t]{0,40}",
    re.IGNORECASE,
)


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell) or _NUMBER.fullmatch(tidy(cell)))


def is_absent(cell: str) -> bool:
    """Whether it is empty, or says that there is no value."""
    return bool(_ABSENT.fullmatch(cell))


def has_blown_up(cell: str) -> bool:
    """Whether it is infinite, an error value such as #DIV/0!, or too large to be a value."""
    sizes = (abs(_value(cell, mark) or 0) for mark in ".,")
    return bool(_FAULT.fullmatch(cell)) or max(sizes) >= OVERLOAD


def is_damaged(cell: str) -> bool:
    """Whether it starts like a number, and yet is none."""
    return (
        bool(re.match(r"\W*\d", cell))
        and not _DATE.fullmatch(cell)
        and all(_value(tidy(cell), m) is None for m in ".,")
    )


def is_value(cell: str) -> bool:
    """Whether it belongs in a row of data and not in a header: a number, a time, or a mark for a failed number."""
    return bool(cell) and (is_number(cell) or bool(_FAULT.fullmatch(cell) or _DATE.fullmatch(cell)))


def tidy(cell: str) -> str:
    """The cell in plain ASCII, without a spreadsheet's quoting and without spaces between thousands."""
    if _PLAIN.fullmatch(cell):
        return cell
    cell = (cell if cell.isascii() else cell.translate(_FULL_WIDTH)).removeprefix("'").replace("\u2212", "-").lower()
    if cell.startswith('="') and cell.endswith('"'):
        cell = cell[2:-1]
    return re.sub(r"[^-+.,\d]", "", cell) if _SPACED.fullmatch(cell) else cell


def decimal_mark(columns: Sequence[Sequence[str]], delimiter: str) -> str | None:
    """The mark that the cells show to be the decimal one, or None if they leave it open."""
    for column in columns:
        for cell in column:
            mark = max(".,", key=cell.rfind)
            if mark in cell and not _GROUPED[mark].fullmatch(cell) and _value(cell, mark) is not None:
                return mark
    # Every mark is followed by three digits, as in 1,234.
    if any("," in cell for column in columns for cell in column):
        return "," if delimiter == ";" else None
    mixed = any(len({"." in cell for cell in column if cell}) == 2 for column in columns)
    return None if delimiter == ";" and mixed else "."


def parse(cell: str, mark: str | None, *, stated: bool) -> float:
    """The cell's value. Raises ValueError with the rest of a sentence about the cell."""
    if mark == "." and _PLAIN.fullmatch(cell):
        return float(cell)
    for group in ".,":
        could_be_either = _GROUPED[group].fullmatch(cell) and cell.count(group) == 1 and _OTHER[group] not in cell
        if could_be_either and group != mark and not stated:
            fault = "is ambiguous: its mark may be a decimal one or may group thousands. Say which with "
            raise ValueError(fault + Argument("decimal"))
    if (value := _value(cell, mark or ".")) is not None:
        return value
    if mark and _value(cell, _OTHER[mark]) is not None:
        raise ValueError(f"does not use {mark!r} as its decimal mark, unlike the rest")
    raise ValueError("is not a number")


def last_digit(cell: str) -> float:
    """What one in the last place of a number is worth."""
    digits, _, power = cell.replace("d", "e").partition("e")
    decimals = re.search(r"[.,](\d*)$", digits)
    return 10.0 ** min(int(power or 0) - (len(decimals[1]) if decimals else 0), 300)


def _value(cell: str, mark: str) -> float | None:
    group = _OTHER[mark]
    if group in cell:
        if not _GROUPED[group].fullmatch(cell):
            return None
        cell = cell.replace(group, "")
    cell = cell.replace(",", ".").replace("d", "e")  # Fortran writes 1.5D+03
    return float(cell) if _PLAIN.fullmatch(cell) else None
