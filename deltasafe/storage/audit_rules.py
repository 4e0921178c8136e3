"""The audit's own statement of what is safe, on stored data and in exact arithmetic. It imports nothing of ours."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from fractions import Fraction
from itertools import product
from statistics import NormalDist
from typing import Any, NamedTuple

Data = dict[str, Any]
Place = dict[str, float]
Window = tuple[float, float]
"""From one moment to another. Infinite where that is unknown."""


class Sample(NamedTuple):
    """A reading that still counts."""

    number: int
    """Its index among all readings."""
    x: Place
    values: dict[str, float | None]
    taken: Window


class Guard(NamedTuple):
    signal: str
    side: str
    level: float

    @property
    def sign(self) -> int:
        """The guard holds where sign · signal ≥ sign · level."""
        return 1 if self.side == "at_least" else -1


def by_knob(value: Any) -> Data:
    return value if isinstance(value, dict) else {"x": value}


def is_learnt(value: Any) -> bool:
    return _is_form(value, "learn")


def is_gaussian(value: Any) -> bool:
    return _is_form(value, "gaussian")


def _is_form(value: Any, tag: str) -> bool:
    return isinstance(value, dict) and value.get(tag) is True


def slope_ranges(lipschitz: Any) -> dict[str, list[float]]:
    """The lowest and the highest slope along each knob."""
    slopes = by_knob(lipschitz["ranges"] if _is_form(lipschitz, "slopes") else lipschitz)
    return {knob: slope if isinstance(slope, list) else [-slope, slope] for knob, slope in slopes.items()}


def gaussian_error(noise: Data, series: Sequence[Sample]) -> Fraction:
    """z·σ/√n: how far the mean of a series can be from the truth.

    Each possible mean has a share of the risk, by its first reading and its length, and the shares sum to 1. z is
    rounded up to a thousandth, which is far more than floating point can be wrong by.
    """
    first, count = series[0].number, len(series)
    chance = noise["risk"] * (50 / ((first + 50) * (first + 51))) * (2 / ((count + 1) * (count + 2)))
    z = math.ceil(-1000 * NormalDist().inv_cdf(max(chance / 2, math.ulp(0))) + 0.01) / 1000
    return Fraction(noise["sigma"] * (z / math.sqrt(count)))


def mean(series: Sequence[Sample], name: str) -> Fraction:
    values = [value for sample in series if (value := sample.values[name]) is not None]
    return sum(map(Fraction, values), Fraction(0)) / len(values)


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
        self.scale = by_knob(given.get("scale"))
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

    def share(self, knob: str, a: float, b: float) -> float:
        """How much of a knob's range lies between two of its values. A logarithmic scale stops at its lower bound."""
        low, high = self.bounds[knob]
        if self.scale.get(knob) == "log" and math.log(low) < math.log(high):
            a, b, low, high = (math.log(max(value, low)) for value in (a, b, low, high))
        return float(abs(b - a) / (high - low or 1))

    def needs_certificate(self, name: str) -> bool:
        """False if the rule for learnt steps alone decides on this signal."""
        slopes = self.signals[name]["lipschitz"]
        return not is_learnt(slopes) or slopes["at_least"] is not None or self.sweeps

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
        self,
        series: Sequence[Sample],
        guard: Guard,
        box: tuple[Place, Place],
        span: Window,
        learnt: Mapping[str, Data],
        *,
        declared_safe: bool,
    ) -> bool:
        """Whether a reading, or the mean of a series, proves the guard in the box at every moment of the span.

        `declared_safe` says that the user has declared the settings of all these readings safe.
        """
        signal, level = self.signals[guard.signal], guard.sign * Fraction(guard.level)
        slopes, noise = (
            (learnt[guard.signal] if is_learnt(signal[k]) else signal)[k] for k in ("lipschitz", "noise_bound")
        )
        taken = min(sample.taken[0] for sample in series), max(sample.taken[1] for sample in series)
        if (drift := _drift(signal.get("drift"), taken, span)) is None:
            return False
        # A hard bound keeps the next reading within the limit. Under Gaussian noise, the limit is on the true signal.
        error = gaussian_error(noise, series) if is_gaussian(noise) else Fraction(noise)
        needed = level if is_gaussian(noise) else level + error
        least = guard.sign * mean(series, guard.signal) - error - drift
        fall = self._fall(slopes, guard.sign, series, box)
        if not _is_form(slopes, "slopes"):
            return least - fall >= needed
        # These slopes hold only within the limits. A reading beyond the other side counts as if it were at that side.
        if (other_side := signal.get("at_most" if guard.sign > 0 else "at_least")) is not None:
            least = min(least, guard.sign * Fraction(other_side))
        if least > level:
            return least - fall >= needed
        # A reading that may be past the limit proves nothing, and nor does a bound that stays on the limit.
        return (least == level or declared_safe) and least - fall > needed

    def _fall(self, slopes: Any, sign: int, series: Sequence[Sample], box: tuple[Place, Place]) -> Fraction:
        """The most that sign · signal falls from wherever one of these readings was taken to anywhere in the box."""
        fall = Fraction(0)
        for knob, ends in slope_ranges(slopes).items():
            origin = Fraction(series[-1].x[knob])
            steps = {Fraction(corner[knob]) - origin for corner in box}
            fall += max(-sign * Fraction(slope) * step for slope, step in product(ends, steps))
            spread = max(abs(Fraction(x) - origin) for x in {sample.x[knob] for sample in series})
            # The knob may have missed then, and may miss now.
            fall += Fraction(max(map(abs, ends))) * (spread + 2 * Fraction(self.tolerance[knob]))
        return fall

    def declares(self, guard: Guard, box: Data) -> bool:
        """Whether these rules list the safe box, along with this guard or a stricter one."""
        alike = (own.level for own in self.guards if own[:2] == guard[:2])
        return box in self.safe_boxes and any(guard.sign * level >= guard.sign * guard.level for level in alike)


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
