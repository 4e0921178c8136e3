"""What a model adds to a trust radius. It lengthens steps only where it has come true, and sees no wall ahead.

A model that reads 0 on the rig's floor has shown nothing by that. So there its other signals must come true instead.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from deltasafe.core.learning.constants import DEVIATIONS, FIRST_RADIUS, GROWTH, LONG_RADIUS, SHIFT, SHORT_RADIUS
from deltasafe.core.learning.sites import Sites
from deltasafe.core.problem import distance
from deltasafe.core.problem.geometry import Array


def room(sites: Sites) -> Array:
    """For each site, half the way to the model's nearest wall, which on the rig may be nearer by a shift.

    A sample is on a wall if it has under a third of the site's margin, or if the model broke down there.
    """
    problem, signal = sites.evidence.problem, sites.evidence.problem.signals[sites.column]
    assert problem.model is not None
    (x, values), recent, room = problem.model.series[signal.name], sites.x[sites.recent], np.zeros(len(sites.x))
    is_wall = signal.margins(values) < signal.margins(sites.values[sites.recent])[:, None] / 3
    to_a_wall = np.where(is_wall, distance.table(problem, recent, x), np.inf).min(axis=1)
    to_a_wall = np.minimum(to_a_wall, distance.to_nearest(problem, recent, problem.model.failures))
    room[sites.recent] = (to_a_wall - SHIFT * np.sqrt(problem.free_knobs)) / 2
    return room


def came_true(sites: Sites, on_a_floor: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """For each site, whether every signal of the model was still forecast by it there, and rightly."""
    evidence, problem, found = sites.evidence, sites.evidence.problem, np.zeros(len(sites.x), bool)
    assert problem.model is not None
    columns = [column for column, signal in enumerate(problem.signals) if signal.name in problem.model.series]

    def was_right(row: int, column: int) -> bool:
        if not (forecast := evidence.forecast(row, column)) or not forecast.by_model:
            return False
        error = abs(evidence.values[row, column] - forecast.mean)
        return bool(error <= DEVIATIONS * np.hypot(forecast.deviation, forecast.noise))

    found[sites.recent] = [all(was_right(row, column) for column in columns) for row in sites.first[sites.recent]]
    return found if len(columns) > 1 else found & ~on_a_floor


def covers(sites: Sites, x: Array) -> NDArray[np.bool_]:
    """Whether each setting lies among the samples: about as near to one as that is to its own neighbour."""
    problem = sites.evidence.problem
    assert problem.model is not None
    samples, _ = problem.model.series[problem.signals[sites.column].name]
    apart = distance.table(problem, x, samples)
    to_neighbours = distance.table(problem, samples[apart.argmin(axis=1)], samples)
    spacings = np.where(to_neighbours > FIRST_RADIUS, to_neighbours, np.inf).min(axis=1)
    longest = LONG_RADIUS * np.sqrt(problem.free_knobs)
    return np.asarray(apart.min(axis=1) < np.clip(GROWTH * np.nan_to_num(spacings, posinf=0), SHORT_RADIUS, longest))
