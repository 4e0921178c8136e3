"""The constructors' arguments: checked into a Problem, and written back out."""

from __future__ import annotations

import math
from collections.abc import Mapping
from fractions import Fraction
from typing import Any

from attrs import frozen

from deltasafe.core import checks
from deltasafe.core.errors import InputError
from deltasafe.core.knob import Knob
from deltasafe.core.problem import OBJECTIVE, Naming, Point, Problem, Signal
from deltasafe.core.strategy import Strategy
from deltasafe.strategies.one_knob.strategy import Guided
from deltasafe.strategies.paper import Paper
from deltasafe.strategies.several_knobs.strategy import Walk
from deltasafe.text import words

MAX_KNOBS = 32
REQUIRED = ("bounds", "safe_points", "lipschitz", "noise_bound")
OPTIONAL = ("threshold", "budget", "direction", "resolution", "limits")
ONE_KNOB_ONLY = ("strategy", "accuracy")


@frozen(kw_only=True)
class Limit:
    """Another signal to guard, with a floor, a ceiling or both."""

    lipschitz: float | Mapping[str, float]
    """The most that it changes per unit of the knob; for several knobs, a dict of such slopes."""
    noise_bound: float
    """The largest error of one reading."""
    at_least: float | None = None
    at_most: float | None = None

    def __attrs_post_init__(self) -> None:
        slopes = self.lipschitz
        checked = (
            {knob: checks.positive(f"Limit's lipschitz[{knob!r}]", slope) for knob, slope in slopes.items()}
            if isinstance(slopes, Mapping)
            else checks.positive("Limit's lipschitz", slopes)
        )
        object.__setattr__(self, "lipschitz", checked)
        object.__setattr__(self, "noise_bound", checks.non_negative("Limit's noise_bound", self.noise_bound))
        for side in ("at_least", "at_most"):
            if (level := getattr(self, side)) is not None:
                object.__setattr__(self, side, checks.number(f"Limit's {side}", level))
        if self.at_least is None and self.at_most is None:
            raise InputError("A Limit needs at_least, at_most or both; got neither.")
        if self.at_least is not None and self.at_most is not None:
            room = Fraction(self.at_most) - Fraction(self.at_least)
            if room <= 0 or room < 2 * Fraction(self.noise_bound):
                raise InputError(
                    f"Limit's at_most must exceed at_least by twice the noise_bound, or no setting is safe; got "
                    f"at_least={self.at_least}, at_most={self.at_most} and noise_bound={self.noise_bound}."
                )


def to_problem(given: Mapping[str, Any], *, several: bool) -> Problem:
    checks.keyed("The problem", given, "argument", REQUIRED + OPTIONAL + ONE_KNOB_ONLY * (not several), complete=False)
    for name in REQUIRED:
        if name not in given:
            raise InputError(f"{name} is required.")
    naming = _naming(given["bounds"], several)
    knobs = _knobs(naming, given["bounds"], given.get("resolution"))
    direction = given.get("direction", "maximize")
    if not isinstance(direction, str) or direction not in ("maximize", "minimize"):
        raise checks.refuse("direction", direction, "'maximize' or 'minimize'")
    sign = 1 if direction == "maximize" else -1
    threshold, budget, accuracy = (given.get(name) for name in ("threshold", "budget", "accuracy"))
    level = None if threshold is None else checks.number("threshold", threshold)
    objective = Signal(
        OBJECTIVE,
        _slopes(naming, "lipschitz", given["lipschitz"]),
        checks.non_negative("noise_bound", given["noise_bound"]),
        *((level, None) if sign > 0 else (None, level)),
    )
    limits = _limits(naming, given.get("limits"))
    if level is None and not limits:
        raise InputError("threshold is required unless limits are given: with neither, there is nothing to guard.")
    if several and budget is None:
        raise InputError("budget is required with several knobs: give the most measurements to ask for.")
    return Problem(
        naming,
        knobs,
        _safe_points(naming, knobs, given["safe_points"]),
        (objective, *limits),
        sign,
        None if budget is None else checks.whole("budget", budget, 1),
        None if accuracy is None else checks.positive("accuracy", accuracy),
        Walk() if several else _strategy(given.get("strategy", "guided")),
    )


def from_problem(problem: Problem) -> dict[str, Any]:
    """The arguments that `to_problem` turns into this problem."""
    names, setting, objective = problem.naming.names, problem.naming.setting, problem.objective
    knobs = {knob.name: knob for knob in problem.knobs}
    given: dict[str, Any] = {
        "safe_points": [setting(point) for point in problem.safe_points],
        "lipschitz": setting(objective.slopes),
        "noise_bound": objective.noise_bound,
        "threshold": objective.at_least if problem.sign > 0 else objective.at_most,
        "budget": problem.budget,
        "direction": "maximize" if problem.sign > 0 else "minimize",
        "limits": {
            s.name: Limit(
                lipschitz=setting(s.slopes), noise_bound=s.noise_bound, at_least=s.at_least, at_most=s.at_most
            )
            for s in problem.limits
        },
    }
    if names is None:
        (knob,) = problem.knobs
        strategy = problem.strategy if isinstance(problem.strategy, Paper) else "guided"
        extra = {"resolution": knob.resolution, "accuracy": problem.accuracy, "strategy": strategy}
        return {"bounds": [knob.low, knob.high], **given, **extra}
    resolution = {name: knobs[name].resolution for name in names if knobs[name].resolution}
    return {"bounds": {name: [knobs[name].low, knobs[name].high] for name in names}, **given, "resolution": resolution}


