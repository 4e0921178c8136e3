"""The arguments that are about knobs and settings, checked."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from attrs import evolve

from deltasafe.core import checks
from deltasafe.core.errors import InputError
from deltasafe.core.problem import constraints
from deltasafe.core.problem.definition import OBJECTIVE, Constraint, Naming, Problem
from deltasafe.core.problem.geometry import Box, Point
from deltasafe.core.problem.knob import Knob
from deltasafe.core.proof import certificate
from deltasafe.search.terms import Linear
from deltasafe.text import words

MAX_KNOBS = 32
Part = tuple[str, Any]
"""One knob's share of an argument, and the name to refuse it by."""


def naming_of(bounds: object, several: bool) -> Naming:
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


def by_knob(naming: Naming, values: Sequence[Any], *, sparse: bool = False) -> Any:
    """A value for each knob, as an argument has it: bare, or in a dict. A `sparse` dict leaves out None and 0."""
    if naming.names is None:
        return values[0]
    by_name = dict(zip(sorted(naming.names), values, strict=True))
    return {name: by_name[name] for name in naming.names if by_name[name] or not sparse}


def scale(name: str, given: object) -> str:
    if not isinstance(given, str) or given.lower() not in ("linear", "log"):
        raise checks.refuse(name, given, "'linear' or 'log'")
    return given.lower()


def knobs_of(naming: Naming, bounds: object, others: Mapping[str, Sequence[Part]]) -> tuple[Knob, ...]:
    """`others` has the checked values of the knobs' other fields: for each field, a part for each knob."""
    knobs = []
    for k, (name, ends) in enumerate(zip(sorted(naming.names or "x"), naming.parts("bounds", bounds), strict=True)):
        knobs.append(_knob(name, ends, {field: parts[k] for field, parts in others.items()}))
    if not any(knob.width for knob in knobs):
        raise checks.refuse("bounds", bounds, "a (low, high) pair with low below high, for one knob at least")
    return tuple(knobs)


def _knob(name: str, bounds: Part, others: Mapping[str, Part]) -> Knob:
    given = checks.sequence(*bounds, "a (low, high) pair")
    ends = [_bound(bounds[0], end, inward=-1 if place else 1) for place, end in enumerate(given)]
    if len(ends) != 2 or ends[0] > ends[1]:
        raise checks.refuse(*bounds, "a (low, high) pair with low below high")
    if others["scale"][1] == "log" and ends[0] <= 0:
        accepted = f"above 0, since {others['scale'][0]} is 'log': start at the smallest value that matters"
        raise checks.refuse(*bounds, accepted)
    finest = 8 * math.ulp(max(-ends[0], ends[1]))
    for where, step in (others["resolution"], others["max_step"]):
        if step is not None and step < finest:
            raise checks.refuse(where, step, f"at least {finest:.3g}, for floats to tell the steps apart")
    knob = Knob(name, ends[0], ends[1], **{field: value for field, (_, value) in others.items()})
    if knob.window(0.0)[1] == 0:
        accepted = f"at least the resolution {knob.resolution}, or the knob could never move"
        raise checks.refuse(*others["max_step"], accepted)
    return knob


def _bound(name: str, given: object, inward: int) -> float:
    """A small number is rounded as a safe point is, so that one may lie on a bound such as a third."""
    nearest = checks.number(name, given)
    return nearest if abs(nearest) < checks.WHOLE else checks.rounded(name, given, inward)


def safe_boxes_of(naming: Naming, knobs: tuple[Knob, ...], given: object) -> tuple[Box, ...]:
    accepted = "a list of one or more settings, such as " + ("[5.0]" if naming.names is None else "[{knob: value}]")
    settings = checks.sequence("safe_points", given, accepted)
    if not settings:
        raise checks.refuse("safe_points", given, accepted)
    boxes = []
    for i, setting in enumerate(settings):
        parts = zip(knobs, naming.parts(f"safe_points[{i}]", setting), strict=True)
        low, high = zip(*(_safe_range(knob, *part) for knob, part in parts), strict=True)
        boxes.append((low, high))
    return tuple(dict.fromkeys(boxes))


