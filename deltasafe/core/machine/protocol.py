"""The rules that a caller can rely on: which call is legal when, and where it leads.

A search is always in one of four states:

    READY      No ask is open, and the search goes on.
    AWAITING   An ask is open, and waits for its reading.
    DONE       The search has ended for one of the reasons in `stopping`, and its result stands.
    HALTED     The readings contradict the assumptions, so nothing is certified.

The rules behind the table:

- `ask` opens an ask or repeats the open one, and never ends the search. So while `done` is false it cannot raise
  FinishedError. It raises UnprovenError if nothing is certified under what the caller passes, and changes nothing.
- `tell` and `tell_failed` answer the open ask, and then decide whether the search goes on. A failure leaves the ask
  open until its setting is given up. If the search ended while an ask was open, that ask can still be answered, so
  that no reading is lost.
- Any new reading can halt the search, even after its end. Otherwise `add_reading` changes neither the ask nor the end.
- Only `correct` and `revise` lead back from DONE and HALTED. They withdraw the open ask and start the phases again. A
  revision that the readings contradict is refused, and a correction that they contradict is kept. Either is refused
  if it would leave a safe point that was never declared for today's limits without a proof.
- `route`, `retreat`, `explain` and `result` change nothing, and so are not in the table.

A call that the table lacks is refused, and changes nothing. `phases` says how far the strategy has come meanwhile.
"""

from __future__ import annotations

from enum import Enum

from deltasafe.core.errors import DeltaSafeError
from deltasafe.core.machine.state import State

Status = Enum("Status", ["READY", "AWAITING", "DONE", "HALTED"])
READY, AWAITING, DONE, HALTED = Status

CALLS: dict[str, dict[Status, tuple[Status, ...]]] = {
    "ask": {READY: (AWAITING,), AWAITING: (AWAITING,)},
    "tell": {AWAITING: (READY, DONE, HALTED), DONE: (DONE, HALTED), HALTED: (HALTED,)},
    "tell_failed": {AWAITING: (AWAITING, READY, DONE, HALTED), DONE: (DONE, HALTED), HALTED: (HALTED,)},
    "add_reading": {READY: (READY, HALTED), AWAITING: (AWAITING, HALTED), DONE: (DONE, HALTED), HALTED: (HALTED,)},
    "correct": dict.fromkeys(Status, (READY, DONE, HALTED)),
    "revise": dict.fromkeys(Status, (READY, DONE)),
}
ANSWERS = ("tell", "tell_failed")


def status(state: State) -> Status:
    if state.stop_reason == "violation":
        return HALTED
    if state.stop_reason:
        return DONE
    return AWAITING if state.open_ask else READY


def allows(state: State, call: str) -> bool:
    return status(state) in CALLS[call] and (state.open_ask is not None or call not in ANSWERS)


def checked(call: str, before: State, after: State) -> State:
    """The state after a call, if the table agrees. Anything else is a fault in deltasafe."""
    if status(after) not in CALLS[call].get(status(before), ()):
        raise DeltaSafeError(f"{call} cannot lead from {status(before).name} to {status(after).name}.")
    return after
