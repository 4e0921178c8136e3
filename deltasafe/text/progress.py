"""A sign of life on a terminal, for work that may turn out to be slow."""

from __future__ import annotations

import sys
from contextlib import suppress
from time import monotonic
from typing import Self

_PATIENCE = 1.5  # seconds before anything is shown, so that quick work stays silent
_REFRESH = 0.2  # seconds between two writings of the line


class Progress:
    """Counts on one line of standard error, which is rewritten and in the end cleared. A log or a pipe gets nothing.

        with Progress("Calls of the model", 300) as progress:
            for x in settings:
                model(x)
                progress.advance()

    That shows "Calls of the model: 120 of 300 (4 s)". `total` is None if it is not known.
    """

    def __init__(self, label: str, total: int | None) -> None:
        self._label, self._total = label, total
        self._count = self._columns = 0
        self._started = monotonic()
        self._due = self._started + _PATIENCE

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._columns:
            _write("\r" + " " * self._columns + "\r")  # spaces, since not every console knows the escape codes

    def advance(self) -> None:
        """Count one more piece of work as done."""
        self._count += 1
        if (now := monotonic()) < self._due:
            return
        self._due = now + _REFRESH
        of_total = "" if self._total is None else f" of {self._total:,}"
        line = f"{self._label}: {self._count:,}{of_total} ({now - self._started:.0f} s)"
        self._columns = len(line)
        _write("\r" + line)


def _write(text: str) -> None:
    """A stream that is missing or closed must not stop the work."""
    with suppress(AttributeError, OSError, ValueError):
        if sys.stderr.isatty():
            sys.stderr.write(text)
            sys.stderr.flush()
