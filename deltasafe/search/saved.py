"""The saved form: a state as strict JSON data. docs/formats.md describes it.

Loading replays the stored events, never a strategy, and then checks what it has built.
"""

from __future__ import annotations

import json
import zlib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import attrs

from deltasafe.core import certificate, checks, consistency, phases, steps
from deltasafe.core.errors import DeltaSafeError, StorageError
from deltasafe.core.history import Asked, Event, Failed, Reading, Stated
from deltasafe.core.phases import Done, Phase, Transition
from deltasafe.core.problem import Problem
from deltasafe.core.state import Draft, State
from deltasafe.search import arguments
from deltasafe.search.arguments import Limit
from deltasafe.strategies.paper import Paper

FORMAT = 1
Data = dict[str, Any]
_PHASES = {phase.__name__: phase for phase in phases.TRANSITIONS}


def to_dict(state: State) -> Data:
    body = {"history": list(encode(state.history, state.problem)), "plan": encode_draft(state)}
    return {"format": FORMAT, **body, "checksum": _checksum(body)}


def to_state(data: object) -> State:
    if not isinstance(data, Mapping) or "format" not in data or "history" not in data:
        raise StorageError("This is not a saved deltasafe search: expected the dict that to_dict() returns.")
    require_format(data["format"], "The saved search")
    with damage("The saved search"):
        if data["checksum"] != _checksum({"history": data["history"], "plan": data["plan"]}):
            raise ValueError("its checksum does not match, so it was edited or cut (use revised() to change a search)")
        return load(None, data["history"], data["plan"])


def require_format(found: object, what: str) -> None:
    if isinstance(found, bool) or not isinstance(found, int) or found < 1:
        raise StorageError(f"{what} is damaged: its format is {found!r}, and should be {FORMAT}.")
    if found > FORMAT:
        raise StorageError(f"{what} has the newer format {found}; this deltasafe reads format {FORMAT}. Upgrade it.")


@contextmanager
def damage(what: str) -> Iterator[None]:
    """Report anything that goes wrong in reading stored data as damage."""
    try:
        yield
    except StorageError:
        raise
    except (
        DeltaSafeError,
        ValueError,
        TypeError,
        LookupError,
        AttributeError,
        ArithmeticError,
        RecursionError,
    ) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error)
        raise StorageError(f"{what} is damaged: {cause.rstrip('.')}.") from error


def _checksum(body: Data) -> int:
    """Blind to key order and to 1 against 1.0, which other JSON tools do not keep."""
    plain = json.loads(json.dumps(body, allow_nan=False), parse_int=float)
    return zlib.crc32(json.dumps(plain, sort_keys=True).encode())


def encode_problem(problem: Problem) -> Data:
    given = arguments.from_problem(problem)
    given["limits"] = {name: attrs.asdict(limit) for name, limit in given["limits"].items()}
    if isinstance(problem.strategy, Paper):
        given["strategy"] = {"name": "paper", **attrs.asdict(problem.strategy)}
    return given


def decode_problem(given: Mapping[str, Any]) -> Problem:
    return arguments.to_problem(decode_arguments(given), several=isinstance(given.get("bounds"), Mapping))


def decode_arguments(plain: Mapping[str, Any]) -> Data:
    """A constructor's arguments, from plain data for the limits and the strategy."""
    known = arguments.REQUIRED + arguments.OPTIONAL + arguments.ONE_KNOB_ONLY
    given = dict(checks.keyed("The problem", plain, "argument", known, complete=False))
    if isinstance(limits := given.get("limits"), Mapping):
        given["limits"] = {name: _decode_limit(name, fields) for name, fields in limits.items()}
    if isinstance(strategy := given.get("strategy"), Mapping):
        fields = dict(checks.keyed("strategy", strategy, "key", ("name", "repeats", "spread"), complete=False))
        if fields.pop("name", None) != "paper":
            raise checks.refuse("strategy's name", strategy.get("name"), "'paper', the one strategy with settings")
        given["strategy"] = Paper(**fields)
    return given


def _decode_limit(name: str, fields: object) -> Limit:
    known = attrs.fields_dict(Limit)
    return Limit(**{**dict.fromkeys(known), **checks.keyed(f"limits[{name!r}]", fields, "key", known, complete=False)})


