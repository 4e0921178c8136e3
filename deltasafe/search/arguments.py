"""The constructors' arguments: one table that describes them, and the way from them to a problem and back.

An argument's check, flag, TOML key, saved form and line in the report all follow from its row in `PARAMETERS`.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, Literal

from attrs import evolve, frozen

from deltasafe.core import checks
from deltasafe.core.errors import InputError
from deltasafe.core.machine.history import Stated
from deltasafe.core.machine.state import State
from deltasafe.core.problem import forms
from deltasafe.core.problem.definition import OBJECTIVE, Naming, Problem, Signal
from deltasafe.core.problem.geometry import Box
from deltasafe.core.problem.model import MOST_SAMPLES
from deltasafe.core.strategy import Strategy
from deltasafe.search import models, settings
from deltasafe.search.terms import Limit, Linear
from deltasafe.strategies.guided import Guided
from deltasafe.strategies.paper import Paper
from deltasafe.text import notation

VALID_FOR = 600
MODEL_CALLS = 300


def _calls(name: str, value: object) -> int:
    if (calls := checks.whole(name, value, 1)) > MOST_SAMPLES:
        raise checks.refuse(name, value, f"at most {MOST_SAMPLES:,}")
    return calls


@frozen
class Parameter:
    """One argument of the constructors. Its name is also its key in TOML and in the saved form, and its flag."""

    name: str
    help: str
    """For the flag."""
    default: Any = None
    required: bool = False
    only_for: Literal["one knob", "several knobs"] | None = None

    holder: Literal["problem", "knob", "signal"] | None = None
    """What keeps the value. The `Problem` and each `Knob` do so in a field of the same name, and a `Signal` through
    core/forms.py. An argument with no holder has code of its own below, and in the report."""
    check: Callable[[str, Any], Any] = checks.positive
    """For the problem and the knobs: takes the name and the value, and returns the value to keep."""
    omits_default: bool = False
    """For the knobs: the default is neither shown nor saved, so a search that does not use it has no such key."""

    has_flag: bool = True
    metavar: str | None = None
    """What the help calls the flag's word. A flag with no metavar and no choices is a switch."""
    read: Callable[[str, str], Any] = notation.optional
    """Turns the flag's word into plain data."""
    choices: tuple[str, ...] = ()

    label: str = ""
    """Of its row in the report. A knob's values share that knob's row."""
    phrase: str = "{}"
    unit_of: str = ""
    """The knob or signal whose unit the value is in."""
    if_unset: str = ""
    """In place of the phrase, for None and False. If this is empty, there is then no row."""
    matters: Callable[[Problem], bool] = lambda problem: True
    """Whether it has any effect on this problem, and so is worth showing."""


PARAMETERS = (
    Parameter("bounds", "the lowest and highest setting", required=True),
    Parameter("safe_points", "a setting known to be safe, or a range LOW:HIGH", required=True),
    Parameter(
        "lipschitz",
        f"the most change per unit of the knob; or {notation.usage('lipschitz')}, as in slopes:2, slopes:0:2 or "
        "slopes:kp=1.6,ki=0:390; only a threshold needs it",
        holder="signal",
        metavar="L",
        read=notation.bound,
    ),
    Parameter(
        "noise_bound",
        f"the largest error of one reading; or {notation.usage('noise_bound')}; only a threshold or a goal needs it",
        holder="signal",
        metavar="D",
        read=notation.bound,
    ),
    Parameter(
        "drift",
        "the most that the signal moves at one setting",
        holder="signal",
        metavar="PER_HOUR[:AT_MOST]",
        read=notation.drift,
    ),
    Parameter("threshold", "the lowest reading allowed; the highest when minimizing", metavar="H"),
    Parameter(
        "budget",
        "the most measurements, or none",
        holder="problem",
        check=partial(checks.whole, least=1),
        metavar="N",
        label="Budget",
        phrase="up to {} measurements",
        if_unset="none",
    ),
    Parameter("direction", "which way is better", default="maximize", choices=("maximize", "minimize")),
    Parameter("limits", "one of a limit's keys, such as heat at_most 40; repeatable"),
    Parameter(
        "sweeps",
        "the knobs pass through the settings on their way",
        default=False,
        holder="problem",
        check=checks.flag,
        label="Moves",
        phrase="the knobs pass through the settings on their way",
        if_unset="only the settings asked for are checked, and not the way between them",
    ),
    Parameter(
        "valid_for",
        f"with drift, the longest from an ask to its reading (default {VALID_FOR})",
        default=VALID_FOR,
        holder="problem",
        metavar="SECONDS",
        read=notation.number,
        label="From ask to reading",
        phrase="at most {} seconds",
        matters=lambda problem: problem.drifts,
    ),
    Parameter(
        "goal",
        "stop once the recommendation is this good",
        holder="problem",
        check=checks.number,
        metavar="Y",
        label="Goal",
        unit_of=OBJECTIVE,
    ),
    Parameter("units", "for x or a knob, objective or a limit; repeatable"),
    Parameter("resolution", "ask only for multiples of it", holder="knob", metavar="STEP", phrase="multiples of {}"),
    Parameter(
        "max_step",
        "the furthest that an ask may be from where the rig is",
        holder="knob",
        metavar="STEP",
        phrase="steps up to {}",
    ),
    Parameter(
        "tolerance",
        "how far from its setting the knob may land",
        default=0.0,
        holder="knob",
        check=checks.non_negative,
        metavar="MISS",
        phrase="lands within {}",
    ),
    Parameter(
        "scale",
        "log for a knob that spans decades, as in log or kp=log; linear by default",
        default="linear",
        holder="knob",
        check=settings.scale,
        omits_default=True,
        metavar="SCALE",
        read=notation.word,
        phrase="on a {} scale",
    ),
    Parameter(
        "accuracy",
        "the smallest move that counts",
        only_for="one knob",
        holder="problem",
        metavar="EPS",
        label="Accuracy",
        unit_of="x",
    ),
    Parameter("strategy", "how to choose", default="guided", only_for="one knob", choices=("guided", "paper")),
    Parameter(
        "model",
        "a table or a run file that is roughly like the rig, or none",
        metavar="FILE",
        read=lambda flag, path: None if path == "none" else path,
    ),
    Parameter(
        "model_calls",
        "",
        default=MODEL_CALLS,
        holder="problem",
        check=_calls,
        has_flag=False,
        label="Calls of the model",
        phrase="up to {}",
        matters=lambda problem: problem.model is not None and problem.model.kind == "function",
    ),
    Parameter("constraints", "such as a=1,b=2 at_most 5, for a + 2 b <= 5; repeatable", only_for="several knobs"),
)
ALL = {parameter.name: parameter for parameter in PARAMETERS}


