"""What a device's reading says about one of its fields."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

from deltasafe.core import checks

Readings = dict[str, Mapping[str, Any]]
INVALID = 3  # in EPICS. Bluesky's own code for a value that cannot be trusted is any negative severity.


def hinted(device: Any) -> str:
    """The field that presumably holds a device's value."""
    fields = getattr(device, "hints", {}).get("fields", [])
    return str(fields[0] if len(fields) == 1 else device.name)


def with_severities(device: Any, readings: Readings) -> Readings:
    """Classic ophyd leaves the severity out of a reading, and keeps it on the signal."""
    signals = [walk.item for walk in device.walk_signals()] if hasattr(device, "walk_signals") else [device]
    known = {signal.name: getattr(signal, "alarm_severity", None) for signal in signals if signal.name in readings}
    return {field: {"alarm_severity": known.get(field), **reading} for field, reading in readings.items()}


def sort_out(fields: Iterable[str], readings: Readings) -> tuple[dict[str, float], list[str]]:
    """The usable numbers by field, and what is wrong with the rest."""
    values, faults = {}, []
    for field in fields:
        severity = readings[field].get("alarm_severity")
        if severity is None or 0 <= severity < INVALID:
            values[field] = readings[field]["value"]
        else:
            faults.append(f"{field} is invalid or disconnected (alarm severity {severity:d}).")
    usable, fault = checks.sort_out(values)
    return usable, [*faults, fault] if fault else faults
