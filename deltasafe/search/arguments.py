"""The constructors' arguments: checked into a statement of the problem, and written back out."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from attrs import evolve

from deltasafe.core import checks
from deltasafe.core.errors import InputError
from deltasafe.core.history import Stated
from deltasafe.core.problem import OBJECTIVE, Naming, Problem, Signal
from deltasafe.core.state import State
from deltasafe.core.strategy import Strategy
from deltasafe.search import settings, terms
from deltasafe.search.settings import BY_KNOB
from deltasafe.search.terms import Learn, Limit, Linear
from deltasafe.strategies.one_knob.strategy import Guided
from deltasafe.strategies.paper import Paper
from deltasafe.strategies.several_knobs.strategy import CostAware

VALID_FOR = 600
REQUIRED = ("bounds", "safe_points", "lipschitz", "noise_bound")
OPTIONAL = ("threshold", "limits", "budget", "goal", "direction", "units", "drift", "valid_for", "sweeps")
ONE_KNOB_ONLY, SEVERAL_ONLY = ("strategy", "accuracy"), ("constraints",)
ALL = REQUIRED + OPTIONAL + BY_KNOB + ONE_KNOB_ONLY + SEVERAL_ONLY


def to_statement(given: Mapping[str, Any], *, several: bool) -> Stated:
    known = [name for name in ALL if name not in (ONE_KNOB_ONLY if several else SEVERAL_ONLY)]
    checks.keyed("The problem", given, "argument", known, complete=False)
    for name in REQUIRED:
        if name not in given:
            raise InputError(f"{name} is required.")
    naming = settings.naming_of(given["bounds"], several)
    knobs = settings.knobs_of(naming, given)
    direction = given.get("direction", "maximize")
    if not isinstance(direction, str) or direction not in ("maximize", "minimize"):
        raise checks.refuse("direction", direction, "'maximize' or 'minimize'")
    sign = 1 if direction == "maximize" else -1
    threshold, budget, accuracy, goal = (given.get(name) for name in ("threshold", "budget", "accuracy", "goal"))
    level = None if threshold is None else checks.number("threshold", threshold)
    objective = _signal(naming, OBJECTIVE, given["lipschitz"], given["noise_bound"], given.get("drift"))
    objective = evolve(objective, at_least=level) if sign > 0 else evolve(objective, at_most=level)
    if not several and not objective.learns_slopes:
        checks.positive("lipschitz", given["lipschitz"])
    limits = _limits(naming, given.get("limits"))
    if level is None and not limits:
        raise InputError("threshold is required unless limits are given: with neither, there is nothing to guard.")
    if several and budget is None:
        raise InputError("budget is required with several knobs: give the most measurements to ask for.")
    problem = Problem(
        naming=naming,
        knobs=knobs,
        safe_points=(),
        safe_boxes=settings.safe_boxes_of(naming, knobs, given["safe_points"]),
        signals=(objective, *limits),
        sign=sign,
        budget=None if budget is None else checks.whole("budget", budget, 1),
        accuracy=None if accuracy is None else checks.positive("accuracy", accuracy),
        sweeps=checks.flag("sweeps", given.get("sweeps", False)),
        constraints=settings.constraints_of(naming, given.get("constraints")),
        valid_for=checks.positive("valid_for", given.get("valid_for", VALID_FOR)),
        goal=None if goal is None else checks.number("goal", goal),
        units=_units([*(naming.names or "x"), OBJECTIVE, *(limit.name for limit in limits)], given.get("units")),
    )
    problem = evolve(problem, safe_points=tuple(settings.setting_in(problem, box) for box in problem.safe_boxes))
    return Stated(problem, CostAware() if several else _strategy(given.get("strategy", "guided"), problem))


def from_statement(statement: Stated | State) -> dict[str, Any]:
    """The arguments that `to_statement` turns into this problem and strategy."""
    problem = statement.problem
    names, objective = problem.naming.names, problem.objective

    def by_knob(values: Any, *, leave_out: bool = False) -> Any:
        by_name = dict(zip(sorted(names or "x"), values, strict=True))
        return by_name["x"] if names is None else {n: by_name[n] for n in names if by_name[n] or not leave_out}

    def assumptions(signal: Signal) -> dict[str, Any]:
        slopes, noise = by_knob(signal.slopes), signal.noise_bound
        return {
            "lipschitz": Learn(at_least=slopes if any(signal.slopes) else None) if signal.learns_slopes else slopes,
            "noise_bound": Learn(at_least=noise or None) if signal.learns_noise else noise,
            "drift": signal.drift,
        }

    given: dict[str, Any] = {
        "bounds": by_knob([knob.low, knob.high] for knob in problem.knobs),
        "safe_points": [
            by_knob(a if a == b else [a, b] for a, b in zip(*box, strict=True)) for box in problem.safe_boxes
        ],
        **assumptions(objective),
        "threshold": objective.at_least if problem.sign > 0 else objective.at_most,
        "budget": problem.budget,
        "direction": "maximize" if problem.sign > 0 else "minimize",
        "limits": {s.name: Limit(**assumptions(s), at_least=s.at_least, at_most=s.at_most) for s in problem.limits},
        "sweeps": problem.sweeps,
        "valid_for": problem.valid_for,
        "goal": problem.goal,
        "units": dict(problem.units),
    }
    for name in BY_KNOB:
        given[name] = by_knob((getattr(knob, name) for knob in problem.knobs), leave_out=True)
    if names is None:
        strategy = statement.strategy if isinstance(statement.strategy, Paper) else "guided"
        return given | {"accuracy": problem.accuracy, "strategy": strategy}
    linear = [
        Linear(by_knob(c.weights, leave_out=True), at_least=c.at_least, at_most=c.at_most) for c in problem.constraints
    ]
    return given | {"constraints": linear}


def _signal(naming: Naming, name: str, slopes: object, noise: object, drift: object) -> Signal:
    prefix = "" if name == OBJECTIVE else f"limits[{name!r}]."
    where, learn = f"{prefix}lipschitz", terms.learning(slopes)
    if learn:
        zeros = naming.setting([0.0] * len(naming.names or "x"))
        where, slopes = f"{where}'s at_least", zeros if learn.at_least is None else learn.at_least
    if naming.names is not None and not isinstance(slopes, Mapping):
        raise checks.refuse(where, slopes, "a dict with a slope for each knob, because knobs have different units")
    return Signal(
        name,
        tuple(checks.non_negative(*part) for part in naming.parts(where, terms.not_misspelt(where, slopes))),
        terms.noise_floor(f"{prefix}noise_bound", noise),
        drift=terms.checked_drift(f"{prefix}drift", drift),
        learns_slopes=learn is not None,
        learns_noise=terms.learning(noise) is not None,
    )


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
        # A Limit that an earlier release pickled has no drift.
        signal = _signal(naming, str(name), limit.lipschitz, limit.noise_bound, getattr(limit, "drift", None))
        signals.append(evolve(signal, at_least=limit.at_least, at_most=limit.at_most))
    return sorted(signals, key=lambda signal: signal.name)


def _units(names: list[str], given: object) -> tuple[tuple[str, str], ...]:
    units = checks.keyed("units", {} if given is None else given, "name", names, complete=False)
    return tuple((name, checks.label(f"units[{name!r}]", units[name])) for name in sorted(units))


def _strategy(strategy: object, problem: Problem) -> Strategy:
    if not isinstance(strategy, Paper) and not (isinstance(strategy, str) and strategy in ("guided", "paper")):
        raise checks.refuse("strategy", strategy, "'guided', 'paper' or a Paper(...)")
    if strategy == "guided":
        return Guided()
    beyond = {
        "sweeps": problem.sweeps,
        "max_step": problem.limits_steps,
        "tolerance": any(problem.tolerances),
        "drift": problem.drifts,
        "learning": problem.learns,
        "a safe range": problem.safe_ranges,
    }
    if used := [name for name, there in beyond.items() if there]:
        raise InputError(f"strategy='paper' is the published method, without {' or '.join(used)}. Use 'guided'.")
    return strategy if isinstance(strategy, Paper) else Paper()
