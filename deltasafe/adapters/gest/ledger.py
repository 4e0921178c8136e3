"""Files each result as an answer, a failure or earlier data, and remembers what the framework holds."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import Any

from attrs import Factory, define, evolve

from deltasafe.adapters.gest.rows import XOPT_MARK, Row, match, require_earlier_data, require_measured
from deltasafe.adapters.gest.terms import Terms
from deltasafe.core import checks
from deltasafe.core.errors import AssumptionError
from deltasafe.core.machine import steps
from deltasafe.core.machine.history import Asked
from deltasafe.core.machine.state import State
from deltasafe.core.problem.reading import Reading
from deltasafe.search.base import Search, add_readings, seconds, state_of


@define
class Ledger:
    """What the generator remembers beside its search: the ids that it gave out, and the rows that the framework has.

    A call works on a copy, which replaces the generator's own once the search has committed.
    """

    issued: int = 0
    waiting: dict[int, Any] = Factory(dict)
    """The settings that were suggested and not yet ingested, by id."""
    open: int | None = None
    """The id of the last suggestion, while it waits."""
    asked_at: float | None = None
    """When its ask was first made. With drift, a result must not pass for the answer to a later ask."""
    context: dict[str, float] = Factory(dict)
    """The contextual variables' latest values."""
    context_at: float = 0
    rows: set[int] = Factory(set)
    """The readings that the framework holds as rows, and so can remove."""
    removed: frozenset[int] = frozenset()
    """The readings that it has removed, and that the search has yet to discard."""
    unreadable: str = ""
    """Why its last table was refused. Until it assigns another, nobody knows which rows it has removed."""
    inherited: frozenset[int] = frozenset()
    """The readings from before the search was resumed that no row has been matched with since."""
    came_back_empty: bool = False
    """The framework has answered the open suggestion with no row at all."""

    def resume(self, state: State) -> None:
        """A script that is run again hands over its old rows again, and they are no new measurements."""
        self.inherited = frozenset(range(len(state.evidence.readings)))
        self.came_back_empty = getattr(self, "came_back_empty", False)  # which older pickles lack

    def copy(self) -> Ledger:
        return evolve(self, waiting=dict(self.waiting), rows=set(self.rows))

    def issue(self, state: State) -> int:
        """The id of the open ask."""
        assert state.pending is not None
        if self.open is None or not self.is_current(state):
            self.open = self.issued
            self.issued += 1
            self.asked_at = state.pending.first.time
            self.waiting[self.open] = state.problem.naming.setting(state.pending.ask.point)
        return self.open

    def is_current(self, state: State) -> bool:
        """Whether the open suggestion is the search's open ask."""
        if self.open is None or state.pending is None or state.pending.first.time != self.asked_at:
            return False
        return bool(self.waiting[self.open] == state.problem.naming.setting(state.pending.ask.point))


