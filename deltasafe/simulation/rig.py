"""A rig that knows the truth."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Mapping
from fractions import Fraction
from functools import partial
from typing import Any, Literal

import numpy as np

from deltasafe.core import checks
from deltasafe.core.errors import InputError
from deltasafe.core.exact import typed
from deltasafe.core.problem.definition import OBJECTIVE, Guard, Problem, Signal
from deltasafe.core.problem.forms import Gaussian, from_signal
from deltasafe.core.problem.geometry import Point
from deltasafe.core.problem.knob import Knob
from deltasafe.search.base import Search, Time, seconds, state_of
from deltasafe.simulation import boxes

Model = Callable[[Any], Any] | Callable[[Any, float], Any]
Noise = Literal["uniform", "bell", "extremes"]

# Each draws from [-1, 1].
_NOISES: dict[str, Callable[[np.random.Generator], float]] = {
    "uniform": lambda rng: rng.uniform(-1, 1),
    "bell": lambda rng: min(max(rng.normal(0, 1 / 3), -1), 1),
    "extremes": lambda rng: float(rng.choice([-1, 1])),
}


class SimulatedRig:
    """Adds noise to a model, and counts the unsafe measurements and moves.

    Args:
        opt: The search whose arguments describe the rig. The rig starts where the search believes it to be.
        model: The true objective, as a function of a setting. One that needs two arguments also gets the time.
        signals: The true value of each limit's signal, likewise.
        noise: The shape of bounded noise: "uniform", "bell" (cut off at three σ) or "extremes" (always ±δ). Within
            its tolerance, a knob misses in the same way. `Gaussian` noise is always truly Gaussian.
        seed: The same seed gives the same noise.
        noise_bound: The objective's true δ or `Gaussian`, or a dict of either by signal. By default, what the search
            states, and no noise for an objective that has none stated.

    Attributes:
        measurements: How many were made.
        unsafe: How many broke the bounds or a constraint, or were where some permitted noise would cross a limit.
            Under Gaussian noise, the true signal is judged.
        legs: How many moves it made from one stop to the next.
        unsafe_legs: How many were longer than `max_step`, or had an unsafe setting in the box that their ends span.
        signals: The other signals of the last measurement, for `tell`.
    """

    def __init__(
        self,
        opt: Search[Any, Any],
        model: Model,
        *,
        signals: Mapping[str, Model] | None = None,
        noise: Noise = "uniform",
        seed: int | np.random.Generator = 0,
        noise_bound: float | Gaussian | Mapping[str, float | Gaussian] | None = None,
    ) -> None:
        state = state_of(opt)
        self._problem = state.problem
        names = [limit.name for limit in self._problem.limits]
        models = {OBJECTIVE: model, **checks.keyed("signals", signals or {}, "signal", names, complete=True)}
        self._models = {name: _with_time(name, function) for name, function in models.items()}
        self._noises = _true_noises(self._problem, noise_bound)
        if noise not in tuple(_NOISES):
            raise checks.refuse("noise", noise, " or ".join(map(repr, _NOISES)))
        is_generator = isinstance(seed, np.random.Generator)
        self._rng = np.random.default_rng(seed if is_generator else checks.whole("seed", seed, 0))
        self._draw = partial(_NOISES[noise], self._rng)
        self._sent = self._landed = state.position
        self.measurements = self.unsafe = self.legs = self.unsafe_legs = 0
        self.signals: dict[str, float] = {}

    @property
    def position(self) -> Any:
        """Where the knobs really are: within the tolerance of the last setting that they were given."""
        return self._problem.naming.setting(self._landed)

    def is_safe(self, x: Any, *, time: Time = None) -> bool:
        """Whether x is allowed and no reading there can cross a limit, give or take the model's own rounding."""
        point, now = self._problem.naming.point("x", x), seconds(time)
        return self._allows(point, point, point) and self._holds(self._truths(point, now))

    def move(self, stops: Any, *, time: Time = None) -> None:
        """Travel to one setting, or along a list of them such as `route()` gives. The knobs may go in any order."""
        route, now = stops if isinstance(stops, list | tuple) else [stops], seconds(time)
        for stop in [self._problem.naming.point("A stop", stop) for stop in route]:
            self._go(stop, now, sweeping=True)

    def measure(self, x: Any = None, *, time: Time = None) -> float:
        """One noisy reading of the objective, at x or where the rig is. With `sweeps`, the way to x is one leg."""
        problem, now = self._problem, seconds(time)
        if x is not None and (point := problem.naming.point("x", x)) != self._landed:
            self._go(point, now, sweeping=problem.sweeps)
        truths = self._truths(self._landed, now)
        self.unsafe += not (self._allows(self._sent, self._landed, self._landed) and self._holds(truths))
        self.measurements += 1
        self.signals = {name: value + self._error(self._noises[name]) for name, value in truths.items()}
        return self.signals.pop(OBJECTIVE)

    def _error(self, noise: float | Gaussian) -> float:
        return self._rng.normal(0, noise.sigma) if isinstance(noise, Gaussian) else noise * self._draw()

    def _go(self, stop: Point, now: float, *, sweeping: bool) -> None:
        if stop == self._sent:
            return
        problem, start, end = self._problem, self._landed, tuple(map(self._land, self._problem.knobs, stop))
        safe = problem.step_towards(self._sent, stop) == stop
        if sweeping and safe:
            margins = (partial(self._margin_at, guard, now) for guard in problem.guards)
            safe = self._allows(stop, start, end) and not any(boxes.dips_below_zero(m, start, end) for m in margins)
        self._sent, self._landed = stop, end
        self.legs += 1
        self.unsafe_legs += not safe

    def _land(self, knob: Knob, x: float) -> float:
        if not knob.tolerance:
            return x
        landed = x + knob.tolerance * self._draw()
        while any(abs(read(landed) - read(x)) > read(knob.tolerance) for read in (Fraction, typed)):
            # Rounding took it too far. The step back is one of the larger number's, or it would never end near 0.
            landed -= math.copysign(min(math.ulp(abs(x) + knob.tolerance), abs(landed - x)), landed - x)
        return landed

    def _truth(self, signal: Signal, point: Point, now: float) -> float:
        value = self._models[signal.name](self._problem.naming.setting(point), now)
        return checks.number(f"The model of {signal.name!r}", value)

    def _truths(self, point: Point, now: float) -> dict[str, float]:
        return {signal.name: self._truth(signal, point, now) for signal in self._problem.signals}

    def _holds(self, truths: dict[str, float]) -> bool:
        return all(self._margin(guard, truths[guard.signal.name]) >= 0 for guard in self._problem.guards)

    def _margin_at(self, guard: Guard, now: float, point: Point) -> float:
        return self._margin(guard, self._truth(guard.signal, point, now))

    def _margin(self, guard: Guard, truth: float) -> float:
        noise, assumptions = self._noises[guard.signal.name], guard.signal.assumptions
        if isinstance(noise, Gaussian) or assumptions.sigma is not None:
            noise = 0.0  # the limit is on the true signal
        size = abs(guard.level) + noise + assumptions.miss(tuple(knob.width for knob in self._problem.knobs))
        return guard.sign * (truth - guard.level) - noise + 1e-14 * size

    def _allows(self, sent: Point, a: Point, b: Point) -> bool:
        """Whether the setting given is within the bounds, and the box from a to b within the constraints as typed."""
        return self._problem.contains(sent) and all(
            sum(
                min(sign * typed(w) * typed(x) for x in ends) for w, *ends in zip(constraint.weights, a, b, strict=True)
            )
            >= sign * typed(level)
            for constraint in self._problem.constraints
            for sign, level in constraint.sides
        )


