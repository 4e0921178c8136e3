"""Add a table's rows to a search, without adding any twice."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Sequence
from datetime import timedelta
from pathlib import Path

from attrs import Factory, define, evolve

from deltasafe.core.machine import steps
from deltasafe.core.machine.state import State
from deltasafe.core.problem.definition import OBJECTIVE
from deltasafe.core.problem.reading import Reading
from deltasafe.search import revisions
from deltasafe.tables.wanted import require_few


@define
class Merge:
    """One step of a search. Each row's `index` and `replaces` count rows, and its `taken` is on the caller's clock."""

    file: Path
    rows: Sequence[Reading]
    new: Sequence[Reading] = ()
    undiscarded: list[int] = Factory(list)
    """The readings that the search counts, though the table has them as discarded."""

    def step(self, state: State) -> State:
        known = len(state.evidence.readings)
        # The search may hold a typo from an earlier export, which must not go on proving anything.
        counted = self._still_counted(state)
        for row in self.rows:
            if row.replaces is not None and (typos := counted.get(_content(self.rows[row.replaces], state))):
                state = revisions.corrected(state, typos.pop(), row.x, row.y, row.signals)
                counted = self._still_counted(state)
        unseen = self._unseen(state)
        if unseen and not state.problem.one_knob:
            require_few(self.file, len(unseen), len(state.evidence.readings))
        state = steps.add(state, unseen)
        self.new = tuple(state.evidence.readings)[known:]
        self.undiscarded = sorted(index for indices in counted.values() for index in indices)
        return state

    def _still_counted(self, state: State) -> dict[Hashable, list[int]]:
        """The search's readings that equal a discarded row, beyond those that other rows account for."""
        found: dict[Hashable, list[int]] = {_content(row, state): [] for row in self.rows if row.discarded}
        if found:
            spare = Counter(_content(row, state) for row in self.rows if not row.discarded)
            for reading in state.evidence.readings:
                if not reading.discarded and (key := _content(reading, state)) in found:
                    spare[key] -= 1
                    found[key] += [reading.index] * (spare[key] < 0)
        return found

    def _unseen(self, state: State) -> list[Reading]:
        """The new rows, as readings. Of a row that was imported before a limit was added, only that signal is new."""
        known, clock = state.evidence.readings, state.clock
        held = Counter((r.point, at, value) for r in known for at in {None, _moment(r, state)} for value in r.values)
        unseen: dict[int | None, Reading] = {}
        for row in self.rows:
            values, at = row.values, _moment(row, state)
            if row.y is None or held[row.point, at, (OBJECTIVE, row.y)] > 0:
                values = tuple(value for value in values if held[row.point, at, value] <= 0)
                held.subtract((row.point, moment, value) for moment in {None, at} for value in row.values)
            if values:
                taken = clock.dated(row.taken[0])[0], clock.dated(row.taken[1])[1]
                replaces = unseen[row.replaces].index if row.replaces in unseen else None
                index = len(known) + len(unseen)
                unseen[row.index] = evolve(row, index=index, values=values, taken=taken, replaces=replaces)
        return list(unseen.values())


def _moment(reading: Reading, state: State) -> timedelta | None:
    """With drift, equal values at different times are different readings. Tables keep times to the microsecond."""
    known = state.problem.drifts and reading.time is not None and abs(reading.time) < 1e13
    return timedelta(seconds=reading.time or 0) if known else None


def _content(reading: Reading, state: State) -> Hashable:
    guarded = [signal.name for signal in state.problem.signals]
    return reading.point, tuple(value for value in reading.values if value[0] in guarded), _moment(reading, state)
