"""A search's readings as the header and rows of an export, and those as a data frame."""

from __future__ import annotations

import importlib
from collections.abc import Collection, Sequence
from datetime import UTC, datetime, timedelta
from typing import Any

from attrs import frozen

from deltasafe.core.machine.history import Failed
from deltasafe.core.machine.state import State
from deltasafe.core.problem.definition import OBJECTIVE, Problem
from deltasafe.core.problem.reading import Reading

_NUMBER, _TEXT, _TIME = "float64", "string", "datetime64[us, UTC]"
# The columns beside the knobs and signals, each with its dtype in pandas. The first leads a row, and the others end it.
BOOKKEEPING = {
    "index": "int64",
    "source": _TEXT,
    "discarded": "bool",
    "time": _TIME,
    "note": _TEXT,
    "taken_from": _TIME,
    "taken_until": _TIME,
    "replaces": "Int64",
}
_MISSING = "to_frame() needs pandas, from deltasafe's pandas extra: pip install pandas"


@frozen
class Export:
    header: list[str]
    dtypes: list[str]
    rows: list[list[Any]]
    """One for each reading. A time is ISO text, and None is an empty cell."""

    @classmethod
    def of(cls, state: State, stored_times: Sequence[str]) -> Export:
        """`stored_times` says when a run file stored each event. It stands in where a reading has no time."""
        problem, readings = state.problem, state.evidence.readings
        written = zip(state.history, stored_times, strict=False)
        stored = {event.index: time for event, time in written if isinstance(event, Reading)}
        reasons = {
            reading.index: event.reason
            for event, reading in zip(state.history, state.history[1:], strict=False)
            if isinstance(event, Failed) and isinstance(reading, Reading) and reading.source == "failed"
        }
        signals = sorted({limit.name for limit in problem.limits}.union(*(reading.signals for reading in readings)))
        rows = []
        for reading in readings:
            setting = problem.naming.setting(reading.point)
            at = setting.values() if isinstance(setting, dict) else [setting]
            note = _printable(reasons.get(reading.index, ""))[:1000] or None
            is_undated = reading.time is None and reading.source != "added"
            time = stored.get(reading.index) if is_undated else _iso(reading.time)
            # On the caller's clock as it runs now, so that its steps back make no reading younger.
            taken = [_iso(moment - state.clock.lag) for moment in reading.taken]
            kept = [reading.source, reading.discarded, time, note, *taken, reading.replaces]
            rows.append([reading.index, *at, reading.y, *map(reading.signals.get, signals), *kept])
        measured = [*(problem.naming.names or "x"), OBJECTIVE, *signals]
        first, *last = (unused(name, problem, signals) for name in BOOKKEEPING)
        first_dtype, *last_dtypes = BOOKKEEPING.values()
        return cls([first, *measured, *last], [first_dtype, *[_NUMBER] * len(measured), *last_dtypes], rows)

    def to_frame(self) -> Any:
        try:
            pandas = importlib.import_module("pandas")
        except ImportError as error:
            raise ImportError(_MISSING) from error
        columns = {}
        for place, dtype in enumerate(self.dtypes):
            cells = [row[place] for row in self.rows]
            if dtype == _TIME:
                cells = [cell and datetime.fromisoformat(cell) for cell in cells]
            columns[place] = pandas.Series(cells, dtype=dtype)
        return pandas.DataFrame(columns).set_axis(self.header, axis="columns")


def unused(name: str, problem: Problem, others: Collection[str] = ()) -> str:
    """A name for a column of bookkeeping that no knob or signal has."""
    used = [*(knob.name for knob in problem.knobs), *(signal.name for signal in problem.signals), *others]
    taken = set(map(str.casefold, used))
    while name in taken:
        name += "_"
    return name


def _iso(moment: float | None) -> str | None:
    if moment is None or not -2e9 < moment < 3e10:
        return None
    return (datetime(1970, 1, 1, tzinfo=UTC) + timedelta(seconds=moment)).isoformat()


def _printable(text: str) -> str:
    """Text on one line, with anything that a terminal would obey, or not show, spelt out as in \\x1b."""
    return "".join(sign if sign.isprintable() else ascii(sign)[1:-1] for sign in " ".join(text.split()))
