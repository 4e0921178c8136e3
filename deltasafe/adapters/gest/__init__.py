"""A generator for gest-api, the standard of Xopt and libEnsemble."""

from __future__ import annotations

import importlib
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from gest_api import vocs as standard
from gest_api.generator import Generator

from deltasafe.adapters.gest import models
from deltasafe.adapters.gest.ledger import Filing, Ledger
from deltasafe.adapters.gest.rows import Row, parse
from deltasafe.adapters.gest.terms import Terms, require_exact_dtypes
from deltasafe.adapters.gest.translation import ALL, changed_arguments, first_arguments, strict_arguments
from deltasafe.core import checks
from deltasafe.core.errors import (
    AssumptionError,
    DeltaSafeError,
    DeltaSafeWarning,
    FinishedError,
    InputError,
    StorageError,
)
from deltasafe.core.problem.assumptions import Drift
from deltasafe.core.problem.definition import Problem
from deltasafe.core.problem.forms import Gaussian, Slopes
from deltasafe.search import arguments, revisions
from deltasafe.search.base import Search, atomically, revise, seconds, state_of
from deltasafe.search.lock import Lock
from deltasafe.search.models import ModelSource
from deltasafe.search.optimizers import SafeOptimizer, SafeTuner, wrap
from deltasafe.search.terms import Learnable, Linear
from deltasafe.storage.database import FilePath, checked_path
from deltasafe.storage.run import Run, open_run, path_of

__all__ = ["SafeGenerator"]

_HOW_TO_REVISE = "With a generator, call generator.revise(...) with its own arguments, and edit limits in its vocs."


class _Exhausted(FinishedError, ValueError):
    """The standard wants a ValueError when no point can be given."""


def _require_followable(vocs: standard.VOCS, problem: Problem) -> None:
    require_exact_dtypes(vocs, problem)
    if problem.sweeps:
        raise InputError(
            "sweeps=True needs the rig to follow a route, but gest-api hands a framework only the points to measure. "
            "Drive a SafeOptimizer or SafeTuner yourself, and move along its route()."
        )


def _opened(path: Path, opt: Any, as_before: Any) -> Any:
    """The run file. `as_before` is the same search as releases before 0.4 stated it."""
    try:
        return open_run(path, opt)
    except StorageError:
        with suppress(StorageError):
            if path.exists():
                return open_run(path, as_before)
        raise


