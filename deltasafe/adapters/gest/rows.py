"""The results that a framework hands over, and the stored readings that they stand for."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from itertools import groupby
from typing import Any

import numpy as np
from attrs import evolve, frozen

from deltasafe.adapters.gest.terms import Terms, comparable
from deltasafe.core import checks
from deltasafe.core.errors import InputError
from deltasafe.core.problem.definition import OBJECTIVE, Problem
from deltasafe.core.problem.geometry import Point
from deltasafe.core.problem.reading import Reading

XOPT_MARK = "xopt_error"  # a column of every row that Xopt has evaluated
XOPT_RUNTIME = "xopt_runtime"  # the seconds that an evaluation took
YAML_DECIMALS = 10  # what Xopt's YAML dump keeps of a number


@frozen
class Row:
    given: Mapping[str, Any]
    id: int | None
    variables: dict[str, float]
    """All of them, but for contextual ones that it lacks."""
    values: dict[str, float]
    """The usable outputs, by signal."""
    fault: str
    """What is wrong with the others."""
    zeros: dict[str, str]
    """By signal or variable, the fields that libEnsemble may have filled in. They are left out of the above."""

    @property
    def y(self) -> float | None:
        return self.values.get(OBJECTIVE)

    @property
    def signals(self) -> dict[str, float]:
        return {name: value for name, value in self.values.items() if name != OBJECTIVE}

    def with_zeros_past_a_limit(self, problem: Problem) -> Row:
        """A zero that may be filler must prove nothing. But it may be true, so it must be able to raise the alarm."""
        past = {g.signal.name: 0.0 for g in problem.guards if g.signal.name in self.zeros and g.sign * g.level > 0}
        return evolve(self, values=self.values | past)


def parse(results: Any, terms: Terms, problem: Problem) -> list[Row]:
    """Rows from a list of dicts or a DataFrame."""
    if hasattr(results, "columns") and hasattr(results, "to_dict"):
        results = results.to_dict(orient="records")
    rows = [_row(result, terms, problem) for result in checks.sequence("results", results, "a list of dicts")]
    evaluations = groupby(rows, lambda row: _evaluation(row, terms))
    return [row for _, shots in evaluations for row in _without_copies(list(shots))]


def _evaluation(row: Row, terms: Terms) -> object:
    """A key that is equal for rows that come from one call of the user's function."""
    runtime = row.given.get(XOPT_RUNTIME)
    if row.id is None and not comparable(runtime):
        return object()  # nothing ties it to another row
    setting = [value for name, value in row.variables.items() if name not in terms.contextual]
    return row.id, str(runtime), setting


def _without_copies(shots: list[Row]) -> list[Row]:
    """The rows of one evaluation, with each value that they all share kept in the first alone.

    If any output is a list, Xopt makes a row of each element, and copies the other outputs into every row. Copies
    would pass for repeats that agree exactly, and a learnt δ would collapse.
    """
    first, *rest = shots
    copied = {name for name, value in first.values.items() if all(row.values.get(name) == value for row in rest)}
    return [first, *(evolve(row, values={k: v for k, v in row.values.items() if k not in copied}) for row in rest)]


def _row(result: object, terms: Terms, problem: Problem) -> Row:
    if not isinstance(result, Mapping):
        raise checks.refuse("A result", result, "a dict")
    knobs = [name for name in terms.domains if name not in terms.contextual]
    checks.keyed("A result", {name: 0 for name in knobs if name in result}, "variable", knobs, complete=True)
    # The search may have been revised by hand, to guard more signals or fewer.
    outputs = {signal.name: terms.outputs.get(signal.name, signal.name) for signal in problem.signals}
    # libEnsemble writes 0.0 for a missing output. Its rows are told by the numpy scalars that echo the suggestion.
    packed = all(isinstance(result[name], np.generic) for name in (*knobs, "_id") if name in result)
    fields = outputs | {name: name for name in terms.contextual}
    zeros = {name: field for name, field in fields.items() if packed and _is_filler(result.get(field))}
    context, _ = checks.sort_out({name: result.get(name) for name in terms.contextual if name not in zeros})
    variables = {name: checks.number(f"A result's {name!r}", result[name]) for name in knobs} | context
    usable, fault = checks.sort_out({out: None if name in zeros else result.get(out) for name, out in outputs.items()})
    if fault and isinstance(traceback := result.get("xopt_error_str"), str):
        fault = traceback.strip().rpartition("\n")[2] or fault
    values = {signal: usable[output] for signal, output in outputs.items() if output in usable}
    return Row(result, _id(result.get("_id")), variables, values, fault, zeros)


def _is_filler(value: object) -> bool:
    return isinstance(value, np.floating) and bool(value == 0 and not np.signbit(value))


def _id(value: object) -> int | None:
    """A table marks a row without an id by NaN, and libEnsemble's history by -1."""
    if value is None or (isinstance(value, float | np.number | int) and (math.isnan(value) or value == -1)):
        return None
    return checks.whole("_id", value, 0)


def require_measured(rows: Sequence[Row], terms: Terms) -> None:
    """Refuse a point that someone else chose, and that is announced before it is measured.

    blop's XoptOptimizer does that with a first point that it draws at random, so this stops it before the rig moves.
    """
    for row in rows:
        if not any(name in row.given for name in (*terms.outputs.values(), XOPT_MARK)):
            raise InputError(
                f"The point {row.variables} has no outputs, and this generator did not suggest it, so nothing proves "
                "it safe. With blop, give the generator itself to OptimizationProblem: XoptOptimizer draws its first "
                "point at random."
            )


def require_earlier_data(row: Row, terms: Terms) -> None:
    """Refuse a row that answers no suggestion, if it is no reading of this rig either."""
    names = list(dict.fromkeys(terms.outputs.values()))
    if row.id is None and not any(name in row.given for name in (*names, XOPT_MARK)):
        raise InputError(f"A result has none of the outputs {names}; got {list(row.given)}.")
    for name, constant in terms.constants.items():
        if comparable(value := row.given.get(name)) and not _alike(value, constant):
            raise InputError(
                f"A result was measured with the constant {name!r} at {value!r}, so it proves nothing about "
                f"{constant!r}. Leave that result out, or make {name!r} a variable."
            )


def _alike(a: Any, b: Any) -> bool:
    if isinstance(a, str) or isinstance(b, str):
        return str(a) == str(b)
    return math.isclose(a, b, rel_tol=1e-6) or math.isclose(a, round(b, YAML_DECIMALS))


def match(rows: Sequence[Row], readings: Iterable[Reading]) -> dict[int, Reading]:
    """By place in `rows`, the reading that each is a copy of. A reading is matched once, discarded ones last."""
    left, found = sorted(readings, key=lambda reading: reading.discarded), dict[int, Reading]()
    for decimals in (None, YAML_DECIMALS):
        stored = defaultdict(list)
        for reading in reversed(left):
            stored[_key(reading.point, dict(reading.values), decimals)].append(reading)
        for place, row in enumerate(rows):
            point = tuple(value for _, value in sorted(row.variables.items()))
            if place not in found and (same := stored.get(_key(point, row.values, None))):
                found[place] = same.pop()
        taken = {reading.index for reading in found.values()}
        left = [reading for reading in left if reading.index not in taken]
    return found


def _key(point: Point, values: Mapping[str, float], decimals: int | None) -> tuple[str, ...]:
    """Twelve digits, because pandas does not read the last ones back from a CSV file."""
    names = sorted(values)
    numbers = (*point, *(values[name] for name in names))
    return (*names, *(f"{(n if decimals is None else round(n, decimals)) + 0.0:.12g}" for n in numbers))
