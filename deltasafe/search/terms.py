"""The values that `limits` and `constraints` are written with. Released pickles name this module, also for `Learn`."""

from __future__ import annotations

from collections.abc import Mapping
from fractions import Fraction

from attrs import frozen

from deltasafe.core import checks
from deltasafe.core.errors import InputError
from deltasafe.core.problem import forms
from deltasafe.core.problem.assumptions import Drift
from deltasafe.core.problem.forms import Learn as Learn
from deltasafe.core.problem.forms import Learnable as Learnable
from deltasafe.core.problem.forms import learning as learning


@frozen(kw_only=True)
class Limit:
    """Another signal to guard, with a floor, a ceiling or both.

    Args:
        lipschitz: How fast it changes with the knob: `Slopes`, a plain L that holds within all the bounds, "learn" or
            a `Learn`. For several knobs, a plain L is a dict by knob name.
        noise_bound: `Gaussian`, the largest error δ of one reading, "learn" or a `Learn`.
        at_least: The floor.
        at_most: The ceiling.
        drift: A `Drift`, if it changes with time.
    """

    lipschitz: float | Mapping[str, float] | forms.Slopes | Learnable
    noise_bound: float | forms.Gaussian | Learnable
    at_least: float | None = None
    at_most: float | None = None
    drift: Drift | None = None

    def __attrs_post_init__(self) -> None:
        for name in ("lipschitz", "noise_bound"):
            object.__setattr__(self, name, forms.checked(f"Limit's {name}", name, getattr(self, name)))
        noise = forms.least_noise("Limit's noise_bound", self.noise_bound)
        forms.checked_drift("Limit's drift", self.drift)
        _check_sides(self)
        if self.at_least is not None and self.at_most is not None:
            width = Fraction(self.at_most) - Fraction(self.at_least)
            if width <= 0 or width < 2 * Fraction(noise):
                raise InputError(
                    f"Limit's at_most must exceed at_least by twice the noise_bound, or no setting is safe; got "
                    f"at_least={self.at_least}, at_most={self.at_most} and noise_bound={noise}."
                )


@frozen(init=False)
class Linear:
    """A constraint on a weighted sum of knobs: `Linear({"a": 1, "b": 1}, at_most=1)` keeps a + b at or below 1.

    It holds at every ask and on every leg, wherever the knobs land within their tolerance. It is judged on the numbers
    as typed, so 0.1 + 0.9 meets 1. A search that sweeps cannot move the knobs of an equality, and leaves them alone.

    Args:
        weights: A number for each knob in the sum, by name.
        at_least: The least that the sum may be.
        at_most: The most that it may be.
    """

    weights: Mapping[str, float]
    at_least: float | None
    at_most: float | None

    def __init__(
        self, weights: Mapping[str, float], *, at_least: float | None = None, at_most: float | None = None
    ) -> None:
        if not isinstance(weights, Mapping):
            raise checks.refuse("Linear's weights", weights, "a dict of numbers by knob name")
        checked = {knob: checks.unrounded(f"Linear's weight of {knob!r}", weight) for knob, weight in weights.items()}
        if not any(checked.values()):
            raise checks.refuse("Linear's weights", weights, "other than 0 for at least one knob")
        for name, value in (("weights", checked), ("at_least", at_least), ("at_most", at_most)):
            object.__setattr__(self, name, value)
        _check_sides(self)
        if self.at_least is not None and self.at_most is not None and self.at_least > self.at_most:
            raise checks.refuse("Linear's at_most", at_most, f"no less than at_least, which is {at_least}")


def _check_sides(term: Limit | Linear) -> None:
    kind = type(term).__name__
    for side, safer in (("at_least", 1), ("at_most", -1)):
        if (given := getattr(term, side)) is not None:
            name = f"{kind}'s {side}"
            # The two sides of a constraint may be equal, and then neither has room to be rounded.
            level = checks.rounded(name, given, safer) if isinstance(term, Limit) else checks.unrounded(name, given)
            object.__setattr__(term, side, level)
    if term.at_least is None and term.at_most is None:
        raise InputError(f"A {kind} needs at_least, at_most or both; got neither.")
