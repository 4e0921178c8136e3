"""The readings and the failures, with their times."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from datetime import datetime
from decimal import Decimal

import numpy as np

from deltasafe.core.machine.history import Asked, Failed
from deltasafe.core.problem.definition import Problem
from deltasafe.core.problem.geometry import Point
from deltasafe.core.problem.reading import Reading
from deltasafe.plot.scene import Scene
from deltasafe.report.markup import Html, row, section, table, tag
from deltasafe.report.source import Stored
from deltasafe.text import words

_FOLD = 200  # rows. A browser does not lay out a closed fold, so a long run costs it little.
_SOURCES = {"added": "not asked for", "failed": "from a failed measurement"}


def when(time: float | None, written: str) -> str:
    """An event's own time, or if it has none, the time at which it was stored."""
    return words.moment(datetime.fromisoformat(written).timestamp() if time is None else time)


def heading(problem: Problem, name: str) -> str:
    unit = words.unit(problem, name).strip()
    return f"{name} ({unit})" if unit else name


def _knobs(problem: Problem) -> list[str]:
    return [heading(problem, name) for name in problem.naming.names or "x"]


def _writer(scale: float) -> Callable[[float], str]:
    """How to write a column's numbers: up to 12 digits as they are, and longer ones to a millionth of `scale`."""
    digits = 5 - Decimal(scale).adjusted() if scale else None

    def write(value: float) -> str:
        long = digits is not None and float(f"{value:.12g}") != value
        return words.number(round(value, digits) + 0.0 if long else value)

    return write


def _setting_writer(problem: Problem) -> Callable[[Point], list[str]]:
    columns = {knob.name: (k, knob) for k, knob in enumerate(problem.knobs)}
    ordered = [columns[name] for name in problem.naming.names or "x"]
    return lambda point: [_writer(knob.width_at(point[k]))(point[k]) for k, knob in ordered]


def _signal_writers(problem: Problem, readings: Sequence[Reading]) -> dict[str, Callable[[float], str]]:
    """A writer for each signal, dropped limits included. The scale is the interquartile range, which ignores a typo."""
    columns: dict[str, list[float]] = {signal.name: [] for signal in problem.signals}
    for reading in readings:
        for name, value in reading.values:
            columns.setdefault(name, []).append(value)
    middles = {name: np.quantile(values or [0.0], [0.25, 0.75], method="nearest") for name, values in columns.items()}
    return {name: _writer(float(high - low or abs(high))) for name, (low, high) in middles.items()}


def readings(stored: Stored, scene: Scene) -> Html:
    problem, all_readings = scene.problem, scene.state.evidence.readings
    setting, signals = _setting_writer(problem), _signal_writers(problem, all_readings)
    events = zip(scene.state.history, stored.written, strict=True)
    written = {event.index: time for event, time in events if isinstance(event, Reading)}
    mended = {reading.replaces: reading.index for reading in all_readings}
    conflicting, rows = {reading.index for reading in scene.conflicting()}, []
    for reading in all_readings:
        alarms = [] if reading.discarded else [f"breaks {words.guard(problem, g)}" for g in reading.crossed(problem)]
        if reading.index in conflicting:
            alarms.append("part of the contradiction")
        notes = ", ".join([*alarms, *_notes(problem, reading, mended.get(reading.index))])
        dated = reading.time is not None or reading.source in ("told", "failed")
        values = dict(reading.values)
        cells = [
            str(reading.index),
            *setting(reading.point),
            *(write(values[name]) if name in values else "" for name, write in signals.items()),
            when(reading.time, written[reading.index]) if dated else "unknown",
            tag("div", notes, class_="remarks") if notes else "",
        ]
        look = "void" if reading.discarded else None
        rows.append(row(cells, "bad" if alarms else look))
    header = ["Index", *_knobs(problem), *(heading(problem, name) for name in signals), "Time", "Notes"]
    note = tag(
        "p", "Long numbers are rounded here; ", tag("code", "deltasafe export"), " gives every digit.", class_="note"
    )
    return section("Readings", *_folded("readings", header, rows), note if rows else "")


def _notes(problem: Problem, reading: Reading, mended_by: int | None) -> Iterator[str]:
    if reading.discarded:
        yield "discarded" if mended_by is None else f"corrected by {mended_by}"
    if reading.replaces is not None:
        yield f"corrects {reading.replaces}"
    if reading.source in _SOURCES:
        yield _SOURCES[reading.source]
    if not problem.covers(reading.point):
        yield "outside the bounds, so not used"


def failures(stored: Stored) -> Html:
    problem, rows = stored.state.problem, list[Html]()
    asked, setting = problem.safe_points[0], _setting_writer(problem)
    for event, written in zip(stored.state.history, stored.written, strict=True):
        if isinstance(event, Asked):
            asked = event.point
        elif isinstance(event, Failed):
            reason = tag("div", event.reason, class_="prose")
            rows.append(row([when(event.time, written), *setting(event.point or asked), reason]))
    return section("Failures", *_folded("failures", ["Time", *_knobs(problem), "Reason"], rows))


def _folded(name: str, header: Sequence[str], rows: Sequence[Html]) -> Iterator[Html]:
    """Newest first. The older rows go in folds that stay the same as the run goes on."""
    if not rows:
        yield tag("p", "None.")
        return
    older = max(len(rows) - _FOLD // 4, 0) // _FOLD * _FOLD
    yield table(f"{name}-newest", header, reversed(rows[older:]))
    folds = []
    for first in reversed(range(0, older, _FOLD)):
        content = table(f"{name}-table-{first}", header, reversed(rows[first : first + _FOLD]))
        folds.append(tag("details", tag("summary", f"{first} to {first + _FOLD - 1}"), content, id=f"{name}-{first}"))
    if folds:
        yield tag("div", *folds, class_="folds")
