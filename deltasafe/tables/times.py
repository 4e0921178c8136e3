"""A column of times. Each becomes the span in which its reading was taken, so no doubt makes a reading younger."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from itertools import pairwise
from zoneinfo import ZoneInfo

from attrs import Factory, define

from deltasafe.core import checks
from deltasafe.core.message import Argument, joined, message_of
from deltasafe.tables import dates, numerals
from deltasafe.tables.columns import Table
from deltasafe.tables.dates import DAY, ORDERS, Written

Span = tuple[float, float]
SKEW = 60.0  # seconds by which the clock that wrote a table may be ahead
_UNITS = {"milliseconds": 1e-3, "seconds": 1.0, "minutes": 60.0, "hours": 3600.0, "days": DAY}
# The seconds in a unit, and the POSIX time of 0. Excel counts on the wall clock, and the others in UTC.
_COUNTS = {"posix": (1.0, 0.0), "posix-ms": (1e-3, 0.0), "labview": (1.0, -2082844800.0), "excel": (DAY, -2209161600.0)}
_YEAR_2000, _YEAR_3000 = 946684800.0, 32503680000.0
_EPOCH = datetime(1970, 1, 1)
_START = "2026-03-02T09:00Z"
_FORMATS = (
    f"one of {', '.join([*ORDERS, *_COUNTS])}; a unit of elapsed time ({', '.join(_UNITS)}), "
    f"as in 'seconds since {_START}'; or a pattern such as '%d/%m/%Y %H:%M'"
)
_ZONES = "local, UTC, an offset such as +01:00, or a name such as Europe/Berlin"
_ZONE, _FORMAT = Argument("time_zone"), Argument("time_format")
_NO_SUMMER_TIME = "If the clock that wrote it keeps no summer time, give its offset, as in " + Argument(
    "time_zone", "+01:00"
)


@define
class Times:
    """Reads the times in one column of a table, or in several that hold the parts of one."""

    table: Table
    wanted: list[int]
    form: str | None
    zone: str | None
    now: float
    relative: bool = False
    """Only the differences between the times matter, so they need no zone, date or start."""
    notes: list[str] = Factory(list)

    def spans(self) -> list[Span | None]:
        """In POSIX seconds, for each row. None where the cell is empty."""
        form = "" if self.form is None else str(self.form).strip()
        unit, _, start = form.partition(" since ")
        if not (form in ("", *ORDERS, *_COUNTS) or unit in _UNITS or "%" in form):
            raise checks.refuse(_FORMAT, self.form, _FORMATS)
        self._zone()
        rows = enumerate(zip(*(self.table.cells[k] for k in self.wanted), strict=True))
        cells = {at: parts for at, parts in rows if not all(map(numerals.is_absent, parts))}
        if not cells:
            spans = {}
        elif unit in _UNITS:
            spans = self._elapsed(self._numbers(cells, _UNITS[unit]), start)
        elif form in _COUNTS:
            spans = self._counted(cells, form)
        elif not form and _is_count(next(iter(cells.values()))):
            spans = self._unnamed(cells)
        else:
            spans = self._written(cells, form)
        for at, (earliest, _) in spans.items():
            if earliest > self.now + SKEW and not self.relative:
                shown = f"would be {_shown(earliest)}, in the future"
                raise self._refuse(at, f"{shown}. Check " + _ZONE + ", " + _FORMAT + " and the clock that wrote it")
        return [spans.get(at) for at in range(len(self.table.rows))]

    def _refuse(self, at: int, fault: str) -> Exception:
        return self.table.bad_cell(at, self.wanted, fault)

    @contextmanager
    def _row(self, at: int) -> Iterator[None]:
        try:
            yield
        except ValueError as error:
            raise self._refuse(at, message_of(error)) from None

    def _zone(self) -> tzinfo | None:
        """None is this computer's zone."""
        name = "UTC" if self.zone is None else str(self.zone).strip()
        if (offset := dates.offset_of(name)) is not None:
            return timezone(timedelta(seconds=offset))
        try:
            return None if name == "local" else ZoneInfo(name)
        except (ValueError, KeyError, OSError):
            raise checks.refuse(_ZONE, name, f"{_ZONES} (on Windows, names need the package tzdata)") from None

    def _numbers(self, cells: dict[int, tuple[str, ...]], unit: float) -> dict[int, Span]:
        """Counts as seconds. A date and a time of day in two cells add up."""
        tidied = {at: [numerals.tidy(part) for part in parts] for at, parts in cells.items()}
        flat = [part for parts in tidied.values() for part in parts]
        mark = self.table.decimal or numerals.decimal_mark([flat], self.table.delimiter)
        seconds = {}
        for at, parts in tidied.items():
            with self._row(at):
                seconds[at] = unit * sum(numerals.parse(part, mark, stated=bool(self.table.decimal)) for part in parts)
                if not abs(seconds[at]) < 1e20:
                    raise ValueError("is too large to be a time")
        digit = unit * min(map(numerals.last_digit, flat))
        # Coarse digits were rounded, up or down, unless they are the round times that people type.
        typed = not any("e" in part for part in flat) and all(abs((s + 1) % 900 - 1) < 0.01 for s in seconds.values())
        error = 0 if digit <= 1 or typed or self.relative else digit / 2
        return {at: (value - error, value + error) for at, value in seconds.items()}

    def _elapsed(self, seconds: dict[int, Span], start: str) -> dict[int, Span]:
        """Times that count from a start which the caller gives."""
        if self.relative:
            return seconds
        if not start:
            example = Argument("time_format", f"{self.form} since {_START}")
            raise self._refuse(next(iter(seconds)), "is an elapsed time, not a date. Give its start, as in " + example)
        try:
            written = dates.read(start)
            if len(set(written.walls.values())) > 1 or not written.has_date:
                raise ValueError(f"is ambiguous. Write it as {_START}")
            first, last = self._span(next(iter(written.walls.values())), written)
        except ValueError as error:
            raise checks.refuse(
                "time_format", self.form, f"a unit and a start, but {start!r} " + message_of(error)
            ) from None
        last -= min(written.width, 60)  # a start given to the minute is meant exactly
        return {at: (first + low, last + high) for at, (low, high) in seconds.items()}

    def _counted(self, cells: dict[int, tuple[str, ...]], form: str) -> dict[int, Span]:
        """Times that count from the epoch of POSIX, LabVIEW or Excel."""
        unit, zero = _COUNTS[form]
        spans = {at: (zero + low, zero + high) for at, (low, high) in self._numbers(cells, unit).items()}
        for at, (low, high) in spans.items():
            if not 0 <= low <= high < _YEAR_3000:
                raise self._refuse(at, "is not between the years 1970 and 3000 with " + Argument("time_format", form))
        if form != "excel":
            return spans
        whole_days = all(low % DAY == 0 for low, _ in spans.values())
        walls = {at: _EPOCH + timedelta(seconds=round(low, 3)) for at, (low, _) in spans.items()}
        widths = {at: DAY if whole_days else high - low for at, (low, high) in spans.items()}
        return self._zoned(walls, {at: Written({}, width) for at, width in widths.items()})

    def _unnamed(self, cells: dict[int, tuple[str, ...]]) -> dict[int, Span]:
        """Bare numbers. Only POSIX times are large enough to be told from elapsed times and from other counts."""
        values = [(low + high) / 2 for low, high in self._numbers(cells, 1).values()]
        least, most = min(values), max(values)

        def is_recent(unit: float, zero: float) -> bool:
            return zero + unit * least >= _YEAR_2000 and zero + unit * most <= self.now + DAY

        for unit in (1.0, 1e-3, 1e-6, 1e-9):
            if is_recent(unit, 0) and unit * (most - least) < 366 * DAY:
                return self._numbers(cells, unit)
        likely = [
            "With " + Argument("time_format", form) + f", the first is {_shown(zero + unit * least)[:10]}. "
            for form, (unit, zero) in _COUNTS.items()
            if is_recent(unit, zero)
        ]
        example = Argument("time_format", "seconds" if self.relative else f"seconds since {_START}")
        fault = "is ambiguous: a bare number may count from any start, in any unit. " + joined("", likely)
        raise self._refuse(next(iter(cells)), fault + "If it is an elapsed time, say so, as in " + example)

    def _written(self, cells: dict[int, tuple[str, ...]], form: str) -> dict[int, Span]:
        """Dates in words or figures. All rows must have day, month and year in one order, which any may settle."""
        orders = [form] if form in ORDERS else list(ORDERS)
        written, settled_at = {}, None
        for at, (first, *rest) in cells.items():
            with self._row(at):
                # A spreadsheet may write a column of dates with midnight after each.
                cell = " ".join([re.sub(r"[ T]0?0:00(:00)?$", "", first) if rest else first, *rest]).strip()
                written[at] = one = dates.by_pattern(cell, form) if "%" in form else dates.read(cell)
                if not (one.has_date or self.relative):
                    raise ValueError(
                        "has no date. Give the date's column too, as in " + Argument("time", ["Date", "Time"])
                    )
                if not (left := [order for order in orders if order in one.walls]):
                    source = _FORMAT if settled_at is None else f"row {self.table.rows[settled_at]}"
                    raise ValueError(f"is not {' or '.join(orders)}, as " + source + " is")
                if left != orders:
                    orders, settled_at = left, at
        for at, one in written.items():
            if len(meanings := {one.walls[order]: order for order in orders}) > 1:
                options = [
                    f"{wall:%d %B %Y} with " + Argument("time_format", order) for wall, order in meanings.items()
                ]
                raise self._refuse(at, "is ambiguous: it is " + joined(" or ", options))
        walls = {at: one.walls[orders[0]] for at, one in written.items()}
        for before, at in pairwise(walls):
            if written[at].has_date != written[before].has_date:
                raise self._refuse(at, "differs from the row above: only one of them has a date")
            # Times of day alone run on past midnight.
            if not written[at].has_date:
                walls[at] += timedelta(days=round((walls[before] - walls[at]).total_seconds() / DAY + 0.45))
        return self._zoned(walls, written)

    def _zoned(self, walls: dict[int, datetime], written: dict[int, Written]) -> dict[int, Span]:
        """From times on the wall clock to POSIX seconds."""
        spans, twice = {}, []
        for at, wall in walls.items():
            with self._row(at):
                spans[at] = low, high = self._span(wall, written[at])
            if high - low > written[at].width + 1 and written[at].width < DAY:
                twice.append(at)
        if twice:
            fault = (
                "came twice, as the clocks went back. It and any others of that hour count as taken at either moment. "
            )
            self.notes.append(message_of(self._refuse(twice[0], fault + _NO_SUMMER_TIME)))
        if self.zone is None and any(one.offset is None for one in written.values()):
            moves = [(at, spans[at][0] - spans[before][0]) for before, at in pairwise(spans)]
            if (back := [at for at, move in moves if move < 0]) and any(move > 0 for _, move in moves):
                raise self._refuse(back[0], "is earlier than the row above. If the clocks went back, give " + _ZONE)
        return spans

    def _span(self, wall: datetime, written: Written) -> Span:
        """The earliest and the latest moment at which the wall clock can have shown this."""
        if written.offset is not None:
            moment = (wall - _EPOCH).total_seconds() - written.offset
            return moment, moment + written.width
        if self.zone is None and not self.relative:
            lacks = (
                f"has {written.zone_name}, which can mean several zones" if written.zone_name else "has no time zone"
            )
            raise ValueError(f"{lacks}, so it could be hours older than it seems. Give " + _ZONE + f": {_ZONES}")
        zone = self._zone() if written.has_date else UTC
        moments = [wall.replace(tzinfo=zone, fold=fold).timestamp() for fold in (0, 1)]
        if moments[1] < moments[0] and written.width < DAY:
            raise ValueError(
                f"does not exist in the zone {self.zone}, whose clocks skipped that hour. " + _NO_SUMMER_TIME
            )
        if written.zone_name and not isinstance(zone, timezone):
            names = [datetime.fromtimestamp(moment, UTC).astimezone(zone).tzname() for moment in moments]
            if not (moments := [m for m, name in zip(moments, names, strict=True) if name == written.zone_name]):
                raise ValueError(f"has {written.zone_name}, but the zone {self.zone} has {names[0]} then")
        return min(moments), max(moments) + written.width


def _is_count(parts: tuple[str, ...]) -> bool:
    packed = re.fullmatch(r"20\d{12}|20\d{6} \d{6}", " ".join(parts))
    return not packed and all(numerals.is_number(part) and not re.fullmatch(r"\d+\.\d+\.\d+", part) for part in parts)


def _shown(seconds: float) -> str:
    return f"{_EPOCH + timedelta(seconds=min(seconds, _YEAR_3000)):%Y-%m-%d %H:%M} UTC"
