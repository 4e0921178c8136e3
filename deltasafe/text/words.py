"""Numbers and settings as they appear in messages. Messages are ASCII, so that any console can print them."""

from __future__ import annotations

from decimal import ROUND_CEILING, ROUND_FLOOR, Context, Decimal

from deltasafe.core.problem import Setting


def number(value: float) -> str:
    """Every digit, because a rounded setting is not the one that was proven safe."""
    return repr(value).removesuffix(".0")


def setting(x: Setting) -> str:
    values = x if isinstance(x, dict) else {"x": x}
    return ", ".join(f"{name} = {number(value)}" for name, value in values.items())


def literal(value: Setting, *, up: bool = False) -> str:
    """Python source for a value; with `up`, rounded up to four digits."""
    if isinstance(value, dict):
        return "{" + ", ".join(f"{name!r}: {literal(part, up=up)}" for name, part in value.items()) + "}"
    return number(float(Context(4, ROUND_CEILING).create_decimal(f"{value:.15g}")) if up else value)


def count(amount: int, noun: str) -> str:
    return f"{amount} {noun}{'s' * (amount != 1)}"


def span(low: float, high: float, *, outward: bool = False) -> str:
    """An interval to about four digits of its width, rounded so that what is said of it stays true."""
    if low == high:
        return number(low)
    ends = Decimal(repr(low)), Decimal(repr(high))
    unit = Decimal(1).scaleb((ends[1] - ends[0]).adjusted() - 3)
    modes = (ROUND_FLOOR, ROUND_CEILING) if outward else (ROUND_CEILING, ROUND_FLOOR)
    return " to ".join(number(float(end.quantize(unit, mode)) + 0.0) for end, mode in zip(ends, modes, strict=True))
