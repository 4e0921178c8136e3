"""Let a plan know that it was paused or suspended, and keep the RunEngine from replaying it.

A replayed move would start from wherever the rig was left, on a proof that may have expired. So nothing that acts on
the rig is replayed: the plan drops the step that it was in, looks at the rig, and decides again.
"""

from __future__ import annotations

from collections.abc import Callable, Generator
from typing import Any, TypeVar

from bluesky.utils import Msg, NoReplayAllowed, RunEngineControlException

T = TypeVar("T")
Plan = Generator[Msg, Any, T]
msg: Callable[..., Msg] = Msg  # its constructor carries no annotations


class Interrupted(Exception):
    """There was a pause since `Pauses.clear`."""


class Pauses:
    """A `Pausable` that is no hardware. The RunEngine calls `pause` on each that a message has named."""

    name = "deltasafe"

    def __init__(self) -> None:
        self.count = 0
        self.happened = False
        self.replay = True

    def pause(self) -> None:
        self.count, self.happened = self.count + 1, True
        if not self.replay:
            raise NoReplayAllowed

    def resume(self) -> None:
        pass

    def clear(self) -> None:
        self.happened = False

    def check(self) -> None:
        if self.happened:
            raise Interrupted

    def watching(self, plan: Plan[T]) -> Plan[T]:
        yield msg("null", self)
        self.replay = False
        try:
            result = yield from plan
        except RunEngineControlException:
            raise
        except Exception:
            yield msg("checkpoint")
            raise
        else:
            yield msg("checkpoint")  # or a later pause would replay the plan's last messages
            return result
        finally:
            self.replay = True  # the RunEngine remembers this object through the rest of a larger plan

    def send(self, message: Msg) -> Plan[Any]:
        """One message and its reply, unless a pause came before the reply."""
        self.check()
        reply = yield message
        self.check()
        return reply
