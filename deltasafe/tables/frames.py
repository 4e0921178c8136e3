"""A pandas data frame as the source of a table. Its numbers are never turned into text, and pandas is not imported."""

from __future__ import annotations

import math
import sys
from collections.abc import Sequence
from typing import Any

from attrs import frozen

from deltasafe.core import checks
from deltasafe.core.errors import InputError
from deltasafe.core.message import Argument
from deltasafe.tables import text, totals
from deltasafe.tables.columns import Table
from deltasafe.tables.headers import Column, Position, fold
from deltasafe.tables.numerals import has_blown_up, is_absent
from deltasafe.tables.text import Line
from deltasafe.text import words


def is_frame(given: object) -> bool:
    """Whoever has a frame has imported pandas."""
    return isinstance(given, getattr(sys.modules.get("pandas"), "DataFrame", ()))


@frozen
class Frame:
    """The labels and cells of a data frame, as they were when it was given. Its rows count from 0, as in `iloc`."""

    origin: str
    """What messages call it."""
    header: list[str]
    values: list[list[Any]]
    """By column, then by row. None is a missing value."""
    levels: int = 0
    """How many of the first columns come from the index. They have a name, and no position."""

    @classmethod
    def of(cls, frame: Any) -> Frame:
        if not is_frame(frame):
            raise InputError(f"frame must be a pandas DataFrame; got a {type(frame).__name__}.")
        if len(frame) > text.MAX_ROWS:
            raise text.too_long("frame")
        labels = [str(label).strip() for label in frame.columns]
        levels = _levels(frame.index, labels)
        columns = [*(level for _, level in levels), *(column for _, column in frame.items())]
        header = [*(name for name, _ in levels), *labels]
        return cls("frame", header, [_values(column) for column in columns], len(levels))

    def table(self, columns: Sequence[Column]) -> Table:
        places = self._places(columns)
        pairs = list(zip(columns, places, strict=True))
        lines = [Line(row, "", list(map(_cell, cells))) for row, cells in enumerate(zip(*self.values, strict=True))]
        rows = [line for line in lines if _holds_reading(line, pairs)]
        if total := totals.find(rows, len(self.header), pairs, starts_with_data=True):
            line, place = total
            raise InputError(
                f"{self.origin}, row {line.number} is ambiguous: it has {text.quoted(line.cell(place))} in "
                f"{self.header[place]!r}, so it may be a total or a setting. Drop that row, or else the label."
            )
        notes = []
        if empty := sorted(set(range(len(lines))) - {line.number for line in rows}):
            skipped = words.count(len(empty), "row")
            notes.append(f"{self.origin}: skipped {skipped} with no reading, the first at row {empty[0]}.")
        return _FrameTable(
            self.origin,
            columns,
            titles=[None if place is None else self.header[place] for place in places],
            header=self.header,
            rows=[line.number for line in rows],
            cells=[[line.cell(place) for line in rows] for place in places],
            delimiter=",",
            decimal=None,
            notes=notes,
            values=[[] if place is None else self.values[place] for place in places],
        ).not_empty()

    def _places(self, columns: Sequence[Column]) -> list[int | None]:
        """Where each column is in the header. None if it is not there, and need not be."""
        claimed = {name for column in columns for name in column.names}
        places: list[int | None] = []
        for column in columns:
            found = next(filter(None, (self._matches(name, claimed) for name in column.names)), [])
            if column.required and not found:
                raise InputError(
                    f"{self.origin} has no column {' or '.join(map(repr, column.names))}; its header has "
                    f"{text.listed(self.header)}. Pick columns with " + Argument("x") + " and " + Argument("y") + "."
                )
            # A whole copy does no harm, as after set_index(drop=False).
            if len(found) > 1 and len({tuple(map(_cell, self.values[place])) for place in found}) > 1:
                names = " and ".join(repr(self.header[place]) for place in found)
                raise InputError(
                    f"{self.origin} is ambiguous: {names} could each be the column {column.names[0]!r}. Rename one."
                )
            places.append(found[0] if found else None)
        numbers = [place for column, place in zip(columns, places, strict=True) if column.numeric and column.required]
        for place in numbers:
            if place is not None and numbers.count(place) > 1:
                raise InputError(f"{self.origin}: the column {self.header[place]!r} is picked twice.")
        return places

    def _matches(self, name: str, claimed: set[str]) -> list[int]:
        """Text is a label, also if it is all digits. An exact match wins over one in another letter case."""
        exact = [place for place, label in enumerate(self.header) if label == name]
        if not isinstance(name, Position):
            alike = [place for place, label in enumerate(self.header) if fold(label) == fold(name)]
            return exact or [place for place in alike if self.header[place] not in claimed]
        place = self.levels + int(name) - 1
        if exact and place not in exact:
            raise InputError(
                f"{self.origin} is ambiguous: {name} may be a column's label, or a position from 1. "
                f"Give labels as text, as in {str(name)!r}."
            )
        return [place] if place < len(self.header) else []


@frozen
class _FrameTable(Table):
    """Its numbers come from the frame's own values. The text of its cells serves for times, flags and messages."""

    values: list[list[Any]]
    """By wanted column, then by the frame's row."""

    def numbers(self) -> list[list[float | None]]:
        wanted = [k for k, column in enumerate(self.columns) if column.numeric]
        return [[self._number(at, k) for at in range(len(self.rows))] for k in wanted]

    def _number(self, at: int, k: int) -> Any:
        if is_absent(self.cells[k][at]):
            return None
        row = self.rows[at]
        value = self.values[k][row]
        if self.columns[k].may_fail and has_blown_up(self.cells[k][at]):
            return math.inf
        checks.number(f"{self.origin}, row {row}, column {self.titles[k]!r}", value)
        # As it is, so that a whole number which no float holds can still be rounded to its safe side.
        return value


def _levels(index: Any, labels: list[str]) -> list[tuple[str, Any]]:
    """The index's levels, under the names that `reset_index` would give them."""
    found = []
    for k, name in enumerate(index.names):
        level = index.get_level_values(k)
        if name is not None:
            found.append((str(name).strip(), level))
        elif level.dtype.kind not in "iu":  # whole numbers without a name only count the rows
            found.append(("index" if index.nlevels == 1 and "index" not in labels else f"level_{k}", level))
    return found


def _values(column: Any) -> list[Any]:
    """`tolist` keeps every digit of a whole number beside a missing one, which a numpy array would not."""
    return [None if missing else value for value, missing in zip(column.tolist(), column.isna(), strict=True)]


def _cell(value: object) -> str:
    return "" if value is None else str(value).strip()


def _holds_reading(line: Line, places: Sequence[tuple[Column, int | None]]) -> bool:
    """Whether it has the whole setting, and some value unless it is a model's."""
    settings = [line.cell(place) for column, place in places if column.is_setting]
    values = [line.cell(place) for column, place in places if column.measured]
    may_fail = any(column.may_fail for column, _ in places)
    return not any(map(is_absent, settings)) and (may_fail or not all(map(is_absent, values)))
