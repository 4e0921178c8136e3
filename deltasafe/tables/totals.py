"""Find a row such as "Mean,0.5,12", by its label or by a word where other rows have a number or a time."""

from __future__ import annotations

import re
from collections.abc import Sequence
from itertools import pairwise

from deltasafe.tables.headers import Column
from deltasafe.tables.numerals import is_absent, is_value
from deltasafe.tables.text import Line

# The first words mark a total wherever they stand in a label. The others also occur in names, such as "Std 2".
_TOTAL_WORD = r"(sub)?totals?|summary|average|avg|mean|median|st(d|andard)?[. ]*(dev|deviation|err|error)"
_IN_LABEL = re.compile(rf"\b({_TOTAL_WORD})\b", re.IGNORECASE)
_AS_LABEL = re.compile(
    rf"(grand )?({_TOTAL_WORD}|sum|overall|count|min|minimum|max|maximum|std|s\.?d|sem|var|variance|rms|sigma|σ)"
    r"[.:]* ?(\(.*\))?",
    re.IGNORECASE,
)


def find(
    rows: Sequence[Line], width: int, places: Sequence[tuple[Column, int | None]], *, starts_with_data: bool
) -> tuple[Line, int] | None:
    """A row that may be a total, and the place of the cell that shows it. `places` says where the columns are."""
    numbers = {place for column, place in places if column.numeric and place is not None}
    times = {place for column, place in places if column.required and not column.numeric and place is not None}
    for place in sorted(set(range(width)) - numbers):
        line = _word_among_values(rows, place, starts_with_data) if place == 0 or place in times else None
        if line := line or _labelled_as_total(rows, place, leads=place < min(numbers)):
            return line, place
    return None


def _word_among_values(rows: Sequence[Line], place: int, starts_with_data: bool) -> Line | None:
    """A row with a word above or below rows that are numbered or dated. Between two of them, a word is a label."""
    worded = [line for line in rows if re.fullmatch(r"\D+", line.cell(place)) and not is_absent(line.cell(place))]
    counted = {line.number for line in rows if is_value(line.cell(place))} if worded else set()
    if not counted or any({line.number - 1, line.number + 1} <= counted for line in worded):
        return None
    first = min(counted) if starts_with_data else 0
    return next((line for line in worded if line.number > first), None)


def _labelled_as_total(rows: Sequence[Line], place: int, *, leads: bool) -> Line | None:
    """A label that `leads` the numbers may hold other words too, but a remark such as "mean of 3" may not.

    A label that comes twice running is a name, a unit or a mode, such as "Max" or "avg".
    """
    labels = [line.cell(place) for line in rows]
    repeated = {label for label, following in pairwise(labels) if label == following}
    unique = set(labels) - repeated if len(rows) > 1 else set()
    totals = {label for label in unique if _AS_LABEL.fullmatch(label) or (leads and _IN_LABEL.search(label))}
    return next((line for line in rows if line.cell(place) in totals), None)
