"""Where measuring is likely to fail, from the settings that were given up."""

from __future__ import annotations

import numpy as np

from deltasafe.core.exact import ROUNDING
from deltasafe.core.problem import distance
from deltasafe.core.problem.definition import Problem
from deltasafe.core.problem.geometry import Array
from deltasafe.core.strategy import View


def chance(view: View, x: Array) -> Array:
    """Of a reading at each setting."""
    if not view.given_up:
        return np.ones(len(x))
    worked = view.evidence.x[~np.isnan(view.evidence.values).any(axis=1)]
    return _vote(view.problem, x, worked, np.array(view.given_up))


def willingness(view: View, x: Array) -> Array:
    """The chance, to a power that rises with each failure. It rises faster if other knobs offer a way around.

    Where a model broke down, the rig may too.
    """
    problem, model = view.problem, view.problem.model
    willing = chance(view, x) ** (len(view.given_up) * (2 if problem.free_knobs == 1 else 3))
    if model and model.failed:
        willing *= _vote(problem, x, np.vstack([model.x, view.evidence.x]), model.failures) ** 2
    return np.asarray(willing)


def _vote(problem: Problem, x: Array, worked: Array, failed: Array) -> Array:
    """Shepard's inverse-distance vote between the nearest success and the nearest failure.

    It falls from 1 to 0 on the way from one to the other, and far beyond the failure it is a half.
    """
    if not len(worked):
        return np.ones(len(x))
    to_success, to_failure = (distance.to_nearest(problem, x, others) + ROUNDING for others in (worked, failed))
    return np.asarray(1 / (1 + np.square(to_success / to_failure)))
