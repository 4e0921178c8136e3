"""One date as people and programs spell it. What the spelling leaves open is left open, for its column to settle."""

from __future__ import annotations

import re
import unicodedata
from contextlib import suppress
from datetime import datetime, timedelta

from attrs import frozen

from deltasafe.core.message import Argument

DAY = 86400.0
ORDERS = {"day-first": (2, 1, 0), "month-first": (2, 0, 1), "year-first": (0, 1, 2)}  # where year, month and day are
_MONTHS = "january february march april may june july august september october november december"
_FILLER = re.compile(r"\b(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*|at|of)\b|(?<=\d)(?:st|nd|rd|th)\b|\(.*\)$")
_PACKED = re.compile(r"^(\d{4})(\d\d)(\d\d)[-t_ ]?(\d\d):?(\d\d):?(\d\d)(?!\d)")
_UNCOLONED = re.compile(r"^(\d+[-./]\d+[-./]\d+)[t_ ](\d\d?)([-.])(\d\d)\3(\d\d)")
_OFFSET = r"(?:utc|gmt)? ?(?P<sign>[-+])(?P<hours>\d\d?)(?::?(?P<minutes>[0-5]\d))?|utc|gmt|z"
_CLOCK = re.compile(
    r"(?:^|[ t_])(?P<h>\d\d?):(?P<m>[0-5]\d)(?::(?P<s>[0-5]\d|60)(?P<part>[.,]\d+|:\d{3})?)?"
    rf"(?: ?(?P<half>[ap])\.? ?m\.?)?(?: ?(?P<offset>{_OFFSET})| (?P<name>[a-z]{{2,4}}t|msk))?(?= |$)",
    re.ASCII,
)


@frozen
class Written:
    walls: dict[str, datetime]
    """What the clock on the wall showed, for each order of the date's parts that gives a date."""
    width: float
    """The seconds that it leaves open: a day if it has no time of day."""
    offset: float | None = None
    """The seconds by which it says that it is ahead of UTC."""
    zone_name: str = ""
    """An abbreviation such as CST, which several zones share."""
    has_date: bool = True


def offset_of(text: str) -> float | None:
    """The seconds in "UTC" or "+01:00"."""
    found = re.fullmatch(_OFFSET, text.lower(), re.ASCII)
    if found is None or int(found["hours"] or 0) > 14:
        return None
    return (-60.0 if found["sign"] == "-" else 60.0) * (60 * int(found["hours"] or 0) + int(found["minutes"] or 0))


def by_pattern(cell: str, pattern: str) -> Written:
    try:
        moment = datetime.strptime(cell, pattern)
    except (ValueError, re.error):
        raise ValueError(f"does not match the time format {pattern!r}") from None
    offset = moment.utcoffset()
    width = 60 if "%M" in pattern else DAY
    if re.search("%[STXc]", pattern):  # it has seconds
        width = 0
    if "%I" in pattern and "%p" not in pattern:
        width = max(width, DAY / 2)
    walls = dict.fromkeys(ORDERS, moment.replace(tzinfo=None))
    return Written(walls, width, None if offset is None else offset.total_seconds(), has_date=moment.year != 1900)


def read(cell: str) -> Written:
    """Raises ValueError with the rest of a sentence about the cell."""
    text = unicodedata.normalize("NFKC", cell[:200]).lower().lstrip("'").replace("\u2212", "-")
    text = " ".join(_FILLER.sub(" ", text).split())
    text = _UNCOLONED.sub(r"\1 \2:\4:\5", _PACKED.sub(r"\1-\2-\3 \4:\5:\6", text))
    clock = _CLOCK.search(text)
    if clock is None:
        return Written(_dates(text), DAY)
    hour, rest = int(clock["h"]), f"{text[: clock.start()]} {text[clock.end() :]}".strip()
    if clock["half"] and hour <= 12:
        hour = hour % 12 + (12 if clock["half"] == "p" else 0)
    seconds = 3600 * hour + 60 * int(clock["m"]) + int(clock["s"] or 0) + float("0." + (clock["part"] or ".")[1:])
    offset = offset_of(clock["offset"]) if clock["offset"] else None
    if seconds > DAY or (clock["offset"] and offset is None) or (clock["half"] == "a" and hour > 12):
        raise ValueError("is not a time of day")
    if not (rest or clock["s"] or clock["half"]):
        raise ValueError(
            "is ambiguous: hours and minutes, or minutes and seconds. Say which, as in "
            + Argument("time_format", "%H:%M")
        )
    days = _dates(rest) if rest else dict.fromkeys(ORDERS, datetime(1900, 1, 1))
    walls = {order: day + timedelta(seconds=seconds) for order, day in days.items()}
    return Written(walls, 0 if clock["s"] else 60, offset, (clock["name"] or "").upper(), bool(rest))


def _year(digits: str) -> int:
    """Two digits mean 1969 to 2068, as they do to strptime."""
    return int(digits) if len(digits) > 2 else 1969 + (int(digits) - 69) % 100


def _dates(text: str) -> dict[str, datetime]:
    """The date under each order of year, month and day that gives one."""
    parts = re.split(r"[-./, 年月日]+", text.strip(",. 日"))
    months = [next((n for n, name in enumerate(_MONTHS.split(), 1) if p[2:] and name.startswith(p)), 0) for p in parts]
    if len(parts) != 3 or not all(
        month or re.fullmatch(r"\d\d?|\d{4}", p) for month, p in zip(months, parts, strict=True)
    ):
        raise ValueError(
            "is not a date that is understood. Give its pattern, as in " + Argument("time_format", "%d/%m/%Y %H:%M")
        )
    found = {}
    for order, (year, month, day) in ORDERS.items():
        is_misplaced = months[year] or months[day] or len(parts[year]) < 2 or len(parts[day]) > 2
        if is_misplaced or (len(parts[month]) > 2 and not months[month]):
            continue
        with suppress(ValueError):
            found[order] = datetime(_year(parts[year]), months[month] or int(parts[month]), int(parts[day]))
    if not found or not all(1900 < date.year < 3000 for date in found.values()):
        raise ValueError("is not a date that exists")
    # A year in full at the start, or a month's name, is plain whatever the order of the column's other dates.
    if any(months) or parts[0][2:]:
        return dict.fromkeys(ORDERS, next(iter(found.values()))) | found
    return found
