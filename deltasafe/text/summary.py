"""A result in words."""

from __future__ import annotations

import math
import textwrap
from typing import Any

import numpy as np
from attrs import frozen

from deltasafe.core import learning
from deltasafe.core.intervals import Intervals
from deltasafe.core.machine.history import Failed
from deltasafe.core.machine.state import State
from deltasafe.core.message import Call, Message, joined
from deltasafe.core.problem.definition import OBJECTIVE
from deltasafe.core.proof import certified
from deltasafe.core.proof.evidence import Evidence
from deltasafe.text import advice, alarm, words

_SHOWN = 4  # intervals listed before the rest are counted


@frozen
class Summary:
    """A result for people. Python and the command print it, and the report lays it out."""

    headline: str
    rows: dict[str, str]
    """Short findings, by their labels."""
    paragraphs: list[str]

    def text(self) -> str:
        rows = (f"  {label + ':':20}" + text for label, text in self.rows.items())
        return joined("\n", [self.headline, *rows, *self.paragraphs])


def describe(result: Any, state: State, evidence: Evidence, verb: str) -> Summary:
    """`evidence` is as of the result's time, and `verb` is the call that revises this kind of search."""
    problem, taken = state.problem, words.count(result.measurements, "measurement")
    if result.stop_reason == "violation":
        paragraphs = alarm.Alarm(state, "Nothing is certified until they are revised.", verb).paragraphs
        return Summary(f"Stopped after {taken}: an assumption is wrong.", {}, paragraphs)
    progress = taken if problem.budget is None else f"{result.measurements} of {problem.budget} measurements"
    headline = {
        None: f"Running ({state.phase}) after {progress}.",
        "converged": f"Finished after {taken}: more would not pay.",
        "budget": f"Finished after {taken}: the budget is used up.",
        "goal": f"Finished after {taken}: {_goal(result, state)}.",
        "stuck": f"Stuck after {taken}: the search could not leave the safe points.",
        "failures": f"Stopped after {taken}: too many measurements failed.",
    }[result.stop_reason]
    rows = {"As of": words.moment(evidence.span[0] - state.clock.lag)} if problem.drifts else {}
    rows |= _findings(result, state, evidence) | _learnt(result, state) | _mishaps(state)
    paragraphs = []
    if result.stop_reason == "stuck":
        paragraphs.append(_wrapped(advice.why_stuck(state, evidence, verb)))
    elif result.stop_reason == "failures":
        paragraphs.append("Once the rig works again, " + Call(verb) + " goes on from the same readings.")
    elif result.stop_reason in ("budget", "converged") and learning.has_barely_moved(evidence):
        paragraphs.append(_wrapped(advice.too_little_learnt(state, verb)))
    if problem.learns:
        paragraphs.append("All of this is an estimate: it rests on learnt values, not on bounds that you stated.")
    return Summary(headline, rows, paragraphs)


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


def _findings(result: Any, state: State, evidence: Evidence) -> dict[str, str]:
    problem, unit = state.problem, words.unit(state.problem, OBJECTIVE)
    status = "estimated" if problem.learns else "proven"
    rows = {"Setting to use": "none yet: no certified setting has a reading"}
    if result.x is not None:
        rows["Setting to use"] = words.point(problem, problem.naming.point("x", result.x))
    if result.y is not None and result.y_bounds is not None:
        low, high = result.y_bounds
        bounds = words.span(low, high, outward=True)
        rows["Value there"] = f"about {_estimate(result.y, high - low)}{unit} ({status}: {bounds})"
        # The gap assumes the worst slope everywhere, so it is news only when it is small.
        if result.gap is not None and result.gap <= float(np.nanmax(evidence.scores) - np.nanmin(evidence.scores)) / 4:
            rows["Room to improve"] = (
                f"at most {words.literal(result.gap, up=True)}{unit} among the {status} safe settings"
            )
    if problem.one_knob:
        spans = [words.span(*piece) for piece in result.safe_intervals]
        rows[f"{status.capitalize()} safe"] = _listed(spans) + words.unit(problem, "x")
    if result.y_bounds is not None and result.stop_reason not in ("stuck", "goal"):
        rows |= _borders(evidence, result.safe_intervals) if problem.one_knob else _progress(evidence)
    return rows


