"""A model of the rig, as samples. It is advice for the forecasts, and never evidence: no proof reads it."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from attrs import frozen

from deltasafe.core.problem.geometry import Array, Point

MOST_SAMPLES = 2000
KINDS = ("function", "search", "table")


@frozen(slots=False, cache_hash=True, repr=False)
class Model:
    kind: str
    """What the samples came from: one of `KINDS`."""
    knobs: tuple[str, ...]
    """Sorted, as in a point."""
    points: tuple[Point, ...]
    values: tuple[tuple[str, tuple[float | None, ...]], ...]
    """Each signal's name, and its value at each point. That is None where the model gave none."""
    failed: tuple[Point, ...] = ()
    """Settings where the model broke down."""

    @cached_property
    def x(self) -> Array:
        """Samples by knobs."""
        return np.reshape(self.points, (-1, len(self.knobs)))

    @cached_property
    def failures(self) -> Array:
        return np.reshape(self.failed, (-1, len(self.knobs)))

    @cached_property
    def series(self) -> dict[str, tuple[Array, Array]]:
        """For each signal that has any: the settings and the values of its samples."""
        columns = {name: np.array(values, float) for name, values in self.values}
        known = {name: ~np.isnan(column) for name, column in columns.items()}
        return {name: (self.x[rows], columns[name][rows]) for name, rows in known.items() if rows.any()}

    def __repr__(self) -> str:
        return f"<model: {len(self.points)} samples of a {self.kind}>"
