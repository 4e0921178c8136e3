"""Read a run file again and again, without keeping its writer waiting."""

from __future__ import annotations

from pathlib import Path

from attrs import frozen

from deltasafe.core.machine.state import State
from deltasafe.search import saved
from deltasafe.search.saved import Data
from deltasafe.storage import audit
from deltasafe.storage.database import Database


@frozen(eq=False)
class Stored:
    """What a run file held at one moment."""

    state: State
    written: list[str]
    """When each event of the history was stored, in ISO 8601."""
    records: list[Data]
    plan: Data
    verdict: list[str]
    passed: bool
    """Whether the audit found no fault."""


class Source:
    def __init__(self, path: Path) -> None:
        self._database = Database(path)
        self._last: Stored | None = None

    def read(self) -> Stored:
        """The same object for as long as the file is unchanged.

        A writer's commit waits for a reader, so the transaction only fetches the new rows. All the work follows it.
        """
        last, database = self._last, self._database
        events, plan = database.transact(lambda: database.read(len(last.records) if last else 0), write=False)
        if last and not events and plan == last.plan:
            return last
        written, new = [time for time, _ in events], [record for _, record in events]
        written, records = (last.written + written, last.records + new) if last else (written, new)
        with saved.damage(database.title):
            state = saved.load(last.state if last else None, new, plan, checked=True)
            self._last = Stored(state, written, records, plan, *audit.verdict(records))
        return self._last
