"""From a table's bytes to rows of cells, however a program happened to save them."""

from __future__ import annotations

import codecs
import csv
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from deltasafe.core.errors import InputError
from deltasafe.storage.database import MAGIC

MAX_BYTES, MAX_ROWS = 50_000_000, 100_000
SPACES = "spaces"
DELIMITERS = ("\t", ";", ",", "|", SPACES, " ")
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


def decodings(path: Path) -> Iterator[list[str]]:
    """The file's lines, under each encoding that it could have."""
    data = _read(path)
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


def _read(path: Path) -> bytes:
    try:
        large = path.stat().st_size > MAX_BYTES
        with path.open("rb") as file:
            data = b"" if large else file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    if large or len(data) > MAX_BYTES:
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


def too_long(path: Path) -> InputError:
    return InputError(f"{path} has more than 100,000 rows, the most that is read. Thin it out first.")


def rows(path: Path, lines: list[str], start: int, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """The row number and cells of each row from the line `start` on, without comments and empty rows."""
    first = 0  # the row number at which the current row began; a quoted cell may span lines

    def feed() -> Iterator[str]:
        nonlocal first
        for number in range(start, len(lines)):
            line = lines[number]
            if first or not COMMENT.match(line):
                first = first or number + 1
                yield (" ".join(line.split()) if delimiter == SPACES else line) + "\n"

    reader = csv.reader(feed(), delimiter=delimiter.replace(SPACES, " "), skipinitialspace=delimiter != " ")
    try:
        for cells in reader:
            number, first = first, 0
            if any("\n" in cell for cell in cells) and _swallowed(cells, delimiter):
                raise InputError(f"{path}, row {number}: a quote is not closed, so the rows after it cannot be read.")
            cells = [cell.strip() for cell in cells]
            # A spreadsheet quotes a comment that holds the delimiter.
            if any(cells[1:]) or (cells and cells[0] and not COMMENT.match(cells[0])):
                yield number, cells
    except csv.Error as error:
        raise InputError(f"{path}, row {first}: {error}. A quote may not be closed.") from None


def _swallowed(cells: list[str], delimiter: str) -> bool:
    """Whether a cell of several lines has taken in what looks like a row of numbers."""
    between, number = re.escape(delimiter.replace(SPACES, " ")), r"[-+]?[\d.,]+(?:[eE][-+]?\d+)?"
    return any(re.search(rf"\n[^\n]*?{number}{between} *{number}", cell[:10_000]) for cell in cells)


def cells_of(line: str, delimiter: str) -> list[str]:
    """One line as a header would be split. numpy writes its header as a comment."""
    if mark := COMMENT.match(line):
        bare = line[mark.end() :].lstrip(" ")
        # A lone "#" before a delimiter names a column of row numbers.
        line = line if bare.startswith(delimiter) else bare
    try:
        text = " ".join(line.split()) if delimiter == SPACES else line
        reader = csv.reader([text], delimiter=delimiter.replace(SPACES, " "), skipinitialspace=delimiter != " ")
        return [cell.strip() for cell in next(reader, [])]
    except csv.Error:
        return []


def as_text(text: str) -> str:
    """Text that no spreadsheet takes for a formula, whichever delimiter it splits the row at."""
    return re.sub(r"""(^|[,;\t\r\n])(?=[\s"]*[-=+@])""", r"\1'", text)
