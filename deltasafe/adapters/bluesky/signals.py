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
from deltasafe.core.errors import InputError

INVALID = 3  # the alarm severity in EPICS. Bluesky's own code for an untrusted value is any negative severity.
# ophyd-async passes Tango's quality on as the severity. With 2 (ALARM) and 4 (WARNING) the value is good.
CHANGING = "is still changing (Tango's quality CHANGING)"
TANGO_FAULTS = {0: "", 1: "is invalid (Tango's quality INVALID)", 2: "", 3: CHANGING, 4: ""}
# A Tango source is the address as the user wrote it: [tango://][host:port/]domain/family/member/attribute.
TANGO_SOURCE = re.compile(r"tango://|([\w.-]+:\d+/)?([\w.-]+/){3}\w", re.IGNORECASE)
# How the two libraries name the source of a signal that exists only in Python.
SOFT_SOURCE = re.compile(r"(sim|soft|py|mock)([:+ ]|$)", re.IGNORECASE)
CALLBACK_TIMEOUT = 10.0  # seconds
Reply = dict[str, Any]
"""A reading straight from a server. A derived signal's also has the "fault", "soft" and "versions" of a Sample."""


@frozen
class Sample:
    """One look at one field."""

    value: Any
    fault: str
    """Why the control system says not to use it, if it does. It is the rest of a sentence about the field."""
    soft: bool
    """The signal exists only in Python, and so may be a constant."""
    versions: tuple[str, ...]
    """The timestamp and value of each signal that the field comes from. Usually there is just one."""

    def is_newer_than(self, earlier: Sample) -> bool:
        """Timestamps are only tested for a change, so the server's clock may be off by any amount."""
        return all(new != old for new, old in zip(self.versions, earlier.versions, strict=True))


def make_sample(reading: Mapping[str, Any], reply: Reply, source: str) -> Sample:
    """From what `read()` gave, and what the server replied just before, if it was asked.

    The value is that of `read()`, which the event holds too, unless a late monitor has put an older one in the cache.
    """
    newest = {**reading, **reply}
    is_older = "value" in reply and reading.get("timestamp", 0) < reply["timestamp"]
    own_fault = _fault(newest, source) or _fault(reading, source)
    own_version = repr((newest.get("timestamp"), newest["value"]))  # as text, so that NaN equals NaN
    is_soft = bool(SOFT_SOURCE.match(source)) and not TANGO_SOURCE.match(source)
    return Sample(
        reply["value"] if is_older else reading["value"],
        reply.get("fault", own_fault),
        reply.get("soft", is_soft),
        reply.get("versions") or (own_version,),
    )


def _fault(reading: Mapping[str, Any], source: str) -> str:
    severity = reading.get("alarm_severity") or 0
    is_tango = type(severity).__name__ == "AttrQuality" or TANGO_SOURCE.match(source)
    if is_tango and int(severity) in TANGO_FAULTS:
        return TANGO_FAULTS[int(severity)]
    return "" if 0 <= severity < INVALID else f"is invalid or disconnected (alarm severity {severity:d})"


def kept_alarm(device: Any, field: str) -> dict[str, Any]:
    """Classic ophyd leaves the severity out of a reading, and keeps it on the signal. Call this after `read()`."""
    for signal in _signals_of(device):
        severity = getattr(_origin(signal), "alarm_severity", None) if signal.name == field else None
        if severity:
            return {"alarm_severity": severity}
    return {}


def usable_values(fields: Iterable[str], samples: Mapping[str, Sample]) -> tuple[dict[str, float], list[str]]:
    """The numbers that can be used, by field, and what is wrong with each of the other fields."""
    values, faults = {}, []
    for field in fields:
        if field not in samples:
            faults.append(f"The devices gave no {field} this time.")
        elif samples[field].fault:
            faults.append(f"{field} {samples[field].fault}.")
        else:
            values[field] = samples[field].value
    usable, fault = checks.sort_out(values)
    return usable, [*faults, fault] if fault else faults


