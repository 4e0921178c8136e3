"""What the user has stated, and each time that they changed it."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

from deltasafe.core.history import Stated
from deltasafe.core.problem import Box, Constraint, Point, Problem, Signal
from deltasafe.report.logbook import when
from deltasafe.report.markup import Html, facts, section, tag
from deltasafe.report.source import Stored
from deltasafe.search import plain
from deltasafe.strategies.paper import Paper
from deltasafe.text import words


def in_force(stored: Stored) -> Html:
    latest = next(event for event in reversed(stored.state.history) if isinstance(event, Stated))
    note = "Everything on this page rests on these. If one is wrong, a setting may be unsafe."
    return section("Assumptions", tag("p", note), facts(_described(latest).items()))


def revisions(stored: Stored) -> Html:
    items, before = [], None
    for event, written in zip(stored.state.history, stored.written, strict=True):
        if isinstance(event, Stated):
            if before:
                items.append(tag("h3", when(None, written)) + facts(_changes(before, event)))
            before = event
    return section("Revisions", *map(Html, reversed(items)), *[tag("p", "None.")] * (not items))


def _changes(before: Stated, after: Stated) -> list[tuple[str, str]]:
    old, new = _described(before), _described(after)
    changed = (name for name in old | new if old.get(name) != new.get(name))
    rows = [(name, f"{new.get(name, 'none')} (was: {old.get(name, 'none')})") for name in changed]
    rows += [("Readings discarded", ", ".join(map(str, after.discard)))] * bool(after.discard)
    same = plain.encode_problem(before) == plain.encode_problem(after)
    return rows or [("Assumptions", "the same, and the search started again" if same else "only labels changed")]


def _described(statement: Stated) -> dict[str, str]:
    problem = statement.problem
    rows = {"Aim": f"{'maximize' if problem.sign > 0 else 'minimize'} the objective"}
    if problem.goal is not None:
        rows["Aim"] += f", until it reaches {_amount(problem, 'objective', problem.goal)}"
    rows["Budget"] = "none" if problem.budget is None else words.count(problem.budget, "measurement")
    for k in _in_order(problem):
        rows[f"Knob {problem.knobs[k].name}"] = "; ".join(_knob(problem, k))
    rows["Given as safe"] = "; ".join(_box(problem, box) for box in problem.safe_boxes)
    for signal in problem.signals:
        rows |= {f"{name} {signal.name}": text for name, text in _signal(problem, signal)}
    if problem.constraints:
        rows["Constraints"] = "; ".join(_constraint(problem, constraint) for constraint in problem.constraints)
    rows["Moves"] = "the knobs pass through the settings on their way" if problem.sweeps else "only the stops count"
    if problem.drifts:
        rows["From ask to reading"] = f"at most {words.number(problem.valid_for)} seconds"
    if problem.accuracy is not None:
        rows["Accuracy"] = _amount(problem, "x", problem.accuracy)
    if isinstance(paper := statement.strategy, Paper):
        rows["Strategy"] = f"the paper's, with {paper.repeats} repeats and a spread of {paper.spread}"
    return rows


def _in_order(problem: Problem) -> list[int]:
    """The knobs' places, in the user's order."""
    names = [knob.name for knob in problem.knobs]
    return [names.index(name) for name in problem.naming.names or names]


def _amount(problem: Problem, name: str, *ends: float) -> str:
    return " to ".join(map(words.number, dict.fromkeys(ends))) + words.unit(problem, name)


def _knob(problem: Problem, k: int) -> Iterator[str]:
    knob = problem.knobs[k]
    yield _amount(problem, knob.name, knob.low, knob.high)
    for text, size in (
        ("multiples of", knob.resolution),
        ("steps up to", knob.max_step),
        ("lands within", knob.tolerance),
    ):
        if size:
            yield f"{text} {_amount(problem, knob.name, size)}"


def _box(problem: Problem, box: Box) -> str:
    knobs = ((problem.knobs[k].name, box[0][k], box[1][k]) for k in _in_order(problem))
    return ", ".join(f"{name} = {_amount(problem, name, low, high)}" for name, low, high in knobs)


def _sides(problem: Problem, name: str, term: Signal | Constraint) -> str:
    sides: Iterable[tuple[str, float | None]] = (("at least", term.at_least), ("at most", term.at_most))
    return " and ".join(f"{side} {_amount(problem, name, level)}" for side, level in sides if level is not None)


def _slopes(problem: Problem, name: str, slopes: Point) -> str:
    def per(knob: str) -> str:
        return f"per{words.unit(problem, knob) or ' unit'}" + f" of {knob}" * (not problem.one_knob)

    return ", ".join(f"{_amount(problem, name, slopes[k])} {per(problem.knobs[k].name)}" for k in _in_order(problem))


def _signal(problem: Problem, signal: Signal) -> Iterator[tuple[str, str]]:
    if sides := _sides(problem, signal.name, signal):
        yield "Limit on", sides
    for name, value, learns, floored in (
        ("Slope of", _slopes(problem, signal.name, signal.slopes), signal.learns_slopes, any(signal.slopes)),
        ("Noise of", _amount(problem, signal.name, signal.noise_bound), signal.learns_noise, signal.noise_bound > 0),
    ):
        yield (
            name,
            "learnt from the readings" + f", and no less than {value}" * floored if learns else f"at most {value}",
        )
    if drift := signal.drift:
        in_all = "" if drift.at_most is None else f", and {_amount(problem, signal.name, drift.at_most)} in all"
        yield "Drift of", f"at most {_amount(problem, signal.name, drift.per_hour)} per hour{in_all}"


def _constraint(problem: Problem, constraint: Constraint) -> str:
    terms = ((constraint.weights[k], problem.knobs[k].name) for k in _in_order(problem))
    total = "".join(f" {'+−'[w < 0]} {f'{words.number(abs(w))} × ' * (abs(w) != 1)}{name}" for w, name in terms if w)
    return f"{total.removeprefix(' +').strip()} is {_sides(problem, '', constraint)}"
