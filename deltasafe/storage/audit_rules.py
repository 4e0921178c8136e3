"""The audit's own statement of what is safe, on stored data and in exact arithmetic. It imports nothing of ours."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from fractions import Fraction
from itertools import product
from typing import Any, NamedTuple

Data = dict[str, Any]
Place = dict[str, float]
Window = tuple[float, float]
"""From one moment to another. Infinite where that is unknown."""


class Sample(NamedTuple):
    """A reading that still counts."""

    x: Place
    values: dict[str, float | None]
    taken: Window


class Guard(NamedTuple):
    signal: str
    side: str
    level: float


def by_knob(value: Any) -> Data:
    return value if isinstance(value, dict) else {"x": value}


def is_learnt(value: Any) -> bool:
    return isinstance(value, dict) and value.get("learn") is True


def _typed(value: float) -> Fraction:
    return Fraction(repr(value))


def _hair(*values: float) -> Fraction:
    """The most that floats on a grid differ from the decimals that they stand for."""
    return 8 * Fraction(math.ulp(max(map(abs, values))))


class Rules:
    """One statement of the problem. Format 1 lacks the newer arguments."""

    def __init__(self, given: Data) -> None:
        self.bounds = by_knob(given["bounds"])
        self.grid, self.max_step, tolerance = (
            by_knob(given.get(key)) for key in ("resolution", "max_step", "tolerance")
        )
        self.tolerance = {knob: tolerance.get(knob) or 0 for knob in self.bounds}
        self.safe_boxes = [
            {knob: part if isinstance(part, list) else [part, part] for knob, part in by_knob(point).items()}
            for point in given["safe_points"]
        ]
        side = "at_least" if given["direction"] == "maximize" else "at_most"
        self.signals: dict[str, Data] = {"objective": {**given, side: given["threshold"]}, **given["limits"]}
        self.guards = [
            Guard(name, side, signal[side])
            for name, signal in self.signals.items()
            for side in ("at_least", "at_most")
            if signal.get(side) is not None
        ]
        self.constraints, self.sweeps = given.get("constraints") or [], bool(given.get("sweeps"))
        self.valid_for = given.get("valid_for", math.inf)
        self.learns = any(is_learnt(s[key]) for s in self.signals.values() for key in ("lipschitz", "noise_bound"))

    def lands(self, given: Place, x: Place) -> bool:
        """Whether x is within the tolerance of the given setting, exactly or as typed."""
        return all(
            x[knob] == given[knob] or any(abs(n(x[knob]) - n(given[knob])) <= n(miss) for n in (Fraction, _typed))
            for knob, miss in self.tolerance.items()
        )

    def covers(self, x: Place) -> bool:
        """Whether the slopes are promised to hold there."""
        return self.lands(nearest_in(self.bounds, x), x)

    def on_grid(self, x: Place) -> bool:
        steps = ((Fraction(x[knob]), Fraction(step), _hair(x[knob])) for knob, step in self.grid.items() if step)
        return all(abs(value - round(value / step) * step) <= hair for value, step, hair in steps)

    def within_a_step(self, a: Place, b: Place) -> bool:
        return all(
            abs(Fraction(a[k]) - Fraction(b[k]))
            <= Fraction(most) + (_hair(a[k], b[k], most) if self.grid.get(k) else 0)
            for k, most in self.max_step.items()
            if most
        )

    def forbidden(self, a: Place, b: Place) -> Iterator[str]:
        """What is wrong with the box from a to b, whatever the readings."""
        if not holds(self.bounds, a, b):
            yield "it lies outside the bounds"
        for i, constraint in enumerate(self.constraints):
            terms = [
                [
                    _typed(w) * (_typed(end[k]) + way * _typed(self.tolerance[k]))
                    for end, way in product((a, b), (-1, 1))
                ]
                for k, w in constraint["weights"].items()
            ]
            low, high = constraint["at_least"], constraint["at_most"]
            below = low is not None and sum(map(min, terms)) < _typed(low)
            if below or (high is not None and sum(map(max, terms)) > _typed(high)):
                yield f"it breaks constraint {i}"

    def unfit(self, name: str, learnt: Mapping[str, Data]) -> str | None:
        """What is wrong with a signal's working values."""
        for key in ("lipschitz", "noise_bound"):
            if is_learnt(stated := self.signals[name][key]):
                if name not in learnt:
                    return f"no {key} of {name} had been learnt"
                floors = by_knob(stated["at_least"])
                if any(value < (floors.get(k) or 0) for k, value in by_knob(learnt[name][key]).items()):
                    return f"the learnt {key} of {name} is below its at_least"
        return None

    def proves(
        self, sample: Sample, guard: Guard, a: Place, b: Place, span: Window, learnt: Mapping[str, Data]
    ) -> bool:
        """Whether no reading in the box from a to b, at any moment of the span, can cross the guard."""
        signal, value = self.signals[guard.signal], sample.values.get(guard.signal)
        slopes, noise = (
            (learnt[guard.signal] if is_learnt(signal[k]) else signal)[k] for k in ("lipschitz", "noise_bound")
        )
        if value is None or (worst := _drift(signal.get("drift"), sample.taken, span)) is None:
            return False
        worst += 2 * Fraction(noise)
        for knob, slope in by_knob(slopes).items():
            far = max(abs(Fraction(end) - Fraction(sample.x[knob])) for end in {a[knob], b[knob]})
            # The knob may have missed then, and may miss now.
            worst += Fraction(slope) * (far + 2 * Fraction(self.tolerance[knob]))
        room = Fraction(value) - Fraction(guard.level)
        return (room if guard.side == "at_least" else -room) >= worst

    def vouches(self, guard: Guard, box: Data) -> bool:
        """Whether these rules list the safe box, along with this guard or a stricter one."""
        sign = 1 if guard.side == "at_least" else -1
        alike = (own.level for own in self.guards if own[:2] == guard[:2])
        return box in self.safe_boxes and any(sign * level >= sign * guard.level for level in alike)


def holds(box: Data, *places: Place) -> bool:
    return all(low <= place[knob] <= high for knob, (low, high) in box.items() for place in places)


def nearest_in(box: Data, x: Place) -> Place:
    return {knob: min(max(x[knob], low), high) for knob, (low, high) in box.items()}


def _drift(drift: Data | None, taken: Window, span: Window) -> Fraction | None:
    """None if there is no bound."""
    if not drift or not drift["per_hour"]:
        return Fraction(0)
    bounds = [] if drift["at_most"] is None else [Fraction(drift["at_most"])]
    if all(map(math.isfinite, (*taken, *span))):
        seconds = max(abs(Fraction(then) - Fraction(now)) for then, now in product(taken, span))
        bounds.append(Fraction(drift["per_hour"]) * seconds / 3600)
    return min(bounds, default=None)
