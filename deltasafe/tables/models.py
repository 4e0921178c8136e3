"""A model from a table, a run file or a data frame."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from attrs import asdict, evolve, field, frozen

from deltasafe.core import checks
from deltasafe.core.errors import DeltaSafeWarning, InputError
from deltasafe.core.machine.state import State
from deltasafe.core.message import Argument
from deltasafe.core.problem.definition import OBJECTIVE, Problem
from deltasafe.core.problem.model import MOST_SAMPLES, Model
from deltasafe.search import models
from deltasafe.search.base import state_of
from deltasafe.search.export import BOOKKEEPING, unused
from deltasafe.search.models import ModelSource
from deltasafe.storage import database
from deltasafe.storage.run import open_run
from deltasafe.tables import matching, text
from deltasafe.tables.columns import Name, Picked, Table, TextFile, is_yes, time_columns
from deltasafe.tables.frames import Frame, is_frame
from deltasafe.tables.headers import Column
from deltasafe.tables.matching import Picks, Source
from deltasafe.text import words

_TO_THE_CONSTRUCTOR = 6  # calls, from a warning here up to the line that makes a search


def read_model(
    source: Any,
    *,
    x: Picked = None,
    y: Name | None = None,
    signals: Mapping[str, Name] | None = None,
    decimal: str | None = None,
    scan: int | None = None,
    time: Picked = None,
    time_format: str | None = None,
    time_zone: str | None = None,
) -> ModelSource:
    """What to give as `model=`, from `source`: the path of a table or a run file, or a pandas data frame.

    It is read now, and matched by the names of knobs and signals when the search is made. `x`, `y`, `signals`,
    `decimal`, `scan`, `time`, `time_format` and `time_zone` are as for `import_csv`, but a model keeps no times.

    A table may have up to 2,000 rows, and may lack the objective or a limit. Discarded rows are left out. A row with no
    value, or with an infinite one, is a setting where the model broke down, and the search is wary of it.
    """
    picks, spelling = Picks(x, y, signals, time, time_format, time_zone), {"decimal": decimal, "scan": scan}
    if is_frame(source):
        _require_unset(spelling, "a data frame")
        return TableModel(Frame.of(source), picks)
    try:
        path = database.checked_path(source)
    except InputError:
        raise checks.refuse("source", source, "the path of a table or a run file, or a pandas DataFrame") from None
    if not _is_database(path):
        return TableModel(TextFile.read(path, decimal, scan), picks)
    _require_unset(asdict(picks) | spelling, f"the run file {path}")
    with open_run(path) as run:
        return _RunModel(state_of(run))


def _is_database(path: Path) -> bool:
    with suppress(OSError):  # reading it as a table says what is wrong
        return path.is_file() and database.header(path).startswith(database.MAGIC)
    return False


def _require_unset(options: Mapping[str, object], source: str) -> None:
    for name, value in options.items():
        if value is not None:
            raise InputError(Argument(name) + f" is for a text table, and does not apply to {source}.")


@frozen(eq=False)
class _RunModel(ModelSource):
    state: State = field(repr=False)

    def _as_model(self, problem: Problem) -> Model:
        return models.of_a_search(self.state, problem)


@frozen(eq=False)
class TableModel(ModelSource):
    source: Source = field(repr=False)
    picks: Picks
    aliases: Mapping[str, str] = field(factory=dict, repr=False)
    """What the user calls a knob or a signal, where a framework has names of its own. Two signals may share one."""

    def _as_model(self, problem: Problem) -> Model:
        knobs = problem.naming.names or ("x",)
        outputs = {signal.name: self.aliases.get(signal.name, signal.name) for signal in problem.signals}
        names = list(dict.fromkeys(outputs.values()))
        table = self._table(problem, [self.aliases.get(knob, knob) for knob in knobs], names)
        if len(table.rows) > MOST_SAMPLES:
            raise InputError(
                f"{table.origin} has {len(table.rows):,} rows, and a model may have at most {MOST_SAMPLES:,}. "
                "Thin it out first."
            )
        rows, failed = [], []
        for numbers in zip(*table.numbers(), strict=True):
            setting = numbers[0] if problem.one_knob else dict(zip(knobs, numbers, strict=False))
            point = problem.naming.point("x", setting)
            given = {name: float(v) for name, v in zip(names, numbers[len(knobs) :], strict=True) if v is not None}
            finite = {name: value for name, value in given.items() if math.isfinite(value)}
            if not finite or finite != given:
                failed.append(point)
            rows.append((point, {signal: finite[name] for signal, name in outputs.items() if name in finite}))
        model = models.of_rows("table", problem, rows, failed)
        for note in [*table.notes, *_unmatched(table, problem)]:
            warnings.warn(note, DeltaSafeWarning, stacklevel=_TO_THE_CONSTRUCTOR)
        return model

    def _table(self, problem: Problem, knobs: list[str], signals: list[str]) -> Table:
        """The rows that are not discarded. The numeric columns are the knobs', and then the signals'."""
        picks, (objective, *limits) = self.picks, signals
        aliased = evolve(picks, y=objective) if picks.y is None and objective != OBJECTIVE else picks
        wanted = matching.measured_columns(aliased, knobs, limits)
        wanted[len(knobs)] = evolve(wanted[len(knobs)], required=picks.y is not None)
        wanted = [evolve(column, may_fail=column.measured) for column in wanted]
        discarded = Column((unused("discarded", problem),), required=False, numeric=False)
        table = self.source.table([*wanted, discarded, *time_columns(picks.time, picks.time_format, picks.time_zone)])
        matching.absent_limits(table, picks, knobs, limits)
        if all(title is None for title in table.titles[len(knobs) : len(wanted)]):
            raise InputError(
                f"{table.origin} has no column {' or '.join(map(repr, signals))}.{table.header_note} "
                "Pick columns with " + Argument("y") + " and " + Argument("signals") + "."
            )
        return table.only([not is_yes(cell) for cell in table.cells[len(wanted)]])


def _unmatched(table: Table, problem: Problem) -> Iterator[str]:
    """A table may lack a signal. But if it has a column to spare, that may be the signal under another name."""
    pairs = zip(table.columns, table.titles, strict=True)
    lacking = [column.names[0] for column, title in pairs if column.measured and title is None]
    known = {*table.titles, *(unused(name, problem) for name in BOOKKEEPING)}
    if lacking and (spare := [title for title in table.header if title and title not in known]):
        yield (
            f"{table.origin} has no column for {words.names(lacking)}, so the model leaves that out. "
            f"The columns {text.listed(spare)} are not used. If one of them is that signal, rename it."
        )
