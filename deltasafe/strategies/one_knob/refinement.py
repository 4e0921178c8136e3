"""Inside the certified set: which setting is best, and which measurement would do most to settle that."""

from __future__ import annotations

import numpy as np

from deltasafe.core.envelope import ceiling
from deltasafe.core.problem import Array
from deltasafe.strategies.one_knob.model import Landscape
from deltasafe.strategies.one_knob.regression import NORMAL_NODES, NORMAL_WEIGHTS

COARSE, FINE = 96, 28  # settings tried over all certified ground, then over the part that may hold the optimum
DENSE = 768  # settings tried for a recommendation, which is made far less often
PLAUSIBLE = 2.5  # standard deviations by which a contender may trail the leader
REPEATS = 4  # one noisy reading rarely changes the answer, so a setting is valued by a few of them
CAUTION = 0.2  # standard deviations taken off when recommending, against the fit's optimism far from data
VENTURE = 0.4  # how far to go from a setting that gave a reading towards one that did not
APPROACH = 0.05  # the share of a gain behind dead ground that one step towards it is worth; low, as steps there fail


def best(land: Landscape) -> tuple[float, float] | None:
    """The setting with the highest fitted value, and that value. It stays clear of ground that gave no reading."""
    at = np.concatenate([_landmarks(land), _spread(land.pieces, DENSE)])
    for _ in ("coarse", "fine"):
        at = _askable(land, at)
        at = at[land.responsive(at, 0)]
        if not len(at):
            return None
        mean, deviation = land.objective.predict(at)
        row = (mean - CAUTION * deviation).argmax()
        choice = float(at[row]), float(mean[row])
        at = at[row] + land.certified / DENSE * np.append(0, np.linspace(-1, 1, FINE))
    return choice


def refinement(land: Landscape, remaining: int) -> tuple[float, float] | None:
    """The setting to measure, and the gain in the best fitted value to expect per measurement (knowledge gradient)."""
    curve, at = land.objective, _contenders(land)
    usable = land.responsive(at, VENTURE)
    if not usable.any() or at[-1] - at[0] <= (land.view.problem.accuracy or 0):
        return None
    repeats = min(REPEATS, remaining) if curve.noise else 1
    mean, shifts = curve.shifts(at, repeats)
    at, lead, shifts = at[usable], mean[usable] - mean[usable].max(), shifts[usable][:, usable]
    gains = NORMAL_WEIGHTS @ (lead[:, None, None] + shifts[:, None] * NORMAL_NODES[:, None]).max(axis=0) / repeats
    if len(land.dead) and at[lead.argmax()] not in land.live:
        gains[lead.argmax()] += APPROACH * (mean.max() - mean[usable].max())
    return float(at[gains.argmax()]), float(gains.max())


def hiding_place(land: Landscape) -> float | None:
    """Where the slope allows a peak that the fit would have missed: the top of Γ, if it is clear of the noise."""
    evidence, problem = land.view.evidence, land.view.problem
    at = _askable(land, _spread(land.pieces, COARSE))
    at = at[land.responsive(at, 0)]
    if not len(at):
        return None
    tops = ceiling(evidence, at[:, None], problem.sign)
    rise = 3 * problem.objective.noise_bound + problem.objective.slopes[0] * evidence.least_steps[0]
    return float(at[tops.argmax()]) if tops.max() > np.nanmax(evidence.scores) + rise else None


def _contenders(land: Landscape) -> Array:
    """Settings that may be the best, closely spaced and sorted."""
    grid = _spread(land.pieces, COARSE)
    marks = land.pieces.ravel() if land.pieces.size <= FINE else _landmarks(land)
    at = np.concatenate([grid, marks])
    mean, deviation = land.objective.predict(at)
    usable = land.responsive(at, VENTURE)
    leader = np.where(usable, mean, -np.inf).argmax()
    hope = mean + PLAUSIBLE * deviation - mean[leader]
    half = land.certified / COARSE / 2
    cells = grid[hope[:COARSE] >= 0, None] + [-half, half]
    hopeful = np.argsort(-hope[COARSE:], kind="stable")[:FINE]
    parts = [_spread(cells, FINE), marks[hopeful[hope[COARSE:][hopeful] >= 0]], at[[leader]]]
    return np.unique(_askable(land, np.concatenate(parts)))


def _landmarks(land: Landscape) -> Array:
    """Certified settings that an even grid would miss: the ends of the pieces, and those that were measured."""
    ends = land.pieces.ravel()
    if len(ends) > 4 * COARSE:
        ends = np.append(ends[:: len(ends) // COARSE], ends[-1])
    measured = land.live[:: len(land.live) // DENSE + 1] if len(land.dead) else land.objective.pools.x
    return np.concatenate([ends, _askable(land, measured)])


def _spread(pieces: Array, count: int) -> Array:
    """Settings at equal steps through the intervals, as if these were laid end to end."""
    if not len(pieces):
        return np.empty(0)
    ends = np.cumsum(pieces[:, 1] - pieces[:, 0])
    way = (np.arange(count) + 0.5) / count * ends[-1]
    piece = np.searchsorted(ends, way)
    settings: Array = np.maximum(pieces[piece, 1] - (ends[piece] - way), pieces[piece, 0])
    return settings


def _askable(land: Landscape, at: Array) -> Array:
    """Nearby settings that are certified and, to rounding, on the grid."""
    if (step := land.view.problem.knobs[0].resolution) is not None:
        at = np.rint(at / step) * step
    low, high = land.pieces.T
    piece = np.searchsorted((high[:-1] + low[1:]) / 2, at)
    settings: Array = np.minimum(np.maximum(at, low[piece]), high[piece])
    if step is not None and len(land.dead):
        # Exactly, so that a given-up setting is recognized.
        return np.array([land.view.problem.knobs[0].nearest(x) for x in settings.tolist()])
    return settings