class SafeGenerator(Generator):  # type: ignore[misc]
    """Suggests one certified point at a time. The VOCS's constraints are its limits. Each call is atomic.

    The VOCS needs continuous variables, one objective and at least one constraint. The keywords are those of
    `SafeTuner`, by the VOCS's names. The generator can be pickled or deep-copied between any two calls.

    Args:
        safe_points: Dicts by variable. A value may be a range `(low, high)`.
        lipschitz: By output, `Slopes` or a dict of L by variable, "learn" or a `Learn`. A bare "learn" is for every
            output. An objective that has no constraint may be left out, here and in `noise_bound`.
        noise_bound: By output, δ, a `Gaussian`, "learn" or a `Learn`. A bare "learn" is for every output.
        budget: The most measurements. Old rows use none of it.
        resolution: By variable. One whose `dtype` is narrower than `float` needs a resolution whose multiples it
            holds exactly, such as 1 for `int`.
        max_step: By variable. It counts from the last answer, and does not know of any other move.
        tolerance: By variable. For a contextual one it is required: how far that can move between two measurements.
        scale: By variable, "log" for one that spans decades. Its domain must be above 0.
        constraints: `Linear` constraints on several variables.
        drift: By output. A row that answers no suggestion counts as of unknown age.
        units: By variable and by output.
        model: A function from a dict of inputs to a dict of outputs, like an evaluator; `read_model(...)`, whose table
            has the VOCS's names; or the `optimizer` of an earlier generator. Only its samples are kept.
        model_calls: The most times that a function given as `model` is called.
        sweeps: Refused, since a framework is handed only the points, and the way between them is not certified.
        run_file: Keeps every reading, and is resumed if it exists. Copies of the generator go on writing to it. It
            does not record the VOCS's constants, so use a new file when they change.

    Attributes:
        optimizer: The search or open run inside, for `done`, `result()` and `explain()`.
        vocs: The generator's own copy. An edit of a constraint's value or of a variable's domain is obeyed from the
            next `suggest`. Any other makes `suggest` raise, until you undo it.
    """

    returns_id = True

    def __init__(
        self,
        vocs: standard.VOCS,
        *,
        safe_points: Iterable[Mapping[str, float | Sequence[float]]],
        lipschitz: Mapping[str, Mapping[str, float] | Slopes | Learnable] | Learnable,
        noise_bound: Mapping[str, float | Gaussian | Learnable] | Learnable,
        budget: int | None = None,
        resolution: Mapping[str, float] | None = None,
        max_step: Mapping[str, float] | None = None,
        tolerance: Mapping[str, float] | None = None,
        scale: Mapping[str, str] | None = None,
        constraints: Iterable[Linear] = (),
        drift: Mapping[str, Drift | None] | None = None,
        valid_for: float = arguments.VALID_FOR,
        goal: float | None = None,
        units: Mapping[str, str] | None = None,
        model: Callable[[dict[str, Any]], Mapping[str, Any]] | ModelSource | None = None,
        model_calls: int = arguments.MODEL_CALLS,
        sweeps: bool = False,
        run_file: FilePath | None = None,
    ) -> None:
        given = {name: value for name, value in locals().items() if name in ALL}
        super().__init__(vocs)
        self.vocs = vocs.model_copy(deep=True)
        self._terms, self._ledger, self._lock = Terms.of(vocs), Ledger(), Lock()
        kind: Any = SafeOptimizer if len(vocs.variables) == 1 else SafeTuner
        # The first search would use up an iterator.
        given |= {name: list(value) for name, value in given.items() if isinstance(value, Iterator)}
        given["model"] = models.translated(model, vocs)
        self.optimizer: Any = kind(**first_arguments(self._terms, given))
        _require_followable(vocs, state_of(self.optimizer).problem)
        if run_file is not None:
            as_before = kind(
                **first_arguments(self._terms, given | {"model": None}, strict=False)
            )  # models are not compared
            self.optimizer = _opened(checked_path(run_file).absolute(), self.optimizer, as_before)
        self._ledger.resume(state_of(self.optimizer))

    def _validate_vocs(self, vocs: standard.VOCS) -> None:
        Terms.of(vocs)

    def suggest(self, num_points: int | None = None) -> list[dict[str, Any]]:
        """One point. It is the same, with the same "_id", until its result is ingested or its proof expires.

        A batch is refused. When the search is done, this raises a `FinishedError` that is also a `ValueError`.
        """
        if num_points not in (None, 1):
            raise InputError(
                f"num_points must be 1, not a batch: each point is proven by the readings before it; got {num_points!r}"
                ". Set max_workers=1 in Xopt, or batch_size=1 in libEnsemble."
            )
        with self._lock():
            if self._ledger.unreadable:
                raise InputError(f"The data that were last assigned must be mended first. {self._ledger.unreadable}")
            if self._ledger.came_back_empty:
                self._ledger.came_back_empty = False
                raise InputError(
                    "The last suggestion came back with no result at all, so what was measured there is lost. Xopt "
                    "drops a result that holds an empty list or array: leave such an output out, or return None for it."
                )
            if self._ledger.removed or Terms.of(self.vocs) != self._terms:
                self.revise()
            _require_followable(self.vocs, state_of(self.optimizer).problem)
            self._make_strict()
            opt, terms = self.optimizer, self._terms
            try:
                x = opt.ask(fixed=None if opt.done else self._fixed(state_of(opt).problem))
            except FinishedError as error:
                raise _Exhausted(f"{error} To stop in time, check optimizer.done before each step.") from None
            point = {name: value for name, value in terms.by_variable(x).items() if name not in terms.contextual}
            constants = {name: constant.value for name, constant in self.vocs.constants.items()}
            return [{**point, **constants, "_id": self._ledger.issue(state_of(opt))}]

    def _make_strict(self) -> None:
        """Bring a search of an earlier release up to date. A revision would withdraw an open ask, so it waits."""
        state = state_of(self.optimizer)
        if not (state.open_ask or state.stop_reason) and (loose := self._terms.too_loose_in(state.problem)):
            revise(self.optimizer, (), strict_arguments(self._terms, loose, arguments.from_statement(state)))

    def _fixed(self, problem: Problem) -> dict[str, float] | None:
        context = self.context if abs(seconds(None) - self._ledger.context_at) <= problem.valid_for else {}
        if lacking := [name for name in self._terms.contextual if name not in context]:
            raise InputError(
                f"The contextual variable {lacking[0]!r} has no value from the last {problem.valid_for:g} s (valid_for)"
                f". Set generator.context = {{{lacking[0]!r}: ...}} now, and return it with each result."
            )
        return context or None

    @property
    def context(self) -> dict[str, float]:
        """The contextual variables' values, as last assigned or as the last answer gave them.

        After an answer that lacks one, or once they are older than `valid_for`, `suggest` raises until you assign it.
        """
        return dict(self._ledger.context)

    @context.setter
    def context(self, values: Mapping[str, float]) -> None:
        with self._lock():
            checks.keyed("context", values, "contextual variable", self._terms.contextual, complete=True)
            context = {name: checks.number(f"context[{name!r}]", value) for name, value in values.items()}
            self._ledger.context, self._ledger.context_at = context, seconds(None)

    def ingest(self, results: list[dict[str, Any]]) -> None:
        """Take all the results, or none.

        A result answers the suggestion if it has its "_id", or no "_id" and exactly its setting. A missing or NaN
        output then makes it a failed measurement. Several such results are the shots of one measurement. Any other
        result is earlier data, and is skipped if the run file or pickle that was resumed holds it already. A list with
        an unknown "_id" holds old rows, and is refused while a suggestion is open, unless Xopt made them.
        """
        self._file(Filing.results, results)

    def add_data(self, rows: Any) -> None:
        """Take old rows, as a DataFrame or a list of dicts, but for those held already. `Xopt(data=...)` calls it."""
        self._file(Filing.old_rows, [] if rows is None else rows)

    @property
    def data(self) -> Any:
        """The rows that were handed over, as a DataFrame. Assign it to discard those that the new one lacks."""
        with self._lock():
            terms = self._terms
            rows = [
                terms.by_variable(reading.x) | {terms.outputs.get(name, name): value for name, value in reading.values}
                for reading in self.optimizer.readings
                if reading.index in self._ledger.rows and not reading.discarded
            ]
        return importlib.import_module("pandas").DataFrame(rows, columns=None if rows else list(terms.domains))

    @data.setter
    def data(self, rows: Any) -> None:
        with self._lock():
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
        if changes.get("model") is not None:
            changes["model"] = self._sampled(changes)
        with self._lock():
            terms, removed = Terms.of(self.vocs), self._ledger.removed
            indices = [*checks.sequence("discard", discard, "a list of reading indices"), *removed]

            def work(opt: Search[Any, Any]) -> None:
                held = arguments.from_statement(state_of(opt))
                changed, slopes = changed_arguments(self._terms, terms, changes, held), changes.get("lipschitz")
                given = slopes if isinstance(slopes, Mapping) else ()
                revise(opt, indices, changed, [signal for signal, output in terms.outputs.items() if output in given])
                _require_followable(self.vocs, state_of(opt).problem)

            try:
                atomically(self.optimizer, work)
            except AssumptionError as error:
                error.add_note(_HOW_TO_REVISE)
                raise
            except InputError as error:
                if terms == self._terms and not removed:
                    raise
                raise InputError(
                    f"{error} Nothing is suggested until the search can follow the edited VOCS or data. "
                    "New safe points and other arguments go to generator.revise(...)."
                ) from None
            self._terms, self._ledger.removed = terms, frozenset()

    def _sampled(self, changes: Mapping[str, Any]) -> object:
        """The new model's samples. That may take long, and so is done before any lock is taken."""
        state, given = state_of(self.optimizer), {**changes, "model": models.translated(changes["model"], self.vocs)}
        changed = changed_arguments(self._terms, Terms.of(self.vocs), given, arguments.from_statement(state))
        return revisions.with_samples(state, changed)["model"]

    def _file(self, how: Callable[[Filing, Sequence[Row]], None], results: object) -> None:
        with self._lock():
            filing = Filing(self.optimizer, self._ledger.copy(), self._terms)

            def work(opt: Search[Any, Any]) -> None:
                filing.opt = opt
                how(filing, parse(results, self._terms, state_of(opt).problem))
                filing.finished = True

            try:
                atomically(self.optimizer, work)
            except BaseException:
                # Ctrl-C, or a warning made an error, can come after the commit.
                with suppress(StorageError):
                    if filing.finished and len(state_of(self.optimizer).history) >= len(state_of(filing.opt).history):
                        self._ledger = filing.ledger
                raise
            self._ledger = filing.ledger
        if filing.alarm:
            for note in dict.fromkeys([*filing.notes, _HOW_TO_REVISE]):
                filing.alarm.add_note(note)
            raise filing.alarm
        for note in dict.fromkeys(filing.notes):
            warnings.warn(note, DeltaSafeWarning, stacklevel=3)

    def __getstate__(self) -> dict[str, Any]:
        # Xopt works on a deep copy, so a copy has to go on writing to the run file.
        with self._lock():
            opt = self.optimizer
            kept = path_of(opt) if isinstance(opt, Run) else wrap(state_of(opt))
            state = vars(self) | {"optimizer": kept, "_ledger": self._ledger.copy()}
        return {name: value for name, value in state.items() if name != "_lock"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, _lock=Lock())
        if isinstance(self.optimizer, Path):
            self.optimizer = open_run(self.optimizer)
        if "_ledger" not in state:
            # From 0.1.0, which did not notice an edit of its VOCS.
            _, issued, waiting = (self.__dict__.pop(name) for name in ("_fields", "_issued", "_waiting"))
            held = state_of(self.optimizer)
            self._terms = Terms.of(self.vocs).met_by(held.problem)
            rows = set(range(len(held.evidence.readings)))
            self._ledger = Ledger(issued, waiting, issued - 1 if issued - 1 in waiting else None, rows=rows)
        self._ledger.resume(state_of(self.optimizer))
