"""The errors and the warning. Every error derives from DeltaSafeError.

Each class says whose fault it is, and what has become of the search, so that a caller knows whether it can go on.
"""

from __future__ import annotations

from typing import Any


class DeltaSafeError(Exception):
    """The root of all errors. Raised as itself only for a fault in deltasafe."""


class InputError(DeltaSafeError, ValueError):
    """An argument was refused. Nothing has changed."""


class FinishedError(DeltaSafeError):
    """`ask()` was called when the search was done. Nothing has changed."""


class StorageError(DeltaSafeError):
    """A saved run could not be read or written. The file is as it was."""


class UnprovenError(DeltaSafeError):
    """There is no certified route, or no certified setting under `fixed`. Nothing has changed."""


class AssumptionError(DeltaSafeError):
    """The data refute L, δ, the drift or a safe point. The readings are kept, and `revised` goes on from here.

    Attributes:
        signal: "objective", or the name of a limit.
        readings: The two readings that disagree, or the one that is past a limit.
        lipschitz_needed: The least `lipschitz` that explains this signal's data alone, if any does.
        noise_bound_needed: The least `noise_bound` that does. Each is of the kind that was stated.
        fallback: A safe point to return the rig to: one that is unrefuted, or else has only ever read well.
    """

    remedies: tuple[Any, ...] = ()  # the calls that the message offers

    def __init__(
        self,
        message: str,
        signal: str = "objective",
        readings: tuple[Any, ...] = (),
        lipschitz_needed: Any = None,
        noise_bound_needed: Any = None,
        fallback: float | dict[str, float] | None = None,
    ) -> None:
        super().__init__(message)
        self.signal = signal
        self.readings = readings
        self.lipschitz_needed = lipschitz_needed
        self.noise_bound_needed = noise_bound_needed
        self.fallback = fallback


class DeltaSafeWarning(UserWarning):
    """The call went through, but not quite as the caller may expect."""
