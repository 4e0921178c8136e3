"""How the user states what they assume of a signal: the values of `lipschitz`, `noise_bound` and `drift`.

The first two are a plain bound or a `Form`, such as `Learn`. `to_signal` checks the three values and builds the
`Signal`, and `from_signal` gives them back. Nothing else translates between the two, so the saved form, the flags, the
TOML keys, the calls that an alarm offers and the report all follow from this file.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, Literal

import numpy as np
from attrs import evolve, frozen

from deltasafe.core import checks
from deltasafe.core.errors import InputError
from deltasafe.core.message import Wording
from deltasafe.core.problem.assumptions import UNKNOWN, Assumptions, Drift
from deltasafe.core.problem.definition import OBJECTIVE, Naming, Signal


class Form:
    """A kind of value in place of a plain bound. A subclass is a frozen attrs class, and is listed in `FORMS`.

    It is saved as `{TAG: True, field: value, ...}`, and typed as `TAG:FIELD:FIELD` with the fields in their order.

    A new one needs a branch in `to_signal` and in `from_signal`. Its arithmetic goes into `Assumptions`, any new rule
    of proof into the certificate and `Evidence.samples`, and both again into the audit.
    """

    __slots__ = ()
    TAG: ClassVar[str]
    ARGUMENTS: ClassVar[tuple[str, ...]]
    """The arguments that take it."""

    def describe(self, amount: Callable[[Any], str]) -> str:
        """Its line in the report. `amount` writes a number, or a dict of them by knob, with the units."""
        raise NotImplementedError


@frozen(kw_only=True)
class Learn(Form):
    """In place of `lipschitz` or `noise_bound`: learn it from the readings. The outcome is an estimate.

    Args:
        at_least: The working value never falls below this. If it is a true bound, the guarantee holds whole,
            because an ask must also pass the certificate under the working values.
    """

    TAG: ClassVar[str] = "learn"
    ARGUMENTS: ClassVar[tuple[str, ...]] = ("lipschitz", "noise_bound")

    at_least: float | Mapping[str, float] | None = None

    def __attrs_post_init__(self) -> None:
        if self.at_least is not None:
            object.__setattr__(self, "at_least", _bounds("Learn's at_least", self.at_least))

    def describe(self, amount: Callable[[Any], str]) -> str:
        if self.at_least is None:
            return "learnt from the readings"
        return f"learnt from the readings, and no less than {amount(self.at_least)}"


Slope = float | Sequence[float]


@frozen(repr=False)
class Slopes(Form):
    """In place of `lipschitz`: how steep the signal can be wherever it is within its own limits, with signs.

    It asserts that the true signal is continuous, and that its slope along each knob lies in the given range at every
    setting where the signal is within its limits. Past a limit it may do anything. `Slopes(2)` means −2 to 2, and
    `Slopes((0, 2))` that turning the knob up never lowers the signal, so that turning it down is free. With
    `Slopes((1, 2))`, turning it down also buys room to turn another knob up, so the search can slide along the limit.

    Args:
        ranges: A number, a (low, high) pair, or for several knobs a dict of either by knob name.
    """

    TAG: ClassVar[str] = "slopes"
    ARGUMENTS: ClassVar[tuple[str, ...]] = ("lipschitz",)

    ranges: Slope | Mapping[str, Slope]

    def __attrs_post_init__(self) -> None:
        if isinstance(self.ranges, Mapping):
            for knob, slope in self.ranges.items():
                _refuse_to_learn_a_part(f"Slopes[{knob!r}]", slope)
            checked: Any = {knob: _slope(f"Slopes[{knob!r}]", slope) for knob, slope in self.ranges.items()}
        else:
            checked = _slope("Slopes", self.ranges)
        object.__setattr__(self, "ranges", checked)

    def describe(self, amount: Callable[[Any], str]) -> str:
        return f"{amount(self.ranges)}, wherever the signal is within its limits"

    def __repr__(self) -> str:
        return f"Slopes({self.ranges!r})"


@frozen
class Gaussian(Form):
    """In place of `noise_bound`: the errors are independent and Gaussian, so that repeats average them out.

    A limit then holds for the true signal, and a single reading may lie past it by chance.

    Args:
        sigma: The standard deviation of one reading is at most this. To measure it for the default risk, take the
            standard deviation of twenty repeats, and multiply that by 1.4.
        risk: The chance that the noise misleads any proof about this signal, however long the search runs. A total
            of 0.25 or more over all signals brings a warning.
    """

    TAG: ClassVar[str] = "gaussian"
    ARGUMENTS: ClassVar[tuple[str, ...]] = ("noise_bound",)

    sigma: float
    risk: float = 0.01

    def __attrs_post_init__(self) -> None:
        if (sigma := checks.rounded("Gaussian's sigma", self.sigma, 1)) <= 0:
            raise checks.refuse(
                "Gaussian's sigma", self.sigma, "greater than 0; with no noise, give a noise_bound of 0"
            )
        if not 0 < (risk := checks.number("Gaussian's risk", self.risk)) < 1:
            raise checks.refuse("Gaussian's risk", self.risk, "a chance above 0 and below 1, such as 0.01")
        object.__setattr__(self, "sigma", sigma)
        object.__setattr__(self, "risk", risk)

    def describe(self, amount: Callable[[Any], str]) -> str:
        return f"Gaussian, with a standard deviation of at most {amount(self.sigma)} and a risk of {self.risk:g}"


FORMS: dict[str, type[Form]] = {form.TAG: form for form in (Learn, Slopes, Gaussian)}
Learnable = Learn | Literal["learn"]


def to_signal(naming: Naming, name: str, given: Mapping[str, Any]) -> Signal:
    """The signal that `given` states, without its limits. A bound that is None is left out."""
    prefix = "" if name == OBJECTIVE else f"limits[{name!r}]."
    unbounded = Assumptions((UNKNOWN,) * len(naming.names or "x"), UNKNOWN)
    assumptions = _with_slopes(unbounded, naming, f"{prefix}lipschitz", given["lipschitz"])
    assumptions = _with_noise(assumptions, f"{prefix}noise_bound", given["noise_bound"])
    return Signal(name, evolve(assumptions, drift=checked_drift(f"{prefix}drift", given["drift"])))


def _with_slopes(assumptions: Assumptions, naming: Naming, name: str, given: Any) -> Assumptions:
    if given is None:
        return assumptions
    if isinstance(given, Slopes):
        slopes = [slope for _, slope in _by_knob(naming, name, given.ranges)]
        return assumptions.with_ranges(tuple(each if isinstance(each, tuple) else (-each, each) for each in slopes))
    if learn := learning(given):
        name, given = f"{name}'s at_least", learn.at_least
        if given is None:
            given = naming.setting([0.0] * len(assumptions.slopes))
    bounds = tuple(_bound(*part) for part in _by_knob(naming, name, given))
    learns = learn is not None
    return evolve(assumptions, slopes=bounds, learns_slopes=learns, has_least_slopes=learns and any(bounds))


def _by_knob(naming: Naming, name: str, slopes: object) -> list[tuple[str, Any]]:
    if naming.names is not None and not isinstance(slopes, Mapping):
        raise checks.refuse(name, slopes, "a dict with a slope for each knob, because knobs have different units")
    if naming.names is None and isinstance(slopes, Mapping):
        raise checks.refuse(name, slopes, "a number, not a dict, since there is one knob")
    return naming.parts(name, slopes)


def _with_noise(assumptions: Assumptions, name: str, given: Any) -> Assumptions:
    if given is None:
        return assumptions
    if isinstance(given, Gaussian):
        return assumptions.with_sigma(given.sigma, given.risk)
    return evolve(assumptions, noise_bound=least_noise(name, given), learns_noise=learning(given) is not None)


def from_signal(naming: Naming, signal: Signal) -> dict[str, Any]:
    """The values that `to_signal` turns into this signal."""
    stated = signal.assumptions
    return {"lipschitz": _lipschitz(naming, stated), "noise_bound": _noise_bound(stated), "drift": stated.drift}


def _lipschitz(naming: Naming, stated: Assumptions) -> Any:
    if stated.learns_slopes:
        return Learn(at_least=naming.setting(stated.slopes) if any(stated.slopes) else None)
    if stated.ranges is None:
        return naming.setting(stated.slopes) if stated.has_slopes else None
    slopes = [high if low == -high else (low, high) for low, high in stated.ranges]
    if naming.names is None:
        return Slopes(slopes[0])
    by_name = dict(zip(sorted(naming.names), slopes, strict=True))
    return Slopes({name: by_name[name] for name in naming.names})


def _noise_bound(stated: Assumptions) -> Any:
    if stated.learns_noise:
        return Learn(at_least=stated.noise_bound or None)
    if stated.sigma is not None:
        return Gaussian(stated.sigma, stated.risk)
    return stated.noise_bound if stated.has_noise_bound else None


def checked(name: str, argument: str, value: object) -> Any:
    """A value of `lipschitz` or `noise_bound`, checked as far as it can be without knowing the knobs."""
    value = learning(value) or value
    if isinstance(value, Form) and argument in value.ARGUMENTS:
        return value
    return _bounds(name, value) if argument == "lipschitz" else _bound(name, value)


def checked_drift(name: str, drift: object) -> Drift | None:
    if drift is not None and not isinstance(drift, Drift):
        table = "a table such as { per_hour = 0.1, at_most = 0.5 }"
        raise checks.refuse(name, drift, Wording(python="a Drift(per_hour=..., at_most=...)", command=table))
    return drift


def learning(value: object) -> Learn | None:
    """The Learn that a value stands for, if any."""
    if isinstance(value, str) and value == "learn":
        return Learn()
    return value if isinstance(value, Learn) else None


def least_noise(name: str, value: object) -> float:
    """A stated noise bound, or the least that a learnt one may be. Gaussian noise has none, and gives 0."""
    if isinstance(value, Gaussian):
        return 0.0
    if learn := learning(value):
        return checks.non_negative(f"{name}'s at_least", 0 if learn.at_least is None else learn.at_least)
    return _bound(name, value)


def form_of(saved: object) -> type[Form] | None:
    """The form that plain data are tagged with, if any. A knob that is named like a tag has a number, and not True."""
    if not isinstance(saved, Mapping):
        return None
    return next((form for tag, form in FORMS.items() if saved.get(tag) is True), None)


def resembles_a_tag(text: str) -> bool:
    """Whether the text starts like a tag, and so is more likely a misspelt form than a misspelt number."""
    return text.strip().lower().startswith(tuple(tag[:3] for tag in FORMS))


def _slope(name: str, value: Any) -> float | tuple[float, float]:
    if not isinstance(value, list | tuple) and not (isinstance(value, np.ndarray) and value.size > 1):
        if checks.number(name, value) < 0:
            raise checks.refuse(name, value, "0 or more, or a (low, high) range for a slope with a sign")
        return checks.non_negative(name, value)
    ends = [checks.rounded(name, end, 1 if place else -1) for place, end in enumerate(value)]
    if len(ends) != 2 or ends[0] > ends[1]:
        raise checks.refuse(name, value, "a (low, high) range with low no higher than high")
    return ends[0], ends[1]


def _bound(name: str, value: object) -> float:
    if isinstance(value, Slopes | Gaussian):
        raise checks.refuse(
            name, value, f"a plain number here: {type(value).__name__} is for {value.ARGUMENTS[0]} itself"
        )
    _refuse_to_learn_a_part(name, value)
    if value is Learn or (isinstance(value, str) and resembles_a_tag(value)):
        raise checks.refuse(name, value, "a number, 'learn' or Learn(at_least=...)")
    return checks.non_negative(name, value)


def _refuse_to_learn_a_part(name: str, value: object) -> None:
    if learning(value):
        floors = Wording(python="Learn(at_least={knob: slope, ...})", command="learn:KNOB=SLOPE,...")
        raise InputError(
            f"{name} cannot be learnt by itself: a signal's slopes are learnt along all knobs or along none. Give a "
            "number here, or make the whole value 'learn'. To keep the slopes that you know, give "
            + floors
            + ", with 0 for the others."
        )


def _bounds(name: str, value: object) -> float | dict[str, float]:
    """One bound, or one for each knob."""
    if any(isinstance(bound, tuple) for bound in (value.values() if isinstance(value, Mapping) else [value])):
        raise checks.refuse(name, value, "a number, or one for each knob. Ranges with signs go into Slopes(...)")
    if isinstance(value, Mapping):
        return {knob: _bound(f"{name}[{knob!r}]", bound) for knob, bound in value.items()}
    return _bound(name, value)
