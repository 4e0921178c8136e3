"""How the user states what they assume of a signal: the values of `lipschitz`, `noise_bound` and `drift`.

The first two are a plain bound or a `Form`, such as `Learn`. `to_signal` checks the three values and builds the
`Signal`, and `from_signal` gives them back. Nothing else translates between the two, so the saved form, the flags, the
TOML keys, the calls that an alarm offers and the report all follow from this file.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Literal

from attrs import frozen

from deltasafe.core import checks
from deltasafe.core.message import Wording
from deltasafe.core.problem.definition import OBJECTIVE, Drift, Naming, Signal


class Form:
    """A kind of value in place of a plain bound. A subclass is a frozen attrs class, and is listed in `FORMS`.

    It is saved as `{TAG: True, field: value, ...}`, and typed as `TAG:FIELD:FIELD` with the fields in their order.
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
    """In place of `lipschitz` or `noise_bound`: learn it from the readings. The outcome is an estimate."""

    TAG: ClassVar[str] = "learn"
    ARGUMENTS: ClassVar[tuple[str, ...]] = ("lipschitz", "noise_bound")

    at_least: float | Mapping[str, float] | None = None
    """The working value never falls below this. If it is a true bound, the guarantee holds whole."""

    def __attrs_post_init__(self) -> None:
        if self.at_least is not None:
            object.__setattr__(self, "at_least", _bounds("Learn's at_least", self.at_least))

    def describe(self, amount: Callable[[Any], str]) -> str:
        if self.at_least is None:
            return "learnt from the readings"
        return f"learnt from the readings, and no less than {amount(self.at_least)}"


FORMS: dict[str, type[Form]] = {form.TAG: form for form in (Learn,)}
Learnable = Learn | Literal["learn"]


def to_signal(naming: Naming, name: str, given: Mapping[str, Any]) -> Signal:
    """The signal that `given` states, without its limits. InputError if a value is refused."""
    prefix = "" if name == OBJECTIVE else f"limits[{name!r}]."
    where, slopes = f"{prefix}lipschitz", given["lipschitz"]
    if learn := learning(slopes):
        where, slopes = f"{where}'s at_least", learn.at_least
        if slopes is None:
            slopes = naming.setting([0.0] * len(naming.names or "x"))
    if naming.names is not None and not isinstance(slopes, Mapping):
        raise checks.refuse(where, slopes, "a dict with a slope for each knob, because knobs have different units")
    return Signal(
        name,
        tuple(_bound(*part) for part in naming.parts(where, slopes)),
        least_noise(f"{prefix}noise_bound", given["noise_bound"]),
        drift=checked_drift(f"{prefix}drift", given["drift"]),
        learns_slopes=learn is not None,
        learns_noise=learning(given["noise_bound"]) is not None,
    )


def from_signal(naming: Naming, signal: Signal) -> dict[str, Any]:
    """The values that `to_signal` turns into this signal."""
    lipschitz: Any = naming.setting(signal.slopes)
    if signal.learns_slopes:
        lipschitz = Learn(at_least=lipschitz if any(signal.slopes) else None)
    noise_bound: Any = signal.noise_bound
    if signal.learns_noise:
        noise_bound = Learn(at_least=noise_bound or None)
    return {"lipschitz": lipschitz, "noise_bound": noise_bound, "drift": signal.drift}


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
    """A stated noise bound, or the least that a learnt one may be."""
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


def _bound(name: str, value: object) -> float:
    if value is Learn or (isinstance(value, str) and resembles_a_tag(value)):
        raise checks.refuse(name, value, "a number, 'learn' or Learn(at_least=...)")
    return checks.non_negative(name, value)


def _bounds(name: str, value: object) -> float | dict[str, float]:
    """One bound, or one for each knob."""
    if isinstance(value, Mapping):
        return {knob: _bound(f"{name}[{knob!r}]", bound) for knob, bound in value.items()}
    return _bound(name, value)
