"""A result in words."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
from attrs import field, frozen
from numpy.typing import NDArray

from deltasafe.core import earlier
from deltasafe.core.learning import glitches, working
from deltasafe.core.machine import steps, stopping
from deltasafe.core.machine.history import Failed
from deltasafe.core.machine.state import State
from deltasafe.core.message import Call, Message, joined
from deltasafe.core.problem.definition import OBJECTIVE, Guard, Problem
from deltasafe.core.problem.geometry import Array, Point, clipped
from deltasafe.core.proof.evidence import Evidence
from deltasafe.strategies import estimates
from deltasafe.text import advice, alarm, model, obstacles, remedies, words

_LIMITS = 4  # limits that get rows of their own, so that the result fits on a screen
_ROOM = 160  # characters of a list, after which the rest of it is counted
_SAME = 1e-4  # of a knob's range: settings that differ by less are one, for a read-back is never exact


@frozen
class Summary:
    """A result for people. Python and the command print it, and the report lays it out."""

    headline: str
    rows: dict[str, str]
    """Short findings, by their labels."""
    paragraphs: list[str]
    left_out: Sequence[str] = ()
    """The limits that the rows have no room for, the tightest first."""
    further_rows: dict[str, str] = field(factory=dict)
    """The rows of those limits, for a page that can fold them away."""

    def text(self) -> str:
        width = max([18, *map(len, self.rows)]) + 1
        rows = (f"  {label + ':':{width}} " + text for label, text in self.rows.items())
        return joined("\n", [self.headline, *rows, *self.paragraphs])


def describe(result: Any, state: State, evidence: Evidence, held: Collection[int], verb: str) -> Summary:
    """`evidence` is as of the result's time, `held` has its fixed knobs, and `verb` is the call that revises it."""
    problem, taken = state.problem, words.count(result.measurements, "measurement")
    signals = result.signals
    shown, left_out = _tightest_and_rest(evidence, signals)
    if result.stop_reason == "violation" and not any(steps.conflicts(state)):
        cure = (
            "An earlier release raised an alarm over a correction, but the readings agree. " + Call(verb) + " goes on."
        )
        return Summary(f"Stopped after {taken}.", {}, [cure], left_out)
    if result.stop_reason == "violation":
        paragraphs = alarm.Alarm(state, "Nothing is certified until they are revised.", verb).paragraphs
        if (best := result.best_before_alarm) is not None:
            value = words.measured(problem, OBJECTIVE, best.y)
            paragraphs.append(
                f"The best reading within all limits before the alarm was {value}, "
                f"at {words.point(problem, best.point)} (reading {best.index}). That setting is not certified now."
            )
        return Summary(f"Stopped after {taken}: an assumption is wrong.", model.origin(problem), paragraphs, left_out)
    progress = taken if problem.budget is None else f"{result.measurements} of {problem.budget} measurements"
    has_moved = stopping.has_moved(state, evidence)
    is_barred = has_moved and not state.setbacks.are_too_many(problem.budget)
    stuck = "go no further" if has_moved else "not leave the safe points"
    failures = "failed measurements bar the way" if is_barred else "too many measurements failed"
    headline = {
        None: f"Running ({state.phase}) after {progress}.",
        "converged": f"Finished after {taken}: more would not pay.",
        "budget": f"Finished after {taken}: the budget is used up.",
        "goal": f"Finished after {taken}: {_goal(result, state)}.",
        "stuck": f"Stuck after {taken}: the search could {stuck}.",
        "failures": f"Stopped after {taken}: {failures}.",
    }[result.stop_reason]
    rows = {"As of": words.moment(evidence.span[0] - state.clock.lag)} if problem.drifts else {}
    limit_rows = _limits(evidence, signals, shown)
    if limit_rows and left_out:
        limit_rows["Other limits"] = f"{len(left_out)} more, none of them tighter"
    rows |= _findings(result, state, evidence, held, verb, limit_rows)
    rows |= _learnt(evidence, [OBJECTIVE, *shown]) | _never_moved(evidence) | _mishaps(state)
    rows |= model.origin(problem) | model.agreement(evidence, [OBJECTIVE, *shown])
    paragraphs = []
    if result.stop_reason == "stuck":
        paragraphs.append(_wrapped(advice.why_stuck(state, evidence, verb)))
    elif result.stop_reason == "failures":
        paragraphs.append("Once the rig works again, " + Call(verb) + " goes on from the same readings.")
    elif result.stop_reason in ("budget", "converged") and working.has_barely_moved(evidence):
        paragraphs.append(_wrapped(advice.too_little_learnt(state, verb)))
    if drifting := [s.name for column, s in enumerate(problem.signals) if estimates.seems_to_drift(evidence, column)]:
        text = (
            f"The readings of {_listed(drifting, ' and ')} differ more over time than their settings explain, so "
            "the rig seems to drift. Drift is never learnt: it passes for steep slopes or for noise, and an old "
            "reading may then allow an unsafe step. State a drift for each signal that may have one: "
        )
        steady = [signal.name for signal in problem.signals if signal.assumptions.drift is None]
        paragraphs.append(text + remedies.stating_drift(state, verb, steady) + ".")
    paragraphs += _changed_rig(state, evidence, verb)
    if problem.learns:
        paragraphs.append("All of this is an estimate: it rests on learnt values, not on bounds that you stated.")
    elif not result.proven:
        paragraphs.append("All of this is an estimate: the risks of the signals with Gaussian noise add up to 1.")
    further_rows = _limits(evidence, signals, left_out) | _learnt(evidence, left_out)
    further_rows |= model.agreement(evidence, left_out)
    return Summary(headline, rows, paragraphs, left_out, further_rows)