def held_by(holder: str) -> list[Parameter]:
    return [parameter for parameter in PARAMETERS if parameter.holder == holder]


def to_statement(given: Mapping[str, Any], *, several: bool) -> Stated:
    """Check a constructor's arguments, and build the problem and the strategy. InputError if any is refused."""
    checks.keyed("The problem", given, "argument", _names(several), complete=False)
    for parameter in PARAMETERS:
        if parameter.required and parameter.name not in given:
            raise InputError(f"{parameter.name} is required.")
    given = {parameter.name: given.get(parameter.name, parameter.default) for parameter in PARAMETERS}

    naming = settings.naming_of(given["bounds"], several)
    by_knob = {p.name: _checked_by_knob(p, naming, given[p.name]) for p in held_by("knob")}
    knobs = settings.knobs_of(naming, given["bounds"], by_knob)
    sign = 1 if _choice("direction", given["direction"], "'maximize' or 'minimize'") == "maximize" else -1
    objective, limits = _objective(naming, given, sign), _limits(naming, given["limits"])
    if given["threshold"] is None and not limits:
        raise InputError("threshold is required unless limits are given: with neither, there is nothing to guard.")
    if several and given["budget"] is None:
        raise InputError("budget is required with several knobs: give the most measurements to ask for.")
    problem = Problem(
        naming=naming,
        knobs=knobs,
        safe_points=(),
        safe_boxes=settings.safe_boxes_of(naming, knobs, given["safe_points"]),
        signals=(objective, *limits),
        sign=sign,
        model=None,
        constraints=settings.constraints_of(naming, given["constraints"]),
        units=_units([*(naming.names or "x"), OBJECTIVE, *(limit.name for limit in limits)], given["units"]),
        **{p.name: _checked(p, given[p.name]) for p in held_by("problem")},
    )
    problem = evolve(problem, safe_points=tuple(settings.setting_in(problem, box) for box in problem.safe_boxes))
    strategy = Guided() if several else _strategy(given["strategy"], problem, given["model"])
    # The model comes last, so that a slow one is not sampled for arguments that are refused.
    return Stated(evolve(problem, model=models.sampled(given["model"], problem)), strategy)


