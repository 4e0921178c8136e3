"""Trigger and read devices, and tell their faults from the RunEngine's own requests."""

from __future__ import annotations

from collections.abc import Collection, Iterable
from contextlib import suppress
from typing import Any
from uuid import uuid4

from bluesky.protocols import Triggerable
from bluesky.utils import FailedPause, FailedStatus, Msg, RunEngineControlException, ancestry, separate_devices

from deltasafe.adapters.bluesky import fields
from deltasafe.adapters.bluesky.fields import Readings
from deltasafe.adapters.bluesky.pauses import Interrupted, Pauses, Plan, msg
from deltasafe.core.errors import InputError

POLL = 0.02  # seconds between two looks at a field that is awaited


class Fault(Exception):
    """A device failed to trigger or to read."""


class Devices:
    def __init__(self, devices: list[Any]) -> None:
        self.all: list[Any] = separate_devices(devices)  # type: ignore[no-untyped-call]
        self.pauses = Pauses()
        self._owners: dict[str, Any] = {}
        self._answered: set[int] = set()

    def owners(self, wanted: Collection[str]) -> list[Any]:
        """The devices that give these fields; all of them while that is not known."""
        known = [self._owners.get(field) for field in wanted]
        return [device for device in self.all if any(owner is None or owner is device for owner in known)]

    def require(self, wanted: Collection[str]) -> None:
        """Refuse a field that no device gives, once all of them have answered."""
        if (lacking := set(wanted) - set(self._owners)) and self._answered >= set(map(id, self.all)):
            raise InputError(
                f"The devices give no field {sorted(lacking)}; they give {sorted(self._owners)}. "
                "Name the right ones with objective, signals and readback."
            )

    def sleep(self, seconds: float) -> Plan[None]:
        yield from self.pauses.send(msg("sleep", None, seconds))

    def trigger(self, devices: Iterable[Any]) -> Plan[None]:
        """Wait for every device, also after one has failed: a status that failed later would end the plan."""
        groups = [(device, str(uuid4())) for device in devices if isinstance(device, Triggerable)]
        messages = [msg("trigger", device, group=group) for device, group in groups]
        faults = []
        for message in messages + [msg("wait", None, group=group) for _, group in groups]:
            try:
                yield from self._send(message)
            except Fault as fault:
                faults.append(str(fault))
        if faults:
            raise Fault("; ".join(faults))

    def peek(self, devices: Iterable[Any]) -> Plan[Readings]:
        """Read outside any event. A device may refuse, as before its first trigger."""
        readings: Readings = {}
        for device in devices:
            with suppress(Fault):
                readings |= yield from self._read(device)
        return readings

    def save_event(self) -> Plan[Readings]:
        yield from self.pauses.send(msg("checkpoint"))
        readings: Readings = {}
        # Replaying reads does no harm, and lets the RunEngine close the event while a suspender's own plans run.
        self.pauses.replay = True
        try:
            yield msg("create", name="primary")
            for device in self.all:
                readings |= yield from self._read(device)
        except (Fault, Interrupted, InputError):
            self.pauses.replay = False
            yield msg("drop")
            raise
        self.pauses.replay = False
        yield msg("save")
        return readings

    def _read(self, device: Any) -> Plan[Readings]:
        # A positioner may be a part of a detector, and is then read through that.
        device = next(whole for whole in self.all if whole in ancestry(device))  # type: ignore[no-untyped-call]
        readings = yield from self._send(msg("read", device))
        self._answered.add(id(device))
        for field in readings or ():
            if (owner := self._owners.setdefault(field, device)) is not device:
                raise InputError(f"The devices {owner.name!r} and {device.name!r} both give the field {field!r}.")
        return fields.with_severities(device, readings or {})

    def _send(self, message: Msg) -> Plan[Any]:
        try:
            return (yield from self.pauses.send(message))
        except (RunEngineControlException, FailedPause, Interrupted):
            raise
        except Exception as error:
            self.pauses.check()  # a pause may itself have cut the device short
            cause = error.__cause__ if isinstance(error, FailedStatus) else None
            raise Fault(repr(cause or error)) from error
