"""From a table's bytes to rows of cells, however a program happened to save them."""

from __future__ import annotations

import codecs
import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from attrs import frozen

from deltasafe.core import checks
from deltasafe.core.errors import InputError
from deltasafe.storage.database import MAGIC
from deltasafe.tables.numerals import is_number, is_value

MAX_BYTES, MAX_ROWS = 50_000_000, 100_000
SPACES = "spaces"  # as a delimiter: any run of white space
_CERTAIN = ("\t", ";", "|")
_VOTED = (*_CERTAIN, ",", SPACES)
DELIMITERS = (*_VOTED, " ")
_SAMPLE = 500  # lines that vote on the delimiter
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Digits are the same in all of them, so the right one is whichever spells the wanted column names.
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp932", "cp936", "cp850", "mac_roman")
_BINARY = {
    b"PK\3\4": "an Excel workbook or a zip archive",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"\x1f\x8b": "compressed",
    b"\x93NUMPY": "a binary numpy file",
    MAGIC: "a database",
}
# A row that starts with a spreadsheet's error value is a bad row, not a comment.
COMMENT = re.compile(r"\s*(?:#(?!N/A|NAME\?|[A-Z/0]+!|#{2,}\s*[,;\t]\s*[-\d])+|%+|//|!|```)")


class AmbiguousTableError(InputError):
    """The file could mean two things. No other delimiter is tried then, since that could only hide the doubt."""


@frozen
class Line:
    number: int
    """Counted from 1, as an editor does."""
    text: str
    cells: list[str]
    """Empty for a comment and for a blank line."""
    mark: str = ""
    """What makes it a comment."""

    def cell(self, place: int | None) -> str:
        """Empty if the line is too short, or if the table has no such column."""
        return self.cells[place] if place is not None and place < len(self.cells) else ""


def is_spaces(delimiter: str) -> bool:
    return delimiter in (SPACES, " ")


def decodings(path: Path, data: bytes) -> Iterator[list[str]]:
    """The file's lines, under each encoding that it could have."""
    marked = next((encoding for mark, encoding in _MARKS if data.startswith(mark)), None)
    if marked is None and data[:1000].count(0) > len(data[:1000]) / 4:
        marked = "utf-16-le" if data[1:1000:2].count(0) > data[:1000:2].count(0) else "utf-16-be"
    try:
        text = data.decode(marked or "utf-8")
    except UnicodeDecodeError as error:
        if marked:
            raise InputError(f"{path} is damaged: byte {error.start} is not valid {marked}.") from None
    else:
        yield _lines(path, text)
        return
    for encoding in _CODE_PAGES:
        with suppress(UnicodeDecodeError):
            yield _lines(path, data.decode(encoding))


