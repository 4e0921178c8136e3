"""The columns that a caller asks for, and how many rows of them are read."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from numbers import Integral
from pathlib import Path

from deltasafe.core import checks
from deltasafe.core.errors import InputError
from deltasafe.core.problem.definition import OBJECTIVE
from deltasafe.tables.headers import Column, Position

MAX_SCATTERED = 20_000
Name = str | int
"""A column's name, or its position from 1."""
Picked = Name | Sequence[Name] | None


def column_name(argument: str, given: object) -> str:
    if isinstance(given, Integral):
        return Position(checks.whole(argument, given, 1))
    return checks.label(argument, given)


def picked_names(argument: str, given: object) -> tuple[str, ...]:
    if isinstance(given, str | Integral):
        given = [given]
    names = checks.sequence(argument, given, "a column's name or position, or a list of them")
    return tuple(column_name(argument, name) for name in names)


def setting_columns(knobs: Sequence[str], y: Name | None, others: Collection[str] = ()) -> list[Column]:
    """The knobs' columns, then the objective's. That may be called y, unless something else is."""
    taken = {name.casefold() for name in (*knobs, *others)}
    objective: tuple[str, ...] = (OBJECTIVE,) if "y" in taken else (OBJECTIVE, "y")
    if y is not None:
        objective = (column_name("y", y),)
    if len({*knobs, objective[0]}) <= len(knobs):
        raise checks.refuse("x and y", [*knobs, objective[0]], "different columns")
    return [*(Column((name,)) for name in knobs), Column(objective, measured=True)]


def time_columns(time: Picked, form: str | None, zone: str | None) -> list[Column]:
    """One column, or several that hold the parts of a time."""
    names = () if time is None else picked_names("time", time)
    if not names and (time is not None or form is not None or zone is not None):
        raise InputError("No column of times is given: name it with --time.")
    return [Column((name,), numeric=False) for name in names]


def is_yes(cell: str) -> bool:
    return cell.lower() in ("yes", "true", "1")


def require_few(file: Path, rows: int, held: int = 0) -> None:
    """With several knobs, checking every pair of readings takes time that grows with the square of their number."""
    if rows + held > MAX_SCATTERED:
        besides = f", and the search holds {held:,} more" * bool(held)
        raise InputError(
            f"{file} brings {rows:,} rows{besides}. With several knobs the most is {MAX_SCATTERED:,} in all, "
            "since every pair is checked. Thin it out first."
        )
