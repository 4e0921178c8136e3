"""Numbers and settings as they appear in messages. Our own words are ASCII, so that any console can print them."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime
from decimal import ROUND_CEILING, ROUND_FLOOR, Context, Decimal
from typing import Any

from deltasafe.core.problem.definition import Constraint, Guard, Problem, Setting
from deltasafe.core.problem.geometry import Point
from deltasafe.core.problem.reading import Reading


def as_printed(shown: object, printer: Any, cycle: bool) -> None:
    """As a class's `_repr_pretty_`, it makes IPython and Jupyter show the words that `print` gives."""
    printer.text(str(shown))


def number(value: float) -> str:
    """A number with every digit, because a rounded setting is not the one that was proven safe."""
    return repr(value).removesuffix(".0")


def beside(value: float, digits: int, marks: Iterable[float]) -> str:
    """A value to so many digits, or to as many more as it takes to show which side of each mark it is on."""
    marks = list(marks)
    for shown in (float(f"{value:.{count}g}") for count in range(digits, 17)):
        if all((shown < mark, shown > mark) == (value < mark, value > mark) for mark in marks):
            return number(shown + 0.0)
    return number(value)


def measured(problem: Problem, signal: str, value: float, digits: int = 7) -> str:
    """A signal's value with its unit. Rounding never takes it onto a limit or past one."""
    levels = [guard.level for guard in problem.guards if guard.signal.name == signal]
    return beside(value, digits, levels) + unit(problem, signal)


def names(listed: Sequence[str]) -> str:
    quoted = list(map(repr, listed))
    return quoted[0] if len(quoted) == 1 else f"{', '.join(quoted[:-1])} and {quoted[-1]}"


def setting(x: Setting) -> str:
    values = x if isinstance(x, dict) else {"x": x}
    return ", ".join(f"{name} = {number(value)}" for name, value in values.items())


def unit(problem: Problem, name: str) -> str:
    """What to put after a number: a space and the user's unit, or nothing."""
    return next((f" {label}" for named, label in problem.units if named == name), "")


def point(problem: Problem, at: Point, *, short: bool = False) -> str:
    """A setting with its units. One that is only described, and not to be used, may be `short`."""
    x = problem.naming.setting(at)
    values = x if isinstance(x, dict) else {"x": x}
    return ", ".join(
        f"{n} = {near(problem, n, v) if short else number(v)}{unit(problem, n)}" for n, v in values.items()
    )


def near(problem: Problem, name: str, value: float) -> str:
    """A knob's value, rounded to about a millionth of its range."""
    width = next(knob.width_at(value) for knob in problem.knobs if knob.name == name)
    return number(round(value, 5 - Decimal(width).adjusted()) + 0.0 if width else value)


def reading(problem: Problem, of: Reading, signal: str) -> str:
    value = dict(of.values)[signal]
    return f"reading {of.index} ({measured(problem, signal, value)} at {point(problem, of.point, short=True)})"


def sample(problem: Problem, readings: Sequence[Reading], signal: str) -> str:
    """One reading, or the mean of some repeats."""
    if len(readings) == 1:
        return reading(problem, readings[0], signal)
    mean = math.fsum(dict(each.values)[signal] for each in readings) / len(readings)
    indices = [str(each.index) for each in readings]
    listed = ", ".join(indices if len(indices) <= 8 else [*indices[:3], "...", *indices[-3:]])
    where = point(problem, readings[-1].point, short=True)
    return f"the mean of {len(readings)} readings ({listed}: {measured(problem, signal, mean)} at {where})"


def confidence(risk: float) -> str:
    """Rounded down, so that it never claims more than is so."""
    percent = max(100 - 100 * Decimal(f"{risk:.12g}"), Decimal(0))
    return f"{Context(12, ROUND_FLOOR).create_decimal(percent).normalize():f}%"


def guard(problem: Problem, of: Guard) -> str:
    return f"{of}{unit(problem, of.signal.name)}"


def constraint(problem: Problem, rule: Constraint) -> str:
    """As in `1 <= a - 2 b <= 5`."""
    terms = [
        f"{'-' if weight < 0 else '+'} {'' if abs(weight) == 1 else number(abs(weight)) + ' '}{knob.name}"
        for knob, weight in zip(problem.knobs, rule.weights, strict=True)
        if weight
    ]
    total = " ".join(terms).removeprefix("+ ")
    if rule.at_most is None:
        return f"{total} >= {number(rule.sides[0][1])}"
    if rule.at_least == rule.at_most:
        return f"{total} = {number(rule.at_most)}"
    return ("" if rule.at_least is None else f"{number(rule.at_least)} <= ") + f"{total} <= {number(rule.at_most)}"


def duration(seconds: float) -> str:
    for name, size in (("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:.3g} {name}"
    return f"{seconds:.3g} seconds"


def moment(seconds: float) -> str:
    try:
        return f"{datetime.fromtimestamp(seconds, UTC):%Y-%m-%d %H:%M:%S} UTC"
    except (OverflowError, OSError, ValueError):
        return f"{seconds:.0f} s"


def rounded_up(value: float) -> float:
    """Rounded up to four significant digits."""
    return float(Context(4, ROUND_CEILING).create_decimal(f"{value:.15g}"))


def literal(value: Setting, *, up: bool = False) -> str:
    """Python source for a value; with `up`, rounded up to four digits."""
    if isinstance(value, dict):
        return "{" + ", ".join(f"{name!r}: {literal(part, up=up)}" for name, part in value.items()) + "}"
    return number(rounded_up(value) if up else value)


def count(amount: int, noun: str) -> str:
    return f"1 {noun}" if amount == 1 else f"{amount} {noun}s"


def span(low: float, high: float, *, outward: bool = False, holding: Iterable[float] = (), is_log: bool = False) -> str:
    """An interval to about four digits of its width, rounded so that what is said of it stays true.

    It is not rounded past any of the values in `holding` that lie in it. With `is_log`, a low end keeps four digits.
    """
    if low == high:
        return number(low)
    ends = Decimal(repr(low)), Decimal(repr(high))
    width = ends[1] - ends[0]
    digits = [Decimal(1).scaleb((min(width, end) if is_log else width).adjusted() - 3) for end in ends]
    modes = (ROUND_FLOOR, ROUND_CEILING) if outward else (ROUND_CEILING, ROUND_FLOOR)
    shown = [float(end.quantize(digit, mode)) + 0.0 for end, digit, mode in zip(ends, digits, modes, strict=True)]
    shown += [value for value in holding if low <= value <= high]
    return f"{number(min(shown))} to {number(max(shown))}"
