"""From the generator's arguments, which go by the VOCS's names, to those of the search inside."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

from attrs import asdict

from deltasafe.adapters.gest.terms import Terms
from deltasafe.core import checks
from deltasafe.core.errors import InputError
from deltasafe.core.problem.definition import OBJECTIVE
from deltasafe.core.problem.forms import Slopes
from deltasafe.search.terms import Learn, Limit, learning

BY_OUTPUT = ("lipschitz", "noise_bound", "drift")
BY_VARIABLE = ("resolution", "max_step", "tolerance", "scale")
AS_GIVEN = ("budget", "goal", "valid_for", "sweeps", "model", "model_calls")
ALL = ("safe_points", "constraints", "units", *BY_OUTPUT, *BY_VARIABLE, *AS_GIVEN)


def first_arguments(terms: Terms, given: Mapping[str, Any], *, strict: bool = True) -> dict[str, Any]:
    """The arguments of a new search. Without `strict`, its limits are those that releases before 0.4 stored."""
    for name in ("lipschitz", "noise_bound"):
        stated = _by_output(terms, name, given[name])
        if lacking := [output for output, _ in terms.levels if stated.get(output) is None]:
            raise InputError(f"{name} lacks the output {lacking[0]!r}; each output that has a constraint needs it.")
    levels = {key: terms.limit(*key) for key in terms.levels} if strict else terms.levels
    return {
        "bounds": terms.setting("bounds", terms.domains),
        "direction": "maximize" if terms.maximize else "minimize",
        **_translated(terms, given, levels, {signal: {} for signal in terms.outputs}),
    }


def changed_arguments(old: Terms, new: Terms, given: Mapping[str, Any], held: Mapping[str, Any]) -> dict[str, Any]:
    """The changes to a search whose arguments are `held`. What the user revised by other means stays as it is."""
    checks.keyed("The revision", given, "argument", ALL, complete=False)
    signals = _signals(held)
    for what, same in {
        "variables": (old.domains.keys(), {*old.contextual}) == (new.domains.keys(), {*new.contextual}),
        "objectives": (old.objective, old.maximize) == (new.objective, new.maximize),
        "constants": old.constants == new.constants,
        "constraints": old.levels.keys() == new.levels.keys(),
    }.items():
        if not same:
            raise InputError(
                f"The VOCS's {what} no longer match the search, which can follow only a constraint's value and a "
                "variable's domain. Undo the change, or make a new SafeGenerator."
            )
    levels = {key: new.limit(*key) for key, level in new.levels.items() if level != old.levels[key]}
    if dropped := [output for output, side in levels if new.signal(output, side) not in signals]:
        raise InputError(f"The search was revised to drop the limit {dropped[0]!r}, so it cannot follow its new value.")
    changes = _translated(new, given, levels, signals)
    if moved := {name: domain for name, domain in new.domains.items() if domain != old.domains[name]}:
        changes["bounds"] = new.setting("bounds", new.by_variable(held["bounds"]) | moved)
    return changes


def strict_arguments(terms: Terms, loose: Iterable[tuple[str, str]], held: Mapping[str, Any]) -> dict[str, Any]:
    """The changes that make these constraints strict. The safe points were stated for the VOCS, so they stand."""
    levels = {key: terms.limit(*key) for key in loose}
    return {**_translated(terms, {}, levels, _signals(held)), "safe_points": held["safe_points"]}


def _signals(held: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    return {**{name: asdict(limit, recurse=False) for name, limit in held["limits"].items()}, OBJECTIVE: {}}


def _translated(
    terms: Terms, given: Mapping[str, Any], levels: Mapping[tuple[str, str], float], signals: dict[str, dict[str, Any]]
) -> dict[str, Any]:
    """`signals` holds each limit's arguments so far, which `given` and `levels` overwrite."""
    result = {name: given[name] for name in AS_GIVEN if name in given}
    result |= {name: _by_variable(terms, name, given[name]) for name in BY_VARIABLE if name in given}
    if "safe_points" in given:
        points = checks.sequence("safe_points", given["safe_points"], "a list of dicts by variable name")
        result["safe_points"] = [terms.setting("safe_points", point) for point in points]
    if "units" in given:
        result["units"] = _units(terms, given["units"])
    if "constraints" in given and len(terms.domains) > 1:
        result["constraints"] = given["constraints"]
    elif given.get("constraints"):
        raise InputError("constraints needs several variables. For one, narrow its domain in the VOCS.")
    for name in BY_OUTPUT:
        values = _by_output(terms, name, given.get(name))
        for signal, output in terms.outputs.items():
            if output in values and signal in signals:
                value = values[output]
                signals[signal][name] = _slopes(terms, output, value) if name == "lipschitz" else value
    for (output, side), level in levels.items():
        signal = terms.signal(output, side)
        signals[signal]["threshold" if signal == OBJECTIVE else side] = level
    objective = signals.pop(OBJECTIVE)
    for signal, limit in signals.items():
        if terms.outputs.get(signal) == terms.objective and isinstance(limit["lipschitz"], Slopes):
            # The objective's output is two signals here, and its slopes hold only within both of its limits.
            if (threshold := terms.levels.get((terms.objective, terms.threshold_side))) is None:
                objective["lipschitz"] = None
            else:
                limit[terms.threshold_side] = threshold
    return {**result, **objective, "limits": {name: Limit(**limit) for name, limit in signals.items()}}


def _by_output(terms: Terms, name: str, value: object) -> Mapping[str, Any]:
    """A bare "learn" is for every output. No number could be, because the outputs have different units."""
    outputs = dict.fromkeys(terms.outputs.values(), value)
    if name != "drift" and learning(value) == Learn():
        return outputs
    return checks.keyed(name, {} if value is None else value, "output", outputs, complete=False)


def _slopes(terms: Terms, output: str, value: object) -> Any:
    where, learn = f"lipschitz[{output!r}]", learning(value)
    if isinstance(value, Slopes):
        return Slopes(terms.setting(where, value.ranges)) if isinstance(value.ranges, Mapping) else value
    if learn is None:
        return None if value is None else terms.setting(where, value)
    return learn if learn.at_least is None else Learn(at_least=terms.setting(f"{where}'s at_least", learn.at_least))


def _by_variable(terms: Terms, name: str, value: Any) -> Any:
    setting = terms.setting(name, {} if value is None else value, complete=False)
    for variable in terms.contextual:
        if name == "tolerance" and setting.get(variable) is None:
            raise InputError(
                f"tolerance must say how far the contextual variable {variable!r} can move between being read and "
                "the next measurement: a suggestion is proven for its last known value, give or take that much."
            )
        if name not in ("tolerance", "scale") and setting.get(variable) is not None:
            raise InputError(f"{name} cannot apply to {variable!r}, which is contextual and so is not set.")
    return 0 if name == "tolerance" and setting is None else setting


def _units(terms: Terms, value: object) -> dict[str, Any]:
    knobs = {name: name for name in terms.domains} if len(terms.domains) > 1 else {"x": next(iter(terms.domains))}
    names = knobs | terms.outputs
    units = checks.keyed("units", {} if value is None else value, "name", dict.fromkeys(names.values()), complete=False)
    return {inner: units[name] for inner, name in names.items() if name in units}
