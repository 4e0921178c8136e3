"""A second opinion on a stored history, in exact arithmetic. It deliberately shares no code with the certificate."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from fractions import Fraction
from typing import Any

_Data = dict[str, Any]


def audit(history: Iterable[_Data]) -> Iterator[tuple[Any, str | None]]:
    """Each ask's setting, and what is wrong with its proof, judged only on what was known at the time."""
    problem: _Data = {}
    readings: dict[int, _Data] = {}
    for event in history:
        if event["event"] == "problem":
            problem = event["arguments"]
            for index in event["discard"]:
                readings.pop(index, None)
        elif event["event"] == "reading" and not event["discarded"]:
            readings[event["index"]] = event
        elif event["event"] == "ask":
            yield event["x"], _fault(problem, readings, event)


def _by_knob(value: Any) -> _Data:
    return value if isinstance(value, dict) else {"x": value}


def _within_bounds(problem: _Data, x: Any) -> bool:
    return all(low <= _by_knob(x)[knob] <= high for knob, (low, high) in _by_knob(problem["bounds"]).items())


def _fault(problem: _Data, readings: dict[int, _Data], ask: _Data) -> str | None:
    if not _within_bounds(problem, ask["x"]):
        return "it lies outside the bounds"
    if ask["x"] in problem["safe_points"]:
        return None
    objective = {**problem, "at_least" if problem["direction"] == "maximize" else "at_most": problem["threshold"]}
    cited = {(proof["signal"], proof["side"]): proof["reading"] for proof in ask["proof"]}
    for name, signal in {"objective": objective, **problem["limits"]}.items():
        for side in ("at_least", "at_most"):
            if signal.get(side) is None:
                continue
            reading = readings.get(cited.get((name, side), -1))
            value = {"objective": reading["y"], **reading["signals"]}.get(name) if reading else None
            if reading is None or value is None or not _within_bounds(problem, reading["x"]):
                return f"it cites no usable reading of {name}"
            leeway = 2 * Fraction(signal["noise_bound"])
            for knob, slope in _by_knob(signal["lipschitz"]).items():
                here, there = Fraction(_by_knob(ask["x"])[knob]), Fraction(_by_knob(reading["x"])[knob])
                leeway += Fraction(slope) * abs(here - there)
            room = Fraction(value) - Fraction(signal[side])
            if (room if side == "at_least" else -room) < leeway:
                return (
                    f"reading {reading['index']} does not prove that {name} is {side.replace('_', ' ')} {signal[side]}"
                )
    return None
