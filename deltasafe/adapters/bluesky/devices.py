"""Talk to devices through the RunEngine, and tell their faults from its own pauses and requests."""

from __future__ import annotations

from collections.abc import Awaitable, Callable, Collection, Generator, Iterable
from contextlib import suppress
from functools import partial
from typing import Any, TypeVar
from uuid import uuid4

from bluesky.protocols import Triggerable, WritesStreamAssets
from bluesky.utils import (
    FailedPause,
    FailedStatus,
    Msg,
    NoReplayAllowed,
    RunEngineControlException,
    separate_devices,
)

from deltasafe.adapters.bluesky import signals
from deltasafe.adapters.bluesky.signals import Sample
from deltasafe.core.errors import InputError

T = TypeVar("T")
Plan = Generator[Msg, Any, T]
Samples = dict[str, Sample]
msg: Callable[..., Msg] = Msg  # its constructor carries no annotations

POLL = 0.02  # seconds between two looks at a field that is awaited


class Fault(Exception):
    """A device failed to trigger or to read."""


class Interrupted(Exception):
    """The plan was paused or suspended during its present step."""


def is_rewindable() -> Plan[bool | None]:
    """False from a suspension's start until its `post_plan` has ended. None if no RunEngine is running the plan."""
    return (yield msg("rewindable", None, None))  # type: ignore[no-any-return]


class Pauses:
    """Lets the plan know that it was paused, and keeps the RunEngine from replaying it.

    A replayed move would start from wherever the rig was left, on a proof that may have expired. So the plan drops
    the step that it was in, looks at the rig, and decides again. The RunEngine takes this object for a device, and
    calls `pause` and `resume` on it.

    An error in a suspender's own plans ends its wait, and is thrown into this plan, which must then end too.
    """

    name = "deltasafe"

    def __init__(self) -> None:
        self.happened = False
        self.allow_replay = True
        self._resumed = True
        self._broken_by: Exception | None = None  # the error that cut a suspension short

    def pause(self) -> None:
        self.happened, self._resumed = True, False
        if not self.allow_replay:
            raise NoReplayAllowed

    def resume(self) -> None:
        self._resumed = True

    def check(self) -> None:
        if self._broken_by is not None:
            raise self._broken_by
        if self.happened:
            raise Interrupted

    def watching(self, plan: Plan[T]) -> Plan[T]:
        """Run a plan with replays turned off. It ends on a checkpoint, or a later pause would replay its last step."""
        yield msg("null", self)  # makes this object known to the RunEngine
        self.allow_replay = False
        try:
            result = yield from plan
        except RunEngineControlException:
            raise
        except Exception:
            yield msg("checkpoint")
            raise
        else:
            yield msg("checkpoint")
            return result
        finally:
            self.allow_replay = True  # the RunEngine remembers this object through the rest of a larger plan

    def send(self, message: Msg) -> Plan[Any]:
        """Send one message and return its reply. Raises Interrupted if there was a pause before the reply."""
        self.check()
        try:
            reply = yield message
        except (RunEngineControlException, FailedPause):
            raise
        except Exception as error:
            if self.happened and not (self._resumed and (yield from is_rewindable())):
                self._broken_by = error
            raise
        self.check()
        return reply


