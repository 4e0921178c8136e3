"""What the plan must know of ophyd and ophyd-async themselves: chiefly, how to read past their caches.

Both can answer `read()` from a monitor's last message. EPICS posts only changes, so in that cache a quiet signal, a
frozen one and a dead server all look alike. Neither library is imported, and any other device is just read as usual.
"""

from __future__ import annotations

import asyncio
import re
import threading
from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import Any

from attrs import frozen
from bluesky.utils import maybe_await

from deltasafe.core import checks

INVALID = 3  # the alarm severity in EPICS. Bluesky's own code for an untrusted value is any negative severity.
# How the two libraries name the source of a signal that exists only in Python.
SOFT_SOURCE = re.compile(r"(sim|soft|py|mock)\b", re.IGNORECASE)
CALLBACK_TIMEOUT = 10.0  # seconds


@frozen
class Sample:
    """One look at one field."""

    value: Any
    severity: int
    soft: bool
    """The signal exists only in Python, and so may be a constant."""
    versions: tuple[str, ...]
    """The timestamp and value of each signal that the field comes from. Usually there is just one."""

    def is_newer_than(self, earlier: Sample) -> bool:
        """Timestamps are only tested for a change, so the server's clock may be off by any amount."""
        return all(new != old for new, old in zip(self.versions, earlier.versions, strict=True))


def is_invalid(severity: int) -> bool:
    return not 0 <= severity < INVALID


def make_sample(reading: Mapping[str, Any], *, soft: bool) -> Sample:
    own_version = repr((reading.get("timestamp"), reading["value"]))  # as text, so that NaN equals NaN
    versions = reading.get("versions") or (own_version,)
    return Sample(reading["value"], reading.get("alarm_severity") or 0, soft, versions)


def kept_alarm(device: Any, field: str) -> dict[str, Any]:
    """Classic ophyd leaves the severity out of a reading, and keeps it on the signal. Call this after `read()`."""
    for signal in _signals_of(device):
        severity = getattr(_origin(signal), "alarm_severity", None) if signal.name == field else None
        if severity is not None and is_invalid(severity):
            return {"alarm_severity": severity}
    return {}


def usable_values(fields: Iterable[str], samples: Mapping[str, Sample]) -> tuple[dict[str, float], list[str]]:
    """The numbers that can be used, by field, and what is wrong with each of the other fields."""
    values, faults = {}, []
    for field in fields:
        if field not in samples:
            faults.append(f"The devices gave no {field} this time.")
        elif is_invalid(severity := samples[field].severity):
            faults.append(f"{field} is invalid or disconnected (alarm severity {severity:d}).")
        else:
            values[field] = samples[field].value
    usable, fault = checks.sort_out(values)
    return usable, [*faults, fault] if fault else faults


async def soft_fields(device: Any) -> set[str]:
    """The fields that say that they exist only in Python. Any other is taken to come from a control system."""
    signals = {signal.name: signal for signal in _signals_of(device)}
    soft = set()
    for field, description in (await maybe_await(device.describe())).items():
        if "derived_from" in description and field in signals:  # ophyd calls a DerivedSignal soft, whatever it wraps
            origin = _origin(signals[field])
            description = origin.describe()[origin.name]
        if SOFT_SOURCE.match(description.get("source", "")):
            soft.add(field)
    return soft


async def read_past_cache(device: Any, fields: Collection[str]) -> dict[str, dict[str, Any]]:
    """Ask the servers for these fields. The result, by field, overrides parts of the `device.read()` that follows."""
    found = {}
    for signal in _signals_of(device):
        if signal.name in fields and hasattr(signal, "get_value") and hasattr(signal, "source"):
            found[signal.name] = await _read_ophyd_async(signal)
        elif signal.name in fields and hasattr(_origin(signal), "_read_pv"):
            found[signal.name] = _read_ophyd(_origin(signal))
    return found


def _read_ophyd(signal: Any) -> dict[str, Any]:
    """The server's timestamp and severity.

    `get(use_monitor=False)` would not do: a monitored signal keeps the monitor's timestamp even then. Asking its PV
    also renews the cached value, so `read()` goes on to give the new one, with any conversion that a subclass makes.
    """
    reply = signal._read_pv.get_with_metadata(use_monitor=False, form="time", timeout=signal.timeout)
    if reply is None:
        raise TimeoutError(f"{signal.pvname} does not answer")
    return {"timestamp": reply["timestamp"], "alarm_severity": reply["severity"]}


async def _read_ophyd_async(signal: Any) -> dict[str, Any]:
    backend = signal._connector.backend
    if not hasattr(backend, "transformer"):
        return dict((await signal.read(cached=False))[signal.name])
    # A derived signal uses its inputs' caches even with cached=False. It also reports their newest timestamp and
    # highest severity, which hide a frozen or an invalid input. So read the inputs, and derive the value again.
    inputs: dict[str, dict[str, Any]] = {}
    samples = []
    for device in backend.transformer.raw_and_transform_readables.values():
        inputs |= await read_past_cache(device, [device.name])
        samples.append(make_sample(inputs[device.name], soft=device.name in await soft_fields(device)))
    return {
        **backend.transformer._make_derived_readings(inputs)[backend.name],
        "alarm_severity": next((sample.severity for sample in samples if is_invalid(sample.severity)), 0),
        "versions": tuple(version for sample in samples if not sample.soft for version in sample.versions),
    }


async def finish_callbacks(devices: Iterable[Any]) -> None:
    """Wait until ophyd's monitor thread has dealt with all that it has received.

    That thread reports the end of a move, and only then clears the positioner's listeners. A move that started in
    between would lose its listener, and never be seen to end.
    """
    for signal in (signal for device in devices for signal in _signals_of(getattr(device, "root", device))):
        if hasattr(signal, "_read_pv"):
            done = threading.Event()
            signal.cl.get_dispatcher().get_thread_context("monitor").run(done.set)
            await asyncio.to_thread(done.wait, CALLBACK_TIMEOUT)
            return  # all signals share the one thread


def _signals_of(device: Any) -> Iterator[Any]:
    if hasattr(device, "walk_signals"):  # ophyd
        yield from (walk.item for walk in device.walk_signals())
    elif callable(getattr(device, "children", None)) and list(device.children()):  # ophyd-async
        for _, child in device.children():
            yield from _signals_of(child)
    else:
        yield device


def _origin(signal: Any) -> Any:
    """The signal at the bottom of a chain of ophyd's DerivedSignals."""
    while hasattr(signal, "derived_from"):
        signal = signal.derived_from
    return signal
