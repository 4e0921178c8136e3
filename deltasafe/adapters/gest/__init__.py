"""A generator for gest-api, the standard of Xopt and libEnsemble."""

from __future__ import annotations

import importlib
import threading
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from gest_api import vocs as standard
from gest_api.generator import Generator

from deltasafe.adapters.gest.ledger import Filing, Ledger
from deltasafe.adapters.gest.rows import Row, parse
from deltasafe.adapters.gest.terms import Terms, changed_arguments, first_arguments, require_exact_dtypes
from deltasafe.core import checks
from deltasafe.core.errors import DeltaSafeError, DeltaSafeWarning, FinishedError, InputError
from deltasafe.search import arguments
from deltasafe.search.base import Search, atomically, revise, state_of
from deltasafe.search.optimizers import SafeOptimizer, SafeTuner, wrap
from deltasafe.storage.database import FilePath, checked_path
from deltasafe.storage.run import Run, open_run

__all__ = ["SafeGenerator"]


def _path(run: Run[Any, Any]) -> Path:
    return run._database.path


class _Exhausted(FinishedError, ValueError):
    """The standard wants a ValueError when no point can be given."""


class SafeGenerator(Generator):  # type: ignore[misc]
    """Suggests one certified point at a time. The VOCS's constraints are its limits. Each call is atomic.

    Args:
        vocs: Continuous variables, one objective to maximize or minimize, and at least one constraint.
        safe_points: Dicts by variable name.
        lipschitz: For the objective and each constraint, by name, a dict of slopes by variable.
        noise_bound: For the objective and each constraint, by name, its δ.
        budget: The most measurements. Required with several variables.
        resolution: Steps by variable name.
        run_file: Keeps every reading, and is resumed if it exists. Copies of the generator share it.

    Attributes:
        optimizer: The search or open run inside, for `done`, `result()` and `explain()`.
        vocs: The generator's own copy. An edit is obeyed at the next `suggest`, or refused there.
    """

    returns_id = True

    def __init__(
        self,
        vocs: standard.VOCS,
        *,
        safe_points: Iterable[Mapping[str, float]],
        lipschitz: Mapping[str, Mapping[str, float]],
        noise_bound: Mapping[str, float],
        budget: int | None = None,
        resolution: Mapping[str, float] | None = None,
        run_file: FilePath | None = None,
    ) -> None:
        super().__init__(vocs)
        self.vocs = vocs.model_copy(deep=True)
        self._terms, self._ledger, self._lock = Terms.of(vocs), Ledger(), threading.RLock()
        given = {
            "safe_points": safe_points,
            "lipschitz": lipschitz,
            "noise_bound": noise_bound,
            "budget": budget,
            "resolution": resolution,
        }
        opt: Any = (SafeOptimizer if len(vocs.variables) == 1 else SafeTuner)(**first_arguments(self._terms, given))
        require_exact_dtypes(vocs, state_of(opt).problem)
        self.optimizer: Any = opt if run_file is None else open_run(checked_path(run_file).absolute(), opt)

    def _validate_vocs(self, vocs: standard.VOCS) -> None:
        Terms.of(vocs)

    def suggest(self, num_points: int | None = None) -> list[dict[str, Any]]:
        """One point. It is the same, with the same "_id", until its result is ingested."""
        if num_points not in (None, 1):
            raise InputError(
                f"num_points must be 1, not a batch: each point is proven by the readings before it; got {num_points!r}"
                ". Set max_workers=1 in Xopt, or batch_size=1 in libEnsemble."
            )
        with self._lock:
            if self._ledger.unreadable:
                raise InputError(f"The data that were last assigned must be mended first. {self._ledger.unreadable}")
            if self._ledger.removed or Terms.of(self.vocs) != self._terms:
                self.revise()
            require_exact_dtypes(self.vocs, state_of(self.optimizer).problem)
            try:
                x = self.optimizer.ask()
            except FinishedError as error:
                raise _Exhausted(f"{error} To stop in time, check optimizer.done before each step.") from None
            constants = {name: constant.value for name, constant in self.vocs.constants.items()}
            return [{**self._terms.by_variable(x), **constants, "_id": self._ledger.issue(x)}]

    def ingest(self, results: list[dict[str, Any]]) -> None:
        """Take all the results, or none. One with a missing or NaN output is a failed measurement."""
        self._file(Filing.results, results)

    def add_data(self, rows: Any) -> None:
        """Take old rows, as a DataFrame or a list of dicts, but for those held already. `Xopt(data=...)` calls it."""
        self._file(Filing.old_rows, [] if rows is None else rows)

    @property
    def data(self) -> Any:
        """The rows that were handed over, as a DataFrame. Assign it to discard those that the new one lacks."""
        with self._lock:
            terms = self._terms
            rows = [
                terms.by_variable(reading.x) | {terms.outputs.get(name, name): value for name, value in reading.values}
                for reading in self.optimizer.readings
                if reading.index in self._ledger.rows and not reading.discarded
            ]
        return importlib.import_module("pandas").DataFrame(rows, columns=None if rows else list(terms.domains))

    @data.setter
    def data(self, rows: Any) -> None:
        with self._lock:
            # Xopt's reset_data() assigns a table without columns. That means the run file's earlier readings too.
            if rows is None or (hasattr(rows, "columns") and not len(rows.columns)):
                rows, self._ledger.rows = [], set(range(len(self.optimizer.readings)))
            try:
                self._file(Filing.keep_only, rows)
            except DeltaSafeError as error:
                self._ledger.unreadable = str(error)
                raise
            if self._ledger.removed:
                self.revise()
            self.add_data(rows)

    def revise(self, *, discard: Iterable[int] = (), **changes: Any) -> None:
        """Change arguments in place, and take in any edit of the VOCS. A dict by output may leave outputs out."""
        with self._lock:
            terms, removed = Terms.of(self.vocs), self._ledger.removed
            indices = [*checks.sequence("discard", discard, "a list of reading indices"), *removed]

            def work(opt: Search[Any, Any]) -> None:
                held = arguments.from_statement(state_of(opt))
                revise(opt, indices, changed_arguments(self._terms, terms, changes, held))
                require_exact_dtypes(self.vocs, state_of(opt).problem)

            try:
                atomically(self.optimizer, work)
            except InputError as error:
                if terms == self._terms and not removed:
                    raise
                raise InputError(
                    f"{error} Nothing is suggested until the search can follow the edited VOCS or data. "
                    "New safe points and other arguments go to generator.revise(...)."
                ) from None
            self._terms, self._ledger.removed = terms, frozenset()

    def _file(self, how: Callable[[Filing, Sequence[Row]], None], results: object) -> None:
        with self._lock:
            filing = Filing(self.optimizer, self._ledger.copy(), self._terms)

            def work(opt: Search[Any, Any]) -> None:
                filing.opt = opt
                how(filing, parse(results, self._terms, state_of(opt).problem))

            atomically(self.optimizer, work)
            self._ledger = filing.ledger
        if filing.alarm:
            for note in filing.notes:
                filing.alarm.add_note(note)
            raise filing.alarm
        for note in filing.notes:
            warnings.warn(note, DeltaSafeWarning, stacklevel=3)

    def __getstate__(self) -> dict[str, Any]:
        # Xopt works on a deep copy, so a copy has to go on writing to the run file.
        with self._lock:
            opt = self.optimizer
            kept = _path(opt) if isinstance(opt, Run) else wrap(state_of(opt))
            state = vars(self) | {"optimizer": kept, "_ledger": self._ledger.copy()}
        return {name: value for name, value in state.items() if name != "_lock"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, _lock=threading.RLock())
        if isinstance(self.optimizer, Path):
            self.optimizer = open_run(self.optimizer)
        if "_ledger" not in state:
            # From 0.1.0, which did not notice an edit of its VOCS.
            _, issued, waiting = (self.__dict__.pop(name) for name in ("_fields", "_issued", "_waiting"))
            held = state_of(self.optimizer)
            self._terms = Terms.of(self.vocs).met_by(held.problem)
            rows = set(range(len(held.evidence.readings)))
            self._ledger = Ledger(issued, waiting, issued - 1 if issued - 1 in waiting else None, rows)