def encode(events: Iterable[Event], problem: Problem) -> Iterator[Data]:
    """`problem` is the one in force, until an event states another."""
    for event in events:
        match event:
            case Stated():
                problem = event.problem
                names = problem.naming.names
                yield {
                    "event": "problem",
                    "knobs": None if names is None else list(names),
                    "arguments": encode_problem(problem),
                    "discard": list(event.discard),
                    "vouched": event.vouched,
                }
            case Asked():
                cited = zip(problem.guards, event.witnesses, strict=False)
                proof = [{"signal": guard.signal.name, "side": guard.side, "reading": i} for guard, i in cited]
                yield {"event": "ask", "x": problem.naming.setting(event.point), "proof": proof}
            case Reading():
                yield {
                    "event": "reading",
                    "index": event.index,
                    "x": event.x,
                    "y": event.y,
                    "signals": event.signals,
                    "source": event.source,
                    "discarded": event.discarded,
                }
            case Failed():
                yield {"event": "failure", "reason": event.reason}
            case Transition():
                yield {"event": "phase", "source": _encode_phase(event.source), "target": _encode_phase(event.target)}


def _decode(records: Iterable[Data], problem: Problem | None, readings: int) -> Iterator[Event]:
    for record in records:
        kind = record["event"]
        if kind == "problem":
            given = dict(record["arguments"])
            if record["knobs"] is not None:
                given["bounds"] = {name: given["bounds"][name] for name in record["knobs"]}
            problem = decode_problem(given)
            discard = tuple(checks.whole("discard", index, 0) for index in record["discard"])
            yield Stated(problem, discard, record["vouched"] is True)
        elif problem is None:
            raise ValueError("it does not start with the problem")
        elif kind == "ask":
            witnesses = tuple(checks.whole("reading", cited["reading"], 0) for cited in record["proof"])
            yield Asked(problem.naming.point("x", record["x"]), witnesses)
        elif kind == "reading":
            if record["index"] != readings or record["source"] not in ("told", "added", "failed"):
                raise ValueError(f"reading {readings} is missing or misplaced")
            reading = Reading.checked(problem, readings, record["source"], record["x"], record["y"], record["signals"])
            yield attrs.evolve(reading, discarded=True) if record["discarded"] else reading
            readings += 1
        elif kind == "failure":
            yield Failed(str(record["reason"]))
        elif kind == "phase":
            yield Transition(_decode_phase(record["source"]), _decode_phase(record["target"]))
        else:
            raise ValueError(f"it has the unknown event {kind!r}")


def _encode_phase(phase: Phase) -> str:
    return f"{phase}:{phase.reason}" if isinstance(phase, Done) else str(phase)


def _decode_phase(text: str) -> Phase:
    name, _, reason = text.partition(":")
    if name not in _PHASES or (name == "Done") != (reason in phases.STOP_REASONS):
        raise ValueError(f"it has the unknown phase {text!r}")
    return Done(reason) if name == "Done" else _PHASES[name]()


def encode_draft(state: State) -> Data:
    draft = state.draft
    x = None if draft.point is None else state.problem.naming.setting(draft.point)
    return {"x": x, "readings": draft.readings, "memory": draft.memory}


def load(state: State | None, records: Iterable[Data], plan: Data) -> State:
    """The state after these stored events, which follow `state` or are the whole history."""
    known = len(state.evidence.readings) if state else 0
    events = list(_decode(records, state.problem if state else None, known))
    if state is None:
        if not events or not isinstance(events[0], Stated) or not events[0].vouched:
            raise ValueError("it does not start with the problem")
        state = State.blank(events[0].problem)
    revised = any(isinstance(event, Stated) for event in events)
    halted = state.stop_reason == "violation" and not revised
    state = state.after(events)
    point = None if plan["x"] is None else state.problem.naming.point("x", plan["x"])
    if not isinstance(json.loads(plan["memory"]), dict):
        raise ValueError("the strategy's memory is not an object")
    state = attrs.evolve(state, draft=Draft(point, plan["memory"], checks.whole("readings", plan["readings"], 0)))
    if (halted or consistency.contradicted(state.evidence, 0 if revised else known)) != (
        state.stop_reason == "violation"
    ):
        raise ValueError("its phase does not agree with its readings")
    if revised:
        steps.require_vouched(state)
    _require_certified(state)
    return state


def _require_certified(state: State) -> None:
    problem, ask = state.problem, state.open_ask
    if state.stop_reason is None and state.view.remaining == 0:
        raise ValueError("it is running with no budget left")
    for point in filter(None, (state.draft.point, ask.point if ask else None)):
        if not problem.takes(point) or certificate.prove(state.evidence, point) is None:
            raise ValueError(f"its next setting, {problem.naming.setting(point)}, is not certified by its readings")
    if ask and (ask.witnesses or ask.point not in problem.safe_points):
        for guard, index in zip(problem.guards, ask.witnesses, strict=True):
            reading = state.evidence.readings[index]
            if certificate.margin(guard, dict(reading.values)[guard.signal.name], reading.point, ask.point) < 0:
                raise ValueError(f"reading {index} does not prove its open ask")