def _safe_range(knob: Knob, name: str, given: Any) -> tuple[float, float]:
    if not isinstance(given, list | tuple) and not (isinstance(given, np.ndarray) and given.shape == (2,)):
        value = _taken(knob, name, given)
        return value, value
    ends = [_taken(evolve(knob, resolution=None), name, end) for end in given]
    if len(ends) != 2 or ends[0] > ends[1]:
        raise checks.refuse(name, given, "a number, or a (low, high) range with low below high")
    if knob.ceil(ends[0]) > knob.floor(ends[1]):
        raise checks.refuse(name, given, f"a range that holds a multiple of the resolution {knob.resolution}")
    return ends[0], ends[1]


def setting_in(problem: Problem, box: Box) -> Point:
    """The middle of a safe box, or else a corner that meets the constraints."""
    knobs = [evolve(knob, narrowed=(low, high)) for knob, low, high in zip(problem.knobs, *box, strict=True)]
    middle = box[0] if box[0] == box[1] else tuple(k.snap(float(f"{sum(k.ends) / 2:.12g}")) for k in knobs)
    corners = itertools.product(*(dict.fromkeys(knob.ends) for knob in knobs)) if problem.constraints else ()
    for point in itertools.chain([middle], itertools.islice(corners, 1024)):
        if certificate.permitted(problem, point, point):
            return point
    landing = ", wherever the knobs land within their tolerance" if any(problem.tolerances) else ""
    text = f"safe_points must meet the constraints{landing}; {words.point(problem, middle)} does not."
    rounded = tuple(float(f"{x:.12g}") if abs(x) > 1e-12 * k.width else 0.0 for k, x in zip(knobs, middle, strict=True))
    if certificate.permitted(problem, rounded, rounded):
        text += f" It misses by a rounding error. Rounded to {words.point(problem, rounded)}, it meets them."
    elif constraints.nearly_meets(problem, middle):
        text += " It misses by a rounding error: the constraints are judged exactly, on the decimals as typed."
    raise InputError(text)


def constraints_of(naming: Naming, given: object) -> tuple[Constraint, ...]:
    constraints, names = [], sorted(naming.names or ())
    for i, linear in enumerate(() if given is None else checks.sequence("constraints", given, "a list of Linear")):
        if not isinstance(linear, Linear):
            raise checks.refuse(f"constraints[{i}]", linear, "a Linear({knob: weight}, at_most=...)")
        weights = checks.keyed(f"constraints[{i}]", linear.weights, "knob", names, complete=False)
        constraints.append(Constraint(tuple(weights.get(n, 0.0) for n in names), linear.at_least, linear.at_most))
    return tuple(constraints)


def fixed_values(problem: Problem, fixed: object) -> dict[int, float]:
    """The argument `fixed`, by each knob's place."""
    if fixed is None:
        return {}
    if problem.one_knob:
        raise InputError("fixed needs several knobs: with one, it would leave nothing to choose.")
    given = checks.keyed("fixed", fixed, "knob", problem.naming.names or (), complete=False)
    return {
        k: _taken(knob, f"fixed[{knob.name!r}]", given[knob.name])
        for k, knob in enumerate(problem.knobs)
        if knob.name in given
    }


def setting_on_grid(problem: Problem, name: str, setting: object) -> Point:
    return tuple(
        _taken(knob, *part) for knob, part in zip(problem.knobs, problem.naming.parts(name, setting), strict=True)
    )


def _taken(knob: Knob, name: str, given: object) -> float:
    if not knob.low <= (value := checks.unrounded(name, given)) <= knob.high:
        raise checks.refuse(name, value, f"within the bounds ({knob.low}, {knob.high})")
    if not knob.takes(value):
        nearest = words.number(knob.nearest(value))
        raise checks.refuse(name, value, f"a multiple of the resolution {knob.resolution}, such as {nearest}")
    return value
