"""Random settings for the acquisition and the recommendation to choose from. Sizes are shares of the ranges."""

from __future__ import annotations

import numpy as np
from attrs import frozen

from deltasafe.core.exact import ROUNDING
from deltasafe.core.problem import distance
from deltasafe.core.problem.geometry import Array
from deltasafe.strategies.constants import CANDIDATES
from deltasafe.strategies.regression import TINY
from deltasafe.strategies.safe_set import SafeSet

ROUNDS = 2  # times that a random search starts again from its best setting so far
FINEST = 0.01  # the smallest size, as a share of the largest
_UNEVENNESS = 0.3, 16  # the least and the greatest power to which a candidate's random weights are raised
_SAMPLES = 400  # of a model's, the most that are looked through
_NUDGE = 1e-3  # the step of a numerical gradient


@frozen(eq=False)
class Candidates:
    safe: SafeSet
    rng: np.random.Generator

    def anywhere(self) -> Array:
        problem, low = self.safe.view.problem, self.safe.low
        ways = self.rng.random((CANDIDATES, len(low))) * distance.shares(problem, low, self.safe.high)
        return self.safe.snap(distance.moved(problem, low, ways))

    def samples(self) -> Array:
        """The settings at which the model was sampled, if there is one."""
        model = self.safe.view.problem.model
        return self.safe.snap(model.x[:: 1 + len(model.x) // _SAMPLES] if model else self.safe.anchors[:0])

    def by_the_model(self) -> Array:
        """The samples that the forecasts put best, of those that they put within the limits."""
        if not len(x := self.samples()):
            return x
        is_outside = (self.safe.forecaster.margins(x)[0] < 0).any(axis=0)
        return x[np.lexsort((-self.safe.forecaster.objective.mean(x), is_outside))[:CANDIDATES]]

    def around(self, centre: Array, largest: float = 1.0) -> Array:
        """Settings at all scales around the centre: in any direction, and with several knobs also uphill."""
        sizes = largest * np.geomspace(FINEST, 1, CANDIDATES)
        directions = [self.rng.normal(size=(CANDIDATES, len(centre))) * self._weights()]
        if len(centre) > 1:
            directions.append(self._uphill(centre))
        return np.vstack([self._along(centre, each, sizes) for each in directions])

    def towards(self, starts: Array, target: Array) -> Array:
        """For each start, a setting as far off as the target, with the knobs taking unequal parts in the way there.

        Margins are used up knob by knob, so every staircase to a target is as short as the straight way. The one that
        keeps furthest from the limits is quickest, and unlike steps also show the slope of each knob.
        """
        ways = distance.shares(self.safe.view.problem, starts, target)
        directions = ways * self._weights()
        aside = self.rng.normal(size=ways.shape) * np.abs(directions).mean(axis=1, keepdims=True)
        return self._along(starts, directions + aside * self._one_in(4), np.linalg.norm(ways, axis=1))

    def one_place(self, starts: Array, target: Array) -> Array:
        """Each start, with each stepped knob in turn moved by one place towards the target."""
        moves = np.diag(self.safe.places)[self.safe.places > 0]
        moved = starts[:, None] + moves * np.sign(target - starts)[:, None]
        return self.safe.snap(moved[(moved != starts[:, None]).any(axis=2)])

    def _one_in(self, count: int) -> Array:
        """A column that picks that share of the candidates."""
        return np.asarray(self.rng.integers(count, size=(CANDIDATES, 1)) == 0)

    def _weights(self) -> Array:
        """Candidates by knobs. Some rows weigh all knobs nearly alike, and some leave little but one knob."""
        draws = self.rng.random((CANDIDATES, len(self.safe.low)))
        powers = self.rng.permutation(np.geomspace(*_UNEVENNESS, CANDIDATES))
        return np.asarray((draws / draws.max(axis=1, keepdims=True)) ** powers[:, None])

    def _uphill(self, centre: Array) -> Array:
        """Up the objective's gradient, and by random amounts away from the limits, so that some lead along those."""
        safe, problem = self.safe, self.safe.view.problem
        nudged = np.vstack([centre, distance.moved(problem, centre, _NUDGE * np.eye(len(centre)))])
        scores, (margins, _) = safe.forecaster.objective.mean(nudged), safe.forecaster.margins(nudged)
        # The gradient of a logarithmic barrier, in which the nearest limits count most.
        rises = margins[:, 1:] - margins[:, :1]
        room = np.maximum(np.abs(margins[:, :1]), np.abs(rises).max(axis=1, keepdims=True)) + TINY
        uphill, inward = scores[1:] - scores[0], (rises / room).sum(axis=0)
        free = ((centre < safe.high) | (uphill < 0)) & ((centre > safe.low) | (uphill > 0)) & (safe.low < safe.high)
        uphill, inward = _unit(uphill * free), _unit(inward * free)
        along = max(-float(uphill @ inward), 0) * inward  # added to the gradient, it leaves the margin as it is
        amounts = np.where(self._one_in(3), 1, self.rng.uniform(-1, 2, (CANDIDATES, 1)).clip(min=0))
        return np.asarray((uphill + amounts * along) * np.where(amounts > 0, 1, self._weights()))

    def _along(self, starts: Array, directions: Array, sizes: Array) -> Array:
        directions = _unit(directions * (self.safe.low < self.safe.high))
        return self.safe.snap(distance.moved(self.safe.view.problem, starts, directions * sizes[:, None]))


def _unit(vectors: Array) -> Array:
    largest = np.abs(vectors).max(axis=-1, keepdims=True)
    scaled = np.divide(vectors, largest, out=np.zeros_like(vectors), where=largest > 0)
    return np.asarray(scaled / np.maximum(np.linalg.norm(scaled, axis=-1, keepdims=True), ROUNDING))