def from_statement(statement: Stated | State) -> dict[str, Any]:
    """The arguments that `to_statement` turns into this problem and strategy."""
    problem, naming, objective = statement.problem, statement.problem.naming, statement.problem.objective
    given = {
        "bounds": settings.by_knob(naming, [[knob.low, knob.high] for knob in problem.knobs]),
        "safe_points": [_safe_point(naming, box) for box in problem.safe_boxes],
        "threshold": objective.at_least if problem.sign > 0 else objective.at_most,
        "direction": "maximize" if problem.sign > 0 else "minimize",
        "limits": {
            limit.name: Limit(**forms.from_signal(naming, limit), at_least=limit.at_least, at_most=limit.at_most)
            for limit in problem.limits
        },
        "units": dict(problem.units),
        "model": problem.model,
        "strategy": statement.strategy if isinstance(statement.strategy, Paper) else "guided",
        "constraints": [
            Linear(settings.by_knob(naming, each.weights, sparse=True), at_least=each.at_least, at_most=each.at_most)
            for each in problem.constraints
        ],
        **forms.from_signal(naming, objective),
    }
    for parameter in held_by("problem"):
        given[parameter.name] = getattr(problem, parameter.name)
    for parameter in held_by("knob"):
        values = [getattr(knob, parameter.name) for knob in problem.knobs]
        if parameter.omits_default:
            values = [None if value == parameter.default else value for value in values]
        given[parameter.name] = settings.by_knob(naming, values, sparse=True)
    return {name: given[name] for name in _names(several=not problem.one_knob)}


def _safe_point(naming: Naming, box: Box) -> Any:
    return settings.by_knob(naming, [low if low == high else [low, high] for low, high in zip(*box, strict=True)])


def _names(several: bool) -> list[str]:
    kind = "several knobs" if several else "one knob"
    return [parameter.name for parameter in PARAMETERS if parameter.only_for in (None, kind)]


def _checked(parameter: Parameter, value: object) -> Any:
    if value is None and parameter.default is None:
        return None
    return parameter.check(parameter.name, value)


def _checked_by_knob(parameter: Parameter, naming: Naming, value: object) -> list[settings.Part]:
    """Each knob's value, with the name to refuse it by. A dict may leave knobs out."""
    if naming.names is not None:
        if value is None or (isinstance(value, int | float | str) and value == parameter.default):
            value = {}
        given = checks.keyed(parameter.name, value, "knob", naming.names, complete=False)
        value = {knob: given.get(knob) for knob in naming.names}
    return [
        (name, parameter.default if part is None else parameter.check(name, part))
        for name, part in naming.parts(parameter.name, value)
    ]


def _choice(name: str, value: object, accepted: str) -> str:
    """One of the argument's choices. Capitals do not matter, since Xopt's files write "MINIMIZE"."""
    if not isinstance(value, str) or value.lower() not in ALL[name].choices:
        raise checks.refuse(name, value, accepted)
    return value.lower()


def _objective(naming: Naming, given: Mapping[str, Any], sign: int) -> Signal:
    level = None if given["threshold"] is None else checks.rounded("threshold", given["threshold"], sign)
    for name in ("lipschitz", "noise_bound"):
        if level is not None and given[name] is None:
            raise InputError(f"{name} is required with a threshold, which cannot be guarded without it.")
    if given["goal"] is not None and given["noise_bound"] is None:
        raise InputError("noise_bound is required with a goal, which cannot be shown to be met without it.")
    signal = forms.to_signal(naming, OBJECTIVE, given)
    if naming.names is None and not signal.assumptions.learns_slopes and not any(signal.assumptions.slopes):
        raise checks.refuse("lipschitz", given["lipschitz"], "greater than 0")  # a lone knob must move the objective
    return evolve(signal, at_least=level) if sign > 0 else evolve(signal, at_most=level)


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
        # A Limit that an earlier release pickled lacks the newer fields.
        stated = {p.name: getattr(limit, p.name, p.default) for p in held_by("signal")}
        signal = forms.to_signal(naming, str(name), stated)
        signals.append(evolve(signal, at_least=limit.at_least, at_most=limit.at_most))
    return sorted(signals, key=lambda signal: signal.name)


def _units(names: list[str], given: object) -> tuple[tuple[str, str], ...]:
    units = checks.keyed("units", {} if given is None else given, "name", names, complete=False)
    return tuple((name, checks.label(f"units[{name!r}]", units[name])) for name in sorted(units))


def _strategy(strategy: object, problem: Problem, model: object) -> Strategy:
    if not isinstance(strategy, Paper):
        if _choice("strategy", strategy, "'guided', 'paper' or a Paper(...)") == "guided":
            return Guided()
        strategy = Paper()
    extensions = {
        "sweeps": problem.sweeps,
        "max_step": problem.limits_steps,
        "tolerance": any(problem.tolerances),
        "drift": problem.drifts,
        "learning": problem.learns,
        "Slopes": any(signal.assumptions.ranges for signal in problem.signals),
        "Gaussian noise": any(signal.assumptions.sigma for signal in problem.signals),
        "an objective that has no bounds": problem.objective.is_unbounded,
        "a safe range": problem.safe_ranges,
        "a model": model is not None,
    }
    if used := [name for name, there in extensions.items() if there]:
        raise InputError(f"strategy='paper' is the published method, without {' or '.join(used)}. Use 'guided'.")
    return strategy