def read(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    if len(data) > MAX_BYTES:
        raise InputError(f"{path} is larger than 50 MB, the most that is read. Thin it out first.")
    for start, kind in _BINARY.items():
        if data.startswith(start):
            raise InputError(f"{path} is {kind}, not a text table. Save it as CSV.")
    return data


def _lines(path: Path, text: str) -> list[str]:
    text = text.rstrip("\0\x1a").replace("\ufeff", "")
    if "\0" in text:
        raise InputError(f"{path} holds binary data, not a text table. Save it as CSV.")
    lines = text.replace("\r\n", "\n").replace("\r", "\n").split("\n")
    # Titles and comments get some allowance here; the rows are counted exactly later.
    if len(lines) - lines.count("") > 1.1 * MAX_ROWS:
        raise too_long(path)
    return lines


def too_long(origin: Path | str) -> InputError:
    return InputError(f"{origin} has more than 100,000 rows, the most that is read. Thin it out first.")


def delimiters(lines: list[str]) -> list[str]:
    """The delimiter that most rows of numbers have, and after it the other ways to read white space."""
    filled = [line for line in lines if line.strip() and not COMMENT.match(line)]
    # By delimiter: the lines that start with a value, all its lines, and its last line. They count in that order.
    votes: dict[str, tuple[int, int, int]] = {}
    for place, line in enumerate(filled[:: len(filled) // _SAMPLE + 1]):
        best = max(_VOTED, key=lambda delimiter: _share_of_values(line, delimiter))
        if _share_of_values(line, best):
            unlabelled, count, _ = votes.get(best, (0, 0, 0))
            first = next(filter(None, cells_of(line, best)))
            votes[best] = unlabelled + is_value(first), count + 1, place
    seen = (delimiter for delimiter in (*_CERTAIN, ",") if filled and delimiter in filled[-1])
    winner = max(votes, key=votes.__getitem__) if votes else next(seen, SPACES)
    return list(dict.fromkeys([winner, SPACES, " "])) if winner in ("\t", SPACES) else [winner]


def _share_of_values(line: str, delimiter: str) -> float:
    """How well this delimiter makes a row of numbers of the line, from 0 to 1."""
    cells = [cell for cell in cells_of(line, delimiter) if cell]
    values = sum(map(is_value, cells))
    if values < 2 or not any(map(is_number, cells)):
        return 0
    # Only commas and spaces also occur inside numbers, so only they compete.
    return 1 if delimiter in _CERTAIN else values / len(cells)


def split(path: Path, lines: list[str], delimiter: str) -> Iterator[Line]:
    """Each line with its cells. A quoted cell may take in further lines."""
    at = 0
    while at < len(lines):
        number, line = at + 1, lines[at]
        taken = 1
        if line.startswith("@A"):  # a SPEC spectrum between two rows, continued by backslashes
            while lines[at].rstrip().endswith("\\") and at + 1 < len(lines):
                at += 1
        elif mark := COMMENT.match(line):
            yield Line(number, line, [], "#L" if re.match(r"#L\s", line) else mark[0].strip())
        else:
            cells, taken = _quoted(path, lines, at, delimiter) if '"' in line else (cells_of(line, delimiter), 1)
            if any(cells[1:]):
                yield Line(number, line, cells)
            elif cells and (mark := COMMENT.match(cells[0])):  # a spreadsheet quotes a comment that holds a delimiter
                yield Line(number, cells[0], [], mark[0].strip())
            else:
                yield Line(number, line, cells if any(cells) else [])
        at += taken


def _quoted(path: Path, lines: list[str], at: int, delimiter: str) -> tuple[list[str], int]:
    """The cells of the row that starts at this line, and how many lines it takes."""
    for strict in (True, False):
        reader = _reader((lines[i] for i in range(at, len(lines))), delimiter, strict=strict)
        with suppress(csv.Error):
            cells = next(reader)
            if reader.line_num == 1 or not _swallowed(cells, delimiter, is_closed=strict):
                return [cell.strip() for cell in cells], reader.line_num
    if any(map(is_value, cells := cells_of(lines[at], delimiter))):
        raise InputError(f"{path}, row {at + 1}: a quote is not closed, so the rows after it cannot be read.")
    return cells, 1


def _swallowed(cells: list[str], delimiter: str, *, is_closed: bool) -> bool:
    """Whether a cell of several lines has taken in what looks like a row of numbers.

    Two stray quotes, such as ditto marks, also make a cell that is properly closed. Its two ends then add up to one
    whole row, and the lines between them are rows too.
    """
    for cell in cells:
        first, *rest = cell.replace('"', "").split("\n")
        if not rest:
            continue
        for line in [*rest[:-1], f"{rest[-1]}remark{first}"]:
            parts = cells_of(line, delimiter)
            if sum(map(is_value, parts)) > 1 and (len(parts) == len(cells) or not is_closed):
                return True
    return False


def _reader(lines: Iterable[str], delimiter: str, *, strict: bool = False) -> Any:
    fed = ((" ".join(line.split()) if delimiter == SPACES else line) + "\n" for line in lines)
    return csv.reader(fed, delimiter=delimiter.replace(SPACES, " "), skipinitialspace=delimiter != " ", strict=strict)


def cells_of(line: str, delimiter: str) -> list[str]:
    if '"' not in line:
        return line.split() if delimiter == SPACES else [cell.strip() for cell in line.split(delimiter)]
    try:
        return [cell.strip() for cell in next(_reader([line], delimiter))]
    except csv.Error:
        return []


def quoted(text: str) -> str:
    """A cell or a line for a message. A cut is marked, so that nobody types a cut name as if it were whole."""
    return repr(checks.shortened(text.strip(), 80))


def listed(cells: Sequence[str]) -> str:
    """A row's cells for a message."""
    shown = f"[{', '.join(map(quoted, cells[:40]))}]"
    return shown if len(cells) <= 40 else f"{shown} and {len(cells) - 40} more"


def as_text(text: str) -> str:
    """Text that no spreadsheet takes for a formula, whichever delimiter it splits the row at."""
    return re.sub(r"""(^|[,;\t\r\n])(?=[\s"]*[-=+@])""", r"\1'", text)
