"""Each event of the history as strict JSON data, and back."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from typing import Any

import attrs

from deltasafe.core import checks
from deltasafe.core.learning.rule import Estimate
from deltasafe.core.machine import phases
from deltasafe.core.machine.history import Asked, Corrected, Event, Failed, Learnt, Leg, Moved, Stated, SteppedBack
from deltasafe.core.machine.phases import Done, Phase, Transition
from deltasafe.core.problem.definition import Problem
from deltasafe.core.problem.geometry import Point, Span
from deltasafe.core.problem.reading import Forecast, Forecasts, Reading
from deltasafe.search.plain import decode_stored, encode_problem

Data = dict[str, Any]
_PHASES = {phase.__name__: phase for phase in phases.TRANSITIONS}


def encode(events: Iterable[Event], problem: Problem) -> Iterator[Data]:
    """`problem` is the one in force, until an event states another."""
    for event in events:
        setting = problem.naming.setting
        match event:
            case Stated():
                problem = event.problem
                names = problem.naming.names
                yield {
                    "event": "problem",
                    "knobs": None if names is None else list(names),
                    "arguments": encode_problem(event),
                    "discard": list(event.discard),
                    "vouched": event.declares_safe,
                }
            case Asked():
                yield {
                    "event": "ask",
                    **_encode_leg(problem, event.point, event.witnesses, event.estimates),
                    **({"forecasts": encode_forecasts(event.forecasts)} if event.forecasts else {}),
                    "time": event.time,
                    "span": _encode_span(event.span),
                    "fixed": [problem.knobs[k].name for k in event.fixed],
                    "start": event.start and setting(event.start),
                    "route": [_encode_leg(problem, leg.stop, leg.witnesses) for leg in event.route],
                }
            case Reading():
                yield {
                    "event": "reading",
                    "index": event.index,
                    "x": event.x,
                    "y": event.y,
                    "signals": event.signals,
                    "source": event.source,
                    "discarded": event.discarded,
                    "time": event.time,
                    "taken": _encode_span(event.taken),
                    "replaces": event.replaces,
                }
            case Failed():
                where = {"x": event.point and setting(event.point), "give_up": event.give_up}
                yield {"event": "failure", "reason": event.reason, "time": event.time, **where}
            case Corrected():
                yield {"event": "correction", "index": event.index}
            case Learnt():
                pairs = zip(problem.signals, event.values, strict=True)
                values = {s.name: {"lipschitz": setting(slopes), "noise_bound": noise} for s, (slopes, noise) in pairs}
                yield {"event": "learnt", "values": values}
            case Moved():
                yield {"event": "move", "x": setting(event.point)}
            case SteppedBack():
                yield {"event": "clock", "lag": event.lag}
            case Transition():
                yield {"event": "phase", "source": _encode_phase(event.source), "target": _encode_phase(event.target)}


def decode(records: Iterable[Data], problem: Problem | None, readings: int) -> Iterator[Event]:
    """Earlier formats lack some keys, and nothing else differs."""
    for record in records:
        kind = record["event"]
        if kind == "problem":
            given = dict(record["arguments"])
            if record["knobs"] is not None:
                given["bounds"] = {name: given["bounds"][name] for name in record["knobs"]}
            discard = tuple(checks.whole("discard", index, 0) for index in record["discard"])
            yield (
                statement := attrs.evolve(
                    decode_stored(given), discard=discard, declares_safe=record["vouched"] is True
                )
            )
            problem = statement.problem
        elif problem is None:
            raise ValueError("it does not start with the problem")
        elif kind == "reading":
            yield _decode_reading(record, problem, readings)
            readings += 1
        else:
            yield _decode_other(record, problem)


def _decode_reading(record: Data, problem: Problem, index: int) -> Reading:
    source, replaces = record["source"], record.get("replaces")
    if record["index"] != index or source not in ("told", "added", "failed", "corrected"):
        raise ValueError(f"reading {index} is missing or misplaced")
    if replaces is not None and (replaces := checks.whole("replaces", replaces, 0)) >= index:
        raise ValueError(f"reading {index} corrects a later one")
    # A correction carries over the signals of limits that have been dropped since.
    extra = record["signals"] if source == "corrected" else ()
    read = Reading.checked(problem, index, source, record["x"], record["y"], record["signals"], extra)
    taken = _decode_span(record.get("taken"))
    return Reading(
        index, read.point, read.naming, read.values, source, bool(record["discarded"]), _time(record), taken, replaces
    )


def _decode_other(record: Data, problem: Problem) -> Event:
    def point(key: str) -> Point | None:
        return None if record.get(key) is None else problem.naming.point(key, record[key])

    match record["event"]:
        case "ask":
            ask, names = _decode_leg(problem, record), [knob.name for knob in problem.knobs]
            fixed = tuple(map(names.index, record.get("fixed", ())))
            route = tuple(_decode_leg(problem, leg) for leg in record.get("route", ()))
            span = _decode_span(record.get("span"))
            estimates = tuple(_decode_estimate(cited.get("estimate")) for cited in record["proof"])
            expected = decode_forecasts(record.get("forecasts", {})), estimates if any(estimates) else ()
            return Asked(ask.stop, ask.witnesses, _time(record), span, fixed, point("start"), route, *expected)
        case "failure":
            return Failed(str(record["reason"]), _time(record), point("x"), record.get("give_up") is True)
        case "correction":
            return Corrected(checks.whole("index", record["index"], 0))
        case "learnt":
            listed = [record["values"][signal.name] for signal in problem.signals]
            slopes = (problem.naming.point("lipschitz", values["lipschitz"]) for values in listed)
            noises = (checks.non_negative("noise_bound", values["noise_bound"]) for values in listed)
            return Learnt(tuple(zip(slopes, noises, strict=True)))
        case "move":
            return Moved(problem.naming.point("x", record["x"]))
        case "clock":
            return SteppedBack(checks.positive("lag", record["lag"]))
        case "phase":
            return Transition(_decode_phase(record["source"]), _decode_phase(record["target"]))
    raise ValueError(f"it has the unknown event {record['event']!r}")


def _time(record: Data) -> float | None:
    return None if record.get("time") is None else checks.number("time", record["time"])


def _encode_span(span: Span) -> list[float | None]:
    return [moment if math.isfinite(moment) else None for moment in span]


def _decode_span(moments: Any) -> Span:
    first, last = moments or (None, None)
    span = -math.inf if first is None else checks.number("A moment", first)
    return span, math.inf if last is None else checks.number("A moment", last)


def encode_forecasts(forecasts: Forecasts) -> Data:
    return {name: forecast._asdict() for name, forecast in forecasts.items()}


def decode_forecasts(stored: Data) -> Forecasts:
    return {name: Forecast(*(_finite(terms[key]) for key in Forecast._fields)) for name, terms in stored.items()}


def _decode_estimate(terms: Data | None) -> Estimate | None:
    if terms is None:
        return None
    return Estimate(checks.whole("reading", terms["reading"], 0), *(_finite(terms[k]) for k in Estimate._fields[1:]))


def _finite(value: Any) -> float:
    """Unlike a reading, a forecast may be larger than an instrument's overload code."""
    if not math.isfinite(value):
        raise ValueError(f"a forecast is {value}")
    return float(value)


def _encode_leg(
    problem: Problem, stop: Point, witnesses: tuple[int, ...], estimates: tuple[Estimate | None, ...] = ()
) -> Data:
    cited = zip(problem.guards, witnesses, strict=False)
    proof: list[Data] = [{"signal": guard.signal.name, "side": guard.side, "reading": i} for guard, i in cited]
    for part, estimate in zip(proof, estimates, strict=False):
        if estimate:
            part["estimate"] = estimate._asdict()
    return {"x": problem.naming.setting(stop), "proof": proof}


def _decode_leg(problem: Problem, record: Data) -> Leg:
    witnesses = tuple(checks.whole("reading", cited["reading"], 0) for cited in record["proof"])
    return Leg(problem.naming.point("x", record["x"]), witnesses)


def _encode_phase(phase: Phase) -> str:
    return f"{phase}:{phase.reason}" if isinstance(phase, Done) else str(phase)


def _decode_phase(text: str) -> Phase:
    name, _, reason = text.partition(":")
    if name not in _PHASES or (name == "Done") != (reason in phases.STOP_REASONS):
        raise ValueError(f"it has the unknown phase {text!r}")
    return Done(reason) if name == "Done" else _PHASES[name]()
