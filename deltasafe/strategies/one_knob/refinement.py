"""Inside the certified set: which setting is best, and which measurement would do most to settle that."""

from __future__ import annotations

import numpy as np

from deltasafe.core.proof.envelope import ceiling
from deltasafe.strategies.one_knob.candidates import Candidates, spread
from deltasafe.strategies.one_knob.model import NORMAL_NODES, NORMAL_WEIGHTS, Fit
from deltasafe.strategies.regression import JITTER

COARSE, FINE = 96, 28  # settings tried over all certified ground, then over the part that may hold the optimum
DENSE = 768  # settings tried for a recommendation, which is made far less often
PLAUSIBLE = 2.5  # standard deviations by which a contender may trail the leader
CAUTION = 50  # the risk aversion of a recommendation, per height, as the fit overshoots sharp peaks
APPROACH = 0.1  # the share of its gain that a step towards ground that fails is worth
KINK, SPIKE = 0.003, 0.1  # the least peak to rule out beside the best reading and elsewhere, as shares of the height


def best(candidates: Candidates, fit: Fit) -> tuple[float, float] | None:
    """The setting with the highest mean–variance utility, and its mean. It stays on ground that gives readings."""
    at, posterior = candidates.grid(DENSE), fit.posterior
    unavoidable = (4 * posterior.noise**2 + posterior.drifts[0] * posterior.amplitude**2) / fit.height**2
    for _ in ("coarse", "fine"):
        if not len(at := at[candidates.responsive(at, venture=False)]):
            return None
        mean, deviation = fit.predict(at)
        variance = (deviation / fit.height) ** 2
        row = (mean / fit.height - np.maximum(CAUTION * (variance - unavoidable), variance)).argmax()
        choice = float(at[row]), float(mean[row])
        at = candidates.nearest(at[row] + candidates.length / DENSE * np.append(0, np.linspace(-1, 1, FINE)))
    return choice


def knowledge_gradient(candidates: Candidates, fit: Fit, remaining: int) -> tuple[float, float] | None:
    """The setting whose reading is expected to raise the highest mean most, and by how much (Frazier and Powell)."""
    posterior, at = fit.posterior, candidates.grid(COARSE)
    mean, deviation = fit.predict(at)
    hope = mean + PLAUSIBLE * deviation
    leader = np.where(candidates.responsive(at, venture=True), mean, -np.inf).argmax()
    centres = np.append(at[:COARSE][hope[:COARSE] >= mean[leader]], at[leader])
    cells = centres[:, None] + np.array([-0.5, 0.5]) * candidates.length / COARSE
    ends = slice(COARSE, COARSE + min(candidates.pieces.size, FINE))
    at = np.concatenate([spread(cells, FINE), at[ends][hope[ends] >= mean[leader]], at[[leader]]])
    at = np.unique(candidates.nearest(at))
    at = at[candidates.responsive(at, venture=True)]
    if not len(at) or at[-1] - at[0] <= (candidates.view.problem.accuracy or 0):
        return None
    mean, covariance = posterior.joint(at[:, None])
    reading = np.maximum(covariance.diagonal(), 0) + (posterior.noise / posterior.amplitude) ** 2 + JITTER
    shifts = posterior.amplitude * covariance / np.sqrt(reading)
    gains = NORMAL_WEIGHTS @ ((mean - mean.max())[:, None, None] + shifts[:, None] * NORMAL_NODES[:, None]).max(axis=0)
    # Beside ground that fails, a setting cannot be recommended until it has been seen to work.
    gains += APPROACH * np.maximum(mean - mean[candidates.responsive(at, venture=False)].max(initial=mean.min()), 0)
    travel = candidates.travel(at)
    gains *= (travel < remaining) / (1 + travel)
    return float(at[gains.argmax()]), float(gains.max())


def hiding_place(candidates: Candidates, fit: Fit) -> float | None:
    """Piyavskii's rule, for the kinks and spikes that a smooth fit misses: the top of Γ, if it is high enough."""
    evidence, problem = candidates.view.evidence, candidates.view.problem
    row, blur = np.nanargmax(evidence.scores), evidence.reading_error(problem.objective)
    x, live = evidence.x[row, 0], candidates.live
    around = live[live < x].max(initial=candidates.pieces.min()), live[live > x].min(initial=candidates.pieces.max())
    at = np.append(candidates.grid(COARSE), candidates.nearest(np.linspace(*around, FINE)))
    at = at[candidates.responsive(at, venture=False)]
    tops, beside = ceiling(evidence, at[:, None], problem.sign), (around[0] <= at) & (at <= around[1])
    rise = np.maximum(np.where(beside, KINK, SPIKE) * fit.height, fit.slope * (problem.accuracy or 0))
    merits = np.where(tops > evidence.scores[row] + 3 * blur + rise, tops, np.nan)
    if problem.goal is not None and np.isnan(merits).all():  # wherever a reading could still prove it
        merits = np.where(tops > problem.sign * problem.goal + blur, fit.predict(at).sum(axis=0), np.nan)
    return None if np.isnan(merits).all() else float(at[np.nanargmax(merits)])