def _tightest_and_rest(evidence: Evidence, signals: Mapping[str, float | None]) -> tuple[list[str], list[str]]:
    """The names of the limits that get rows, and of the others. Both lists have the tightest first."""
    limits = enumerate(evidence.problem.limits, 1)
    slack = {limit.name: _slack(evidence, column, signals[limit.name]) for column, limit in limits}
    names = sorted(slack, key=slack.__getitem__)
    # A row that counts one limit would take the room of that limit's own row.
    return (names, []) if len(names) <= _LIMITS + 1 else (names[:_LIMITS], names[_LIMITS:])


def _slack(evidence: Evidence, column: int, estimate: float | None) -> float:
    """How far a signal is from its nearest limit, as a multiple of how much it has varied, noise included.

    That compares signals of different units. With no estimate, as after an alarm, the newest reading stands in.
    """
    values, assumptions = evidence.series(column)[1], evidence.problem.signals[column].assumptions
    if not len(values):
        return math.inf
    value = float(values[-1]) if estimate is None else estimate
    margin = min(guard.sign * (value - guard.level) for guard in evidence.problem.guards if guard.column == column)
    variation = float(np.ptp(values)) + (assumptions.noise if assumptions.has_noise_bound else 0.0)
    if variation == 0:
        return math.inf if margin > 0 else -math.inf
    return margin / variation


def _changed_rig(state: State, evidence: Evidence, verb: str) -> list[str]:
    """A paragraph if the measurements disagree with the earlier data."""
    problem = state.problem
    for column, signal in enumerate(problem.signals):
        if pair := earlier.disagreement(evidence, column):
            old, new = (words.reading(problem, reading, signal.name) for reading in pair)
            # A reading past a limit stays, since it is what keeps the search from going there.
            readings = map(evidence.reading, np.flatnonzero(earlier.rows_of(evidence)).tolist())
            outdated = [reading.index for reading in readings if not reading.crossed(problem)]
            text = (
                f"The measurements of {signal.name} disagree with the earlier data, as {new} does with {old}. The rig "
                "seems to have changed, so those data may mislead the search and its proofs. To go on without them, "
                "with a larger budget if it is used up: "
            )
            return [text + remedies.discarding(verb, outdated) + "."]
    return []


def _goal(result: Any, state: State) -> str:
    """A goal was reached at one time and under one set of fixed values, and the result may be for others."""
    problem = state.problem
    if problem.goal is not None and result.y_bounds is not None:
        worst = min(problem.sign * bound for bound in result.y_bounds)
        if worst >= problem.sign * problem.goal:
            return "the goal is reached"
    return "the goal was met then, but is not shown to hold at this time or for these fixed values"


def _wrapped(text: str) -> str:
    """Text with a call in it stays on one line, so that the call can be pasted."""
    return text if isinstance(text, Message) else textwrap.fill(text, 100)


def _findings(
    result: Any, state: State, evidence: Evidence, held: Collection[int], verb: str, limit_rows: Mapping[str, str]
) -> dict[str, str]:
    problem, rows = state.problem, {"Setting to use": "none yet: no certified setting has a reading"}
    status = "proven" if result.proven else "estimated"
    if result.x is not None:
        point = problem.naming.point("x", result.x)
        rows["Setting to use"] = words.point(problem, point)
        if problem.learns and not any(problem.is_near(point, tuple(x)) for x in evidence.x.tolist()):
            rows["Not measured"] = "that setting rests on a forecast, so read your meters there before you rely on it"
        if result.y is not None:
            rows |= _value(result, evidence, status) | _gain(result, evidence, point)
        rows |= limit_rows
        if result.y is not None and result.stop_reason in (None, "budget", "converged", "failures"):
            rows["Held back by"] = obstacles.held_back(state, evidence, point, held, verb)
    if problem.one_knob:
        holding, is_log = [] if result.x is None else [result.x], problem.knobs[0].is_log
        spans = [words.span(*piece, holding=holding, is_log=is_log) for piece in result.safe_intervals]
        rows[f"{status.capitalize()} safe"] = _listed(spans) + words.unit(problem, "x")
    if result.risk and result.proven:
        rows["Confidence"] = (
            f"{words.confidence(result.risk)} that the noise misled no proof, if all that you stated is true"
        )
    return {label: text for label, text in rows.items() if text}


