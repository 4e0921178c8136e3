"""Whether a search's own measurements disagree with the earlier data that it was given, as when the rig has changed.

A signal with no stated bounds raises no alarm, and a learnt bound rises to explain anything. So the yardstick here is
how much the readings differ within each of the two sets. It is a reading of the data, and proves nothing.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from deltasafe.core.problem import distance
from deltasafe.core.problem.geometry import Array
from deltasafe.core.problem.reading import Reading
from deltasafe.core.proof.evidence import Evidence

_COMPARED = 200  # readings from each set
_CLOSE = 0.05  # of the ranges: readings that are further apart say nothing about each other
_CLOSEST = 8  # pairs within the sets that show the noise
_NOISE, _SLOPE = 3.0, 1.5  # a difference must be this many times what those pairs show, and the steepest slope seen
_SHARE = 0.03  # and this share of the signal's range on top, since less would not mislead anybody


def rows_of(evidence: Evidence) -> NDArray[np.bool_]:
    """For each row, whether it is earlier data."""
    return np.array([evidence.is_earlier_data(evidence.reading(row)) for row in range(len(evidence.x))], bool)


def disagreement(evidence: Evidence, column: int) -> tuple[Reading, Reading] | None:
    """The earlier reading and the measurement of a signal that disagree most, if at least two measurements do."""
    values, is_earlier = evidence.values[:, column], rows_of(evidence)
    old, new = (np.flatnonzero(~np.isnan(values) & which) for which in (is_earlier, ~is_earlier))
    if not len(old) or len(new) < 2:
        return None
    x, new = distance.on_scale(evidence.problem, evidence.x) / evidence.problem.spans, new[-_COMPARED:]
    nearest = np.array([old[np.linalg.norm(x[old] - x[row], axis=1).argmin()] for row in new])
    noise, slope = _roughness(x, values, [np.union1d(nearest, old[:: 1 + len(old) // _COMPARED]), new])
    apart, taken = np.linalg.norm(x[new] - x[nearest], axis=1), evidence.taken
    seconds = np.maximum(taken[new, 1] - taken[nearest, 0], taken[nearest, 1] - taken[new, 0])
    allowed = _NOISE * noise + _SLOPE * slope * apart + _SHARE * (np.nanmax(values) - np.nanmin(values))
    allowed += evidence.problem.signals[column].assumptions.drifted(seconds)
    excess = np.where(apart <= _CLOSE, np.abs(values[new] - values[nearest]) - allowed, 0.0)
    if np.count_nonzero(excess > 0) < 2:
        return None
    return evidence.reading(nearest[excess.argmax()]), evidence.reading(new[excess.argmax()])


def _roughness(x: Array, values: Array, sets: list[NDArray[np.intp]]) -> tuple[float, float]:
    """Within the sets of rows: the largest difference among the closest pairs, and the steepest slope beyond those."""
    first, second = np.hstack([rows[np.array(np.triu_indices(len(rows), 1))] for rows in sets])
    apart, differences = np.linalg.norm(x[first] - x[second], axis=1), np.abs(values[first] - values[second])
    closest = apart <= np.sort(apart)[:_CLOSEST].max()
    noise = float(differences[closest].max())
    return noise, float(((differences[~closest] - noise) / apart[~closest]).max(initial=0.0))


def left_out(evidence: Evidence, column: int) -> Evidence:
    """For estimates of a signal: without its earlier data, if the measurements disagree with those."""
    if disagreement(evidence, column) is None:
        return evidence
    ignored = np.zeros(evidence.values.shape, bool)
    ignored[:, column] = rows_of(evidence)
    return evidence.without(ignored)
