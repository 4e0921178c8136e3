"""The saved form: a state as strict JSON data. docs/formats.md describes it.

Loading replays the stored events, never a strategy, and then checks what it has built.
"""

from __future__ import annotations

import json
import zlib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from itertools import pairwise
from typing import Any

import attrs

from deltasafe.core import checks
from deltasafe.core.errors import DeltaSafeError, StorageError
from deltasafe.core.machine import steps
from deltasafe.core.machine.history import Corrected, Leg, Stated
from deltasafe.core.machine.state import Draft, State
from deltasafe.core.proof import certificate
from deltasafe.search import revisions
from deltasafe.search.records import decode, decode_forecasts, encode, encode_forecasts

FORMAT = 4
Data = dict[str, Any]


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
        raise StorageError(f"{what} is damaged: its format is {found!r}, and should be 1 to {FORMAT}.")
    if found > FORMAT:
        raise StorageError(
            f"{what} has the newer format {found}; this deltasafe reads up to format {FORMAT}. Upgrade it."
        )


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


def encode_draft(state: State) -> Data:
    draft = state.draft
    x = None if draft.point is None else state.problem.naming.setting(draft.point)
    return {"x": x, "readings": draft.readings, "memory": draft.memory, "forecasts": encode_forecasts(draft.forecasts)}


def load(state: State | None, records: Iterable[Data], plan: Data, *, checked: bool = False) -> State:
    """The state after these stored events, which follow `state` or are the whole history.

    `checked` says that each reading was compared with the others when it was stored, which is not done again.
    """
    events = list(decode(records, state.problem if state else None, len(state.evidence.readings) if state else 0))
    if state is None:
        if not events or not isinstance(events[0], Stated) or not events[0].declares_safe:
            raise ValueError("it does not start with the problem")
        state = State.blank(events[0].problem, events[0].strategy)
    state = state.after(events)
    point = None if plan["x"] is None else state.problem.naming.point("x", plan["x"])
    if not isinstance(json.loads(plan["memory"]), dict):
        raise ValueError("the strategy's memory is not an object")
    readings, forecasts = checks.whole("readings", plan["readings"], 0), decode_forecasts(plan.get("forecasts", {}))
    state = attrs.evolve(state, draft=Draft(point, plan["memory"], readings, forecasts))
    # Earlier releases checked a corrected reading as if it were newly measured, and so may have judged it otherwise.
    checked = checked or any(isinstance(event, Corrected) for event in events)
    if not checked and any(steps.conflicts(state)) != (state.stop_reason == "violation"):
        raise ValueError("its phase does not agree with its readings")
    if any(isinstance(event, Stated) for event in events):
        revisions.require_declared(state)
    _require_certified(state)
    return state


def _require_certified(state: State) -> None:
    """The open ask is handed out as it is, so its proof is checked. A draft is proven when it is asked for."""
    problem, pending = state.problem, state.pending
    if state.stop_reason is None and state.remaining == 0:
        raise ValueError("it is running with no budget left")
    for point in filter(None, (state.draft.point, pending.ask.point if pending else None)):
        if not problem.takes(point) or not (
            problem.proofs_expire or certificate.prove(state.evidence, point) is not None
        ):
            raise ValueError(f"its next setting, {problem.naming.setting(point)}, is not certified by its readings")
    if pending is None:
        return
    ask, problem, evidence = pending.ask, pending.problem, pending.evidence(state.evidence)
    if problem.sweeps and (not ask.start or not ask.route or ask.route[-1].stop != ask.point):
        raise ValueError("its open ask has no route")
    for guard, estimate in zip(problem.guards, ask.estimates, strict=bool(ask.estimates)):
        if estimate and estimate.margin(guard) <= 0:
            raise ValueError("its open ask does not pass the rule for learnt steps")
    legs = [Leg(ask.start or ask.point, ()), *ask.route, Leg(ask.point, ask.witnesses)]
    for before, leg in pairwise(legs):
        box = before.stop, leg.stop
        if not certificate.permitted(problem, *box) or not (leg.witnesses or problem.declares_safe(*box)):
            raise ValueError("its open ask is not certified")
        for g, index in zip(range(len(problem.guards)), leg.witnesses, strict=bool(leg.witnesses)):
            if ask.estimates and ask.estimates[g] and not problem.needs_certificate(problem.guards[g]):
                continue
            row = evidence.row_of(index)
            margin = None if row is None else certificate.margin_in_box(evidence, g, row, *box)
            if margin is None or margin < 0:
                raise ValueError(f"reading {index} does not prove its open ask")