def _limits(evidence: Evidence, signals: Mapping[str, float | None], names: Sequence[str]) -> dict[str, str]:
    problem, rows = evidence.problem, {}
    columns = {signal.name: column for column, signal in enumerate(problem.signals)}
    for name in names:
        if (value := signals[name]) is not None:
            sides = " and ".join(_side(problem, guard) for guard in problem.guards if guard.signal.name == name)
            rows[f"Limit on {name}"] = f"about {_amount(evidence, columns[name], value)} there; must be {sides}"
    return rows


def _value(result: Any, evidence: Evidence, status: str) -> dict[str, str]:
    """The bounds and the gap assume the worst slope everywhere, so they are shown only if they are tight."""
    rows = {"Value there": f"about {_amount(evidence, 0, result.y)}"}
    seen = float(np.nanmax(evidence.scores) - np.nanmin(evidence.scores))
    if result.y_bounds is not None:
        # The estimate lies within the bounds, and must still do so once it is rounded.
        shown = float(_amount(evidence, 0, result.y).split()[0])
        low, high = min(result.y_bounds[0], shown), max(result.y_bounds[1], shown)
        if high - low <= max(seen / 2, abs(result.y) / 4):
            rows["Value there"] += f" ({status}: {words.span(low, high, outward=True)})"
    if result.gap is not None and result.gap <= seen / 4:
        gap = words.literal(result.gap, up=True) + words.unit(evidence.problem, OBJECTIVE)
        rows["Room to improve"] = f"at most {gap} among the {status} safe settings"
    return rows


def _gain(result: Any, evidence: Evidence, point: Point) -> dict[str, str]:
    problem, rows = evidence.problem, _rows_at_the_start(evidence)
    if not len(rows):
        return {}
    objective, unit, start = (
        problem.objective.assumptions,
        words.unit(problem, OBJECTIVE),
        evidence.reading(rows[0]).point,
    )
    drifts = objective.drifted(evidence.ages[rows])
    rows, drift = rows[drifts <= 2 * drifts.min()], float(drifts.min())  # under drift, only the newest
    values = evidence.values[rows, 0]
    gain, read = problem.sign * (result.y - float(values.mean())), _amount(evidence, 0, float(values.mean()))
    scatter = max(float(np.ptp(values)), objective.noise if objective.has_noise_bound else 0.0) + drift
    if _is_same(problem, point, np.array([start]))[0] or (problem.is_near(point, start) and gain <= scatter):
        return {"Gain": "none: the setting to use is the start, or next to it"}
    if drift > abs(gain) / 4:
        by = f" by up to {drift:.3g}{unit}" if math.isfinite(drift) else ""
        return {"Gain": f"not known: the start read {read}, but may have drifted{by} since"}
    amount = f"about {gain:.3g}{unit} better" if gain > 0 else "no better"
    return {"Gain": f"{amount} than the start, which read {read}"}


def _rows_at_the_start(evidence: Evidence) -> NDArray[np.intp]:
    """The objective's readings at the first safe point that was measured. Earlier data count only if there is none."""
    problem, is_earlier = evidence.problem, earlier.rows_of(evidence)
    for kind in (~is_earlier, is_earlier):
        rows = np.flatnonzero(kind & ~np.isnan(evidence.scores))
        for point in map(tuple, evidence.x[rows].tolist()):
            if any(problem.is_near(point, clipped(point, box)) for box in problem.safe_boxes):
                return np.asarray(rows[_is_same(problem, point, evidence.x[rows])])
    return np.empty(0, np.intp)


def _is_same(problem: Problem, point: Point, others: Array) -> NDArray[np.bool_]:
    reach = [2 * knob.tolerance + _SAME * knob.width_at(x) for knob, x in zip(problem.knobs, point, strict=True)]
    return np.asarray((np.abs(others - point) <= reach).all(axis=1))


def _side(problem: Problem, guard: Guard) -> str:
    return f"{guard.side.replace('_', ' ')} {words.number(guard.level)}{words.unit(problem, guard.signal.name)}"


