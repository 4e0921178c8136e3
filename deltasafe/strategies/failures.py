"""Where measuring is likely to fail, from the settings that were given up."""

from __future__ import annotations

import numpy as np

from deltasafe.core.exact import ROUNDING
from deltasafe.core.problem import distance
from deltasafe.core.problem.geometry import Array
from deltasafe.core.strategy import View


def chance(view: View, x: Array) -> Array:
    """Of a reading at each setting: Shepard's inverse-distance vote between the nearest success and failure.

    It falls from 1 to 0 on the way from one to the other, and far beyond the failure it is a half.
    """
    evidence = view.evidence
    if not view.given_up or not len(worked := evidence.x[~np.isnan(evidence.values).any(axis=1)]):
        return np.ones(len(x))
    to_success = distance.to_nearest(view.problem, x, worked) + ROUNDING
    to_failure = distance.to_nearest(view.problem, x, np.array(view.given_up)) + ROUNDING
    return np.asarray(1 / (1 + np.square(to_success / to_failure)))


def willingness(view: View, x: Array) -> Array:
    """The chance, to a power that rises with each failure. It rises faster if other knobs offer a way around."""
    return np.asarray(chance(view, x) ** (len(view.given_up) * (2 if view.problem.free_knobs == 1 else 3)))
