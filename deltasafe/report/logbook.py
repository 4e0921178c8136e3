"""The readings and the failures, with their times."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from datetime import datetime

from deltasafe.core.history import Asked, Failed
from deltasafe.core.problem import Point, Problem
from deltasafe.core.reading import Reading
from deltasafe.plot.scene import Scene
from deltasafe.report.markup import Html, row, section, table, tag
from deltasafe.report.source import Stored
from deltasafe.text import words

_FOLD = 200  # rows. A browser does not lay out a closed fold, so a long run costs it little.
_SOURCES = {"added": "not asked for", "failed": "from a failed measurement"}


def when(time: float | None, written: str) -> str:
    """An event that holds no time of its own has that of its storing."""
    return words.moment(datetime.fromisoformat(written).timestamp() if time is None else time)


def heading(problem: Problem, name: str) -> str:
    unit = words.unit(problem, name).strip()
    return name + f" ({unit})" * bool(unit)


def _knobs(problem: Problem) -> list[str]:
    return [heading(problem, name) for name in problem.naming.names or "x"]


def _setting(problem: Problem, point: Point) -> Iterator[str]:
    x = problem.naming.setting(point)
    return map(words.number, x.values() if isinstance(x, dict) else [x])


def readings(stored: Stored, scene: Scene) -> Html:
    problem, all_readings = scene.problem, scene.state.evidence.readings
    dropped = {name for reading in all_readings for name, _ in reading.values} - {s.name for s in problem.signals}
    names = [*(signal.name for signal in problem.signals), *sorted(dropped)]
    events = zip(scene.state.history, stored.written, strict=True)
    written = {event.index: time for event, time in events if isinstance(event, Reading)}
    mended = {reading.replaces: reading.index for reading in all_readings}
    conflicting, rows = {reading.index for reading in scene.conflicting()}, []
    for reading in all_readings:
        alarms = [] if reading.discarded else [f"breaks {words.guard(problem, g)}" for g in reading.crossed(problem)]
        alarms += ["part of the contradiction"] * (reading.index in conflicting)
        notes = ", ".join([*alarms, *_notes(problem, reading, mended.get(reading.index))])
        dated = reading.time is not None or reading.source in ("told", "failed")
        values = dict(reading.values)
        cells = [
            str(reading.index),
            *_setting(problem, reading.point),
            *(words.number(values[name]) if name in values else "" for name in names),
            when(reading.time, written[reading.index]) if dated else "unknown",
            notes,
        ]
        rows.append(row(cells, "bad" if alarms else "void" if reading.discarded else None))
    header = ["Index", *_knobs(problem), *(heading(problem, name) for name in names), "Time", "Notes"]
    return section("Readings", *_folded("readings", header, rows))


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
    asked = problem.safe_points[0]
    for event, written in zip(stored.state.history, stored.written, strict=True):
        if isinstance(event, Asked):
            asked = event.point
        elif isinstance(event, Failed):
            reason = tag("div", event.reason, class_="prose")
            rows.append(row([when(event.time, written), *_setting(problem, event.point or asked), reason]))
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