def _amount(evidence: Evidence, column: int, value: float) -> str:
    """An estimate with its unit, to about a thousandth of the range that the signal's readings span.

    It is not rounded past the signal's limits or its goal.
    """
    problem = evidence.problem
    spread = float(np.ptp(evidence.series(column)[1]))
    digits = 3 + math.ceil(math.log10(max(abs(value) / spread, 1))) if spread else 6
    marks = [guard.level for guard in problem.guards if guard.column == column]
    if column == 0 and problem.goal is not None:
        marks.append(problem.goal)
    return words.beside(value, min(digits, 15), marks) + words.unit(problem, problem.signals[column].name)


def _learnt(evidence: Evidence, names: Sequence[str]) -> dict[str, str]:
    problem, rows = evidence.problem, {}
    unmoved = [problem.knobs[k].name for k in working.never_stepped(evidence)]
    signals = {signal.name: signal for signal in problem.signals}
    for signal in (signals[name] for name in names):
        values, parts = signal.assumptions, []
        if values.learns_noise:
            noise = f"bound (about 2 sigma) {values.noise_bound:.3g}{words.unit(problem, signal.name)}"
            parts.append(f"noise {noise if values.has_noise_bound else 'not yet known'}")
        if values.learns_slopes:
            is_known = values.has_slopes and len(unmoved) < len(problem.knobs)
            parts.append(f"slope {_slopes(problem, values.slopes, unmoved) if is_known else 'not yet known'}")
        if parts:
            rows[f"Learnt of {signal.name}"] = "; ".join(parts)
    return rows


def _never_moved(evidence: Evidence) -> dict[str, str]:
    problem = evidence.problem
    unmoved = ", ".join(problem.knobs[k].name for k in working.never_stepped(evidence))
    if not unmoved or not any(guard.signal.assumptions.learns_slopes for guard in problem.guards):
        return {}
    return {"Never moved": f"{unmoved}, so no slope is known there. A first step of the resolution needs a wide margin"}


def _slopes(problem: Problem, slopes: Point, unmoved: Collection[str]) -> str:
    by_name = problem.naming.setting(slopes)
    if not isinstance(by_name, dict):
        return f"up to {by_name:.3g}"
    parts = {name: f"{slope:.3g} along {name}" for name, slope in by_name.items() if name not in unmoved}
    names = list(parts)
    if _count_that_fits(list(parts.values())) < len(parts):
        # Those that are left out should be the knobs that change the signal least over their ranges.
        widths = {knob.name: knob.width for knob in problem.knobs}
        names.sort(key=lambda name: -by_name[name] * widths[name])
    return "up to " + _listed([parts[name] for name in names])


def _mishaps(state: State) -> dict[str, str]:
    problem, readings, rows = state.problem, state.evidence.readings, {}
    if corrections := sum(reading.source == "corrected" for reading in readings):
        rows["Corrected"] = words.count(corrections, "reading")
    if others := len(readings) - state.measurements - corrections:
        rows["Other readings"] = str(others)
    if outside := sum(not problem.covers(reading.point) and not reading.discarded for reading in readings):
        rows["Not used"] = f"{words.count(outside, 'reading')} from outside the bounds"
        if state.setbacks.outside:
            rows["Not used"] += "; a tolerance would cover a read-back that misses"
    suspects = []
    for signal, is_glitch in zip(problem.signals, glitches.find(state.evidence).T, strict=True):
        if indices := list(map(str, state.evidence.indices[is_glitch])):
            suspects.append(f"{signal.name} in {'readings' if indices[1:] else 'reading'} {_listed(indices)}")
    if suspects:
        rows["Glitches"] = f"{_listed(suspects, '; ')}: contradicted by a repeat, and not used"
    measured = (r for r in readings if state.evidence.origin(r).source == "told" and not r.discarded)
    if crossed := sum(bool(reading.crossed(problem)) for reading in measured):
        rows["Past a limit"] = words.count(crossed, "measurement")
    if failures := [event for event in state.history if isinstance(event, Failed)]:
        given_up = words.count(len(state.setbacks.given_up), "setting")
        last = f"; the last: {failures[-1].reason!r}" if failures[-1].reason else ""
        rows["Failed attempts"] = f"{len(failures)}, with {given_up} given up{last}"
    return rows


def _listed(items: list[str], separator: str = ", ") -> str:
    count = _count_that_fits(items)
    shown = separator.join(items[:count])
    return shown if count == len(items) else f"{shown} and {len(items) - count} more"


def _count_that_fits(items: list[str]) -> int:
    """How many items a list shows. It never leaves out just one or two, since counting them saves little."""
    count = 1
    while count < len(items) and len(", ".join(items[: count + 1])) <= _ROOM:
        count += 1
    return len(items) if len(items) - count <= 2 else count