@define
class Filing:
    """Stores the rows of one call. An alarm and the warnings are held back until every row is stored."""

    opt: Search[Any, Any]
    ledger: Ledger
    terms: Terms
    alarm: AssumptionError | None = None
    notes: list[str] = Factory(list)
    finished: bool = False

    def results(self, rows: Sequence[Row]) -> None:
        """Store what was given to `ingest`: the answer to the open suggestion, or else earlier data."""
        ledger, asked = self.ledger, state_of(self.opt).open_ask
        ids = [row.id for row in rows if row.id is not None]
        # Xopt hands over an answer alone, split into one row for each shot if the outputs were lists.
        from_xopt = all(XOPT_MARK in row.given for row in rows)
        if unknown := [id for id in ids if id not in ledger.waiting]:
            if ledger.open is not None and not from_xopt:
                accepted = "that of a suggested point while a suggestion is open (give old rows to add_data)"
                raise checks.refuse("_id", unknown[0], accepted)
            require_measured([row for row in rows if row.id in unknown], self.terms)
            return self.old_rows(rows)
        if len(set(ids)) < len(ids) and not from_xopt:
            raise checks.refuse("Each _id", ids, "given once")
        ledger.came_back_empty = not rows and ledger.open is not None
        shots = [place for place, row in enumerate(rows) if self._is_shot(row)]
        unnamed = [place for place, row in enumerate(rows) if row.id is None and place not in shots]
        inherited = (reading for reading in self.opt.readings if reading.index in ledger.inherited)
        held = match([rows[place] for place in unnamed], inherited) if unnamed else {}
        copies, answered = {unnamed[place] for place in held}, False
        self._hold(held.values())
        for place, row in enumerate(rows):
            if shots and place == shots[0]:
                answered = self._measurement([rows[shot] for shot in shots])
            elif place not in shots and place not in copies:
                self._extra(row)
        if asked is not None and not answered and len(copies) < len(rows):
            self.notes.append(
                'No result had the open suggestion\'s "_id" or setting, so all are extra data and use no budget.'
            )
        self._note_zeros(rows)

    def old_rows(self, rows: Sequence[Row]) -> None:
        """Add those that the search lacks."""
        held = match(rows, self.opt.readings)
        for place, row in enumerate(rows):
            require_earlier_data(row, self.terms)
            if place not in held:
                self._store(row)
            # So that no later suggestion shares an id with an old row.
            self.ledger.issued = max(self.ledger.issued, 0 if row.id is None else row.id + 1)
        self._note_zeros(rows)
        self._hold(held.values())

    def _hold(self, readings: Collection[Reading]) -> None:
        """The framework has rows that are copies of these readings."""
        indices = {reading.index for reading in readings}
        self.ledger.rows |= indices
        self.ledger.inherited -= indices
        if discarded := sum(reading.discarded for reading in readings):
            self.notes.append(
                f"{discarded} of these rows were discarded earlier, and still prove nothing. To rely on them again, "
                'ingest them once more, without any "_id".'
            )

    def keep_only(self, rows: Sequence[Row]) -> None:
        """Of the rows that the framework held, mark all but these as removed."""
        ledger = self.ledger
        before = ledger.rows | ledger.removed
        held = [reading for reading in self.opt.readings if reading.index in before]
        ledger.rows, ledger.unreadable = {reading.index for reading in match(rows, held).values()}, ""
        ledger.removed = frozenset(reading.index for reading in held if not reading.discarded) - ledger.rows

    def _is_shot(self, row: Row) -> bool:
        """Whether it was measured for the open suggestion."""
        ledger, terms = self.ledger, self.terms
        if ledger.open is None or row.id is not None:
            return row.id is not None and row.id == ledger.open
        suggested = terms.by_variable(ledger.waiting[ledger.open])
        return all(row.variables[name] == suggested[name] for name in suggested if name not in terms.contextual)

    def _measurement(self, shots: Sequence[Row]) -> bool:
        """Store the rows of the open suggestion. Returns whether that was still the search's open ask."""
        ledger, state = self.ledger, state_of(self.opt)
        assert ledger.open is not None
        is_current, suggested, last = ledger.is_current(state), ledger.waiting.pop(ledger.open), shots[-1].variables
        ledger.context = {name: last[name] for name in self.terms.contextual if name in last}
        ledger.open, ledger.context_at = None, seconds(None)
        shots = [self._completed(row, suggested) for row in shots]
        ask = state.pending.first if state.pending and is_current else None
        # Only an answer is sure to raise the alarm, so the shot that is furthest past a limit is the answer.
        answer = max(shots, key=lambda row: self._excess(row, state))
        self._store(answer, answers=is_current)
        for row in shots:
            if row is not answer:
                self._store(row, ask=ask)
        return is_current

    def _excess(self, row: Row, state: State) -> float:
        """How far the row is past a limit. 0 if it is within all, or if noise explains it."""
        if not row.values:
            return 0.0
        crossed = self._reading(row, state).crossed(state.problem)
        return max((guard.sign * (guard.level - row.values[guard.signal.name]) for guard in crossed), default=0.0)

    def _extra(self, row: Row) -> None:
        """Store earlier data, or a late result for a suggestion that has been replaced."""
        if row.id is not None and row.id in self.ledger.waiting:
            row = self._completed(row, self.ledger.waiting.pop(row.id))
        else:
            require_earlier_data(row, self.terms)
        self._store(row)

    def _completed(self, row: Row, suggested: Any) -> Row:
        """Without a contextual variable's value, the one that it was proven for stands in, within the tolerance."""
        row = evolve(row, variables=self.terms.by_variable(suggested) | row.variables)
        return row.with_zeros_past_a_limit(state_of(self.opt).problem)

    def _reading(self, row: Row, state: State) -> Reading:
        x = self.terms.setting("A result", row.variables)
        return Reading.checked(state.problem, len(state.evidence.readings), "added", x, row.y, row.signals)

    def _store(self, row: Row, *, answers: bool = False, ask: Asked | None = None) -> None:
        """A further shot has the `ask` that dates it. No other row says when it was measured, so its age is unknown."""
        if lacking := [name for name in self.terms.contextual if name not in row.variables]:
            if row.values:
                self.notes.append(f"A row lacks the contextual variable {lacking[0]!r}, so it is left out.")
            return
        opt, state = self.opt, state_of(self.opt)
        x = self.terms.setting("A result", row.variables)
        problem, count = state.problem, len(state.evidence.readings)
        try:
            if answers and row.y is not None and len(row.values) == len(problem.signals):
                opt.tell(x, row.y, row.signals)
            elif answers:
                opt.tell_failed(row.fault, x=x, y=row.y, signals=row.signals)
            elif row.values:
                reading = self._reading(row, state)
                dated = steps.answering(state, reading, seconds(None), ask) if ask else reading
                add_readings(opt, lambda _: [dated])
        except AssumptionError as error:
            self.alarm = error
        self.ledger.rows.update(range(count, len(state_of(opt).evidence.readings)))

    def _note_zeros(self, rows: Sequence[Row]) -> None:
        if zeros := sorted({output for row in rows for output in row.zeros.values()}):
            self.notes.append(
                f"A result has exactly 0.0 for {', '.join(map(repr, zeros))}, which is what libEnsemble writes for a "
                "missing output, so it proves nothing. Return NaN for a failure, and -0.0 for a true zero."
            )
