"""What the user has stated, and each time that they changed it."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any

from deltasafe.core.machine.history import Stated
from deltasafe.core.problem import forms
from deltasafe.core.problem.definition import Constraint, Problem, Signal
from deltasafe.core.problem.geometry import Box
from deltasafe.core.problem.knob import Knob
from deltasafe.report.logbook import when
from deltasafe.report.markup import Html, facts, joined, section, tag
from deltasafe.report.source import Stored
from deltasafe.search import arguments, plain
from deltasafe.strategies.paper import Paper
from deltasafe.text import model, words


def in_force(stored: Stored) -> Html:
    latest = next(event for event in reversed(stored.state.history) if isinstance(event, Stated))
    note = "Everything on this page rests on these. If one is wrong, a setting may be unsafe."
    return section("Assumptions", tag("p", note), facts(_described(latest).items()))


def revisions(stored: Stored) -> Html:
    items, before = [], None
    for event, written in zip(stored.state.history, stored.written, strict=True):
        if isinstance(event, Stated):
            if before:
                items.append(joined([tag("h3", when(None, written)), facts(_changes(before, event))]))
            before = event
    return section("Revisions", *reversed(items or [tag("p", "None.")]))


def _changes(before: Stated, after: Stated) -> list[tuple[str, str]]:
    old, new = _described(before), _described(after)
    changed = (name for name in old | new if old.get(name) != new.get(name))
    rows = [(name, f"{new.get(name, 'none')} (was: {old.get(name, 'none')})") for name in changed]
    if before.problem.model != after.problem.model and old.get("Model") == new.get("Model"):
        rows.append(("Model", f"{new['Model']} (was: as many other samples)"))
    if after.discard:
        rows.append(("Readings discarded", ", ".join(map(str, after.discard))))
    same = plain.encode_problem(before) == plain.encode_problem(after)
    return rows or [("Assumptions", "the same, and the search went on" if same else "only labels changed")]


def _described(statement: Stated) -> dict[str, str]:
    """Every argument in words, by label."""
    problem = statement.problem
    rows = {"Aim": f"{'maximize' if problem.sign > 0 else 'minimize'} the objective"}
    for k in _in_order(problem):
        rows[f"Knob {problem.knobs[k].name}"] = _knob(problem, problem.knobs[k])
    rows["Given as safe"] = "; ".join(_box(problem, box) for box in problem.safe_boxes)
    for signal in problem.signals:
        rows |= _signal(problem, signal)
    if problem.constraints:
        rows["Constraints"] = "; ".join(_constraint(problem, constraint) for constraint in problem.constraints)
    rows |= model.origin(problem)
    for parameter in arguments.held_by("problem"):
        value, text = getattr(problem, parameter.name), parameter.if_unset
        if value is not None and value is not False:
            text = parameter.phrase.format(_amount(problem, parameter.unit_of, value))
        if text and parameter.matters(problem):
            rows[parameter.label] = text
    if isinstance(paper := statement.strategy, Paper):
        rows["Strategy"] = f"the paper's, with {paper.repeats} repeats and a spread of {paper.spread}"
    return rows


def _in_order(problem: Problem) -> list[int]:
    """The knobs' places, in the user's order."""
    names = [knob.name for knob in problem.knobs]
    return [names.index(name) for name in problem.naming.names or names]


def _amount(problem: Problem, name: str, *ends: float) -> str:
    return " to ".join(map(words.number, dict.fromkeys(ends))) + words.unit(problem, name)


def _knob(problem: Problem, knob: Knob) -> str:
    parts = [_amount(problem, knob.name, knob.low, knob.high)]
    for parameter in arguments.held_by("knob"):
        if (value := getattr(knob, parameter.name)) != parameter.default:
            shown = value if isinstance(value, str) else _amount(problem, knob.name, value)
            parts.append(parameter.phrase.format(shown))
    return "; ".join(parts)


def _box(problem: Problem, box: Box) -> str:
    knobs = ((problem.knobs[k].name, box[0][k], box[1][k]) for k in _in_order(problem))
    return ", ".join(f"{name} = {_amount(problem, name, low, high)}" for name, low, high in knobs)


def _sides(problem: Problem, name: str, term: Signal | Constraint) -> str:
    sides: Iterable[tuple[str, float | None]] = (("at least", term.at_least), ("at most", term.at_most))
    return " and ".join(f"{side} {_amount(problem, name, level)}" for side, level in sides if level is not None)


def _slopes(problem: Problem, signal: str, slopes: Any) -> str:
    """`slopes` is a slope or a (low, high) range, or a dict of these by knob."""
    parts = []
    for knob, slope in (slopes if isinstance(slopes, Mapping) else {"x": slopes}).items():
        ends = slope if isinstance(slope, list | tuple) else [slope]
        rate = f"{_amount(problem, signal, *ends)} per{words.unit(problem, knob) or ' unit'}"
        parts.append(rate if problem.one_knob else f"{rate} of {knob}")
    return ", ".join(parts)


def _signal(problem: Problem, signal: Signal) -> dict[str, str]:
    name, stated, rows = signal.name, forms.from_signal(problem.naming, signal), {}
    if sides := _sides(problem, name, signal):
        rows[f"Limit on {name}"] = sides
    rows[f"Slope of {name}"] = _bound(stated["lipschitz"], partial(_slopes, problem, name))
    rows[f"Noise of {name}"] = _bound(stated["noise_bound"], partial(_amount, problem, name))
    if drift := stated["drift"]:
        in_all = "" if drift.at_most is None else f", and {_amount(problem, name, drift.at_most)} in all"
        rows[f"Drift of {name}"] = f"at most {_amount(problem, name, drift.per_hour)} per hour{in_all}"
    return rows


def _bound(value: Any, amount: Callable[[Any], str]) -> str:
    if value is None:
        return "not stated, since it has no limit"
    return value.describe(amount) if isinstance(value, forms.Form) else f"at most {amount(value)}"


def _constraint(problem: Problem, constraint: Constraint) -> str:
    terms = []
    for k in _in_order(problem):
        if weight := constraint.weights[k]:
            factor = "" if abs(weight) == 1 else f"{words.number(abs(weight))} × "
            terms.append(f"{'−' if weight < 0 else '+'} {factor}{problem.knobs[k].name}")
    return f"{' '.join(terms).removeprefix('+ ')} is {_sides(problem, '', constraint)}"