def _with_time(name: str, model: Any) -> Callable[[Any, float], Any]:
    if not callable(model):
        raise checks.refuse(f"The model of {name!r}", model, "a function of the setting")
    try:
        signature = inspect.signature(model)
    except (TypeError, ValueError):  # some compiled functions have none
        return partial(_timeless, model)
    for count, call in ((1, partial(_timeless, model)), (2, model)):
        try:
            signature.bind(*[None] * count)
        except TypeError:
            continue
        return call
    raise checks.refuse(f"The model of {name!r}", model, "a function of the setting, or of the setting and the time")


def _timeless(model: Callable[[Any], Any], x: Any, _: float) -> Any:
    return model(x)


def _true_noises(problem: Problem, given: object) -> dict[str, float | Gaussian]:
    if given is not None and not isinstance(given, Mapping):
        given = {OBJECTIVE: given}
    names = [signal.name for signal in problem.signals]
    true = checks.keyed("noise_bound", given or {}, "signal", names, complete=False)
    if unknown := [
        signal.name for signal in problem.signals if signal.assumptions.learns_noise and signal.name not in true
    ]:
        example = ", ".join(f"{name!r}: ..." for name in unknown)
        raise InputError(f"The search learns its noise, so the rig needs the truth: give noise_bound={{{example}}}.")
    stated = {signal.name: from_signal(problem.naming, signal)["noise_bound"] or 0.0 for signal in problem.signals}
    return {
        name: noise if isinstance(noise, Gaussian) else checks.non_negative(f"noise_bound[{name!r}]", noise)
        for name, noise in {**stated, **true}.items()
    }
