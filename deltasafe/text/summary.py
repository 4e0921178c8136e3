"""A result in words."""

from __future__ import annotations

import math
import textwrap
from typing import Any

from deltasafe.core import consistency, stuck
from deltasafe.core.history import Failed
from deltasafe.core.intervals import Intervals
from deltasafe.core.state import State
from deltasafe.text import words

_SHOWN = 4  # intervals listed before the rest are counted


def describe(result: Any, state: State) -> str:
    problem, evidence = state.problem, state.evidence
    taken = words.count(result.measurements, "measurement")
    if result.stop_reason == "violation":
        lead = "Nothing is certified until they are revised."
        return f"Stopped after {taken}: an assumption is wrong.\n{consistency.violation(evidence, lead)}"
    progress = taken if problem.budget is None else f"{result.measurements} of {problem.budget} measurements"
    lines = [
        {
            None: f"Running ({state.phase}) after {progress}.",
            "converged": f"Finished after {taken}: more would not pay.",
            "budget": f"Finished after {taken}: the budget is used up.",
            "stuck": f"Stuck after {taken}: the search could not leave the safe points.",
            "failures": f"Stopped after {taken}: too many measurements failed.",
        }[result.stop_reason]
    ]
    rows = {"Setting to use": "none yet: no certified setting has a reading"}
    if result.x is not None:
        low, high = result.y_bounds
        rows["Setting to use"] = words.setting(result.x)
        proven = words.span(low, high, outward=True)
        rows["Value there"] = f"about {_estimate(result.y, high - low)} (proven: {proven})"
        rows["Room to improve"] = f"at most {words.literal(result.gap, up=True)} at any setting proven safe"
    if problem.one_knob:
        rows["Proven safe"] = _listed(result.safe_intervals, outward=False)
        if result.x is not None:
            rows["Optimum is within"] = _listed(result.candidate_intervals, outward=True)
    if others := len(evidence.readings) - result.measurements:
        rows["Other readings"] = str(others)
    if outside := sum(not problem.contains(reading.point) for reading in evidence.readings):
        rows["Not used"] = f"{words.count(outside, 'reading')} from outside the bounds"
    if crossed := sum(r.source == "told" and not r.discarded and bool(r.crossed(problem)) for r in evidence.readings):
        rows["Past a limit"] = words.count(crossed, "measurement")
    if failures := [event for event in state.history if isinstance(event, Failed)]:
        rows["Failed attempts"] = f"{len(failures)}, with {words.count(len(state.given_up), 'setting')} given up"
        rows["Failed attempts"] += f"; the last: {failures[-1].reason!r}" if failures[-1].reason else ""
    lines += [f"  {name + ':':20}{text}" for name, text in rows.items()]
    if result.stop_reason == "stuck":
        lines.append(textwrap.fill(stuck.advice(evidence), 100))
    elif result.stop_reason == "failures":
        lines.append("Once the rig works again, revised() goes on from the same readings.")
    return "\n".join(lines)


def _estimate(value: float, spread: float) -> str:
    """Enough digits to place the value within its bounds."""
    digits = 3 + math.ceil(math.log10(max(abs(value) / spread, 1))) if spread else 6
    return f"{value:.{min(digits, 15)}g}"


def _listed(pieces: Intervals, *, outward: bool) -> str:
    if outward and len(pieces) > _SHOWN:
        return f"{len(pieces)} stretches from {words.span(pieces[0][0], pieces[-1][1], outward=True)}"
    shown = ", ".join(words.span(*piece, outward=outward) for piece in pieces[:_SHOWN])
    return shown + (f" and {len(pieces) - _SHOWN} more" if len(pieces) > _SHOWN else "")
