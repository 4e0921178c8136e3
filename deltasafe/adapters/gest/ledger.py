"""Files each result as an answer, a failure or earlier data, and remembers what the framework holds."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from attrs import Factory, define, evolve

from deltasafe.adapters.gest.rows import XOPT_MARK, Row, match, require_earlier_data
from deltasafe.adapters.gest.terms import Terms
from deltasafe.core import checks
from deltasafe.core.errors import AssumptionError
from deltasafe.search.base import Search, state_of


@define
class Ledger:
    """A call works on a copy, which replaces the generator's own once the search has committed."""

    issued: int = 0
    waiting: dict[int, Any] = Factory(dict)
    """The settings that were suggested and not yet ingested, by id."""
    open: int | None = None
    """The id of the last suggestion, while it waits."""
    rows: set[int] = Factory(set)
    """The readings that the framework holds as rows, and so can remove."""
    removed: frozenset[int] = frozenset()
    """The readings that it has removed, and that the search has yet to discard."""
    unreadable: str = ""
    """Why its last table was refused. Until it assigns another, nobody knows which rows it has removed."""

    def copy(self) -> Ledger:
        return evolve(self, waiting=dict(self.waiting), rows=set(self.rows))

    def issue(self, setting: Any) -> int:
        if self.open is None or self.waiting[self.open] != setting:
            self.open, self.issued = self.issued, self.issued + 1
            self.waiting[self.open] = setting
        return self.open


@define
class Filing:
    """One call's work. The alarm and the notes wait until every row is stored."""

    opt: Search[Any, Any]
    ledger: Ledger
    terms: Terms
    alarm: AssumptionError | None = None
    notes: list[str] = Factory(list)

    def results(self, rows: Sequence[Row]) -> None:
        ledger, asked = self.ledger, state_of(self.opt).open_ask
        ids = [row.id for row in rows if row.id is not None]
        # Xopt hands over an answer alone, split into one row for each shot if the outputs were lists.
        from_xopt = all(XOPT_MARK in row.given for row in rows)
        if unknown := [id for id in ids if id not in ledger.waiting]:
            if ledger.open is not None and not from_xopt:
                accepted = "that of a suggested point while a suggestion is open (give old rows to add_data)"
                raise checks.refuse("_id", unknown[0], accepted)
            return self.old_rows(rows)
        if len(set(ids)) < len(ids) and not from_xopt:
            raise checks.refuse("Each _id", ids, "given once")
        answers = [self._result(row) for row in rows]
        if rows and asked is not None and not any(answers):
            self.notes.append(
                'No result had the open suggestion\'s "_id" or setting, so all are extra data and use no budget.'
            )
        self._note_zeros(rows)

    def old_rows(self, rows: Sequence[Row]) -> None:
        """Add those that the search lacks."""
        held = match(rows, self.opt.readings)
        for place, row in enumerate(rows):
            require_earlier_data(row, self.terms)
            if place in held:
                self.ledger.rows.add(held[place].index)
            else:
                self._store(row, answers=False)
            # So that no later suggestion shares an id with an old row.
            self.ledger.issued = max(self.ledger.issued, 0 if row.id is None else row.id + 1)
        self._note_zeros(rows)
        if discarded := sum(reading.discarded for reading in held.values()):
            self.notes.append(
                f"{discarded} of these rows were discarded earlier, and still prove nothing. To rely on them again, "
                'ingest them without their "_id".'
            )

    def keep_only(self, rows: Sequence[Row]) -> None:
        """Of the rows that the framework held, mark all but these as removed."""
        ledger = self.ledger
        before = ledger.rows | ledger.removed
        held = [reading for reading in self.opt.readings if reading.index in before]
        ledger.rows, ledger.unreadable = {reading.index for reading in match(rows, held).values()}, ""
        ledger.removed = frozenset(reading.index for reading in held if not reading.discarded) - ledger.rows

    def _result(self, row: Row) -> bool:
        """Whether it answered the open ask."""
        ledger, state = self.ledger, state_of(self.opt)
        setting, id = state.problem.naming.setting, row.id
        if id is None and ledger.open is not None and ledger.waiting[ledger.open] == setting(row.point):
            id = ledger.open
        answers = False
        if id is not None and id in ledger.waiting:
            suggested, row = ledger.waiting.pop(id), row.with_zeros_past_a_limit(state.problem)
            if id == ledger.open:
                ledger.open = None
                answers = state.open_ask is not None and setting(state.open_ask.point) == suggested
        else:
            require_earlier_data(row, self.terms)
        self._store(row, answers=answers)
        return answers

    def _store(self, row: Row, *, answers: bool) -> None:
        opt, problem, count = self.opt, state_of(self.opt).problem, len(self.opt.readings)
        x = problem.naming.setting(row.point)
        try:
            if answers and row.y is not None and len(row.values) == len(problem.signals):
                opt.tell(x, row.y, row.signals)
            elif answers:
                opt.tell_failed(row.fault, x=x, y=row.y, signals=row.signals)
            elif row.values:
                opt.add_reading(x, row.y, row.signals)
        except AssumptionError as error:
            self.alarm = error
        self.ledger.rows.update(range(count, len(opt.readings)))

    def _note_zeros(self, rows: Sequence[Row]) -> None:
        if zeros := sorted({output for row in rows for output in row.zeros.values()}):
            self.notes.append(
                f"A result has exactly 0.0 for {', '.join(map(repr, zeros))}, which is what libEnsemble writes for a "
                "missing output, so it proves nothing. Return NaN for a failure, and -0.0 for a true zero."
            )
