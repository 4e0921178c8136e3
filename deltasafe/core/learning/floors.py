"""Whether a signal is on a floor, as an overshoot is while it reads 0. A true forecast shows nothing there."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from deltasafe.core.learning.constants import NEARBY, RESPONSE, SURPRISE
from deltasafe.core.learning.sites import Sites


def has_responded(sites: Sites, noise: float, reach: float) -> NDArray[np.bool_]:
    """For each site, whether it is off the floor. Either of two signs shows that.

    The signal has changed on the way there, and is not back at a level that once held for a long way. Or it is far
    safer somewhere within reach, as when the search walks along a limit.
    """
    margins = sites.evidence.problem.signals[sites.column].margins(sites.values)
    # A change counts from RESPONSE times the noise. Of a loud meter, that many percent of the margin will do.
    change = max(RESPONSE * min(noise, margins.max() / 100), SURPRISE * noise)

    # Follow the steps. `level` is the value at the last change, and `flat_for` the way that has been walked since.
    level, flat_for, has_changed = sites.values.copy(), np.zeros(len(sites.x)), np.zeros(len(sites.x), bool)
    for site in sites.recent:
        parent = sites.parents[site]
        if abs(sites.values[site] - level[parent]) > change:
            has_changed[site] = True
        else:
            level[site], has_changed[site] = level[parent], has_changed[parent]
            flat_for[site] = flat_for[parent] + sites.steps[site]
    floors = np.unique(level[flat_for > NEARBY])
    is_at_a_floor = (np.abs(sites.values[:, None] - floors) <= change).any(axis=1)

    safest = margins.copy()
    safest[sites.recent] = np.where(sites.apart <= reach, margins, -np.inf).max(axis=1)
    is_off = (has_changed & ~is_at_a_floor) | (safest > margins + change)
    # The first reading on a wall does not show how steep that is, since its step may have been mostly on the floor.
    return np.asarray(is_off & (is_off[sites.parents] | (margins > margins[sites.parents])))