def _naming(bounds: object, several: bool) -> Naming:
    if not several:
        if isinstance(bounds, Mapping):
            raise checks.refuse("bounds", bounds, "a (low, high) pair; SafeTuner takes a dict of several knobs")
        return Naming(None)
    if not isinstance(bounds, Mapping) or not bounds:
        raise checks.refuse("bounds", bounds, "a dict of (low, high) pairs by knob name")
    if len(bounds) > MAX_KNOBS:
        raise InputError(
            f"bounds has {len(bounds)} knobs, and at most {MAX_KNOBS} are supported: certified steps shrink as knobs "
            "are added. Hold the least important ones fixed."
        )
    if OBJECTIVE in bounds:
        raise checks.refuse("A knob's name in bounds", OBJECTIVE, "other than that of the measured value")
    return Naming(tuple(checks.label("A knob's name in bounds", name) for name in bounds))


def _knobs(naming: Naming, bounds: object, resolution: object) -> tuple[Knob, ...]:
    if naming.names is not None:
        given = {} if resolution is None else resolution
        steps = checks.keyed("resolution", given, "knob", naming.names, complete=False)
        resolution = {name: steps.get(name) for name in naming.names}
    knobs = []
    parts = zip(naming.parts("bounds", bounds), naming.parts("resolution", resolution), strict=True)
    for name, ((where, pair), (step_name, step)) in zip(sorted(naming.names or "x"), parts, strict=True):
        ends = [checks.number(where, end) for end in checks.sequence(where, pair, "a (low, high) pair")]
        if len(ends) != 2 or ends[0] >= ends[1]:
            raise checks.refuse(where, pair, "a (low, high) pair with low below high")
        if step is not None:
            step, finest = checks.positive(step_name, step), 8 * math.ulp(max(-ends[0], ends[1]))
            if step < finest:
                raise checks.refuse(step_name, step, f"at least {finest:.3g}, for floats to tell the steps apart")
        knobs.append(Knob(name, ends[0], ends[1], step))
    return tuple(knobs)


def _slopes(naming: Naming, name: str, slopes: object) -> Point:
    if naming.names is not None and not isinstance(slopes, Mapping):
        raise checks.refuse(name, slopes, "a dict with a slope for each knob, because knobs have different units")
    return tuple(checks.positive(where, slope) for where, slope in naming.parts(name, slopes))


def _safe_points(naming: Naming, knobs: tuple[Knob, ...], given: object) -> tuple[Point, ...]:
    accepted = "a list of one or more settings, such as " + ("[5.0]" if naming.names is None else "[{knob: value}]")
    settings = checks.sequence("safe_points", given, accepted)
    if not settings:
        raise checks.refuse("safe_points", given, accepted)
    points = []
    for i, setting in enumerate(settings):
        points.append(naming.point(f"safe_points[{i}]", setting))
        for knob, value, (where, _) in zip(knobs, points[-1], naming.parts(f"safe_points[{i}]", setting), strict=True):
            if not knob.low <= value <= knob.high:
                raise checks.refuse(where, value, f"within the bounds ({knob.low}, {knob.high})")
            if not knob.takes(value):
                nearest = words.number(knob.nearest(value))
                raise checks.refuse(where, value, f"a multiple of the resolution {knob.resolution}, such as {nearest}")
    return tuple(dict.fromkeys(points))


def _limits(naming: Naming, limits: object) -> list[Signal]:
    if limits is None:
        return []
    if not isinstance(limits, Mapping):
        raise checks.refuse("limits", limits, "a dict of Limit objects by signal name")
    signals = []
    for name, limit in limits.items():
        if checks.label("A signal's name in limits", name) in (OBJECTIVE, *(naming.names or "x")):
            raise checks.refuse("A signal's name in limits", name, "other than 'objective' and the knobs' names")
        if not isinstance(limit, Limit):
            raise checks.refuse(f"limits[{name!r}]", limit, "a Limit(lipschitz=..., noise_bound=..., at_most=...)")
        slopes = _slopes(naming, f"limits[{name!r}].lipschitz", limit.lipschitz)
        signals.append(Signal(str(name), slopes, limit.noise_bound, limit.at_least, limit.at_most))
    return sorted(signals, key=lambda signal: signal.name)


def _strategy(strategy: object) -> Strategy:
    if isinstance(strategy, Paper):
        return strategy
    if isinstance(strategy, str) and strategy in ("guided", "paper"):
        return Guided() if strategy == "guided" else Paper()
    raise checks.refuse("strategy", strategy, "'guided', 'paper' or a Paper(...)")