def _borders(evidence: Evidence, pieces: Intervals) -> dict[str, str]:
    """Which ends of the safe set more measurements could push further out.

    An end is open if it is not a bound, and the reading nearest to it has more margin than noise could give.
    """
    problem, knob, sides, promising = evidence.problem, evidence.problem.knobs[0], [], False
    # Under drift, an older reading may have been better only because of its time.
    lagging = evidence.scores < np.nanmax(evidence.scores - evidence.error_bounds(0))
    x, margins = evidence.x[:, 0], np.nan_to_num(evidence.margins, nan=-np.inf)
    least = np.maximum([guard.signal.assumptions.noise_bound for guard in problem.guards], margins.max(axis=0) / 100)
    for piece in certified.on_grid(problem, pieces):
        inside = np.flatnonzero((x >= piece[0]) & (x <= piece[1]))
        for edge, end, word in zip(piece, knob.ends, ("below", "above"), strict=True):
            row = inside[np.abs(x[inside] - edge).argmin()] if len(inside) else None
            if edge != end and (row is None or (x[row] != edge and (margins[row] > least).all())):
                sides.append(f"{word} {words.near(problem, knob.name, edge)}{words.unit(problem, knob.name)}")
                promising = promising or row is None or not lagging[row]
    if not sides:
        return {"Open borders": "none: each has reached a bound or come close to a limit"}
    verdict = "more measurements could find better settings there"
    return {"Open borders": f"{_listed(sides)}; {verdict if promising else 'the readings there were not the best'}"}


def _progress(evidence: Evidence) -> dict[str, str]:
    """Whether the last quarter of the readings beat the earlier ones. Several knobs have too many borders to list."""
    scores = evidence.scores[~np.isnan(evidence.scores)]
    last = max(len(scores) // 4, 1)
    if len(scores) < 4:
        return {}
    gain = float(scores[-last:].max() - scores[:-last].max())
    recent = f"the last {words.count(last, 'reading')}"
    if gain <= max(evidence.problem.objective.assumptions.noise_bound, float(np.ptp(scores)) / 1000):
        return {"Still improving": f"no: {recent} found nothing clearly better"}
    unit = words.unit(evidence.problem, OBJECTIVE)
    return {"Still improving": f"yes, by {gain:.3g}{unit} in {recent}; more measurements could help"}


def _learnt(result: Any, state: State) -> dict[str, str]:
    parts = []
    for signal in state.problem.signals:
        learnt = [
            name
            for name, flag in (
                ("lipschitz", signal.assumptions.learns_slopes),
                ("noise_bound", signal.assumptions.learns_noise),
            )
            if flag
        ]
        values = [(name, result.learnt[signal.name][name]) for name in learnt]
        listed = ", ".join(f"{n} {'not yet known' if v is None else words.literal(v, up=True)}" for n, v in values)
        if listed:
            parts.append(f"{listed} for {signal.name}")
    return {"Learnt": "; ".join(parts)} if parts else {}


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
    measured = (r for r in readings if r.source in ("told", "corrected") and not r.discarded)
    if crossed := sum(bool(reading.crossed(problem)) for reading in measured):
        rows["Past a limit"] = words.count(crossed, "measurement")
    if failures := [event for event in state.history if isinstance(event, Failed)]:
        given_up = words.count(len(state.setbacks.given_up), "setting")
        last = f"; the last: {failures[-1].reason!r}" if failures[-1].reason else ""
        rows["Failed attempts"] = f"{len(failures)}, with {given_up} given up{last}"
    return rows


def _estimate(value: float, spread: float) -> str:
    """Enough digits to place the value within its bounds."""
    digits = 3 + math.ceil(math.log10(max(abs(value) / spread, 1))) if spread else 6
    return f"{value:.{min(digits, 15)}g}"


def _listed(items: list[str]) -> str:
    shown = ", ".join(items[:_SHOWN])
    return f"{shown} and {len(items) - _SHOWN} more" if len(items) > _SHOWN else shown