async def sources(device: Any) -> dict[str, str]:
    """Where each field says that it comes from."""
    signals = {signal.name: signal for signal in _signals_of(device)}
    found = {}
    for field, description in (await maybe_await(device.describe())).items():
        if "derived_from" in description and field in signals:  # ophyd calls a DerivedSignal soft, whatever it wraps
            origin = _origin(signals[field])
            description = origin.describe()[origin.name]
        found[field] = description.get("source", "")
    return found


def require_inputs(field: str, source: str, reply: Reply) -> None:
    """Refuse a derived signal that was not found in its device. Its own reading would hide a dead input."""
    if source.startswith("derived://") and not reply:
        raise InputError(
            f"{field} is a derived signal whose inputs cannot be checked. Make it a child of its device under that "
            "name, or give the signal itself as the detector."
        )


async def read_past_cache(device: Any, fields: Collection[str]) -> dict[str, Reply]:
    """Ask the servers for these fields, and renew the caches for the `device.read()` that follows."""
    found = {}
    for signal in _signals_of(device):
        if signal.name in fields and hasattr(signal, "get_value") and hasattr(signal, "source"):
            found[signal.name] = await _read_ophyd_async(signal)
        elif signal.name in fields and hasattr(_origin(signal), "_read_pv"):
            found[signal.name] = _read_ophyd(_origin(signal))
    return found


def _read_ophyd(signal: Any) -> Reply:
    """The server's timestamp and severity.

    `get(use_monitor=False)` would not do: a monitored signal keeps the monitor's timestamp even then. Asking its PV
    also renews the cached value, so `read()` goes on to give the new one, with any conversion that a subclass makes.
    """
    reply = signal._read_pv.get_with_metadata(use_monitor=False, form="time", timeout=signal.timeout)
    if reply is None:
        raise TimeoutError(f"{signal.pvname} does not answer")
    return {"timestamp": reply["timestamp"], "alarm_severity": reply["severity"]}


async def _read_ophyd_async(signal: Any) -> Reply:
    backend = signal._connector.backend
    if hasattr(backend, "transformer"):
        reading, verdict = await _derive(backend.transformer, backend.name)
    else:
        reading, verdict = (await signal.read(cached=False))[signal.name], {}
    if signal._cache is not None:
        signal._cache._reading = reading
    return {**reading, **verdict}


async def _derive(transformer: Any, name: str) -> tuple[dict[str, Any], dict[str, Any]]:
    """A derived signal's reading, worked out again from its inputs, and what those show of it.

    The signal itself uses its inputs' caches even with cached=False. It also reports their newest timestamp and highest
    severity, which hide a frozen or an invalid input. A transform's parameters, such as a gain, need not update.
    """
    readings, samples = {}, {}
    for argument, device in transformer.raw_and_transform_readables.items():
        reply = (await read_past_cache(device, [device.name]))[device.name]
        readings[device.name] = {key: reply[key] for key in ("value", "timestamp", "alarm_severity") if key in reply}
        samples[argument] = make_sample(reply, reply, (await sources(device))[device.name])
    if transformer._cached_readings:
        transformer._cached_readings.update(readings)
    live = [s for argument, s in samples.items() if not s.soft and argument not in transformer.transform_readables]
    faults = [sample.fault for sample in samples.values() if sample.fault]
    return transformer._make_derived_readings(readings)[name], {
        "fault": min(faults, key=lambda fault: fault == CHANGING, default=""),  # the worst
        "soft": all(sample.soft for sample in samples.values()),
        "versions": tuple(version for sample in live for version in sample.versions),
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
        return
    # ophyd-async. A device may also read signals that are not its children.
    parts = [child for _, child in device.children()] if callable(getattr(device, "children", None)) else []
    parts += [call.__self__ for call in getattr(device, "_describe_funcs", ()) if hasattr(call, "__self__")]
    parts = [part for part in parts if part is not device]
    if not parts:
        yield device
    for part in {id(part): part for part in parts}.values():
        yield from _signals_of(part)


def _origin(signal: Any) -> Any:
    """The signal at the bottom of a chain of ophyd's DerivedSignals."""
    while hasattr(signal, "derived_from"):
        signal = signal.derived_from
    return signal