class Devices:
    """All the devices of a plan, and the fields that the search needs from them."""

    def __init__(self, devices: list[Any], fields: Collection[str]) -> None:
        whole: list[Any] = separate_devices(devices)  # type: ignore[no-untyped-call]
        # Reading a file writer hands its frames to the event. They come last, so that no later failure loses those.
        self.all = sorted(whole, key=lambda device: isinstance(device, WritesStreamAssets))
        self.fields = fields
        self.pauses = Pauses()
        self.in_run = False
        self._owners: dict[str, Any] = {}  # by field, learnt from the first reading of each device
        self._sources: dict[int, dict[str, str]] = {}  # of the fields of each device that has been read, by its id
        self._unsaved: list[Any] = []  # file writers that have taken a frame since the last event

    def owners(self, fields: Collection[str]) -> list[Any]:
        """The devices that give these fields; all of them while that is not known."""
        known = [self._owners.get(field) for field in fields]
        return [device for device in self.all if any(owner is None or owner is device for owner in known)]

    def sleep(self, seconds: float) -> Plan[None]:
        yield from self.pauses.send(msg("sleep", None, seconds))

    def call(self, function: Callable[..., Awaitable[T]], *arguments: Any) -> Plan[T]:
        """Run a coroutine function in the RunEngine's loop, where the devices live."""
        (task,) = yield from self._send(msg("wait_for", None, [partial(function, *arguments)]))
        if (error := task.exception()) is not None:
            raise Fault(repr(error)) from error
        return task.result()  # type: ignore[no-any-return]

    def trigger(self, devices: Iterable[Any]) -> Plan[None]:
        """Trigger, and wait for every device even after one has failed: a status that failed later ends the plan."""
        # An event may hold only one frame of a file writer, so one from an abandoned measurement is put aside first.
        while self.in_run and self._unsaved:
            with suppress(Fault):
                yield from self._save(f"{self._unsaved[-1].name}_unused", self._unsaved[-1:])
            self._unsaved.pop()
        groups = [(device, str(uuid4())) for device in devices if isinstance(device, Triggerable)]
        self._unsaved = [device for device, _ in groups if isinstance(device, WritesStreamAssets)]
        triggers = [msg("trigger", device, group=group) for device, group in groups]
        faults = []
        for message in triggers + [msg("wait", None, group=group) for _, group in groups]:
            try:
                yield from self._send(message)
            except Fault as fault:
                faults.append(str(fault))
        if faults:
            raise Fault("; ".join(faults))

    def peek(self, fields: Collection[str], *, raise_timeouts: bool = False) -> Plan[Samples]:
        """Read outside any event. A device that refuses, as some do before their first trigger, is left out.

        With `raise_timeouts`, one that has stopped answering is a Fault at once, which saves waiting for it again.
        """
        samples: Samples = {}
        for device in self.owners(fields):
            try:
                samples |= yield from self._read(device)
            except Fault as fault:
                if raise_timeouts and id(device) in self._sources and isinstance(fault.__cause__, TimeoutError):
                    raise
        return samples

    def save_event(self) -> Plan[Samples]:
        samples = yield from self._save("primary", self.all)
        self._unsaved = []
        return samples

    def _save(self, stream: str, devices: list[Any]) -> Plan[Samples]:
        yield from self.pauses.send(msg("checkpoint"))
        samples: Samples = {}
        # Replaying reads does no harm, and lets the RunEngine close the event while a suspender's own plans run.
        self.pauses.allow_replay = True
        try:
            yield msg("create", name=stream)
            for device in devices:
                samples |= yield from self._read(device)
        except (Fault, Interrupted, InputError):
            self.pauses.allow_replay = False
            yield msg("drop")
            raise
        self.pauses.allow_replay = False
        yield msg("save")
        return samples

    def _read(self, device: Any) -> Plan[Samples]:
        replies = yield from self.call(signals.read_past_cache, device, self.fields)
        readings = yield from self._send(msg("read", device))
        if id(device) not in self._sources:
            self._sources[id(device)] = yield from self.call(signals.sources, device)
        self._note_owner(device, readings)
        samples = {}
        for field in readings.keys() & self.fields:
            reply, source = replies.get(field, {}), self._sources[id(device)].get(field, "")
            signals.require_inputs(field, source, reply)
            reading = {**readings[field], **signals.kept_alarm(device, field)}
            samples[field] = signals.make_sample(reading, reply, source)
        return samples

    def _note_owner(self, device: Any, fields: Iterable[str]) -> None:
        """Refuse a field that two devices give, and once all have been read, a needed one that none gives."""
        for field in fields:
            if (owner := self._owners.setdefault(field, device)) is not device:
                raise InputError(f"The devices {owner.name!r} and {device.name!r} both give the field {field!r}.")
        if len(self._sources) == len(self.all) and (lacking := set(self.fields) - set(self._owners)):
            raise InputError(
                f"The devices give no field {sorted(lacking)}; they give {sorted(self._owners)}. "
                "Name the right ones with objective, signals and readback."
            )

    def _send(self, message: Msg) -> Plan[Any]:
        try:
            return (yield from self.pauses.send(message))
        except (RunEngineControlException, FailedPause, Interrupted):
            raise
        except Exception as error:
            self.pauses.check()  # a pause may itself have cut the device short
            cause = error.__cause__ if isinstance(error, FailedStatus) else None
            raise Fault(repr(cause or error)) from error
