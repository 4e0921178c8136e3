"""Turn what a caller passes into plain values, or refuse it by name.

Each check takes the argument's name and its value, and returns the value to keep or raises InputError. They run at the
edge, before anything changes, so the rest of the core can rely on finite floats.
"""

from __future__ import annotations

import difflib
import math
import numbers
import reprlib
from collections.abc import Collection, Mapping
from datetime import datetime
from decimal import Decimal
from fractions import Fraction
from typing import Any

import numpy as np

from deltasafe.core.errors import InputError
from deltasafe.core.message import Wording

# SCPI instruments report an overload as 9.9e37. Just below it, to catch the code in single precision too.
OVERLOAD = 9.89999e37
WHOLE = 2**53  # floats hold every whole number up to this size, and beyond it only some

# Quotes a refused value. A name, a path or a time fits whole, and anything longer is cut with "...".
_BRIEF = reprlib.Repr()
_BRIEF.maxstring = _BRIEF.maxother = 200


def shortened(text: str, most: int = 200) -> str:
    """The text, or if it is longer than `most`, its two ends with "..." between them."""
    if len(text) <= most:
        return text
    return f"{text[: most // 2]}...{text[-(most // 2) :]}"


def refuse(name: str, value: object, accepted: str) -> InputError:
    return InputError(name + " must be " + accepted + f"; got {_BRIEF.repr(value)}.")


def has_units(value: object) -> bool:
    """Whether it is or holds a quantity of pint, astropy or the like, which numpy would strip in silence."""
    if isinstance(value, list | tuple):
        return any(map(has_units, value))
    quantity = isinstance(value, np.ndarray) or hasattr(value, "to")
    return quantity and (hasattr(value, "units") or hasattr(value, "unit"))


def number(name: str, value: object) -> float:
    """A finite float, from any real number or a one-element array."""
    if type(value) is float and abs(value) < OVERLOAD:
        return value + 0.0
    if has_units(value):
        raise refuse(name, value, "a number without units (convert it, and pass its magnitude)")
    if isinstance(value, np.ndarray | np.generic):
        if value.size != 1 or value.dtype.kind not in "fiu" or np.ma.is_masked(value):  # type: ignore[no-untyped-call,unused-ignore]
            raise refuse(name, value, "one real number")
        value = value.item()
    if isinstance(value, str | bytes):
        advice = Wording(python="convert it with float()", command="remove the quotes")
        raise refuse(name, value, "a number, not text (" + advice + ")")
    if isinstance(value, bool):
        raise refuse(name, value, "a number, not a bool")
    if not isinstance(value, numbers.Real | Decimal):
        raise refuse(name, value, "a number")
    try:
        result = float(value)
    except (OverflowError, ValueError):
        result = math.nan
    if not math.isfinite(result):
        raise refuse(name, value, "a finite number")
    if abs(result) >= OVERLOAD:
        raise refuse(name, value, "below 9.9e37 in size, which is an instrument's overload code")
    return result + 0.0


def rounded(name: str, value: object, way: int) -> float:
    """Like `number`, but a value that no float holds, such as 10**17 + 9, is rounded up (+1) or down (−1).

    A short decimal is left as it would be typed, so that `Decimal("0.1")` is 0.1.
    """
    result = number(name, value)
    given: Any = value.item() if isinstance(value, np.ndarray | np.generic) else value
    if isinstance(given, float) or not hasattr(given, "as_integer_ratio"):
        return result
    meant = Fraction(*given.as_integer_ratio())
    as_typed = abs(result) < WHOLE and meant == Fraction(repr(result))
    if as_typed or way * (Fraction(result) - meant) >= 0:
        return result
    return math.nextafter(result, way * math.inf) + 0.0


def unrounded(name: str, value: object) -> float:
    """Like `number`, for a value that has no safe side to be rounded to. A large one must be a float exactly."""
    result = number(name, value)
    if abs(result) >= WHOLE and rounded(name, value, -1) != rounded(name, value, 1):
        raise refuse(name, value, f"a number that a float holds, such as {int(result)}, or counted from an offset")
    return result


def positive(name: str, value: object) -> float:
    if (result := number(name, value)) <= 0:
        raise refuse(name, value, "greater than 0")
    return result


def non_negative(name: str, value: object) -> float:
    """For a bound on a size, such as a slope, a noise or a tolerance, so it is never rounded down."""
    if (result := rounded(name, value, 1)) < 0:
        raise refuse(name, value, "0 or more")
    return result


def whole(name: str, value: object, least: int) -> int:
    if (result := number(name, value)) < least or not result.is_integer():
        raise refuse(name, value, f"a whole number, {least} or more")
    return int(result)


def flag(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise refuse(name, value, "True or False")
    return bool(value)


def moment(name: str, value: object) -> float:
    """POSIX seconds."""
    if isinstance(value, datetime):
        if value != value or value.utcoffset() is None:  # pandas' NaT is a datetime
            raise refuse(name, value, "a datetime with a time zone, such as datetime.now().astimezone()")
        return value.timestamp()
    if abs(seconds := number(name, value)) > 1e11:
        raise refuse(name, value, "POSIX seconds, as from time.time(), not a smaller unit")
    return seconds


def sequence(name: str, value: Any, accepted: str) -> list[Any]:
    if isinstance(value, str | bytes | Mapping):
        raise refuse(name, value, accepted)
    try:
        return list(value)
    except TypeError:
        raise refuse(name, value, accepted) from None


def label(name: str, value: object) -> str:
    """The name of a knob or a signal."""
    if not isinstance(value, str) or not value or value != value.strip() or not value.isprintable():
        raise refuse(name, value, "printable text with no space at either end")
    return str(value)


def keyed(name: str, value: object, kind: str, known: Collection[str], *, complete: bool) -> Mapping[str, Any]:
    """A mapping whose keys are among `known`, and are all of them if `complete`."""
    listed = ", ".join(map(repr, known)) or "none"
    if not isinstance(value, Mapping):
        raise refuse(name, value, f"a dict by {kind} name ({listed})")
    missing = [key for key in known if key not in value] if complete else []
    for key in value:
        if key not in known:
            close = difflib.get_close_matches(str(key), missing or known, 1)
            hint = f" Did you mean {close[0]!r}?" if close else ""
            raise InputError(f"{name} has the unknown {kind} {key!r}; the {kind}s are: {listed}.{hint}")
    if missing:
        raise InputError(f"{name} lacks the {kind} {', '.join(map(repr, missing))}; it needs each of: {listed}.")
    return value


def sort_out(raw: Mapping[str, object]) -> tuple[dict[str, float], str]:
    """Of whatever some devices returned, the usable numbers, and what is wrong with the rest."""
    usable, faults = {}, []
    for name, value in raw.items():
        try:
            usable[name] = number(name, value)
        except InputError as error:
            faults.append(str(error))
    return usable, " ".join(faults)
