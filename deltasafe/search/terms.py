"""The small values that the constructors' arguments are written with."""

from __future__ import annotations

from collections.abc import Mapping
from fractions import Fraction
from typing import Any, Literal

from attrs import frozen

from deltasafe.core import checks
from deltasafe.core.errors import InputError
from deltasafe.core.message import Wording
from deltasafe.core.problem import Drift


@frozen(kw_only=True)
class Learn:
    """In place of `lipschitz` or `noise_bound`: learn it from the readings. The outcome is an estimate."""

    at_least: float | Mapping[str, float] | None = None
    """The working value never falls below this. If it is a true bound, the guarantee holds whole."""

    def __attrs_post_init__(self) -> None:
        if self.at_least is not None:
            object.__setattr__(self, "at_least", _sizes("Learn's at_least", self.at_least))


Learnable = Learn | Literal["learn"]


def learning(value: object) -> Learn | None:
    """The Learn that a value stands for, if any."""
    return value if isinstance(value, Learn) else Learn() if isinstance(value, str) and value == "learn" else None


@frozen(kw_only=True)
class Limit:
    """Another signal to guard, with a floor, a ceiling or both."""

    lipschitz: float | Mapping[str, float] | Learnable
    """The most that it changes per unit of the knob; for several knobs, a dict of such slopes."""
    noise_bound: float | Learnable
    """The largest error of one reading."""
    at_least: float | None = None
    at_most: float | None = None
    drift: Drift | None = None

    def __attrs_post_init__(self) -> None:
        object.__setattr__(self, "lipschitz", learning(self.lipschitz) or _sizes("Limit's lipschitz", self.lipschitz))
        noise = noise_floor("Limit's noise_bound", self.noise_bound)
        object.__setattr__(self, "noise_bound", learning(self.noise_bound) or noise)
        checked_drift("Limit's drift", self.drift)
        _check_sides(self)
        if self.at_least is not None and self.at_most is not None:
            room = Fraction(self.at_most) - Fraction(self.at_least)
            if room <= 0 or room < 2 * Fraction(noise):
                raise InputError(
                    f"Limit's at_most must exceed at_least by twice the noise_bound, or no setting is safe; got "
                    f"at_least={self.at_least}, at_most={self.at_most} and noise_bound={noise}."
                )


@frozen(init=False)
class Linear:
    """A constraint on a weighted sum of knobs: `Linear({"a": 1, "b": 1}, at_most=1)` keeps a + b at or below 1."""

    weights: Mapping[str, float]
    at_least: float | None
    at_most: float | None

    def __init__(
        self, weights: Mapping[str, float], *, at_least: float | None = None, at_most: float | None = None
    ) -> None:
        if not isinstance(weights, Mapping):
            raise checks.refuse("Linear's weights", weights, "a dict of numbers by knob name")
        checked = {knob: checks.number(f"Linear's weight of {knob!r}", weight) for knob, weight in weights.items()}
        if not any(checked.values()):
            raise checks.refuse("Linear's weights", weights, "other than 0 for at least one knob")
        for name, value in (("weights", checked), ("at_least", at_least), ("at_most", at_most)):
            object.__setattr__(self, name, value)
        _check_sides(self)
        if self.at_least is not None and self.at_most is not None and self.at_least > self.at_most:
            raise checks.refuse("Linear's at_most", at_most, f"no less than at_least, which is {at_least}")


def noise_floor(name: str, value: object) -> float:
    """A stated noise bound, or the least that a learnt one may be."""
    if learn := learning(value):
        return checks.non_negative(f"{name}'s at_least", 0 if learn.at_least is None else learn.at_least)
    return checks.non_negative(name, not_misspelt(name, value))


def checked_drift(name: str, drift: object) -> Drift | None:
    if drift is not None and not isinstance(drift, Drift):
        table = "a table such as { per_hour = 0.1, at_most = 0.5 }"
        raise checks.refuse(name, drift, Wording(python="a Drift(per_hour=..., at_most=...)", command=table))
    return drift


def not_misspelt(name: str, value: Any) -> Any:
    if value is Learn or (isinstance(value, str) and value.strip().lower().startswith("lea")):
        raise checks.refuse(name, value, "a number, 'learn' or Learn(at_least=...)")
    return value


def _sizes(name: str, value: object) -> float | dict[str, float]:
    if isinstance(value, Mapping):
        return {knob: checks.non_negative(f"{name}[{knob!r}]", size) for knob, size in value.items()}
    return checks.non_negative(name, not_misspelt(name, value))


def _check_sides(term: Limit | Linear) -> None:
    kind = type(term).__name__
    for side in ("at_least", "at_most"):
        if (level := getattr(term, side)) is not None:
            object.__setattr__(term, side, checks.number(f"{kind}'s {side}", level))
    if term.at_least is None and term.at_most is None:
        raise InputError(f"A {kind} needs at_least, at_most or both; got neither.")
